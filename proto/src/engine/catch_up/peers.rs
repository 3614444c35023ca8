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
    /// `earlier` has tables before the latest, oldest first.
    pub fn handed_over<'a>(
        &self,
        mut known: Epoch,
        earlier: impl Iterator<Item = &'a Electorate>,
        latest: &'a Electorate,
    ) -> Epoch {
        for table in earlier.chain([latest]) {
            let epoch = table.epoch();
            // One honest holder that has completed it will do, so that the old holders can leave.
            if self.mana(table, |it| it.handed_over >= epoch) * 3 > table.total() {
                known = known.max(epoch);
            }
            let has_stopped = is_quorum(self.mana(table, |it| it.epoch > epoch), table.total());
            known += Epoch::from(known == epoch && epoch < latest.epoch() && has_stopped);
        }
        known
    }
}
