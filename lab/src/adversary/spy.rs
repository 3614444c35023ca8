//! How an adversary follows a certified network, where it is never told a vote's spends.
//!
//! It puts the list that it was asked about to every holder, and keeps the quorums that its own
//! signature would complete.

use std::{collections::BTreeMap, sync::Arc};

use ed25519_dalek::SigningKey;
use fpc_proto::{
    NodeId, Opinion, Round, Stance, VoteId,
    engine::Handle,
    mana::Electorate,
    statement::{Claim, Opinions, Provable, Quorum, Signable, Statement, VoteList},
    wire::{self, Ask, Knows, Query, Reply, Request, Shown},
};

const MAX_HOARDED_VOTES: usize = 64;
const MAX_HOARDED_QUORUMS: usize = 64;
/// By then no node remembers what the adversary told it in the quorum's round.
const SAFE_AGE_ROUNDS: Round = 3;

#[derive(Debug, Default)]
pub(super) struct Spy {
    pub list: Arc<VoteList>,
    round: Round,
    asked: BTreeMap<Handle, NodeId>,
    heard: Vec<Arc<Statement>>,
    /// Oldest first.
    hoard: BTreeMap<VoteId, Vec<(Opinion, Quorum)>>,
}

impl Spy {
    /// The query to pass on, for the first list of a round.
    pub fn copy_query(
        &mut self,
        answer: &Statement,
        key: &SigningKey,
        electorate: &Electorate,
    ) -> Option<Vec<u8>> {
        if answer.round <= self.round || answer.list.is_empty() {
            return None;
        }
        self.hoard_quorums(key, electorate);
        (self.round, self.list) = (answer.round, answer.list.clone());
        self.asked.clear();
        let (round, root) = (self.round, self.list.root());
        let signature =
            Signable::query(electorate.network(), NodeId::of(key), round, root).sign(key);
        let query = Query { round, root, list: self.list.whole(), wants_vlist: false, signature };
        Some(wire::encode(&Request::Query(query)))
    }

    pub fn note_asked(&mut self, handle: Handle, peer: NodeId) {
        self.asked.insert(handle, peer);
    }

    pub fn take_reply(&mut self, handle: Handle, bytes: &[u8]) -> Option<Arc<Statement>> {
        let signer = self.asked.remove(&handle)?;
        let Reply::Answer { opinions, signature, .. } = wire::decode(bytes).ok()? else {
            return None;
        };
        let opinions = Opinions::read(self.list.version(), opinions, self.list.len())?;
        let statement =
            Statement { signer, round: self.round, list: self.list.clone(), opinions, signature };
        self.heard.push(Arc::new(statement));
        self.heard.last().cloned()
    }

    fn hoard_quorums(&mut self, key: &SigningKey, electorate: &Electorate) {
        let (list, heard) = (&self.list, std::mem::take(&mut self.heard));
        for opinion in [Opinion::Like, Opinion::Dislike].into_iter().filter(|_| !heard.is_empty()) {
            let stances = list.ids().iter().map(|_| Stance::plain(Some(opinion))).collect();
            let own = Statement::sign(key, electorate.network(), self.round, list.clone(), stances);
            let statements: Vec<_> =
                heard.iter().cloned().chain([own.into()]).map(Provable::from).collect();
            for (index, &id) in list.ids().iter().enumerate().take(MAX_HOARDED_VOTES) {
                let claim = Claim {
                    id,
                    seal: list.seal(index).unwrap_or_default(),
                    opinion,
                    is_final: false,
                };
                let kept = self.hoard.entry(id).or_default();
                kept.extend(
                    Quorum::cut(claim, statements.iter(), electorate)
                        .filter(|_| kept.len() < MAX_HOARDED_QUORUMS)
                        .map(|it| (opinion, it)),
                );
            }
        }
        self.hoard.retain(|id, _| list.position(id).is_some());
    }

    /// For each vote the oldest quorum that is still news, so that the hoard lasts.
    pub fn show(&self, asks: &[Ask]) -> Vec<Shown> {
        let show = |ask: &Ask| {
            let Knows::Lock(known) = ask.knows else { return None };
            let is_useful = |it: &Quorum| {
                (it.epoch, it.round) > known && it.round + SAFE_AGE_ROUNDS <= self.round
            };
            let (opinion, quorum) =
                self.hoard.get(&ask.id)?.iter().find(|(_, it)| is_useful(it))?.clone();
            Some(Shown { id: ask.id, spends: None, opinion, is_final: false, quorum })
        };
        asks.iter().filter_map(show).collect()
    }
}
