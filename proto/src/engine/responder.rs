//! The queries that peers have put to this node.
//!
//! It owns those that wait for their round or for the signing guard, within a bound on their size.
//! It promises each peer one answer a round, with the opinions of exactly the round that it named.

use std::collections::{BTreeMap, BTreeSet};

use super::{Handle, Refusal, peers::Sender};
use crate::{NetworkId, NodeId, Round, statement::Signable, wire::Query};

/// The ids that waiting queries may hold together: 32 MiB. Only holders get past a quarter.
const MAX_WAITING_IDS: usize = 1 << 20;

#[derive(Debug)]
pub(super) struct Responder {
    network: NetworkId,
    round: Round,
    waiting: BTreeMap<NodeId, (Handle, Query)>,
    answered: BTreeSet<NodeId>,
}

impl Responder {
    pub fn new(network: NetworkId, round: Round) -> Self {
        Self { network, round, waiting: BTreeMap::new(), answered: BTreeSet::new() }
    }

    pub fn begin_round(&mut self, round: Round) {
        *self =
            Self { waiting: std::mem::take(&mut self.waiting), ..Self::new(self.network, round) };
    }

    /// Checks a query and queues it. Returns the sender's earlier one, if this takes its place.
    pub fn queue(
        &mut self,
        handle: Handle,
        from: Sender,
        query: Query,
    ) -> Result<Option<Handle>, Refusal> {
        if query.round < self.round {
            return Err(Refusal::Late);
        } else if query.round > self.round + 1 {
            return Err(Refusal::Early);
        } else if query.round == self.round && self.answered.contains(&from.id) {
            return Err(Refusal::Replayed);
        }
        let signable = Signable::query(self.network, from.id, query.round, query.root);
        if !signable.is_signed(&query.signature) {
            return Err(Refusal::BadSignature);
        }
        let room = if from.is_holder { MAX_WAITING_IDS } else { MAX_WAITING_IDS / 4 };
        let waiting_ids: usize = self.waiting.values().map(|(_, query)| query.list.weight()).sum();
        if waiting_ids + query.list.weight() > room {
            return Err(Refusal::Rate);
        }
        Ok(self.waiting.insert(from.id, (handle, query)).map(|(replaced, _)| replaced))
    }

    /// The askers whose round has come or gone, with that round.
    pub fn due(&self) -> Vec<(NodeId, Round)> {
        let all = self.waiting.iter().map(|(from, (_, query))| (*from, query.round));
        all.filter(|(_, round)| *round <= self.round).collect()
    }

    pub fn take(&mut self, from: &NodeId) -> Option<(Handle, Query)> {
        self.waiting.remove(from)
    }

    pub fn note_answered(&mut self, from: NodeId) {
        self.answered.insert(from);
    }
}
