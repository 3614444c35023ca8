//! Who has been read, and when that is enough to sign.
//!
//! Whatever is final has the locks of more than a third of its epoch's mana, all honest. So a
//! quorum of that epoch's holders includes one of them. If they have also stopped signing in that
//! epoch, nothing more can become final in it that they do not know of.

use std::collections::BTreeMap;

use crate::{
    Epoch, NodeId,
    mana::{Electorate, is_quorum},
    wire::Position,
};

/// Each with its position as its last complete session began.
#[derive(Debug, Default)]
pub(super) struct SyncPeers(BTreeMap<NodeId, Position>);

impl SyncPeers {
    pub fn add(&mut self, node: NodeId, position: Position) {
        self.0.insert(node, position);
    }

    pub fn get(&self, node: &NodeId) -> Option<Position> {
        self.0.get(node).copied()
    }

    pub fn retain(&mut self, is_holder: impl Fn(&NodeId) -> bool) {
        self.0.retain(|node, _| is_holder(node));
    }

    pub fn mana(&self, electorate: &Electorate, counts: impl Fn(&Position) -> bool) -> u128 {
        self.0.iter().filter(|(_, it)| counts(it)).map(|(node, _)| electorate.mana(node)).sum()
    }

    /// The latest epoch whose handover is complete, for a node that had come as far as `known`.
    pub fn handed_over(
        &self,
        mut known: Epoch,
        latest: &Electorate,
        previous: Option<&Electorate>,
    ) -> Epoch {
        // One honest holder that has completed it will do, so that the old holders can leave.
        for electorate in previous.into_iter().chain([latest]) {
            if self.mana(electorate, |it| it.handed_over >= electorate.epoch()) * 3
                > electorate.total()
            {
                known = known.max(electorate.epoch());
            }
        }
        let has_stopped =
            |old: &Electorate| is_quorum(self.mana(old, |it| it.epoch > old.epoch()), old.total());
        if previous.is_some_and(|old| known == old.epoch() && has_stopped(old)) {
            latest.epoch()
        } else {
            known
        }
    }
}
