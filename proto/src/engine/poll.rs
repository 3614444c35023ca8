//! One round's questions: whom this node has drawn, and what they answered.
//!
//! It is built anew each round, and owns the answers. It promises that each peer is queried once,
//! and that no answer counts past the deadline, when the threshold could be known. It follows the
//! paper's "Fast Probabilistic Consensus", with one draw for all open votes.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use super::{Refusal, lists::SHORT_LIST_LEN, signer::Signer};
use crate::{
    NetworkId, NodeId, Round,
    rules::Draw,
    statement::{Opinions, Signable, Statement, VoteList},
    votes::Answers,
    wire::{Bytes, ListBody, Query},
};

/// Sending this many ids costs more than a round trip, so the root is tried first.
const COSTLY_IDS: usize = 2048;
/// With seals, and where each round brings other votes.
const COSTLY_SEALED_IDS: usize = 256;

#[derive(Debug, Default)]
pub(super) struct Poll {
    round: Round,
    deadline_ms: u64,
    list: Arc<VoteList>,
    /// Ways to send the list, cheapest first. The whole list comes after these.
    bodies: Vec<ListBody>,
    signature: Option<Bytes>,
    own_weight: u128,
    drawn: BTreeMap<NodeId, Drawn>,
    /// The drawn peers that are asked only if need be, heaviest first.
    reserve: VecDeque<NodeId>,
    /// The weight of the others whose answer may still come.
    awaited: u128,
    /// Whether a statement or a failure has come since the reserve was last looked at.
    has_moved: bool,
    /// Whether this node's own statement has yet to be counted.
    pub lacks_own: bool,
    /// How many more queries ask for a v-list in any case.
    pub extra_vlists: usize,
    /// Rounds before this one do without the larger draw.
    small_draws_until: Round,
}

#[derive(Debug)]
struct Drawn {
    weight: u128,
    /// Its opinions on the round's list, if they came in time.
    answer: Option<Opinions>,
    queried: bool,
    is_awaited: bool,
}

/// What a gossiped statement was good for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Use {
    Nothing,
    /// It leaves out a vote, so its signer should be asked.
    Part,
    SparedQuery,
}

fn bodies(list: &VoteList, previous: &VoteList) -> Vec<ListBody> {
    if list.len() <= SHORT_LIST_LEN {
        return Vec::new();
    } else if list.root() == previous.root() {
        return vec![ListBody::Known];
    }
    let (delta, added) = list.delta_from(previous);
    let costly = list.scope().map_or(COSTLY_IDS, |_| COSTLY_SEALED_IDS);
    let root_first = (added > costly).then_some(ListBody::Known);
    root_first.into_iter().chain((added < list.len()).then_some(delta)).collect()
}

impl Poll {
    /// It has drawn nobody yet.
    pub fn new(
        (round, deadline_ms): (Round, u64),
        list: Arc<VoteList>,
        previous: &VoteList,
        small_draws_until: Round,
    ) -> Self {
        let bodies = bodies(&list, previous);
        Self { round, deadline_ms, list, bodies, small_draws_until, ..Self::default() }
    }

    pub fn list(&self) -> &VoteList {
        &self.list
    }

    pub fn is_open(&self, now_ms: u64) -> bool {
        now_ms < self.deadline_ms
    }

    pub fn small_draws_until(&self) -> Round {
        self.small_draws_until
    }

    /// Whether a contested vote has to do without its larger draw.
    pub fn is_cut(&self) -> bool {
        self.round < self.small_draws_until && self.own_weight + self.drawn.len() as u128 > 0
    }

    /// Whether a draw of more than `usual` peers lost most of its weight to peers that are
    /// connected but too slow. Asking that many again would keep every round from counting.
    pub fn was_overloaded(&self, usual: usize, is_connected: impl Fn(&NodeId) -> bool) -> bool {
        let late = self.drawn.iter().filter(|(peer, it)| it.answer.is_none() && is_connected(peer));
        let all = self.own_weight + self.drawn.values().map(|drawn| drawn.weight).sum::<u128>();
        self.drawn.len() > usual && late.map(|(_, drawn)| drawn.weight).sum::<u128>() * 2 >= all
    }

    /// `ids` names the draw's ranks.
    pub fn take_draw(&mut self, draw: &Draw, ids: &[NodeId]) {
        self.own_weight = draw.own_weight;
        let entry = |&(rank, weight): &(usize, u128)| {
            (ids[rank], Drawn { weight, answer: None, queried: false, is_awaited: false })
        };
        self.drawn = draw.peers.iter().map(entry).collect();
    }

    pub fn hold_back(&mut self, peer: NodeId) {
        self.reserve.push_back(peer);
        self.has_moved = true;
    }

    pub fn expect(&mut self, peer: &NodeId) {
        if let Some(drawn) = self.drawn.get_mut(peer).filter(|drawn| !drawn.is_awaited) {
            drawn.is_awaited = true;
            self.awaited += drawn.weight;
        }
    }

    /// The peer has answered, or will not.
    pub fn stop_expecting(&mut self, peer: &NodeId) {
        if let Some(drawn) = self.drawn.get_mut(peer).filter(|drawn| drawn.is_awaited) {
            drawn.is_awaited = false;
            self.awaited -= drawn.weight;
        }
        self.has_moved = true;
    }

    pub fn may_widen(&self, now_ms: u64) -> bool {
        self.has_moved && !self.reserve.is_empty() && self.is_open(now_ms)
    }

    /// The peers of the reserve that it takes for the awaited weight to reach `shortfall`.
    pub fn widen(&mut self, shortfall: u128) -> Vec<NodeId> {
        self.has_moved = false;
        let mut more = Vec::new();
        while self.awaited < shortfall
            && let Some(peer) = self.reserve.pop_front()
        {
            self.expect(&peer);
            more.push(peer);
        }
        more
    }

    pub fn has_reserve(&self) -> bool {
        !self.reserve.is_empty()
    }

    pub fn drop_peer(&mut self, peer: &NodeId) {
        self.stop_expecting(peer);
        self.drawn.remove(peer);
    }

    pub fn missing(&self) -> Vec<NodeId> {
        self.by_peer().filter(|(_, answer)| answer.is_none()).map(|(peer, _)| peer).collect()
    }

    /// Returns whether the peer is drawn and had no query yet.
    pub fn begin_query(&mut self, peer: &NodeId) -> bool {
        self.drawn.get_mut(peer).is_some_and(|drawn| !std::mem::replace(&mut drawn.queried, true))
    }

    /// Each further `attempt` carries more of the list. `None` once it is too late, or all are tried.
    pub fn query(
        &mut self,
        (round, attempt, wants_vlist): (Round, usize, bool),
        signer: &Signer,
        now_ms: u64,
    ) -> Option<Query> {
        if round != self.round || !self.is_open(now_ms) || attempt > self.bodies.len() {
            return None;
        }
        let root = self.list.root();
        let list = self.bodies.get(attempt).cloned().unwrap_or_else(|| self.list.whole());
        let signature =
            self.signature.get_or_insert_with(|| signer.sign_query(round, root)).clone();
        Some(Query { round, root, list, wants_vlist, signature })
    }

    pub fn take_answer(
        &mut self,
        (network, signer, round): (NetworkId, NodeId, Round),
        (opinions, signature): (Bytes, Bytes),
        now_ms: u64,
    ) -> Result<Arc<Statement>, Refusal> {
        if round != self.round || !self.is_open(now_ms) {
            return Err(Refusal::Late);
        }
        let list = self.list.clone();
        let opinions =
            Opinions::read(list.version(), opinions, list.len()).ok_or(Refusal::Malformed)?;
        if !Signable::statement(network, signer, round, list.root(), &opinions)
            .is_signed(&signature)
        {
            return Err(Refusal::BadSignature);
        }
        if let Some(drawn) = self.drawn.get_mut(&signer) {
            drawn.answer = Some(opinions.clone());
        }
        Ok(Arc::new(Statement { signer, round, list, opinions, signature }))
    }

    /// Lets a drawn gossiper's statement stand for its answer.
    pub fn take_gossip(&mut self, statement: &Statement, now_ms: u64) -> Use {
        let in_time = self.is_open(now_ms);
        self.stop_expecting(&statement.signer);
        let drawn = self.drawn.get_mut(&statement.signer);
        let Some(drawn) = drawn.filter(|drawn| in_time && drawn.answer.is_none()) else {
            return Use::Nothing;
        };
        let answer = drawn.answer.insert(statement.project(&self.list));
        match (answer.iter().all(|opinion| opinion.is_some()), drawn.queried) {
            (false, _) => Use::Part,
            (true, false) => Use::SparedQuery,
            (true, true) => Use::Nothing,
        }
    }

    pub fn by_peer(&self) -> impl Iterator<Item = (NodeId, Option<&Opinions>)> + Clone {
        self.drawn.iter().map(|(id, drawn)| (*id, drawn.answer.as_ref()))
    }

    pub fn answers(&self) -> Answers<'_> {
        Answers {
            draw_was_cut: self.is_cut(),
            own_weight: self.own_weight,
            peers: self.drawn.values().map(|drawn| (drawn.weight, drawn.answer.as_ref())).collect(),
        }
    }
}
