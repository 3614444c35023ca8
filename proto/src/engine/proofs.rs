//! The blacklist, and the spreading of the proofs behind it.

use std::sync::Arc;

use rand::seq::IteratorRandom;

use super::{Action, Engine, Refusal, Traffic, Write, requests::Purpose};
use crate::{
    NodeId, Round,
    statement::Proof,
    wire::{self, MAX_LIST_LEN, MAX_PROOFS_PER_REPLY, Request, Topic},
};

/// Gossip reaches only who is there. Asking a peer this often brings the rest.
const SYNC_EVERY_ROUNDS: Round = 8;
const MAX_SYNCS_PER_ROUND: u32 = 3;

impl Engine {
    /// The only way onto the blacklist. Returns whether the proof was news.
    pub(super) fn accept_proof(&mut self, proof: Proof) -> Result<bool, Refusal> {
        // Keys are free, so proofs against nodes without mana would be unbounded state.
        if self.proofs.contains_key(&proof.id) || self.full_table.rank(&proof.id).is_none() {
            return Ok(false);
        }
        if proof.network != self.config.network || proof.verify().is_err() {
            return Err(Refusal::BadProof);
        }
        let proof = Arc::new(proof);
        self.proofs.insert(proof.id, proof.clone());
        self.table_is_stale = true;
        self.asking.drawn.remove(&proof.id);
        self.out.count(Traffic::ProofReceived);
        self.out.push(Action::Ban(proof.id));
        self.out.write(Write::Proof(proof));
        Ok(true)
    }

    /// For a proof that was made here.
    pub(super) fn publish_proof(&mut self, proof: Proof) {
        let bytes = wire::encode(&proof);
        if self.accept_proof(proof) == Ok(true) {
            self.out.count(Traffic::ProofMade);
            self.out.push(Action::Publish { topic: Topic::Proofs, bytes });
        }
    }

    pub(super) fn sync_proofs(&mut self, peer: NodeId) {
        if self.proof_syncs < MAX_SYNCS_PER_ROUND {
            self.proof_syncs += 1;
            let known = self.proofs.keys().copied().take(MAX_LIST_LEN).collect();
            self.request(peer, Purpose::Proofs, &Request::Proofs { known });
        }
    }

    pub(super) fn start_proof_sync(&mut self) {
        self.proof_syncs = 0;
        let holders = self.links.peers().filter(|peer| self.table.rank(peer).is_some());
        if self.round.is_multiple_of(SYNC_EVERY_ROUNDS)
            && let Some(peer) = holders.choose(&mut self.rng)
        {
            self.sync_proofs(peer);
        }
    }

    /// A random choice, so that proofs which the asker will not take cannot block the others.
    pub(super) fn proofs_beyond(&mut self, known: &[NodeId]) -> Vec<Proof> {
        let news = self.proofs.values().filter(|proof| known.binary_search(&proof.id).is_err());
        let chosen = news.sample(&mut self.rng, MAX_PROOFS_PER_REPLY);
        chosen.into_iter().map(|proof| Proof::clone(proof)).collect()
    }

    pub(super) fn on_proofs(&mut self, from: NodeId, proofs: Vec<Proof>) -> Result<(), Refusal> {
        if proofs.len() > MAX_PROOFS_PER_REPLY {
            return Err(Refusal::Oversized);
        }
        let (full, mut news) = (proofs.len() == MAX_PROOFS_PER_REPLY, false);
        for proof in proofs {
            news |= self.accept_proof(proof)?;
        }
        if full && news {
            self.sync_proofs(from);
        }
        Ok(())
    }
}
