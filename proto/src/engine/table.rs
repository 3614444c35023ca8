//! Who counts in this round.
//!
//! It owns the mana table as given and as used. It promises that the one in use, and with it the
//! gossipers of the paper's "Message complexity", changes only between rounds.

use std::sync::Arc;

use crate::{
    Digest, NodeId,
    mana::{Gossipers, ManaTable},
};

#[derive(Debug)]
pub(super) struct Table {
    rule: Gossipers,
    given: Arc<ManaTable>,
    in_use: Arc<ManaTable>,
    given_digest: Digest,
    /// Whether another table was given in this epoch.
    was_replaced: bool,
    /// Whether it was given for this epoch only.
    pub expires: bool,
    /// What certified quorums count by, and during a handover what they counted by before.
    electorates: Vec<Arc<ManaTable>>,
    /// The holders of all these.
    contacts: Arc<ManaTable>,
    is_stale: bool,
    gossipers: usize,
}

impl Table {
    /// Call [`Self::refresh`] before the first use.
    pub fn new(given: Arc<ManaTable>, rule: Gossipers) -> Self {
        Self {
            rule,
            electorates: Vec::new(),
            given_digest: given.digest(),
            was_replaced: false,
            expires: false,
            contacts: given.clone(),
            in_use: given.clone(),
            given,
            is_stale: true,
            gossipers: 0,
        }
    }

    /// Blacklisted holders included.
    pub fn given(&self) -> &Arc<ManaTable> {
        &self.given
    }

    pub fn in_use(&self) -> &Arc<ManaTable> {
        &self.in_use
    }

    pub fn contacts(&self) -> &Arc<ManaTable> {
        &self.contacts
    }

    pub fn gossipers(&self) -> usize {
        self.gossipers
    }

    pub fn is_holder(&self, node: &NodeId) -> bool {
        self.contacts.rank(node).is_some()
    }

    pub fn is_gossiper(&self, node: &NodeId) -> bool {
        self.in_use.rank(node).is_some_and(|rank| rank < self.gossipers)
    }

    /// Like [`Self::is_holder`], but true of a blacklisted holder too.
    pub fn lists(&self, node: &NodeId) -> bool {
        [&self.given].into_iter().chain(&self.electorates).any(|table| table.rank(node).is_some())
    }

    pub fn replace(&mut self, table: Arc<ManaTable>) {
        self.was_replaced |= table != self.given;
        (self.given_digest, self.given, self.is_stale) = (table.digest(), table, true);
    }

    pub fn given_digest(&self) -> Digest {
        self.given_digest
    }

    /// A node that has asked for no change takes the new epoch's table. Returns whether it did.
    pub fn follow_epoch(&mut self, old: &ManaTable, new: Arc<ManaTable>) -> bool {
        let follows =
            std::mem::take(&mut self.expires) || (!self.was_replaced && *self.given == *old);
        if follows {
            self.replace(new);
        }
        self.was_replaced = false;
        follows
    }

    pub fn set_electorates(&mut self, tables: Vec<Arc<ManaTable>>) {
        let is_same = |(one, other)| Arc::ptr_eq(one, other);
        self.is_stale |= tables.len() != self.electorates.len()
            || !tables.iter().zip(&self.electorates).all(is_same);
        self.electorates = tables;
    }

    pub fn note_blacklisting(&mut self) {
        self.is_stale = true;
    }

    /// Applies a new table and new blacklistings. Returns whether there were any.
    pub fn refresh(&mut self, is_blacklisted: impl Fn(&NodeId) -> bool) -> bool {
        if !std::mem::take(&mut self.is_stale) {
            return false;
        }
        self.in_use = if self.given.ids().iter().any(&is_blacklisted) {
            Arc::new(self.given.without(&is_blacklisted))
        } else {
            self.given.clone()
        };
        self.contacts = self.electorates.iter().fold(self.in_use.clone(), |contacts, voters| {
            let is_left_out =
                |(node, _): &(NodeId, u64)| contacts.rank(node).is_none() && !is_blacklisted(node);
            let left_out: Vec<_> = voters.rows().filter(is_left_out).collect();
            if left_out.is_empty() { contacts } else { Arc::new(contacts.with(left_out)) }
        });
        self.gossipers = self.rule.count(self.in_use.weights());
        true
    }
}
