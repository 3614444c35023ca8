//! The nodes that are proven berserk.
//!
//! It owns the proofs, and promises that only a valid one against a holder gets in.

use std::{collections::BTreeMap, sync::Arc};

use rand::{Rng, seq::IteratorRandom};

use crate::{
    NetworkId, NodeId, Round,
    engine::{Refusal, table::Table},
    statement::{Proof, Version},
    wire::{MAX_LIST_LEN, MAX_PROOFS_PER_REPLY, Request},
};

/// Gossip reaches only who is there. Asking a peer this often brings the rest.
const SYNC_EVERY_ROUNDS: Round = 8;
const MAX_SYNCS_PER_ROUND: u32 = 3;

#[derive(Debug)]
pub(in crate::engine) struct Blacklist {
    network: NetworkId,
    version: Version,
    proofs: BTreeMap<NodeId, Arc<Proof>>,
    /// In this round.
    syncs: u32,
}

impl Blacklist {
    pub fn new(network: NetworkId, version: Version, proofs: Vec<Arc<Proof>>) -> Self {
        Self {
            network,
            version,
            proofs: proofs.into_iter().map(|proof| (proof.id, proof)).collect(),
            syncs: 0,
        }
    }

    pub fn proofs(&self) -> &BTreeMap<NodeId, Arc<Proof>> {
        &self.proofs
    }

    pub fn contains(&self, node: &NodeId) -> bool {
        self.proofs.contains_key(node)
    }

    /// Returns the proof if it is news.
    pub fn accept(&mut self, proof: Proof, table: &Table) -> Result<Option<Arc<Proof>>, Refusal> {
        // Keys are free, so proofs against nodes without mana would be unbounded state.
        if self.contains(&proof.id) || !table.lists(&proof.id) {
            return Ok(None);
        }
        if (proof.network, proof.version) != (self.network, self.version as u32)
            || proof.verify().is_err()
        {
            return Err(Refusal::BadProof);
        }
        Ok(Some(self.proofs.entry(proof.id).or_insert(Arc::new(proof)).clone()))
    }

    /// Returns whether to ask a peer for proofs in this round.
    pub fn begin_round(&mut self, round: Round) -> bool {
        self.syncs = 0;
        round.is_multiple_of(SYNC_EVERY_ROUNDS)
    }

    /// A request for the proofs that this node lacks, unless it has sent enough in this round.
    pub fn sync(&mut self) -> Option<Request> {
        (self.syncs < MAX_SYNCS_PER_ROUND).then(|| {
            self.syncs += 1;
            Request::Proofs { known: self.proofs.keys().copied().take(MAX_LIST_LEN).collect() }
        })
    }

    /// A random choice, so that proofs which the asker will not take cannot block the others.
    pub fn beyond(&self, known: &[NodeId], rng: &mut impl Rng) -> Vec<Proof> {
        let news = self.proofs.values().filter(|proof| known.binary_search(&proof.id).is_err());
        news.sample(rng, MAX_PROOFS_PER_REPLY)
            .into_iter()
            .map(|proof| Proof::clone(proof))
            .collect()
    }
}
