//! What the book tells a node that catches up, and what it needs to hear itself.
//!
//! A vote leaves the shelf only once its decision is in the log. So whoever reads the locks first
//! and the log after them misses none that was locked or decided when it began.

use std::ops::Bound;

use super::CertifiedBook;
use crate::{
    Digest, Epoch, VoteId,
    statement::Certificate,
    votes::{
        Archive, Moment, Status,
        certified::{decided, showing, vote::Vote},
        life::Life,
    },
    wire::{Cursor, Entry, MAX_SHOWN, Page, Part, Shown},
};

/// A page of quorums ends with the one that takes it past this much for each entry that it may have.
const BYTES_PER_ENTRY: usize = 128;

impl CertifiedBook {
    /// For a node in `epoch`. The page has at most `len` entries, and is short once `afford` refuses.
    pub fn testify(
        &self,
        (epoch, part): (Epoch, &Part),
        len: usize,
        mut afford: impl FnMut(usize) -> bool,
        at: Moment<'_>,
    ) -> Option<Page> {
        let max_bytes = len * BYTES_PER_ENTRY;
        let page = match part {
            _ if epoch < self.epochs.latest().epoch() => {
                amendments(epoch, max_bytes, at.archive, afford)
            }
            Part::Epochs => Page::Epochs(Vec::new()),
            Part::Locks(after) => {
                afford(self.register.shelf.len() / 16).then_some(())?;
                self.locks(*after, len, at)
            }
            Part::Log(cursor) => log((*cursor, &[]), len, at.archive, afford)?,
            Part::LogExcept(cursor, runs) => log((*cursor, runs), len, at.archive, afford)?,
            Part::Quorums(ids) => self.quorums(ids, max_bytes, afford, at),
        };
        Some(page)
    }

    fn locks(&self, after: Option<VoteId>, len: usize, at: Moment<'_>) -> Page {
        let ids = (after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        let entry = |(id, life): (VoteId, &Life<Box<Vote>>)| match life {
            Life::Ended(ended) => (ended.ticket > at.stored
                && ended.record.status == Status::Final)
                .then_some((id, None)),
            life => Some((id, Some(life.unfinished()?.ballot.lock()?.time()))),
        };
        let shelf = &self.register.shelf;
        let unstored = shelf.unstored(at.stored).map(|id| (id, None));
        let unordered = shelf.newcomers().filter_map(entry).chain(unstored);
        let mut entries: Vec<_> = shelf.lives_in(ids).filter_map(entry).take(len + 1).collect();
        entries.extend(unordered.filter(|(id, _)| Some(*id) > after));
        entries.sort_unstable();
        let is_last = entries.len() <= len;
        entries.truncate(len);
        Page::Locks { entries, is_last }
    }

    /// Asks for less of a log, if this node has lately decided whole runs.
    pub fn narrow(&self, part: Part) -> Part {
        let Part::Log(cursor) = part else { return part };
        let runs = self.decided.runs();
        if runs.is_empty() { part } else { Part::LogExcept(cursor, runs) }
    }

    /// Whether a peer's entry is more than this node has.
    pub fn lacks(&self, (id, time): &Entry, archive: &dyn Archive) -> bool {
        if self.decided.contains(id) {
            return false;
        }
        match self.register.shelf.unfinished(id) {
            Some(vote) => time.is_none() || vote.ballot.lock().map(|lock| lock.time()) < *time,
            None => {
                self.register.shelf.record(id, archive).is_none_or(|it| it.status != Status::Final)
            }
        }
    }

    /// Call before the first round in which the node signs, after a start or a handover.
    pub fn follow_locks(&mut self) {
        let shelf = &self.register.shelf;
        let ids: Vec<_> = shelf.lives().chain(shelf.newcomers()).map(|(id, _)| id).collect();
        for id in ids {
            self.register
                .shelf
                .unfinished_mut(&id)
                .into_iter()
                .for_each(|vote| vote.ballot.follow_lock());
        }
    }
}

fn log(
    (cursor, known): (Cursor, &[Digest]),
    len: usize,
    archive: &dyn Archive,
    mut afford: impl FnMut(usize) -> bool,
) -> Option<Page> {
    // A short page is the usual one, so it is paid for afterwards.
    afford((len + known.len()) / 16).then_some(())?;
    let (ids, next, is_last) = archive.decisions(cursor, len);
    afford(ids.len()).then_some(())?;
    let ids = if known.is_empty() { ids } else { decided::without_runs(&ids, known) };
    Some(Page::Log { ids, next, is_last })
}

fn amendments(
    first: Epoch,
    max_bytes: usize,
    archive: &dyn Archive,
    mut afford: impl FnMut(usize) -> bool,
) -> Page {
    let (mut page, mut bytes) = (Vec::new(), 0);
    // Only its operator can take a node past a forced one.
    let chain = (first..).map_while(|ended| archive.amendment(ended).filter(|it| !it.is_forced()));
    for certificate in chain.take(MAX_SHOWN) {
        let Certificate { id, opinion, spends, quorum, .. } = Certificate::clone(&certificate);
        let shown = Shown { id, spends: Some(spends), opinion, is_final: true, quorum };
        let size = showing::size(&shown);
        page.push(shown);
        bytes += size;
        if !afford(size / 64) || bytes > max_bytes {
            break;
        }
    }
    Page::Epochs(page)
}
