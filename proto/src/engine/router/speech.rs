//! Routes what this node says: its queries, its answers and its gossip.

use std::sync::Arc;

use rand::RngExt;

use super::Engine;
use crate::{
    NodeId, Round, Stance,
    engine::{
        Action, Refusal, Traffic, Write,
        lists::ListError,
        peers::{Purpose, Resource},
        signer::{Denied, Permit},
    },
    rules::Ratio,
    statement::{Statement, VoteList},
    votes::{Archive, Channel},
    wire::{self, Published, Query, Reply, Request, Topic},
};

impl Engine {
    /// Queries a drawn peer, once a round.
    pub(super) fn query(&mut self, peer: NodeId) {
        if self.poll.begin_query(&peer) {
            let chance = self.config.vlist_probability.millionths();
            let wants_vlist =
                self.rng.random_ratio(chance, Ratio::SCALE) || self.poll.extra_vlists > 0;
            self.poll.extra_vlists = self.poll.extra_vlists.saturating_sub(1);
            self.out.count(Traffic::QuerySent);
            self.send_query(peer, (self.clock.round(), 0, wants_vlist));
        }
    }

    pub(super) fn send_query(&mut self, peer: NodeId, shape: (Round, usize, bool)) {
        if let Some(query) = self.poll.query(shape, &self.signer, self.now_ms) {
            let (round, attempt, wants_vlist) = shape;
            self.poll.expect(&peer);
            self.request(
                peer,
                Purpose::Query { round, attempt, wants_vlist },
                &Request::Query(query),
            );
        }
    }

    pub(super) fn permit(&mut self, round: Round) -> Result<Permit, Denied> {
        if round != self.clock.round()
            || !self.clock.beacon_is_live()
            || self.catch_up.as_ref().is_some_and(|it| !it.may_sign())
        {
            return Err(Denied::Never);
        }
        self.signer.permit(round, &mut self.out)
    }

    /// `None` if the signer has refused.
    fn state(
        &mut self,
        list: Arc<VoteList>,
        asker: Option<NodeId>,
        permit: Permit,
        archive: &dyn Archive,
    ) -> Result<Option<Arc<Statement>>, Refusal> {
        let asker =
            asker.map(|id| self.sender(id)).map(|sender| self.peers.read_meter(sender, archive));
        let voter = (&*self.voter, self.signer.own_votes(&permit));
        let draft = self.statements.draft((list, asker), voter, archive)?;
        let statement = self.signer.sign(permit, draft, &mut self.out);
        Ok(statement.inspect(|statement| self.statements.keep(statement)))
    }

    /// Queues the marks that the node has gained, and lets its next answers carry them.
    pub(super) fn note_updates(&mut self) {
        if self.voter.certified_mut().is_some_and(|voter| voter.note_updates(self.now_ms)) {
            self.statements.forget_this_round();
        }
    }

    /// Under the certified rules this node's own signature is part of its quorums.
    pub(super) fn count_own_statement(&mut self, archive: &dyn Archive) {
        let is_holder = self.voter.certified().is_some_and(|it| it.electorate().mana(&self.id) > 0);
        if !self.poll.lacks_own || !is_holder || !self.poll.is_open(self.now_ms) {
            return;
        }
        let permit = self.permit(self.clock.round());
        self.poll.lacks_own = matches!(permit, Err(Denied::NotYet));
        let (list, at) = (self.voter.list().clone(), self.context(archive));
        if let Some(statement) =
            permit.ok().and_then(|it| self.state(list, None, it, archive).ok()?)
        {
            self.voter.hear(&statement, Channel::Answer, at);
            self.store_changes();
        }
    }

    pub(super) fn publish_if_due(&mut self, archive: &dyn Archive) {
        if !self.gossip.must_publish() {
            return;
        }
        let permit = match self.permit(self.clock.round()) {
            Ok(permit) => permit,
            Err(Denied::NotYet) => return,
            Err(Denied::Never) => return self.gossip.skip_publishing(),
        };
        let list = self.voter.gossip_list(self.gossip.last_list());
        let body = self.gossip.publish(&list);
        if let Ok(Some(statement)) = self.state(list, None, permit, archive) {
            let bytes = wire::encode(&Published::of(&statement, body));
            self.out.push(Action::Publish { topic: Topic::Statements, bytes });
            self.out.count(Traffic::StatementPublished);
        }
    }

    pub(super) fn answer_waiting(&mut self, archive: &dyn Archive) {
        for (from, round) in self.responder.due() {
            let permit = self.permit(round);
            if matches!(permit, Err(Denied::NotYet)) {
                continue;
            }
            let Some((handle, query)) = self.responder.take(&from) else { continue };
            let reply =
                permit.map_or(Ok(Reply::Refused), |it| self.answer(from, query, it, archive));
            self.conclude_request(handle, from, reply);
        }
    }

    fn answer(
        &mut self,
        from: NodeId,
        Query { round, root, list, wants_vlist, .. }: Query,
        permit: Permit,
        archive: &dyn Archive,
    ) -> Result<Reply, Refusal> {
        let sender = self.sender(from);
        let mut meter = self.peers.meter(sender);
        let list = match self.lists.resolve((from, root, list), |ids| meter.ids(ids).is_ok()) {
            Ok(list) => list,
            Err(ListError::Unknown) => return Ok(Reply::NeedList),
            Err(ListError::Malformed) => return Err(Refusal::Malformed),
            Err(ListError::OtherEpoch) => return Err(Refusal::Late),
            Err(ListError::OverBudget) => return Err(Refusal::Rate),
        };
        self.responder.note_answered(from);
        let statement = match self.statements.signed(&root) {
            None => self.state(list, Some(from), permit, archive)?,
            signed => signed,
        };
        let Some(statement) = statement else { return Ok(Reply::Refused) };
        if let Some(voter) = self.voter.certified().filter(|_| sender.is_holder) {
            for ((id, seal), stance) in statement.list.votes().zip(statement.opinions.stances()) {
                if stance == Stance::Unknown && voter.seal_of(&id).is_some_and(|own| own != seal) {
                    self.other_spends.note(id, from, round);
                }
            }
            let asker = (from, self.table.contacts().share(&from));
            self.missing
                .notice(&statement, asker, |id| id.is_reserved() || self.voter.live(id).is_some());
        } else if sender.is_holder {
            let news =
                self.wanted.notice(&statement, self.now_ms, |id| self.voter.live(id).is_some());
            news.into_iter().for_each(|id| self.out.write(Write::Wanted(id)));
        }

        let mut vlist = None;
        if self.peers.grant_vlist(from, wants_vlist, self.config.vlist_probability) {
            vlist = round
                .checked_sub(1)
                .and_then(|last| self.detector.vlist(last, &*self.voter, &mut self.rng));
            vlist.iter().for_each(|_| self.out.count(Traffic::VListServed));
        } else if wants_vlist {
            self.peers.refuse(sender, Resource::Requests, Refusal::VListRate, &mut self.out);
        }
        self.out.count(Traffic::QueryAnswered);
        let (opinions, signature) = (statement.opinions.to_bytes(), statement.signature.clone());
        Ok(Reply::Answer { opinions, signature, vlist })
    }
}
