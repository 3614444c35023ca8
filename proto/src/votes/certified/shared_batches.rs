//! The batches of a backlog, kept whole while the peers' ledgers give the same ones.
//!
//! A brief on a list that both sides have costs a fraction of any other. So a backlog of equal
//! requests is worked off request by request, and is not cut anew by id.

use std::sync::Arc;

use super::{fast_path::is_most, round::RoundState};
use crate::{Digest, OrderedMap, VoteId, statement::VoteList};

/// It bounds the number of lists, which are searched one by one.
const MIN_LEN: usize = 512;
/// A batch that so many rounds of briefs have not ended is left to the rounds. Too few may hold it.
const MAX_ATTEMPTS: u8 = 12;
const MAX_UNLIKE_ROUNDS: u8 = 2;

#[derive(Debug, Default)]
pub(super) struct SharedBatches {
    /// Oldest first, as those are the most widely held. Each with the rounds in which it was briefed.
    lists: OrderedMap<Digest, (Arc<VoteList>, u8)>,
    /// Rounds in a row in which this node had batches, and no peer named one.
    unlike_rounds: u8,
}

impl SharedBatches {
    pub fn takes(&self, len: usize) -> bool {
        self.unlike_rounds < MAX_UNLIKE_ROUNDS && len >= MIN_LEN
    }

    pub fn add(&mut self, list: Arc<VoteList>) {
        self.lists.entry(list.root()).or_push_back((list, 0));
    }

    pub fn remove(&mut self, root: &Digest) {
        self.lists.remove(root);
    }

    pub fn get(&self, root: &Digest) -> Option<&Arc<VoteList>> {
        self.lists.get(root).map(|(list, _)| list)
    }

    pub fn lists(&self) -> impl Iterator<Item = &Arc<VoteList>> {
        self.lists.values().map(|(list, _)| list)
    }

    pub fn holding(&self, id: &VoteId) -> Option<&Arc<VoteList>> {
        self.lists().find(|list| list.position(id).is_some())
    }

    /// Keeps the round's batches too if the node `is_behind`. Forgets those whose votes are not `pending`.
    pub fn end_round(
        &mut self,
        round: &RoundState,
        is_behind: bool,
        pending: impl Fn(&VoteId) -> bool,
    ) {
        if !round.batches.is_empty() {
            let is_named = round.batches.values().any(|batch| !batch.named_by.is_empty());
            self.unlike_rounds = if is_named { 0 } else { self.unlike_rounds.saturating_add(1) };
        }
        for list in round.batches.values().map(|batch| &batch.list) {
            if is_behind && self.takes(list.len()) {
                self.add(list.clone());
            }
            self.lists.get_mut(&list.root()).into_iter().for_each(|(_, attempts)| *attempts += 1);
        }
        self.lists.retain(|_, (list, attempts)| {
            self.unlike_rounds < MAX_UNLIKE_ROUNDS
                && *attempts <= MAX_ATTEMPTS
                && is_most(list.ids().iter().filter(|id| pending(id)).count(), list)
        });
    }
}
