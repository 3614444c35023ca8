//! Answering queries, with the opinions of exactly the round that they name.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{
    Engine, Handle, Refusal, Traffic,
    budgets::Resource,
    lists::ListError,
    signer::{Denied, Permit},
};
use crate::{
    Digest, NodeId,
    statement::{Signable, Statement, VoteList},
    votes::Archive,
    wire::{ListBody, Query, Reply},
};

/// The ids that waiting queries may hold together: 32 MiB. Only holders get past a quarter.
const MAX_WAITING_IDS: usize = 1 << 20;
/// Statements that are kept for reuse in a round hold at most this many ids.
const MAX_SIGNED_IDS: usize = 1 << 19;
/// Hashing this many ids costs about one database read.
pub(super) const IDS_PER_WORK: usize = 4;

#[derive(Debug, Default)]
pub(super) struct Answering {
    /// Queries for the next round, or for this one while the guard is being stored.
    waiting: BTreeMap<NodeId, (Handle, Query)>,
    answered: BTreeSet<NodeId>,
    /// By list root: peers that hold the same votes share one signature.
    signed: BTreeMap<Digest, Arc<Statement>>,
    /// The same for the round before. Its entries spare reading the database again.
    signed_before: BTreeMap<Digest, Arc<Statement>>,
}

impl Answering {
    pub fn next_round(&mut self, consecutive: bool) {
        self.answered.clear();
        self.signed_before = std::mem::take(&mut self.signed);
        if !consecutive {
            self.signed_before.clear();
        }
    }
}

fn carried_ids(query: &Query) -> usize {
    match &query.list {
        ListBody::Known => 0,
        ListBody::Delta { kept, added, .. } => added.len() + kept.0.len() / 32,
        ListBody::Full(ids) => ids.len(),
    }
}

impl Engine {
    /// Checks a query and queues it; [`Self::answer_waiting`] follows every input.
    pub(super) fn on_query(
        &mut self,
        handle: Handle,
        from: NodeId,
        query: Query,
    ) -> Result<Option<Reply>, Refusal> {
        if query.round < self.round {
            return Err(Refusal::Late);
        } else if query.round > self.round + 1 {
            return Err(Refusal::Early);
        } else if query.round == self.round && self.answering.answered.contains(&from) {
            return Err(Refusal::Replayed);
        }
        let signable = Signable::query(self.config.network, from, query.round, query.root);
        if !signable.is_signed(&query.signature) {
            return Err(Refusal::BadSignature);
        }
        let room = if self.is_holder(&from) { MAX_WAITING_IDS } else { MAX_WAITING_IDS / 4 };
        let waiting = &mut self.answering.waiting;
        let waiting_ids: usize = waiting.values().map(|(_, query)| carried_ids(query)).sum();
        if waiting_ids + carried_ids(&query) > room {
            return Err(Refusal::Rate);
        }
        if let Some((replaced, _)) = waiting.insert(from, (handle, query)) {
            self.conclude_request(replaced, from, Err(Refusal::Replayed));
        }
        Ok(None)
    }

    pub(super) fn answer_waiting(&mut self, archive: &dyn Archive) {
        let waiting = self.answering.waiting.iter();
        let due = waiting.filter(|(_, (_, query))| query.round <= self.round);
        for (from, round) in due.map(|(from, (_, query))| (*from, query.round)).collect::<Vec<_>>()
        {
            let permit = if round == self.round { self.permit() } else { Err(Denied::Never) };
            if matches!(permit, Err(Denied::NotYet)) {
                continue;
            }
            let Some((handle, query)) = self.answering.waiting.remove(&from) else { continue };
            let reply = match permit {
                Ok(permit) => self.answer(from, query, permit, archive),
                Err(_) => Ok(Reply::Refused),
            };
            self.conclude_request(handle, from, reply.map(Some));
        }
    }

    fn answer(
        &mut self,
        from: NodeId,
        query: Query,
        permit: Permit,
        archive: &dyn Archive,
    ) -> Result<Reply, Refusal> {
        let list = match self.resolve_list(from, from, query.root, query.list) {
            Ok(list) => list,
            Err(ListError::Unknown) => return Ok(Reply::NeedList),
            Err(ListError::Malformed) => return Err(Refusal::Malformed),
            Err(ListError::OverBudget) => return Err(Refusal::Rate),
        };
        self.answering.answered.insert(from);
        let statement = match self.answering.signed.get(&query.root) {
            Some(statement) => statement.clone(),
            None => self.state_opinions(Some(from), list, permit, archive)?,
        };
        if self.is_holder(&from) {
            self.notice_unknown_votes(&statement);
        }

        let granted =
            self.budgets.grant_vlist(from, query.wants_vlist, self.config.vlist_probability);
        if query.wants_vlist && !granted {
            self.refuse(from, Resource::Requests, Refusal::VListRate);
        }
        let vlist = if granted { self.vlist() } else { None };
        self.out.count(Traffic::QueryAnswered);
        let (opinions, signature) = (statement.opinions.to_bytes(), statement.signature.clone());
        Ok(Reply::Answer { opinions, signature, vlist })
    }

    /// Signs this round's opinions on `list`. The `asker` pays for the database reads.
    pub(super) fn state_opinions(
        &mut self,
        asker: Option<NodeId>,
        list: Arc<VoteList>,
        permit: Permit,
        archive: &dyn Archive,
    ) -> Result<Arc<Statement>, Refusal> {
        if let Some(asker) = asker.filter(|_| list.root() != self.book.list().root()) {
            self.charge(asker, Resource::Work, (list.len() / IDS_PER_WORK) as u64)?;
        }
        let (mut opinions, elsewhere) = self.book.opinions_on(&list);
        // A vote that is not in memory now has not changed since the round before.
        if let Some(before) = self.answering.signed_before.get(&list.root()) {
            elsewhere.into_iter().for_each(|index| opinions.set(index, before.opinions.get(index)));
        } else if let Some(asker) = asker.filter(|_| !elsewhere.is_empty()) {
            self.charge(asker, Resource::Work, elsewhere.len() as u64)?;
            for index in elsewhere {
                let stored = archive.vote(&list.ids()[index]);
                opinions.set(index, stored.and_then(|vote| vote.decision()));
            }
        }
        let statement = self.signer.sign(permit, list, opinions, &mut self.out);
        let kept: usize = self.answering.signed.values().map(|kept| kept.list.len()).sum();
        if kept + statement.list.len() <= MAX_SIGNED_IDS {
            self.answering.signed.insert(statement.list.root(), statement.clone());
        }
        Ok(statement)
    }

    /// The list that `owner` named by `root`. The peer that delivered it pays for the hashing.
    pub(super) fn resolve_list(
        &mut self,
        owner: NodeId,
        payer: NodeId,
        root: Digest,
        body: ListBody,
    ) -> Result<Arc<VoteList>, ListError> {
        let payer = (payer, self.is_holder(&payer));
        let own = [self.book.list(), &self.previous_list];
        self.lists.resolve((owner, root, body), &own, |ids| {
            self.budgets
                .spend(payer, Resource::Work, (ids / IDS_PER_WORK) as u64, self.now_ms)
                .is_ok()
        })
    }
}
