//! Routes requests and replies to the part of the engine that they concern.

use super::{
    Action, Engine, Handle, Note, Refusal,
    budgets::{Overdrawn, Resource},
    vlists::Case,
};
use crate::{
    Digest, NodeId, Round,
    wire::{self, Bytes, Reply, Request},
};

/// A message that no honest node sends costs this many ordinary ones.
const MISCONDUCT_COST: u64 = 8;

#[derive(Debug, Clone, Copy)]
pub(super) enum Purpose {
    Query { round: Round, attempt: usize, wants_vlist: bool },
    Evidence(Case),
    Proofs,
    List { root: Digest },
    Ping,
    Beacon,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Outstanding {
    peer: NodeId,
    purpose: Purpose,
    sent_ms: u64,
}

impl Engine {
    pub(super) fn request(&mut self, peer: NodeId, purpose: Purpose, request: &Request) {
        self.last_handle += 1;
        let handle = self.last_handle;
        self.outstanding.insert(handle, Outstanding { peer, purpose, sent_ms: self.now_ms });
        self.links.asked(&peer, self.now_ms);
        self.out.push(Action::Request { handle, to: peer, bytes: wire::encode(request) });
    }

    pub(super) fn on_request(&mut self, handle: Handle, from: NodeId, bytes: &[u8]) {
        let reply = self.admit(from, Resource::Requests).and_then(|()| {
            Ok(Some(match wire::decode(bytes)? {
                Request::Query(query) => return self.on_query(handle, from, query),
                Request::Evidence { signer, round, vote } => {
                    self.excerpt(signer, round, vote).map_or(Reply::Refused, Reply::Evidence)
                }
                Request::Proofs { known } => Reply::Proofs(self.proofs_beyond(&known)),
                Request::List { root } => self.published_list(from, root)?,
                Request::Beacon { round } => match self.beacon {
                    Some((latest, _)) if latest >= round => {
                        Reply::Beacon(Bytes(self.beacon_value.clone()))
                    }
                    _ => Reply::Refused,
                },
                Request::Ping => Reply::Pong { now_ms: self.now_ms },
            }))
        });
        self.conclude_request(handle, from, reply);
    }

    /// `Ok(None)` means that the request waits, and is concluded later.
    pub(super) fn conclude_request(
        &mut self,
        handle: Handle,
        from: NodeId,
        reply: Result<Option<Reply>, Refusal>,
    ) {
        match reply {
            Ok(None) => {}
            Ok(Some(reply)) => self.out.reply(handle, &reply),
            Err(reason) => {
                self.out.reply(handle, &Reply::Refused);
                self.refuse(from, Resource::Requests, reason);
            }
        }
    }

    pub(super) fn on_reply(&mut self, handle: Handle, bytes: Option<&[u8]>) {
        let (Some(request), Some(bytes)) = (self.outstanding.remove(&handle), bytes) else {
            return;
        };
        if let Err(reason) = self.take_reply(request, bytes) {
            self.refuse(request.peer, Resource::Requests, reason);
        }
    }

    fn take_reply(&mut self, request: Outstanding, bytes: &[u8]) -> Result<(), Refusal> {
        let Outstanding { peer, purpose, sent_ms } = request;
        if self.proofs.contains_key(&peer) {
            return Err(Refusal::Blacklisted);
        }
        let reply = wire::decode(bytes)?;
        self.links.replied(&peer, self.now_ms);
        match (purpose, reply) {
            (_, Reply::Refused) => {}
            (Purpose::Query { round, attempt, wants_vlist }, Reply::NeedList) => {
                self.query_again(peer, round, attempt + 1, wants_vlist);
            }
            (
                Purpose::Query { round, wants_vlist, .. },
                Reply::Answer { opinions, signature, vlist },
            ) => {
                self.on_answer(peer, round, opinions, signature)?;
                if let Some(vlist) = vlist.filter(|_| wants_vlist) {
                    self.on_vlist(peer, round - 1, vlist)?;
                }
            }
            (Purpose::Evidence(case), Reply::Evidence(excerpt)) => {
                self.on_evidence(case, excerpt)?
            }
            (Purpose::Beacon, Reply::Beacon(Bytes(bytes))) => {
                self.out.push(Action::CheckBeacon { from: peer, bytes })
            }
            (Purpose::Proofs, Reply::Proofs(proofs)) => self.on_proofs(peer, proofs)?,
            (Purpose::List { root }, Reply::List(ids)) => self.on_list(peer, root, ids)?,
            (Purpose::Ping, Reply::Pong { now_ms }) => {
                self.links.read_clock(&peer, now_ms, sent_ms, self.now_ms);
            }
            _ => return Err(Refusal::Malformed),
        }
        Ok(())
    }

    /// The first check of every message, made before it is decoded.
    pub(super) fn admit(&mut self, from: NodeId, resource: Resource) -> Result<(), Refusal> {
        if self.proofs.contains_key(&from) {
            return Err(Refusal::Blacklisted);
        }
        self.charge(from, resource, 1)
    }

    pub(super) fn charge(
        &mut self,
        peer: NodeId,
        resource: Resource,
        cost: u64,
    ) -> Result<(), Refusal> {
        let payer = (peer, self.is_holder(&peer));
        self.budgets.spend(payer, resource, cost, self.now_ms).map_err(|overdrawn| {
            // An honest peer with many votes can run out of work, but not out of messages.
            if overdrawn == Overdrawn::Peer && resource != Resource::Work {
                self.out.push(Action::Suspend(peer));
            }
            Refusal::Rate
        })
    }

    pub(super) fn refuse(&mut self, from: NodeId, resource: Resource, reason: Refusal) {
        use Refusal::{BadProof, BadSignature, Malformed, Oversized};
        self.out.note(Note::Refused { from, reason });
        if matches!(reason, Malformed | Oversized | BadSignature | BadProof) {
            _ = self.charge(from, resource, MISCONDUCT_COST);
        }
    }
}
