//! The new votes that wait for their first round.
//!
//! Most end before it, batch by batch and in the order of their coming. So a look begins where the
//! last one ended, and hashes the id only if the vote is not there.

use std::cell::Cell;

use crate::{OrderedMap, VoteId};

#[derive(Debug)]
pub(super) struct Porch<T> {
    votes: OrderedMap<VoteId, T>,
    /// The place of the last look. Any number is harmless.
    finger: Cell<usize>,
}

impl<T> Default for Porch<T> {
    fn default() -> Self {
        Self { votes: OrderedMap::default(), finger: Cell::new(0) }
    }
}

impl<T> Porch<T> {
    fn place(&self, id: &VoteId) -> Option<usize> {
        let is_at = |place: &usize| self.votes.get_index(*place).is_some_and(|(it, _)| it == id);
        let near = [self.finger.get(), self.finger.get() + 1].into_iter().find(is_at);
        near.or_else(|| self.votes.get_index_of(id)).inspect(|place| self.finger.set(*place))
    }

    pub fn get(&self, id: &VoteId) -> Option<&T> {
        Some(&self.votes[self.place(id)?])
    }

    pub fn get_mut(&mut self, id: &VoteId) -> Option<&mut T> {
        self.place(id).map(|place| &mut self.votes[place])
    }

    pub fn insert(&mut self, id: VoteId, vote: T) {
        self.votes.insert(id, vote);
    }

    pub fn remove(&mut self, id: &VoteId) -> Option<T> {
        self.votes.swap_remove_front_index(self.place(id)?).map(|(_, vote)| vote)
    }

    /// In no order.
    pub fn iter(&self) -> impl Iterator<Item = (VoteId, &T)> {
        self.votes.iter().map(|(id, vote)| (*id, vote))
    }
}
