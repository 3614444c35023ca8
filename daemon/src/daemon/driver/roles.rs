//! What this node is to the network: a holder, a member of the committee, or a key that has moved.
//!
//! A node that has lost one of these can still finalize, so it stays ready and gives a notice.

use anyhow::Result;
use fpc_proto::{NodeId, mana::is_quorum};

use super::Driver;
use crate::{
    daemon::{key_switch, metrics::DUTIES},
    files::{keys, terms::Terms},
    store::Noted,
};

/// The bits of [`Noted::Duties`].
const HOLDER: u64 = 1;
const MEMBER: u64 = 2;

impl Driver {
    fn successor(&self) -> Option<NodeId> {
        self.governance.terms().successor_of(&self.engine().id())
    }

    /// The old ids of the holders that may not have switched yet, if this node has not either.
    pub(super) fn fellow_movers(&self) -> Vec<NodeId> {
        let moved = self.governance.terms().moved.iter().map(|(old, _)| *old);
        self.successor().map_or_else(Vec::new, |_| moved.collect())
    }

    /// Whether the others can do without this node's old id: a quorum has completed the handover.
    fn may_switch_key(&self) -> bool {
        let (engine, table) = (self.engine(), self.quorum_table());
        let Some(new) = self.successor() else { return false };
        let moved = &self.governance.terms().moved;
        let is_done = |(node, _): &(NodeId, u64)| {
            engine.has_handed_over(node)
                || moved.iter().any(|(old, new)| new == node && engine.has_handed_over(old))
        };
        let done = table.rows().filter(is_done).map(|(_, mana)| u128::from(mana)).sum();
        (engine.has_handed_over(&engine.id()) && is_quorum(done, table.weights().total()))
            && keys::next_id(&self.assembly.home) == Some(new)
    }

    pub(super) fn maintain_roles(&mut self) -> Result<()> {
        let (engine, id) = (self.engine(), self.engine().id());
        let holds = self.quorum_table().mana(&id) > 0
            || engine.founders().is_some_and(|it| it.mana(&id) > 0);
        let sits = [self.beacon.members(), Terms::of(&self.assembly.genesis).members()]
            .iter()
            .any(|it| it.contains(&id));
        let duties =
            self.state.past_duties | (u64::from(holds) * HOLDER) | (u64::from(sits) * MEMBER);
        if std::mem::replace(&mut self.state.past_duties, duties) != duties {
            self.writer.note(Noted::Duties, duties);
        }
        if self.may_switch_key() {
            tracing::info!("the handover has ended, so this node starts again under its next key");
            key_switch::begin(&self.assembly.home, &self.assembly.key)?;
            self.state.switches_key = true;
        }
        Ok(())
    }

    /// In the order of [`DUTIES`].
    pub(super) fn lost_duties(&self) -> [Option<String>; DUTIES.len()] {
        let (id, had) = (self.engine().id(), |duty| self.state.past_duties & duty > 0);
        if let Some(new) = self.successor() {
            let retired = format!(
                "this node runs a retired key, whose mana and seat have moved to {new}; if that is its next.key, it switches once the handover has ended"
            );
            return [None, None, Some(retired)];
        }
        let mana = (had(HOLDER) && self.quorum_table().mana(&id) == 0)
            .then_some("this node was dropped from the mana table, so its votes no longer count");
        let seat = match self.beacon.members() {
            _ if self.governance.standing.lacks_share => Some(
                "this node lacks its share of the beacon's key, so its seat is empty; restore beacon.key, or reshare",
            ),
            members if had(MEMBER) && !members.is_empty() && !members.contains(&id) => {
                Some("this node is no longer on the beacon's committee")
            }
            _ => None,
        };
        [mana.map(String::from), seat.map(String::from), None]
    }
}
