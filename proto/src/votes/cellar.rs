//! The certified decisions that are still in memory.
//!
//! Under load they are most of the shelf's votes, and nothing needs them by order of id. Apart, they
//! cost one look each, and leave the ordered votes few.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::{
    Ticket,
    life::{Ended, Life},
};
use crate::VoteId;

#[derive(Debug)]
pub(super) struct Cellar<V> {
    /// Oldest first. All have ended.
    lives: VecDeque<(VoteId, Life<V>)>,
    /// Each one's place, counting those that have left.
    places: HashMap<VoteId, usize>,
    left: usize,
}

impl<V> Default for Cellar<V> {
    fn default() -> Self {
        Self { lives: VecDeque::new(), places: HashMap::default(), left: 0 }
    }
}

impl<V> Cellar<V> {
    pub fn len(&self) -> usize {
        self.lives.len()
    }

    pub fn get(&self, id: &VoteId) -> Option<&Life<V>> {
        Some(&self.lives[self.places.get(id)? - self.left].1)
    }

    /// The vote must not be here yet.
    pub fn add(&mut self, id: VoteId, ended: Ended) {
        self.places.insert(id, self.left + self.lives.len());
        self.lives.push_back((id, Life::Ended(ended)));
    }

    pub fn take_oldest(&mut self, is_due: impl Fn(&Ended) -> bool) -> Option<Life<V>> {
        let (id, life) =
            self.lives.pop_front_if(|(_, life)| matches!(life, Life::Ended(it) if is_due(it)))?;
        self.places.remove(&id);
        self.left += 1;
        Some(life)
    }

    pub fn lives(&self) -> impl DoubleEndedIterator<Item = (VoteId, &Life<V>)> {
        self.lives.iter().map(|(id, life)| (*id, life))
    }

    /// Those whose batch comes after this one.
    pub fn newer_than(&self, ticket: Ticket) -> impl Iterator<Item = (VoteId, &Life<V>)> {
        self.lives()
            .rev()
            .take_while(move |(_, life)| matches!(life, Life::Ended(it) if it.ticket > ticket))
    }
}
