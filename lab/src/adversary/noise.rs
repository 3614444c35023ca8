//! Messages that an adversary sends of its own accord, once a round.

use std::sync::Arc;

use fpc_proto::{
    Digest, NodeId, VoteId,
    engine::{Action, Handle},
    statement::{Proof, Signable, Statement, VoteList},
    wire::{self, ListBody, Query, Request, Topic},
};
use rand::{Rng, RngExt};

use super::{Adversary, Strategy};

const FLOOD_QUERIES_PER_PEER: usize = 100;
const FLOOD_VOTES_PER_QUERY: usize = 32;
const FLOOD_GOSSIP: usize = 50;
/// The wrapped engine's handles count up from 1, so it ignores the replies to these.
pub(super) const FIRST_OWN_HANDLE: Handle = 1 << 63;

impl Adversary {
    pub(super) fn make_noise(&mut self, out: &mut Vec<Action>) {
        let peers: Vec<_> = self.inner.table().ids().to_vec();
        for peer in
            peers.into_iter().filter(|peer| *peer != NodeId::of(&self.key)).collect::<Vec<_>>()
        {
            if self.does(Strategy::Garbage, Some(peer)) {
                let bytes = self.garbage();
                out.push(self.request(peer, bytes));
            }
            if self.does(Strategy::Flood, Some(peer)) {
                for _ in 0..FLOOD_QUERIES_PER_PEER {
                    let bytes = self.query_about_nothing();
                    out.push(self.request(peer, bytes));
                }
            }
        }
        for (peer, bytes) in self.old_briefs.clone() {
            if self.does(Strategy::ReplayBriefs, Some(peer)) {
                out.push(self.request(peer, bytes));
            }
        }
        let junk = usize::from(self.does(Strategy::Garbage, None))
            + usize::from(self.does(Strategy::Flood, None)) * FLOOD_GOSSIP;
        for _ in 0..junk {
            for topic in [Topic::Statements, Topic::Proofs] {
                out.push(Action::Publish { topic, bytes: self.garbage() });
            }
        }
        if self.does(Strategy::ForgeProofs, None) {
            let forged = self.forged_proofs().into_iter();
            out.extend(forged.map(|proof| Action::Publish {
                topic: Topic::Proofs,
                bytes: wire::encode(&proof),
            }));
        }
        if self.does(Strategy::Replay, None) {
            // Again in every round, so that some copy outlives the caches of duplicates.
            out.extend(
                self.old_gossip
                    .iter()
                    .cloned()
                    .map(|(topic, bytes)| Action::Publish { topic, bytes }),
            );
        }
    }

    pub(super) fn request(&mut self, to: NodeId, bytes: Vec<u8>) -> Action {
        self.last_handle += 1;
        Action::Request { handle: self.last_handle, to, bytes }
    }

    /// Starts with a valid version, so that it reaches the decoder.
    pub(super) fn garbage(&mut self) -> Vec<u8> {
        let mut bytes = vec![0; self.rng.random_range(8..200)];
        self.rng.fill_bytes(&mut bytes);
        bytes[0] = wire::VERSION;
        bytes
    }

    fn query_about_nothing(&mut self) -> Vec<u8> {
        let mut ids: Vec<_> =
            (0..FLOOD_VOTES_PER_QUERY).map(|_| VoteId(self.rng.random())).collect();
        ids.sort_unstable();
        let list = match self.inner.electorate() {
            Some(electorate) => VoteList::sealed(
                ids.into_iter().map(|id| (id, Digest::default())),
                electorate.scope(),
            ),
            None => VoteList::new(ids),
        };
        let (root, list) =
            list.map_or((Digest::default(), ListBody::Known), |it| (it.root(), it.whole()));
        let (network, round) = (self.inner.config().network, self.inner.round());
        let signature = Signable::query(network, self.inner.id(), round, root).sign(&self.key);
        let query = Query { round, root, list, wants_vlist: true, signature };
        wire::encode(&Request::Query(query))
    }

    /// Accuses an honest node with its real statement and a doctored copy of it.
    pub(super) fn forged_proofs(&mut self) -> Vec<Proof> {
        let network = self.inner.config().network;
        let known: Vec<_> = self.knowledge.statements().collect();
        let Some(&real) = known.get(self.rng.random_range(0..known.len().max(1))) else {
            return Vec::new();
        };
        let mut flipped = real.opinions.clone();
        real.opinions
            .iter()
            .enumerate()
            .for_each(|(index, said)| flipped.set(index, said.map(|it| !it)));
        let doctored = Statement { opinions: flipped, ..Statement::clone(real) };
        let own = Statement::sign(
            &self.key,
            network,
            real.round,
            Arc::clone(&real.list),
            doctored.opinions.clone(),
        );
        let impersonated = Statement { signer: real.signer, ..own };
        [doctored, impersonated]
            .iter()
            .filter_map(|fake| Proof::between(network, real, fake))
            .collect()
    }
}
