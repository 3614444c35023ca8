//! Drawing a round's peers and collecting their answers.

use std::{collections::BTreeMap, sync::Arc};

use rand::RngExt;

use super::{Engine, Refusal, Traffic, requests::Purpose, vlists::Channel};
use crate::{
    NodeId, Round,
    rules::{self, Ratio},
    statement::{Opinions, Signable, Statement, VoteList},
    wire::{Bytes, ListBody, Query, Request},
};

/// A list this short is always sent whole, which needs nothing of the receiver.
pub(super) const SHORT_LIST_LEN: usize = 8;
/// Sending this many ids costs more than a round trip, so the root is tried first.
const COSTLY_IDS: usize = 2048;

#[derive(Debug, Default)]
pub(super) struct Asking {
    /// Whether a contested vote has to do without its larger draw.
    pub is_cut: bool,
    pub own_weight: u128,
    pub drawn: BTreeMap<NodeId, Drawn>,
    /// When gossipers whose statement is still missing get a direct query.
    pub fallback_ms: Option<u64>,
    /// Ways to send the list, cheapest first. The whole list comes after these.
    bodies: Vec<ListBody>,
    signature: Option<Bytes>,
}

#[derive(Debug)]
pub(super) struct Drawn {
    pub weight: u128,
    /// Its opinions on the round's list, if they came in time.
    pub answer: Option<Opinions>,
    queried: bool,
}

fn bodies(list: &VoteList, previous: &VoteList) -> Vec<ListBody> {
    if list.len() <= SHORT_LIST_LEN {
        return Vec::new();
    } else if list.root() == previous.root() {
        return vec![ListBody::Known];
    }
    let (delta, added) = list.delta_from(previous);
    let root_first = (added > COSTLY_IDS).then_some(ListBody::Known);
    root_first.into_iter().chain((added < list.len()).then_some(delta)).collect()
}

impl Engine {
    /// Whether answers to this round still count. Its beacon value ends the round itself.
    pub(super) fn accepts_answers(&self) -> bool {
        self.now_ms < self.config.schedule.deadline_ms(self.round)
    }

    /// Whether a larger draw lost most of its weight to peers that are connected but too slow.
    /// Asking that many again would keep every round from counting.
    fn was_overloaded(&self) -> bool {
        let drawn = &self.asking.drawn;
        let is_late = |peer, drawn: &Drawn| drawn.answer.is_none() && self.links.is_open(peer);
        let late: u128 = drawn
            .iter()
            .filter(|(peer, drawn)| is_late(*peer, drawn))
            .map(|(_, drawn)| drawn.weight)
            .sum();
        let all = self.asking.own_weight + drawn.values().map(|drawn| drawn.weight).sum::<u128>();
        drawn.len() > self.config.rules.k as usize + self.gossipers && late * 2 >= all
    }

    /// One draw serves all open votes.
    pub(super) fn start_asking(&mut self) {
        if self.was_overloaded() {
            self.small_draws_until = self.round + 2 * Round::from(self.config.rules.l);
        }
        self.asking = Asking::default();
        if self.book.list().is_empty() || !self.beacon_is_live() || !self.accepts_answers() {
            return;
        }
        let table = self.table.clone();
        self.asking.is_cut = self.round < self.small_draws_until;
        let (own, contested) =
            (table.rank(&self.id), !self.asking.is_cut && self.book.is_contested());
        let draw = rules::draw(
            &self.config.rules,
            table.weights(),
            own,
            self.gossipers,
            contested,
            &mut self.rng,
        );
        self.asking.own_weight = draw.own_weight;
        self.asking.bodies = bodies(self.book.list(), &self.previous_list);
        for (rank, weight) in draw.peers {
            let peer = table.ids()[rank];
            self.asking.drawn.insert(peer, Drawn { weight, answer: None, queried: false });
            if rank < self.gossipers && !self.is_quiet(&peer) {
                let deadline_ms = self.config.schedule.deadline_ms(self.round);
                self.asking.fallback_ms = Some(self.now_ms.midpoint(deadline_ms));
            } else {
                self.query(peer);
            }
        }
    }

    pub(super) fn query_missing_gossipers(&mut self) {
        if self.asking.fallback_ms.take_if(|at_ms| *at_ms <= self.now_ms).is_some() {
            let missing = self.asking.drawn.iter().filter(|(_, drawn)| drawn.answer.is_none());
            for peer in missing.map(|(peer, _)| *peer).collect::<Vec<_>>() {
                self.query(peer);
            }
        }
    }

    /// Queries a drawn peer, once a round.
    pub(super) fn query(&mut self, peer: NodeId) {
        if let Some(drawn) = self.asking.drawn.get_mut(&peer)
            && !std::mem::replace(&mut drawn.queried, true)
        {
            let chance = self.config.vlist_probability.millionths();
            let wants_vlist = self.rng.random_ratio(chance, Ratio::SCALE);
            self.out.count(Traffic::QuerySent);
            self.query_again(peer, self.round, 0, wants_vlist);
        }
    }

    pub(super) fn query_again(
        &mut self,
        peer: NodeId,
        round: Round,
        attempt: usize,
        wants_vlist: bool,
    ) {
        if round != self.round || !self.accepts_answers() || attempt > self.asking.bodies.len() {
            return;
        }
        let (ids, root) = (self.book.list().ids(), self.book.list().root());
        let list = self
            .asking
            .bodies
            .get(attempt)
            .cloned()
            .unwrap_or_else(|| ListBody::Full(ids.to_vec()));
        let signature =
            self.asking.signature.get_or_insert_with(|| self.signer.sign_query(round, root));
        let query = Query { round, root, list, wants_vlist, signature: signature.clone() };
        self.request(peer, Purpose::Query { round, attempt, wants_vlist }, &Request::Query(query));
    }

    pub(super) fn on_answer(
        &mut self,
        signer: NodeId,
        round: Round,
        opinions: Bytes,
        signature: Bytes,
    ) -> Result<(), Refusal> {
        if round != self.round || !self.accepts_answers() {
            return Err(Refusal::Late);
        }
        let list = self.book.list().clone();
        let opinions = Opinions::from_bytes(opinions, list.len()).ok_or(Refusal::Malformed)?;
        let signable =
            Signable::statement(self.config.network, signer, round, list.root(), &opinions);
        if !signable.is_signed(&signature) {
            return Err(Refusal::BadSignature);
        }
        if let Some(drawn) = self.asking.drawn.get_mut(&signer) {
            drawn.answer = Some(opinions.clone());
        }
        self.out.count(Traffic::AnswerReceived);
        self.hear(
            Arc::new(Statement { signer, round, list, opinions, signature }),
            Channel::Answer,
        );
        Ok(())
    }

    /// Lets a drawn gossiper's statement stand for its answer, and asks it about what is not covered.
    pub(super) fn use_statement(&mut self, statement: &Statement) {
        let in_time = self.accepts_answers();
        let Some(drawn) = self.asking.drawn.get_mut(&statement.signer) else { return };
        if !in_time || drawn.answer.is_some() {
            return;
        }
        let answer = drawn.answer.insert(statement.project(self.book.list()));
        if answer.iter().any(|opinion| opinion.is_none()) {
            self.query(statement.signer);
        } else if !drawn.queried {
            self.out.count(Traffic::StatementUsed);
        }
    }
}
