//! Changes what the wrapped engine was about to send.

use std::sync::Arc;

use fpc_proto::{
    NodeId, Opinion, Stance,
    engine::{Action, Handle},
    statement::{Opinions, Statement},
    wire::{self, BeaconShare, Bytes, Published, Reply, Topic, VList},
};

use super::{Adversary, Outgoing, Strategy, lies::in_even_half, program::Verdict};

impl Adversary {
    pub(super) fn tamper_with_reply(
        &mut self,
        handle: Handle,
        to: NodeId,
        honest: Vec<u8>,
        chosen: Option<Opinions>,
    ) -> Option<Action> {
        let mut bytes = match wire::decode(&honest) {
            _ if self.does(Strategy::Silent, Some(to)) => return None,
            _ if self.does(Strategy::Garbage, Some(to)) => self.garbage(),
            Ok(Reply::Answer { signature, vlist, .. }) => {
                self.answer(to, &signature, vlist, chosen)?
            }
            Ok(Reply::Sync(position, page)) => {
                wire::encode(&Reply::Sync(position, self.tamper_with_page(to, page)?))
            }
            Ok(Reply::SyncBeyond(checkpoint, position, page)) => {
                let claimed = match () {
                    () if self.does(Strategy::OmitWinners, Some(to)) => 1,
                    () if self.does(Strategy::EndlessCatchUp, Some(to)) => u64::MAX,
                    () => checkpoint,
                };
                wire::encode(&Reply::SyncBeyond(
                    claimed,
                    position,
                    self.tamper_with_page(to, page)?,
                ))
            }
            Ok(Reply::List(_) | Reply::WholeList(_))
                if self.does(Strategy::WithholdLists, Some(to)) =>
            {
                return None;
            }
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
        chosen: Option<Opinions>,
    ) -> Option<Vec<u8>> {
        if self.does(Strategy::Selective, Some(to)) && !in_even_half(to, self.inner.table()) {
            return None;
        }
        let honest = self.signed.get(signature)?.clone();
        let opinions = self.lie(&honest, Some(to), chosen);
        let Statement { opinions, signature, .. } = self.resign(&honest, opinions);
        if let Some(vlist) = vlist.as_mut().filter(|_| self.does(Strategy::LieVlists, Some(to))) {
            for (_, row) in &mut vlist.rows {
                let heard = Opinions::from_bytes(row.clone(), vlist.votes.len())?;
                *row = heard.iter().map(|said| Some(!said?)).collect::<Opinions>().to_bytes();
            }
        }
        Some(wire::encode(&Reply::Answer { opinions: opinions.to_bytes(), signature, vlist }))
    }

    /// Puts a message to the user's program, if there is one. `None` drops it.
    pub(super) fn consult(&mut self, outgoing: &Outgoing) -> Option<Verdict> {
        let Some(session) = &mut self.session else { return Some(Verdict::default()) };
        let (via, to, signature) = match outgoing {
            Outgoing::Reply(_, to, bytes) => match wire::decode(bytes) {
                Ok(Reply::Answer { signature, .. }) => ("answer", Some(*to), Some(signature)),
                Ok(Reply::Sync(..) | Reply::SyncBeyond(..)) => ("catch-up", Some(*to), None),
                Ok(Reply::Shown(_)) => ("quorums", Some(*to), None),
                _ => return Some(Verdict::default()),
            },
            Outgoing::Gossip(Topic::Statements, bytes) => {
                ("gossip", None, wire::decode(bytes).ok().map(|it: Published| it.signature))
            }
            Outgoing::Gossip(..) => return Some(Verdict::default()),
        };
        let statement = signature.and_then(|it| self.signed.get(&it)).map(|honest| Statement {
            opinions: self.knowledge.distort(honest, to, &self.script, self.inner.table()),
            ..Statement::clone(honest)
        });
        let round = statement.as_ref().map_or(self.inner.round(), |it| it.round);
        session.say((via, to), round, statement.as_ref())
    }

    /// `chosen` is what the user's program wants.
    fn lie(
        &mut self,
        honest: &Statement,
        to: Option<NodeId>,
        chosen: Option<Opinions>,
    ) -> Opinions {
        let chosen = chosen.filter(|it| it.len() == honest.list.len());
        chosen
            .unwrap_or_else(|| self.knowledge.distort(honest, to, &self.script, self.inner.table()))
    }

    fn resign(&self, honest: &Statement, opinions: Opinions) -> Statement {
        let network = self.inner.config().network;
        Statement::sign(&self.key, network, honest.round, Arc::clone(&honest.list), opinions)
    }

    pub(super) fn tamper_with_gossip(
        &mut self,
        topic: Topic,
        honest: Vec<u8>,
        chosen: Option<Opinions>,
    ) -> Vec<Vec<u8>> {
        match topic {
            _ if self.does(Strategy::Silent, None) => Vec::new(),
            Topic::Statements => self.statements(&honest, chosen).unwrap_or_default(),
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

    fn statements(&mut self, honest: &[u8], chosen: Option<Opinions>) -> Option<Vec<Vec<u8>>> {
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
            vec![self.lie(&honest, None, chosen)]
        };
        let encode =
            |opinions| wire::encode(&Published::of(&self.resign(&honest, opinions), list.clone()));
        Some(versions.into_iter().map(encode).collect())
    }
}
