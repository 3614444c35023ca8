//! Changes what the wrapped engine was about to send.

use std::sync::Arc;

use fpc_proto::{
    NodeId, Opinion, Stance,
    engine::{Action, Handle},
    statement::{Opinions, Statement, VoteList},
    wire::{self, BeaconShare, Brief, Bytes, Published, Reply, Request, Topic, VList},
};

use super::{Adversary, Strategy, lies::in_even_half};

impl Adversary {
    pub(super) fn tamper_with_reply(
        &mut self,
        handle: Handle,
        to: NodeId,
        honest: Vec<u8>,
    ) -> Option<Action> {
        let mut bytes = match wire::decode(&honest) {
            _ if self.does(Strategy::Silent, Some(to)) => return None,
            _ if self.does(Strategy::Garbage, Some(to)) => self.garbage(),
            Ok(Reply::Answer { signature, vlist, .. }) => self.answer(to, &signature, vlist)?,
            Ok(Reply::Proofs(_)) if self.does(Strategy::ForgeProofs, None) => {
                wire::encode(&Reply::Proofs(self.forged_proofs()))
            }
            _ => honest,
        };
        if self.does(Strategy::Replay, Some(to)) && self.inner.table().rank(&to).is_some() {
            bytes = self.old_replies.entry(to).or_insert(bytes).clone();
        }
        Some(Action::Reply { handle, bytes })
    }

    fn answer(
        &mut self,
        to: NodeId,
        signature: &Bytes,
        mut vlist: Option<VList>,
    ) -> Option<Vec<u8>> {
        if self.does(Strategy::Selective, Some(to)) && !in_even_half(to, self.inner.table()) {
            return None;
        }
        let honest = self.signed.get(signature)?.clone();
        let opinions = self.knowledge.distort(&honest, Some(to), &self.script, self.inner.table());
        let Statement { opinions, signature, .. } = self.resign(&honest, opinions);
        if let Some(vlist) = vlist.as_mut().filter(|_| self.does(Strategy::LieVlists, Some(to))) {
            for (_, row) in &mut vlist.rows {
                let heard = Opinions::from_bytes(row.clone(), vlist.votes.len())?;
                *row = heard.iter().map(|said| Some(!said?)).collect::<Opinions>().to_bytes();
            }
        }
        Some(wire::encode(&Reply::Answer { opinions: opinions.to_bytes(), signature, vlist }))
    }

    /// Answers a brief with marks for whatever its sender has said.
    pub(super) fn flatter(&mut self, to: NodeId, brief: &Brief) -> Option<Action> {
        let list = VoteList::sealed(brief.votes(), self.inner.electorate()?.scope())?;
        let theirs = Opinions::read(list.version(), brief.stances.clone(), list.len())?;
        let marks =
            theirs.iter().map(|said| said.map_or(Stance::Unknown, Stance::marked)).collect();
        let (network, (epoch, round)) = (self.inner.config().network, brief.time);
        let statement = Statement::sign(&self.key, network, round, list.into(), marks);
        let request = Request::Batch(statement.list.root(), Brief::of(&statement, epoch));
        Some(self.request(to, wire::encode(&request)))
    }

    fn resign(&self, honest: &Statement, opinions: Opinions) -> Statement {
        let network = self.inner.config().network;
        Statement::sign(&self.key, network, honest.round, Arc::clone(&honest.list), opinions)
    }

    pub(super) fn tamper_with_gossip(&mut self, topic: Topic, honest: Vec<u8>) -> Vec<Vec<u8>> {
        match topic {
            _ if self.does(Strategy::Silent, None) => Vec::new(),
            Topic::Statements => self.statements(&honest).unwrap_or_default(),
            Topic::Shares | Topic::Beacon if self.does(Strategy::WithholdShares, None) => {
                Vec::new()
            }
            Topic::Beacon if self.does(Strategy::ForgeShares, None) => Vec::new(),
            Topic::Shares if self.does(Strategy::ForgeShares, None) => {
                // The share of another round is a valid curve point, so only a pairing exposes it.
                let Ok(BeaconShare { round, member, signature }) = wire::decode(&honest) else {
                    return Vec::new();
                };
                let signature = self.old_share.replace(signature).unwrap_or_default();
                vec![wire::encode(&BeaconShare { round, member, signature })]
            }
            _ => vec![honest],
        }
    }

    fn statements(&mut self, honest: &[u8]) -> Option<Vec<Vec<u8>>> {
        let Published { mut list, signature, .. } = wire::decode(honest).ok()?;
        let mut honest = self.signed.get(&signature)?.clone();
        let spied = &self.spy.list;
        if self.does(Strategy::Equivocate, None) && !spied.is_empty() {
            let opinions = spied.ids().iter().map(|_| Stance::Unknown).collect();
            (list, honest) = (
                spied.whole(),
                Arc::new(Statement { list: spied.clone(), opinions, ..Statement::clone(&honest) }),
            );
        }
        // Whoever treats peers differently wants to be asked by each of them.
        let wants_queries = self.script.in_round(honest.round).any(|rule| {
            use Strategy::{Bait, Berserk, Betray, Garbage, Late, LieVlists, Replay, Selective};
            rule.targets.is_some()
                || matches!(
                    rule.strategy,
                    Bait | Betray | Berserk | Selective | Late | LieVlists | Replay | Garbage
                )
        });
        let versions = if self.does(Strategy::Equivocate, None) {
            let all = |opinion| {
                let mut all = honest.opinions.clone();
                (0..all.len()).for_each(|index| all.set(index, Some(opinion)));
                all
            };
            vec![all(Opinion::Like), all(Opinion::Dislike)]
        } else if wants_queries {
            return None;
        } else {
            vec![self.knowledge.distort(&honest, None, &self.script, self.inner.table())]
        };
        let encode =
            |opinions| wire::encode(&Published::of(&self.resign(&honest, opinions), list.clone()));
        Some(versions.into_iter().map(encode).collect())
    }
}
