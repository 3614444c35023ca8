//! Who counts in this round.
//!
//! It owns the mana table as given and as used. It promises that the one in use, and with it the
//! gossipers of the paper's "Message complexity", changes only between rounds.

use std::sync::Arc;

use crate::{
    NodeId,
    mana::{Gossipers, ManaTable},
};

#[derive(Debug)]
pub(super) struct Table {
    rule: Gossipers,
    given: Arc<ManaTable>,
    in_use: Arc<ManaTable>,
    /// What certified quorums count by.
    electorate: Option<Arc<ManaTable>>,
    /// The holders of both.
    contacts: Arc<ManaTable>,
    is_stale: bool,
    gossipers: usize,
}

impl Table {
    /// Call [`Self::refresh`] before the first use.
    pub fn new(given: Arc<ManaTable>, electorate: Option<Arc<ManaTable>>, rule: Gossipers) -> Self {
        Self {
            rule,
            electorate,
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
        [&self.given].into_iter().chain(&self.electorate).any(|table| table.rank(node).is_some())
    }

    pub fn replace(&mut self, table: Arc<ManaTable>) {
        (self.given, self.is_stale) = (table, true);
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
        let voters = self.electorate.iter().flat_map(|table| table.rows());
        let left_out: Vec<_> = voters
            .filter(|(node, _)| self.in_use.rank(node).is_none() && !is_blacklisted(node))
            .collect();
        self.contacts = if left_out.is_empty() {
            self.in_use.clone()
        } else {
            Arc::new(self.in_use.with(left_out))
        };
        self.gossipers = self.rule.count(self.in_use.weights());
        true
    }
}
