//! Finds gossip links that have broken, which gossipsub neither reports nor repairs.
//!
//! It owns since when each peer has been suspect, and promises to reconnect to none too often.

use std::collections::HashMap;

use fpc_proto::NodeId;

const FIRST_PATIENCE_MS: u64 = 4000;
/// A peer may be silent on purpose, or have no beacon.
const LATER_PATIENCE_MS: u64 = 60_000;
const PATIENCE_ROUNDS: u64 = 6;

#[derive(Debug, Default)]
pub(super) struct Healing {
    /// When to reconnect, by uptime.
    due_ms: HashMap<NodeId, u64>,
}

impl Healing {
    /// `unheard` are the peers whose gossip should come and does not. Returns those to reconnect to.
    pub fn check(&mut self, unheard: &[NodeId], period_ms: u64, uptime_ms: u64) -> Vec<NodeId> {
        let after = |patience_ms: u64| uptime_ms + patience_ms + PATIENCE_ROUNDS * period_ms;
        // A reconnection itself hides a peer for a moment, which must not restart its count.
        self.due_ms.retain(|peer, due| {
            unheard.contains(peer) || *due > after(LATER_PATIENCE_MS - FIRST_PATIENCE_MS)
        });
        let is_due = |peer: &NodeId| {
            let due = self.due_ms.entry(*peer).or_insert(after(FIRST_PATIENCE_MS));
            (*due <= uptime_ms).then(|| *due = after(LATER_PATIENCE_MS)).is_some()
        };
        unheard.iter().copied().filter(is_due).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_that_stays_unheard_is_reconnected_soon_and_then_seldom() {
        let (mut healing, broken, flickering) =
            (Healing::default(), NodeId([1; 32]), NodeId([2; 32]));
        let reconnected = (0..100).flat_map(|second| {
            let unheard = [(broken, second != 11), (flickering, second % 5 > 0)]
                .into_iter()
                .filter(|it| it.1);
            let unheard: Vec<_> = unheard.map(|(peer, _)| peer).collect();
            healing.check(&unheard, 1000, second * 1000).into_iter().map(move |peer| (second, peer))
        });
        assert_eq!(reconnected.collect::<Vec<_>>(), [(10, broken), (76, broken)]);
    }
}
