//! The top holders' statements (the paper's "Message complexity").
//!
//! It owns the lists that this node last published, and what it has seen of each gossiper. It
//! promises that only one checked statement of each gossiper is passed on in a round.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{
    Handle, Refusal,
    lists::{ListError, Lists, SHORT_LIST_LEN},
    peers::Meter,
    table::Table,
};
use crate::{
    Digest, NetworkId, NodeId, Round,
    statement::{Opinions, Signable, Statement, VoteList},
    wire::{Bytes, ListBody, MAX_GOSSIP_IDS, Published},
};

/// Copies and rivals of one statement that wait for their round to begin here.
const MAX_EARLY_PER_SIGNER: usize = 2;
/// A gossiper that has published nothing for longer is queried at once.
const QUIET_AFTER_ROUNDS: Round = 2;

/// A gossiped statement whose signature is valid, though its list may be unknown.
#[derive(Debug)]
pub(super) struct Checked {
    pub handle: Handle,
    pub from: NodeId,
    published: Published,
    opinions: Opinions,
}

pub(super) enum Taken {
    Statement {
        statement: Arc<Statement>,
        is_first: bool,
    },
    /// Its list is unknown here. `fetch` is its root, the first time in a round.
    Unreadable {
        signer: NodeId,
        fetch: Option<Digest>,
    },
}

#[derive(Debug, Default)]
struct ThisRound {
    round: Round,
    must_publish: bool,
    /// The first signature of each gossiper.
    seen: BTreeMap<NodeId, Bytes>,
    fetched: BTreeSet<NodeId>,
}

#[derive(Debug)]
pub(super) struct Gossip {
    network: NetworkId,
    now: ThisRound,
    /// The lists of this node's last two statements, newest first.
    own_lists: [Arc<VoteList>; 2],
    early: Vec<Checked>,
    last_rounds: BTreeMap<NodeId, Round>,
}

impl Gossip {
    /// `empty` is a list in the version of this network.
    pub fn new(network: NetworkId, round: Round, empty: &Arc<VoteList>) -> Self {
        let (own_lists, (early, last_rounds)) =
            ([empty.clone(), empty.clone()], Default::default());
        Self {
            network,
            now: ThisRound { round, ..ThisRound::default() },
            own_lists,
            early,
            last_rounds,
        }
    }

    /// Returns the statements that had come early.
    pub fn begin_round(&mut self, round: Round, must_publish: bool) -> Vec<Checked> {
        self.now = ThisRound { round, must_publish, ..ThisRound::default() };
        self.last_rounds.retain(|_, last| *last + QUIET_AFTER_ROUNDS >= round);
        std::mem::take(&mut self.early)
    }

    /// No peer can build on the lists of the epoch before.
    pub fn begin_epoch(&mut self, empty: &Arc<VoteList>) {
        self.own_lists = [empty.clone(), empty.clone()];
    }

    /// Whether a gossiper's statements have stopped coming.
    pub fn is_quiet(&self, gossiper: &NodeId) -> bool {
        self.last_rounds.get(gossiper).is_none_or(|last| last + QUIET_AFTER_ROUNDS < self.now.round)
    }

    pub fn must_publish(&self) -> bool {
        self.now.must_publish
    }

    pub fn skip_publishing(&mut self) {
        self.now.must_publish = false;
    }

    pub fn last_list(&self) -> &Arc<VoteList> {
        &self.own_lists[0]
    }

    /// Notes that this round's statement is on `list`. Returns how to send that.
    pub fn publish(&mut self, list: &Arc<VoteList>) -> ListBody {
        self.now.must_publish = false;
        self.own_lists = [list.clone(), self.own_lists[0].clone()];
        let previous = &self.own_lists[1];
        if list.len() <= SHORT_LIST_LEN {
            return list.whole();
        } else if list.root() == previous.root() {
            return ListBody::Known;
        }
        let most = if list.scope().is_some() { MAX_GOSSIP_IDS * 3 / 8 } else { MAX_GOSSIP_IDS };
        match list.delta_from(previous) {
            (_, added) if added > most => ListBody::Known,
            (_, added) if added == list.len() => list.whole(),
            (delta, _) => delta,
        }
    }

    pub fn published_list(&self, root: Digest) -> Option<&VoteList> {
        self.own_lists.iter().find(|list| list.root() == root).map(|list| &**list)
    }

    /// `None` while the statement waits for its round.
    pub fn check(
        &mut self,
        (handle, from): (Handle, NodeId),
        published: Published,
        table: &Table,
    ) -> Result<Option<Checked>, Refusal> {
        let Published { signer, round, len, root, .. } = published;
        if round < self.now.round {
            return Err(Refusal::Late);
        } else if round > self.now.round + 1 {
            return Err(Refusal::Early);
        } else if !table.is_gossiper(&signer) {
            return Err(Refusal::NotGossiper);
        }
        let opinions =
            Opinions::read(self.last_list().version(), published.opinions.clone(), len as usize);
        let opinions = opinions.ok_or(Refusal::Malformed)?;
        let signable = Signable::statement(self.network, signer, round, root, &opinions);
        if !signable.is_signed(&published.signature) {
            return Err(Refusal::BadSignature);
        }
        let checked = Checked { handle, from, published, opinions };
        if round == self.now.round {
            return Ok(Some(checked));
        }
        let rivals = self.early.iter().filter(|early| early.published.signer == signer);
        if rivals.count() >= MAX_EARLY_PER_SIGNER {
            return Err(Refusal::Replayed);
        }
        self.early.push(checked);
        Ok(None)
    }

    /// The `relay` pays for hashing the list.
    pub fn take(
        &mut self,
        Checked { published, opinions, .. }: Checked,
        lists: &mut Lists,
        mut relay: Meter<'_>,
    ) -> Result<Taken, Refusal> {
        let Published { signer, round, root, list, signature, .. } = published;
        if round != self.now.round {
            return Err(Refusal::Late);
        } else if self.now.seen.get(&signer) == Some(&signature) {
            return Err(Refusal::Replayed);
        }
        self.last_rounds.insert(signer, round);
        // The signature does not cover the way the list is sent, so the relay may have changed it.
        let list = match lists.resolve((signer, root, list), |ids| relay.ids(ids).is_ok()) {
            Ok(list) if list.len() == opinions.len() => list,
            Ok(_) | Err(ListError::Malformed) => return Err(Refusal::Malformed),
            Err(ListError::OtherEpoch) => return Err(Refusal::Late),
            Err(ListError::OverBudget) => return Err(Refusal::Rate),
            Err(ListError::Unknown) => {
                let fetch = self.now.fetched.insert(signer).then_some(root);
                return Ok(Taken::Unreadable { signer, fetch });
            }
        };
        let is_first = !self.now.seen.contains_key(&signer);
        self.now.seen.entry(signer).or_insert_with(|| signature.clone());
        let statement = Arc::new(Statement { signer, round, list, opinions, signature });
        Ok(Taken::Statement { statement, is_first })
    }
}
