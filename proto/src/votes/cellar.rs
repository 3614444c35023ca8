//! The certified decisions that are still in memory.
//!
//! Under load they are most of the table's votes, and nothing needs them by order of id. Apart, they
//! cost one look each, and leave the ordered votes few.

use super::{
    Ticket,
    slot::{Ended, Slot},
};
use crate::{OrderedMap, SpendId, VoteId, prefetched};

#[derive(Debug)]
pub(super) struct Cellar<V> {
    /// Oldest first. All have ended.
    lives: OrderedMap<VoteId, Slot<V>>,
    /// The spends of their likes, in the same order.
    won: OrderedMap<SpendId, VoteId>,
}

impl<V> Default for Cellar<V> {
    fn default() -> Self {
        Self { lives: OrderedMap::default(), won: OrderedMap::default() }
    }
}

impl<V> Cellar<V> {
    pub fn len(&self) -> usize {
        self.lives.len()
    }

    pub fn get(&self, id: &VoteId) -> Option<&Slot<V>> {
        self.lives.get(id)
    }

    pub fn winner(&self, spend: &SpendId) -> Option<VoteId> {
        self.won.get(spend).copied()
    }

    /// The first decision of a vote stays.
    pub fn add(&mut self, id: VoteId, ended: Ended) {
        if let ringmap::map::Entry::Vacant(entry) = self.lives.entry(id) {
            let won = ended.record.spends.iter().filter(|_| ended.record.has_won());
            won.for_each(|spend| _ = self.won.entry(*spend).or_push_back(id));
            entry.push_back(Slot::Ended(ended));
        }
    }

    /// Lets the oldest go, as long as they are due.
    pub fn expire(&mut self, is_due: impl Fn(&Ended) -> bool) {
        let is_due = |slot: &&Slot<V>| matches!(slot, Slot::Ended(ended) if is_due(ended));
        let (due, mut spends) = (self.lives.values().take_while(is_due).count(), 0);
        let mut winners = self.won.values().peekable();
        let touch = |(_, slot): &(_, Slot<V>)| slot.ended().map_or(0, |record| record.touch());
        for (id, _) in prefetched(self.lives.drain(..due), touch) {
            spends += std::iter::from_fn(|| winners.next_if_eq(&&id)).count();
        }
        self.won.drain(..spends);
    }

    pub fn lives(&self) -> impl DoubleEndedIterator<Item = (VoteId, &Slot<V>)> {
        self.lives.iter().map(|(id, slot)| (*id, slot))
    }

    /// Those whose batch comes after this one.
    pub fn newer_than(&self, ticket: Ticket) -> impl Iterator<Item = (VoteId, &Slot<V>)> {
        self.lives()
            .rev()
            .take_while(move |(_, slot)| matches!(slot, Slot::Ended(it) if it.ticket > ticket))
    }
}
