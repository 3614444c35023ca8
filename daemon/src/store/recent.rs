//! The newest record of each vote that changed lately.
//!
//! The vote tables are ordered by random id, so each write to them costs a page of its own. A
//! change is therefore first appended to the journal, which makes it durable, and mirrored here.
//! Laps over this map then settle the records into the tables: by id, so that neighbours share
//! a page, and late, so that most votes have ended and are written once.

use std::{collections::BTreeMap, ops::Bound};

use fpc_proto::VoteId;

use super::StoredVote;

/// Under steady traffic a lap takes about this many steps.
const STEPS_PER_LAP: usize = 32;
const MIN_VOTES_PER_STEP: usize = 256;
/// Past this size, steps follow each other without a pause.
const MAX_BYTES: usize = 16 << 20;

/// A moment in the store's history.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Position {
    /// The newest entry of the journal.
    pub entry: u64,
    pub event: u64,
}

struct Mirrored {
    vote: StoredVote,
    /// Of the journal.
    entry: u64,
    /// Kept, as counting them again would fetch the whole record into the processor's cache.
    bytes: usize,
}

#[derive(Default)]
pub(super) struct Journal {
    votes: BTreeMap<VoteId, Mirrored>,
    bytes: usize,
    /// The database is as of this moment.
    pub now: Position,
    /// The lap under way settles all that is older than this, and has come as far as `cursor`.
    lap: Position,
    cursor: Option<VoteId>,
    /// The journal holds no vote that ended with this event or an earlier one.
    settled_event: u64,
    /// It holds no entry up to this one.
    trimmed: u64,
}

/// The next records to settle.
pub(super) struct Sweep {
    pub votes: Vec<(VoteId, StoredVote)>,
    /// If this ends the lap: the journal is needless up to this entry.
    pub last_entry: Option<u64>,
}

impl Journal {
    /// Whether the journal is.
    pub fn is_empty(&self) -> bool {
        self.now.entry == self.trimmed
    }

    pub fn is_crowded(&self) -> bool {
        self.bytes > MAX_BYTES
    }

    pub fn get(&self, id: &VoteId) -> Option<&StoredVote> {
        self.votes.get(id).map(|it| &it.vote)
    }

    /// By id.
    pub fn after(&self, id: Option<VoteId>) -> impl Iterator<Item = (VoteId, &StoredVote)> {
        self.range(id).map(|(id, it)| (*id, &it.vote))
    }

    fn range(&self, after: Option<VoteId>) -> impl Iterator<Item = (&VoteId, &Mirrored)> {
        self.votes.range((after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded))
    }

    /// Later events must not expire yet: after a crash, the journal would bring their votes back.
    pub fn last_expirable_event(&self) -> u64 {
        if self.is_empty() { self.now.event } else { self.settled_event }
    }

    /// Mirrors an entry of the journal.
    pub fn add(&mut self, entry: u64, votes: Vec<(VoteId, StoredVote)>) {
        if self.is_empty() {
            self.settled_event = self.now.event;
        }
        self.now.entry = entry;
        for (id, vote) in votes {
            let bytes = vote.bytes();
            self.bytes += bytes;
            self.bytes -=
                self.votes.insert(id, Mirrored { vote, entry, bytes }).map_or(0, |old| old.bytes);
        }
    }

    /// For a vote whose record is elsewhere now.
    pub fn remove(&mut self, id: &VoteId) {
        self.bytes -= self.votes.remove(id).map_or(0, |it| it.bytes);
    }

    pub fn next_step(&mut self) -> Sweep {
        if self.cursor.is_none() {
            self.lap = self.now;
        }
        let count = (self.votes.len() / STEPS_PER_LAP).max(MIN_VOTES_PER_STEP);
        let mut due = self.range(self.cursor).filter(|(_, it)| it.entry <= self.lap.entry);
        let votes = due.by_ref().take(count).map(|(id, it)| (*id, it.vote.clone())).collect();
        Sweep { votes, last_entry: due.next().is_none().then_some(self.lap.entry) }
    }

    /// Call when the step is on disk.
    pub fn finish(&mut self, step: &Sweep) {
        for (id, _) in &step.votes {
            self.remove(id);
            self.cursor = Some(*id);
        }
        if let Some(last) = step.last_entry {
            (self.cursor, self.settled_event, self.trimmed) = (None, self.lap.event, last);
        }
    }
}
