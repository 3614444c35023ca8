//! The top holders' statements: publishing them, and checking them before they are passed on.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{
    Action, Engine, Handle, Refusal, Traffic, answering::IDS_PER_WORK, asking::SHORT_LIST_LEN,
    budgets::Resource, lists::ListError, requests::Purpose, signer::Denied, vlists::Channel,
};
use crate::{
    Digest, NodeId, Round, VoteId,
    statement::{Opinions, Signable, Statement, VoteList},
    votes::Archive,
    wire::{
        self, Bytes, ListBody, MAX_GOSSIP_BYTES, MAX_GOSSIP_IDS, Published, Reply, Request, Topic,
    },
};

/// Copies and rivals of one statement that wait for their round to begin here.
const MAX_EARLY_PER_SIGNER: usize = 2;
/// A gossiper that has published nothing for longer is queried at once.
const QUIET_AFTER_ROUNDS: Round = 2;

#[derive(Debug)]
struct Checked {
    handle: Handle,
    from: NodeId,
    published: Published,
    opinions: Opinions,
}

#[derive(Debug, Default)]
pub(super) struct Gossip {
    /// Whether this node still has to publish in this round.
    due: bool,
    /// The lists of this node's last two statements, newest first.
    own_lists: [Arc<VoteList>; 2],
    early: Vec<Checked>,
    /// This round's first signature of each gossiper.
    seen: BTreeMap<NodeId, Bytes>,
    fetched: BTreeSet<NodeId>,
    last_rounds: BTreeMap<NodeId, Round>,
}

impl Engine {
    pub fn is_gossiper(&self, node: &NodeId) -> bool {
        self.table.rank(node).is_some_and(|rank| rank < self.gossipers)
    }

    /// Whether a gossiper's statements have stopped coming.
    pub fn is_quiet(&self, gossiper: &NodeId) -> bool {
        self.gossip
            .last_rounds
            .get(gossiper)
            .is_none_or(|last| last + QUIET_AFTER_ROUNDS < self.round)
    }

    pub(super) fn start_gossip(&mut self) {
        self.gossip.due = self.is_gossiper(&self.id);
        self.gossip.seen.clear();
        self.gossip.fetched.clear();
        self.gossip.last_rounds.retain(|_, last| *last + QUIET_AFTER_ROUNDS >= self.round);
        for checked in std::mem::take(&mut self.gossip.early) {
            let (handle, from) = (checked.handle, checked.from);
            let verdict = self.take_statement(checked);
            self.conclude_gossip(handle, from, verdict);
        }
    }

    pub(super) fn publish_if_due(&mut self, archive: &dyn Archive) {
        if !self.gossip.due {
            return;
        }
        let permit = self.permit();
        self.gossip.due = matches!(permit, Err(Denied::NotYet));
        let Ok(permit) = permit else { return };

        let previous = self.gossip.own_lists[0].clone();
        let ids = self.book.gossip_ids();
        let list = match [&previous, self.book.list()].into_iter().find(|list| list.ids() == ids) {
            Some(unchanged) => unchanged.clone(),
            None => {
                Arc::new(VoteList::new(ids).expect("the book's ids are distinct and few enough"))
            }
        };
        let body = if list.len() <= SHORT_LIST_LEN {
            ListBody::Full(list.ids().to_vec())
        } else if list.root() == previous.root() {
            ListBody::Known
        } else {
            match list.delta_from(&previous) {
                (_, added) if added > MAX_GOSSIP_IDS => ListBody::Known,
                (_, added) if added == list.len() => ListBody::Full(list.ids().to_vec()),
                (delta, _) => delta,
            }
        };
        self.gossip.own_lists = [list.clone(), previous];
        if let Ok(statement) = self.state_opinions(None, list, permit, archive) {
            let bytes = wire::encode(&statement.to_published(body));
            self.out.push(Action::Publish { topic: Topic::Statements, bytes });
            self.out.count(Traffic::StatementPublished);
        }
    }

    pub(super) fn on_gossip(&mut self, handle: Handle, from: NodeId, topic: Topic, bytes: &[u8]) {
        let verdict = self.admit(from, Resource::Gossip).and_then(|()| match topic {
            _ if bytes.len() > MAX_GOSSIP_BYTES => Err(Refusal::Oversized),
            Topic::Statements => self.on_published(handle, from, wire::decode(bytes)?),
            Topic::Proofs => self.accept_proof(wire::decode(bytes)?).map(Some),
            Topic::Shares | Topic::Beacon => Err(Refusal::Malformed),
        });
        if let Some(verdict) = verdict.transpose() {
            self.conclude_gossip(handle, from, verdict);
        }
    }

    fn conclude_gossip(&mut self, handle: Handle, from: NodeId, verdict: Result<bool, Refusal>) {
        self.out.push(Action::Validate { handle, forward: verdict == Ok(true) });
        if let Err(reason) = verdict {
            self.refuse(from, Resource::Gossip, reason);
        }
    }

    /// Whether to pass the statement on, or `None` while it waits for its round.
    fn on_published(
        &mut self,
        handle: Handle,
        from: NodeId,
        published: Published,
    ) -> Result<Option<bool>, Refusal> {
        let Published { signer, round, len, root, .. } = published;
        if round < self.round {
            return Err(Refusal::Late);
        } else if round > self.round + 1 {
            return Err(Refusal::Early);
        } else if !self.is_gossiper(&signer) {
            return Err(Refusal::NotGossiper);
        }
        let opinions = Opinions::from_bytes(published.opinions.clone(), len as usize);
        let opinions = opinions.ok_or(Refusal::Malformed)?;
        let signable = Signable::statement(self.config.network, signer, round, root, &opinions);
        if !signable.is_signed(&published.signature) {
            return Err(Refusal::BadSignature);
        }
        let checked = Checked { handle, from, published, opinions };
        if round == self.round {
            return self.take_statement(checked).map(Some);
        }
        let rivals = self.gossip.early.iter().filter(|early| early.published.signer == signer);
        if rivals.count() >= MAX_EARLY_PER_SIGNER {
            return Err(Refusal::Replayed);
        }
        self.gossip.early.push(checked);
        Ok(None)
    }

    fn take_statement(&mut self, checked: Checked) -> Result<bool, Refusal> {
        let Checked { from, published, opinions, .. } = checked;
        let Published { signer, round, root, list, signature, .. } = published;
        if round != self.round {
            return Err(Refusal::Late);
        } else if self.gossip.seen.get(&signer) == Some(&signature) {
            return Err(Refusal::Replayed);
        }
        self.gossip.last_rounds.insert(signer, round);
        // The signature does not cover the way the list is sent, so the relay may have changed it.
        let list = match self.resolve_list(signer, from, root, list) {
            Ok(list) if list.len() == opinions.len() => list,
            Ok(_) | Err(ListError::Malformed) => return Err(Refusal::Malformed),
            Err(ListError::OverBudget) => return Err(Refusal::Rate),
            Err(ListError::Unknown) => {
                if signer != self.id && self.gossip.fetched.insert(signer) {
                    self.request(signer, Purpose::List { root }, &Request::List { root });
                }
                self.query(signer);
                return Ok(false);
            }
        };
        let is_first = !self.gossip.seen.contains_key(&signer);
        let statement = Arc::new(Statement { signer, round, list, opinions, signature });
        if is_first {
            self.gossip.seen.insert(signer, statement.signature.clone());
            self.use_statement(&statement);
            self.out.count(Traffic::StatementReceived);
        }
        // A second statement is not passed on. If it contradicts the first, the proof is.
        self.hear(statement, Channel::Gossip);
        Ok(is_first)
    }

    pub(super) fn published_list(&mut self, from: NodeId, root: Digest) -> Result<Reply, Refusal> {
        let list = self.gossip.own_lists.iter().find(|list| list.root() == root).cloned();
        let Some(list) = list else { return Ok(Reply::Refused) };
        self.charge(from, Resource::Work, (list.len() / IDS_PER_WORK) as u64)?;
        Ok(Reply::List(list.ids().to_vec()))
    }

    pub(super) fn on_list(
        &mut self,
        from: NodeId,
        root: Digest,
        ids: Vec<VoteId>,
    ) -> Result<(), Refusal> {
        match self.resolve_list(from, from, root, ListBody::Full(ids)) {
            Err(ListError::Malformed) => Err(Refusal::Malformed),
            _ => Ok(()),
        }
    }
}
