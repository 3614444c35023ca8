//! Turns the root that a peer names into its list of votes.
//!
//! It owns this node's last two lists and those that peers sent lately, within fixed bounds. It
//! hashes nothing before the sender has paid for it. A miss costs one round trip.

use std::{collections::VecDeque, sync::Arc};

use crate::{Digest, NodeId, statement::VoteList, wire::ListBody};

/// A list this short is always sent whole, which needs nothing of the receiver.
pub(super) const SHORT_LIST_LEN: usize = 8;
/// A peer's last two lists for queries, and two more if it also gossips.
const LISTS_PER_OWNER: usize = 4;
const MAX_LISTS: usize = 1024;
/// 32 MiB of ids, and as much again of seals.
const MAX_IDS: usize = 1 << 20;

#[derive(Debug)]
pub(super) struct Lists {
    /// In the version of this network.
    empty: Arc<VoteList>,
    /// This round's, and that of the round before.
    own: [Arc<VoteList>; 2],
    /// Least recently used first.
    entries: VecDeque<(NodeId, Arc<VoteList>)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ListError {
    Unknown,
    Malformed,
    /// It does not have its root under this epoch's scope, which may well be honest.
    OtherEpoch,
    OverBudget,
}

impl Lists {
    pub fn new(empty: Arc<VoteList>) -> Self {
        Self { own: [empty.clone(), empty.clone()], empty, entries: VecDeque::new() }
    }

    /// Returns the list of the round before.
    pub fn begin_round(&mut self, list: Arc<VoteList>) -> &VoteList {
        self.own = [list, self.own[0].clone()];
        &self.own[1]
    }

    /// Also hands the list to `user`, so that its first sender cannot push it out alone.
    fn get(&mut self, root: Digest, user: NodeId) -> Option<Arc<VoteList>> {
        let index = self.entries.iter().rposition(|(_, list)| list.root() == root)?;
        let (_, list) = self.entries.remove(index)?;
        self.insert(user, list.clone());
        Some(list)
    }

    fn insert(&mut self, owner: NodeId, list: Arc<VoteList>) {
        self.entries.retain(|(_, known)| known.root() != list.root());
        let owned = |(other, _): &(NodeId, _)| *other == owner;
        if self.entries.iter().filter(|entry| owned(entry)).count() >= LISTS_PER_OWNER
            && let Some(oldest) = self.entries.iter().position(owned)
        {
            self.entries.remove(oldest);
        }
        self.entries.push_back((owner, list));
        let mut ids: usize = self.entries.iter().map(|(_, list)| list.len()).sum();
        while ids > MAX_IDS || self.entries.len() > MAX_LISTS {
            ids -= self.entries.pop_front().map_or(0, |(_, list)| list.len());
        }
    }

    /// The list behind `root`. `afford` is asked before ids are hashed.
    pub fn resolve(
        &mut self,
        (sender, root, body): (NodeId, Digest, ListBody),
        mut afford: impl FnMut(usize) -> bool,
    ) -> Result<Arc<VoteList>, ListError> {
        let empty = self.empty.clone();
        let mut find = |root: Digest| {
            let own = self.own.iter().find(|list| list.root() == root).cloned();
            own.or_else(|| self.get(root, sender))
        };
        if let Some(list) = find(root) {
            return Ok(list);
        }
        let base = match body.base() {
            _ if body == ListBody::Known => return Err(ListError::Unknown),
            Some(base) => find(base).ok_or(ListError::Unknown)?,
            None => empty,
        };
        if !afford(base.len() + body.added()) {
            return Err(ListError::OverBudget);
        }
        let list = Arc::new(base.apply(&body).ok_or(ListError::Malformed)?);
        if list.root() != root {
            return Err(list.scope().map_or(ListError::Malformed, |_| ListError::OtherEpoch));
        }
        self.insert(sender, list.clone());
        Ok(list)
    }
}
