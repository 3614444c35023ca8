//! Gets certificates for the decisions that a network made under the older rules.
//!
//! It owns a cursor into this node's own log. A node that is final marks for good, so asking the
//! holders is all that it takes. Without this, a new holder could not be told who won an old coin.

use crate::{
    Digest, Stance, VoteId,
    spends::seal,
    votes::{Archive, Status, VoteRecord},
    wire::Cursor,
};

/// A decision that has no quorum after this many rounds in which one answered stays without.
const HEARINGS: u8 = 8;

#[derive(Debug)]
pub(super) struct Backfill {
    cursor: Cursor,
    /// The last place in the log that the older rules wrote.
    end: u64,
    /// What is still to prove before the cursor.
    batch: Vec<VoteId>,
    hearings: u8,
}

impl Backfill {
    pub fn new((cursor, end): (Cursor, u64)) -> Self {
        Self { cursor, end, batch: Vec::new(), hearings: 0 }
    }

    pub fn is_done(&self) -> bool {
        self.batch.is_empty() && self.cursor.seq >= self.end
    }

    /// A quorum has answered the last round's questions.
    pub fn note_hearing(&mut self) {
        self.hearings = self.hearings.saturating_add(1);
    }

    /// The decisions to ask about in this round, and the cursor to store if it has moved.
    pub fn choose(
        &mut self,
        most: usize,
        archive: &dyn Archive,
    ) -> (Vec<(VoteId, Digest, Stance)>, Option<Cursor>) {
        let is_unproven = |it: &VoteRecord| it.status == Status::Final && it.certified.is_none();
        let entries = |ids: &[VoteId]| -> Vec<_> {
            let records =
                ids.iter().filter_map(|id| Some((*id, archive.vote(id).filter(is_unproven)?)));
            records.map(|(id, record)| (id, seal(&record.spends), record.stance())).collect()
        };
        let mut asked = if self.hearings < HEARINGS { entries(&self.batch) } else { Vec::new() };
        let settled = asked.is_empty().then_some(self.cursor);
        if asked.is_empty() && self.cursor.seq < self.end {
            let (ids, next, is_last) = archive.decisions(self.cursor, most);
            (asked, self.cursor, self.hearings) = (entries(&ids), next, 0);
            self.end = if is_last { next.seq } else { self.end };
        }
        self.batch = asked.iter().map(|(id, ..)| *id).collect();
        (asked, if self.is_done() { Some(self.cursor) } else { settled })
    }
}
