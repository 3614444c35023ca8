//! Routes what peers send, to the part that it concerns.

use std::sync::Arc;

use super::Engine;
use crate::{
    Digest, NodeId, Round,
    engine::{
        Action, Handle, Note, Refusal, Traffic, Write,
        audit::{Finding, Mismatch},
        gossip::{Checked, Taken},
        lists::ListError,
        peers::{Outstanding, Purpose, Resource},
        poll::Use,
    },
    statement::{Proof, Statement},
    votes::{Archive, Channel},
    wire::{
        self, Brief, Bytes, ListBody, MAX_GOSSIP_BYTES, MAX_PROOFS_PER_REPLY, Proposal, Reply,
        Request, Topic, VList,
    },
};

impl Engine {
    /// The first check of every message, made before it is decoded.
    fn admit(&mut self, from: NodeId, resource: Resource) -> Result<(), Refusal> {
        if self.blacklist.contains(&from) {
            return Err(Refusal::Blacklisted);
        }
        self.peers.charge(self.sender(from), resource, 1, &mut self.out)
    }

    pub(super) fn on_request(
        &mut self,
        handle: Handle,
        from: NodeId,
        bytes: &[u8],
        archive: &dyn Archive,
    ) {
        if let Some(reply) = self.take_request(handle, from, bytes, archive).transpose() {
            self.conclude_request(handle, from, reply);
        }
    }

    /// `None` for a query, which waits for its turn.
    fn take_request(
        &mut self,
        handle: Handle,
        from: NodeId,
        bytes: &[u8],
        archive: &dyn Archive,
    ) -> Result<Option<Reply>, Refusal> {
        let is_brief =
            (Brief::is_in(bytes) || Proposal::is_in(bytes)) && self.config.rules.is_certified();
        self.admit(from, if is_brief { Resource::Briefs } else { Resource::Requests })?;
        let sender = self.sender(from);
        let reply = match wire::decode(bytes)? {
            Request::Query(query) => {
                if let Some(replaced) = self.responder.queue(handle, sender, query)? {
                    self.conclude_request(replaced, from, Err(Refusal::Replayed));
                }
                return Ok(None);
            }
            Request::Evidence { signer, round, vote } => self
                .voter
                .heard(round)
                .and_then(|it| it.excerpt(&signer, &vote))
                .map(Reply::Evidence),
            Request::Proofs { known } => {
                Some(Reply::Proofs(self.blacklist.beyond(&known, &mut self.rng)))
            }
            Request::List { root } => {
                let list = self.gossip.published_list(root);
                list.map_or(Ok(()), |list| self.peers.meter(sender).ids(list.len()))?;
                list.map(|list| match list.whole() {
                    ListBody::Full(ids) => Reply::List(ids),
                    sealed => Reply::WholeList(sealed),
                })
            }
            Request::Beacon { round } => {
                self.clock.value_since(round).map(|value| Reply::Beacon(Bytes(value.to_vec())))
            }
            Request::Show(asks) => Some(self.show(from, &asks, archive)?),
            Request::CatchUp(position, part) => self.serve_sync(from, (position, part), archive)?,
            Request::Brief(brief) => Some(self.take_brief((from, None, brief), archive)?),
            Request::Batch(root, brief) => {
                Some(self.take_brief((from, Some(root), brief), archive)?)
            }
            Request::Propose(proposal) => Some(self.take_proposal(from, proposal, archive)?),
            Request::Ping => Some(Reply::Pong { now_ms: self.now_ms }),
        };
        Ok(Some(reply.unwrap_or(Reply::Refused)))
    }

    pub(super) fn conclude_request(
        &mut self,
        handle: Handle,
        from: NodeId,
        reply: Result<Reply, Refusal>,
    ) {
        self.out.reply(handle, reply.as_ref().unwrap_or(&Reply::Refused));
        if let Err(reason) = reply {
            self.peers.refuse(self.sender(from), Resource::Requests, reason, &mut self.out);
        }
    }

    pub(super) fn on_reply(&mut self, handle: Handle, bytes: Option<&[u8]>, archive: &dyn Archive) {
        let Some(request) = self.peers.conclude(handle) else { return };
        if matches!(request.purpose, Purpose::Query { round, .. } if round == self.clock.round()) {
            self.poll.stop_expecting(&request.peer);
        }
        if matches!(request.purpose, Purpose::Brief) {
            self.flow.conclude(request.peer);
        }
        if matches!(request.purpose, Purpose::CatchUp) {
            self.with_catch_up(|it, _| it.note_answered(&request.peer));
        }
        if let Some(Err(reason)) = bytes.map(|bytes| self.take_reply(request, bytes, archive)) {
            self.peers.refuse(self.sender(request.peer), Resource::Requests, reason, &mut self.out);
        }
    }

    fn take_reply(
        &mut self,
        request: Outstanding,
        bytes: &[u8],
        archive: &dyn Archive,
    ) -> Result<(), Refusal> {
        let Outstanding { peer, purpose, sent_ms } = request;
        if self.blacklist.contains(&peer) {
            return Err(Refusal::Blacklisted);
        }
        let reply = wire::decode(bytes)?;
        self.peers.links.replied(&peer, self.now_ms);
        match (purpose, reply) {
            (_, Reply::Refused) | (Purpose::Brief | Purpose::Proposal, Reply::Noted) => {}
            (Purpose::Query { round, attempt, wants_vlist }, Reply::NeedList) => {
                self.send_query(peer, (round, attempt + 1, wants_vlist));
            }
            (
                Purpose::Query { round, wants_vlist, .. },
                Reply::Answer { opinions, signature, vlist },
            ) => {
                let author = (self.config.network, peer, round);
                let statement =
                    self.poll.take_answer(author, (opinions, signature), self.now_ms)?;
                self.out.count(Traffic::AnswerReceived);
                self.hear(statement, Channel::Answer, archive);
                if let Some(vlist) = vlist.filter(|_| wants_vlist) {
                    self.compare(peer, round - 1, vlist)?;
                }
            }
            (Purpose::Evidence(mismatch), Reply::Evidence(excerpt)) => {
                let finding = self.detector.weigh(mismatch, excerpt, &*self.voter)?;
                self.follow(finding);
            }
            (Purpose::Beacon, Reply::Beacon(Bytes(bytes))) => {
                self.out.push(Action::CheckBeacon { from: peer, bytes })
            }
            (Purpose::Proofs, Reply::Proofs(proofs)) => self.on_proofs(peer, proofs)?,
            (Purpose::List { root }, Reply::List(ids)) => {
                self.take_list(peer, root, ListBody::Full(ids))?
            }
            (Purpose::List { root }, Reply::WholeList(body)) => self.take_list(peer, root, body)?,
            (Purpose::Show, Reply::Shown(quorums)) => self.take_shown(peer, &quorums, archive)?,
            (Purpose::CatchUp, Reply::Sync(position, page)) => {
                self.take_sync(peer, (0, position, page), archive)?
            }
            (Purpose::CatchUp, Reply::SyncBeyond(checkpoint, position, page)) => {
                self.take_sync(peer, (checkpoint, position, page), archive)?
            }
            (Purpose::Ping, Reply::Pong { now_ms }) => {
                self.peers.links.read_clock(&peer, now_ms, sent_ms, self.now_ms);
            }
            _ => return Err(Refusal::Malformed),
        }
        Ok(())
    }

    fn take_list(&mut self, from: NodeId, root: Digest, body: ListBody) -> Result<(), Refusal> {
        let mut meter = self.peers.meter(self.sender(from));
        match self.lists.resolve((from, root, body), |ids| meter.ids(ids).is_ok()) {
            Err(ListError::Malformed) => Err(Refusal::Malformed),
            _ => Ok(()),
        }
    }

    pub(super) fn on_gossip(
        &mut self,
        handle: Handle,
        from: NodeId,
        topic: Topic,
        bytes: &[u8],
        archive: &dyn Archive,
    ) {
        let verdict = self.admit(from, Resource::Gossip).and_then(|()| match topic {
            _ if bytes.len() > MAX_GOSSIP_BYTES => Err(Refusal::Oversized),
            Topic::Statements => {
                let checked =
                    self.gossip.check((handle, from), wire::decode(bytes)?, &self.table)?;
                checked.into_iter().for_each(|checked| self.take_gossip(checked, archive));
                Ok(None)
            }
            Topic::Proofs => self.accept_proof(wire::decode(bytes)?).map(Some),
            Topic::Shares | Topic::Beacon => Err(Refusal::Malformed),
        });
        if let Some(verdict) = verdict.transpose() {
            self.conclude_gossip(handle, from, verdict);
        }
    }

    pub(super) fn take_gossip(&mut self, checked: Checked, archive: &dyn Archive) {
        let (handle, from) = (checked.handle, checked.from);
        let relay = self.peers.meter(self.sender(from));
        let verdict = self.gossip.take(checked, &mut self.lists, relay).map(|taken| match taken {
            Taken::Unreadable { signer, fetch } => {
                if let Some(root) = fetch.filter(|_| signer != self.id) {
                    self.request(signer, Purpose::List { root }, &Request::List { root });
                }
                self.query(signer);
                false
            }
            // A second statement is not passed on. If it contradicts the first, the proof is.
            Taken::Statement { statement, is_first } => {
                if is_first {
                    match self.poll.take_gossip(&statement, self.now_ms) {
                        Use::Nothing => {}
                        Use::Part => self.query(statement.signer),
                        Use::SparedQuery => self.out.count(Traffic::StatementUsed),
                    }
                    self.out.count(Traffic::StatementReceived);
                }
                self.hear(statement, Channel::Gossip, archive);
                is_first
            }
        });
        self.conclude_gossip(handle, from, verdict);
    }

    /// The verdict says whether to pass the message on.
    fn conclude_gossip(&mut self, handle: Handle, from: NodeId, verdict: Result<bool, Refusal>) {
        self.out.push(Action::Validate { handle, forward: verdict == Ok(true) });
        if let Err(reason) = verdict {
            self.peers.refuse(self.sender(from), Resource::Gossip, reason, &mut self.out);
        }
    }

    fn hear(&mut self, statement: Arc<Statement>, channel: Channel, archive: &dyn Archive) {
        self.peers.note_statement(statement.signer, statement.round);
        self.out.note(Note::Heard(statement.clone()));
        let at = self.context(archive);
        self.voter.hear(&statement, channel, at);
        self.store_changes();
    }

    fn compare(&mut self, source: NodeId, round: Round, vlist: VList) -> Result<(), Refusal> {
        let mismatches = self.detector.compare(source, round, vlist, &*self.voter)?;
        self.out.count(Traffic::VListReceived);
        for mismatch in mismatches {
            if self.table.is_holder(&mismatch.signer) && !self.blacklist.contains(&mismatch.signer)
            {
                self.out.count(Traffic::VListMismatch);
                let finding = self.detector.pursue(source, mismatch, &*self.voter);
                self.follow(finding);
            }
        }
        Ok(())
    }

    fn follow(&mut self, finding: Option<Finding>) {
        match finding {
            None => {}
            Some(Finding::Ask(source, mismatch @ Mismatch { signer, round, vote, .. })) => {
                self.request(
                    source,
                    Purpose::Evidence(mismatch),
                    &Request::Evidence { signer, round, vote },
                );
            }
            Some(Finding::Convict(proof)) => self.convict(*proof),
        }
    }

    pub(super) fn convict(&mut self, proof: Proof) {
        let bytes = wire::encode(&proof);
        if self.accept_proof(proof) == Ok(true) {
            self.out.count(Traffic::ProofMade);
            self.out.push(Action::Publish { topic: Topic::Proofs, bytes });
        }
    }

    /// Returns whether the proof was news.
    fn accept_proof(&mut self, proof: Proof) -> Result<bool, Refusal> {
        let Some(proof) = self.blacklist.accept(proof, &self.table)? else { return Ok(false) };
        self.table.note_blacklisting();
        self.poll.drop_peer(&proof.id);
        self.out.count(Traffic::ProofReceived);
        self.out.push(Action::Ban(proof.id));
        self.out.write(Write::Proof(proof));
        Ok(true)
    }

    /// Returns whether this round had room for that.
    pub(super) fn sync_proofs(&mut self, peer: NodeId) -> bool {
        self.blacklist.sync().map(|request| self.request(peer, Purpose::Proofs, &request)).is_some()
    }

    fn on_proofs(&mut self, from: NodeId, proofs: Vec<Proof>) -> Result<(), Refusal> {
        if proofs.len() > MAX_PROOFS_PER_REPLY {
            return Err(Refusal::Oversized);
        }
        let (is_full, mut has_news) = (proofs.len() == MAX_PROOFS_PER_REPLY, false);
        for proof in proofs {
            has_news |= self.accept_proof(proof)?;
        }
        if is_full && has_news {
            self.sync_proofs(from);
        }
        Ok(())
    }
}
