//! Counts in how many rounds each of the top holders has been heard in time.
//!
//! A holder has nothing to say in an idle round. So only rounds count in which a vote has ended here,
//! and a quorum was heard.

use std::collections::BTreeMap;

use fpc_proto::{
    NodeId,
    mana::{MAX_SPEAKERS, ManaTable, is_quorum},
};

#[derive(Default)]
pub(super) struct Attendance {
    pub has_decided: bool,
    /// The rounds in which each was heard, and those in which it was not.
    pub holders: BTreeMap<NodeId, [u64; 2]>,
}

impl Attendance {
    pub fn end_round(&mut self, table: &ManaTable, was_heard: impl Fn(&NodeId) -> bool) {
        let top = || table.ids().iter().take(MAX_SPEAKERS);
        let heard =
            || top().filter(|node| was_heard(node)).map(|node| u128::from(table.mana(node))).sum();
        if std::mem::take(&mut self.has_decided) && is_quorum(heard(), table.weights().total()) {
            self.holders.retain(|node, _| table.rank(node).is_some_and(|rank| rank < MAX_SPEAKERS));
            top().for_each(|node| {
                self.holders.entry(*node).or_default()[usize::from(!was_heard(node))] += 1
            });
        }
    }
}
