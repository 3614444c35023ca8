//! What the voter says in one round.
//!
//! It is built anew each round. It promises that a vote's leaning stays as it was written, whatever
//! the node learns meanwhile: only the backing can grow.

use crate::{
    Digest, Stance, VoteId,
    statement::{VoteList, positions},
};

/// The open and probed votes and those that ended lately, by id.
#[derive(Debug, Default)]
pub(super) struct Sheet {
    ids: Vec<VoteId>,
    seals: Vec<Digest>,
    stances: Vec<Stance>,
}

impl Sheet {
    pub fn new(mut entries: Vec<(VoteId, Digest, Stance)>) -> Self {
        entries.sort_by_key(|(id, ..)| *id);
        let (ids, seals, stances) = entries.into_iter().collect();
        Self { ids, seals, stances }
    }

    pub fn votes(&self) -> impl ExactSizeIterator<Item = (VoteId, Digest)> + '_ {
        self.ids.iter().copied().zip(self.seals.iter().copied())
    }

    pub fn has(&self, id: &VoteId) -> bool {
        self.ids.binary_search(id).is_ok()
    }

    /// `None` for a vote that is not on the sheet. One with other spends is `unknown`.
    pub fn stances_on<'a>(
        &'a self,
        list: &'a VoteList,
    ) -> impl Iterator<Item = Option<Stance>> + 'a {
        positions(list.ids(), &self.ids).enumerate().map(|(index, place)| {
            place.map(|at| {
                if list.seal(index) == Some(self.seals[at]) {
                    self.stances[at]
                } else {
                    Stance::Unknown
                }
            })
        })
    }

    /// Takes the backing of `stance`, if its leaning is the one written. Returns whether that is more.
    pub fn back(&mut self, id: &VoteId, seal: Digest, stance: Stance) -> bool {
        let Some(at) = self.ids.binary_search(id).ok().filter(|&at| self.seals[at] == seal) else {
            return false;
        };
        let written = &mut self.stances[at];
        let is_more = written.leaning() == stance.leaning() && stance.backing() > written.backing();
        if is_more {
            *written = stance;
        }
        is_more
    }
}
