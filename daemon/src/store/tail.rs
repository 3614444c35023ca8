//! The writes that are in the write-ahead log, and not yet in the database.
//!
//! Readers look here first. It keeps only the last record of each vote, so one that is submitted,
//! locked and decided between two commits reaches the database once.

use std::collections::BTreeSet;

use anyhow::Result;
use foldhash::HashMap;
use fpc_proto::{
    Round, SpendId,
    votes::{Minute, Standing},
    wire::Cursor,
};

use super::*;

/// A write as the log has it. Stored by position: add variants at the end.
#[derive(Serialize, Deserialize)]
enum Logged<Record, Standing, Minutes> {
    Guard(Round),
    Vote(VoteId, Record, Standing),
    Minutes(Round, Minutes),
    Cursor(NodeId, Cursor),
    Wanted(VoteId),
}

/// `None` if one of the writes is of a rare kind, which goes straight to the database.
pub(super) fn encode_batch(writes: &[Write], stamp: Stamp) -> Option<Vec<u8>> {
    let logged = writes.iter().map(|write| match write {
        Write::Guard(round) => Some(Logged::Guard(*round)),
        Write::Vote(id, record) if record.status != Status::Undecided => {
            Some(Logged::Vote(*id, record, &record.standing))
        }
        Write::Minutes(round, minutes) => Some(Logged::Minutes(*round, minutes)),
        Write::Cursor(peer, cursor) => Some(Logged::Cursor(*peer, *cursor)),
        Write::Wanted(id) => Some(Logged::Wanted(*id)),
        _ => None,
    });
    Some(wire::encode(&(stamp, logged.collect::<Option<Vec<_>>>()?)))
}

type Batch = (Stamp, Vec<Logged<VoteRecord, Option<Box<Standing>>, Vec<Minute>>>);

#[derive(Default)]
pub(super) struct Tail {
    /// The one that the database names while it lacks these writes.
    pub salt: Option<wal::Salt>,
    /// In their order. A record that a later one has replaced is gone.
    writes: Vec<Option<(Write, Stamp)>>,
    /// The places of the votes and of the minutes among those.
    votes: HashMap<VoteId, usize>,
    minutes: Vec<(Round, usize)>,
    pub winners: HashMap<SpendId, VoteId>,
    rejected: BTreeSet<(SpendId, VoteId)>,
    /// They follow those of the database.
    pub events: Vec<StoredEvent>,
    pub guard: Option<Round>,
}

impl Tail {
    pub fn replay(batches: Vec<Vec<u8>>) -> Result<Self> {
        let mut tail = Self::default();
        for batch in batches {
            let (stamp, logged): Batch = decode(&batch)?;
            let writes = logged.into_iter().map(|logged| match logged {
                Logged::Guard(round) => Write::Guard(round),
                Logged::Vote(id, record, standing) => {
                    Write::Vote(id, VoteRecord { standing, ..record })
                }
                Logged::Minutes(round, minutes) => Write::Minutes(round, minutes),
                Logged::Cursor(peer, cursor) => Write::Cursor(peer, cursor),
                Logged::Wanted(id) => Write::Wanted(id),
            });
            tail.add(writes.collect(), stamp);
        }
        Ok(tail)
    }

    /// An empty one with room for as much as this has.
    pub fn successor(&self, salt: Option<wal::Salt>) -> Self {
        let hasher = Default::default;
        Self {
            salt,
            writes: Vec::with_capacity(self.writes.len()),
            votes: HashMap::with_capacity_and_hasher(self.votes.len(), hasher()),
            winners: HashMap::with_capacity_and_hasher(self.winners.len(), hasher()),
            ..Self::default()
        }
    }

    /// Its votes.
    pub fn len(&self) -> usize {
        self.votes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    /// Only for a batch that [`encode_batch`] takes.
    pub fn add(&mut self, writes: Vec<Write>, stamp: Stamp) {
        for write in writes {
            let place = self.writes.len();
            match &write {
                Write::Guard(round) => self.guard = Some(*round),
                Write::Minutes(round, _) => self.minutes.push((*round, place)),
                Write::Vote(id, record) => self.add_vote(*id, record, place),
                _ => {}
            }
            let event = |what| StoredEvent { time_ms: stamp.time_ms, what };
            self.events.extend(Happening::of(&write).map(event));
            self.writes.push(Some((write, stamp)));
        }
    }

    fn add_vote(&mut self, id: VoteId, record: &VoteRecord, place: usize) {
        // An ended one has an event, whose number must not change.
        if let Some(earlier) = self.votes.insert(id, place)
            && self.record_at(earlier).is_some_and(|it| it.status == Status::Voting)
        {
            self.writes[earlier] = None;
        }
        let spends = record.spends.iter().map(|spend| (*spend, id));
        match record.decision() {
            Some(Opinion::Like) => self.winners.extend(spends),
            Some(Opinion::Dislike) => self.rejected.extend(spends),
            None => {}
        }
    }

    fn record_at(&self, place: usize) -> Option<&VoteRecord> {
        match &self.writes[place] {
            Some((Write::Vote(_, record), _)) => Some(record),
            _ => None,
        }
    }

    pub fn writes(&self) -> impl Iterator<Item = (&Write, Stamp)> {
        self.writes.iter().flatten().map(|(write, stamp)| (write, *stamp))
    }

    pub fn vote(&self, id: &VoteId) -> Option<&VoteRecord> {
        self.record_at(*self.votes.get(id)?)
    }

    /// In no order.
    pub fn votes(&self) -> impl Iterator<Item = (VoteId, &VoteRecord)> {
        self.votes.iter().filter_map(|(id, place)| Some((*id, self.record_at(*place)?)))
    }

    /// By id.
    pub fn rejected_for(&self, spend: &SpendId) -> impl Iterator<Item = VoteId> {
        let all = (*spend, VoteId([0; 32]))..=(*spend, VoteId([255; 32]));
        self.rejected.range(all).map(|(_, id)| *id)
    }

    pub fn minutes(&self, round: Round) -> impl Iterator<Item = &Minute> {
        let places = self.minutes.iter().filter(move |(of, _)| *of == round);
        places.flat_map(|(_, place)| match &self.writes[*place] {
            Some((Write::Minutes(_, minutes), _)) => &minutes[..],
            _ => &[],
        })
    }
}
