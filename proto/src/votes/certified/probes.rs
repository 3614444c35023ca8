//! Asks now and then whether the others have got an undecided vote after all.
//!
//! It owns a cursor into the undecided votes. Without it, a vote that every node has given up on
//! at a different time would wait for good, though a quorum holds it.

use crate::{Digest, Round, VoteId, spends::seal, votes::Archive};

const MAX_PROBES: usize = 1024;

#[derive(Debug, Default)]
pub(super) struct Probes {
    cursor: Option<VoteId>,
}

impl Probes {
    /// The votes to ask about in this round. `every` must make it a full one.
    pub fn choose(
        &mut self,
        (round, every): (Round, Round),
        room: usize,
        archive: &dyn Archive,
    ) -> Vec<(VoteId, Digest)> {
        if !round.is_multiple_of(every) || room == 0 {
            return Vec::new();
        }
        let limit = room.min(MAX_PROBES);
        let mut votes = archive.undecided(self.cursor, limit);
        if votes.is_empty() && self.cursor.is_some() {
            votes = archive.undecided(None, limit);
        }
        self.cursor = votes.last().map(|(id, _)| *id);
        votes.into_iter().map(|(id, record)| (id, seal(&record.spends))).collect()
    }
}
