//! Which connected peers actually answer. A frozen process keeps its connections open.
//!
//! It owns what is known of each link, and says whom to ping and whom to dial again.

use std::{cmp::Reverse, collections::BTreeMap};

use crate::NodeId;

/// One ping at most this often.
const PING_GAP_MS: u64 = 200;
/// With many peers the gap grows, up to five times, or an idle network would be busy with pings.
const GAP_PER_PEER_MS: u64 = 12;
/// A peer that replied this recently needs no ping.
const FRESH_MS: u64 = 1000;
const ROUND_TRIP_SAMPLES: usize = 7;
/// Both come on top of one period, for which an early query may wait.
const UNREACHABLE_AFTER_MS: u64 = 2000;
const RECONNECT_AFTER_MS: u64 = 6000;

#[derive(Debug, Default)]
struct Link {
    replied_ms: Option<u64>,
    pinged_ms: u64,
    /// When the first request since the last reply left.
    owed_since_ms: Option<u64>,
    clock_offset_ms: Option<i64>,
    /// The shortest of a ping.
    round_trip_ms: Option<u64>,
}

#[derive(Debug)]
pub(in crate::engine) struct Links {
    period_ms: u64,
    links: BTreeMap<NodeId, Link>,
    checked_ms: u64,
}

impl Links {
    pub fn new(period_ms: u64) -> Self {
        Self { period_ms, links: BTreeMap::new(), checked_ms: 0 }
    }

    pub fn open(&mut self, peer: NodeId) {
        self.links.insert(peer, Link::default());
    }

    pub fn close(&mut self, peer: &NodeId) {
        self.links.remove(peer);
    }

    pub fn is_open(&self, peer: &NodeId) -> bool {
        self.links.contains_key(peer)
    }

    pub fn peers(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.links.keys().copied()
    }

    pub fn next_check_ms(&self, now_ms: u64) -> Option<u64> {
        let gap_ms =
            (self.links.len() as u64 * GAP_PER_PEER_MS).clamp(PING_GAP_MS, 5 * PING_GAP_MS);
        let stepped_back = now_ms < self.checked_ms;
        let due_ms = if stepped_back { now_ms } else { self.checked_ms + gap_ms };
        (!self.links.is_empty()).then_some(due_ms)
    }

    pub fn asked(&mut self, peer: &NodeId, now_ms: u64) {
        if let Some(link) = self.links.get_mut(peer) {
            link.owed_since_ms.get_or_insert(now_ms);
        }
    }

    pub fn replied(&mut self, peer: &NodeId, now_ms: u64) {
        if let Some(link) = self.links.get_mut(peer) {
            (link.replied_ms, link.owed_since_ms) = (Some(now_ms), None);
        }
    }

    pub fn read_clock(&mut self, peer: &NodeId, theirs_ms: u64, sent_ms: u64, now_ms: u64) {
        if let Some(link) = self.links.get_mut(peer) {
            link.clock_offset_ms = sent_ms.midpoint(now_ms).checked_signed_diff(theirs_ms);
            link.round_trip_ms =
                link.round_trip_ms.into_iter().chain(now_ms.checked_sub(sent_ms)).min();
        }
    }

    /// Whether the peer is connected and has been answering.
    pub fn is_reachable(&self, peer: &NodeId, now_ms: u64) -> bool {
        let patience_ms = UNREACHABLE_AFTER_MS + self.period_ms;
        self.links.get(peer).is_some_and(|link| {
            link.replied_ms.is_some()
                && link.owed_since_ms.is_none_or(|since| now_ms < since + patience_ms)
        })
    }

    /// How far this node's clock is ahead of the median clock of the peers that count.
    pub fn clock_offset_ms(&self, counts: impl Fn(&NodeId) -> bool) -> Option<i64> {
        let counted = self.links.iter().filter(|(peer, _)| counts(peer));
        let mut offsets: Vec<_> = counted.filter_map(|(_, link)| link.clock_offset_ms).collect();
        offsets.sort_unstable();
        offsets.get(offsets.len() / 2).copied()
    }

    pub fn pinged(&mut self, peer: &NodeId, now_ms: u64) {
        if let Some(link) = self.links.get_mut(peer) {
            link.pinged_ms = now_ms;
        }
    }

    /// The median over the peers that were pinged last. Many of the others may have had their only
    /// ping during a busy start.
    pub fn round_trip_ms(&self) -> u64 {
        let mut links = Vec::from_iter(self.links.values());
        links.sort_unstable_by_key(|link| Reverse(link.pinged_ms));
        let trips = links.iter().filter_map(|link| link.round_trip_ms);
        let mut trips = Vec::from_iter(trips.take(ROUND_TRIP_SAMPLES));
        trips.sort_unstable();
        trips.get(trips.len() / 2).copied().unwrap_or(0)
    }

    /// The peers whose connections look dead, and the one to ping.
    pub fn check(&mut self, now_ms: u64) -> (Vec<NodeId>, Option<NodeId>) {
        self.checked_ms = now_ms;
        let (patience_ms, mut dead) = (RECONNECT_AFTER_MS + self.period_ms, Vec::new());
        for (peer, link) in &mut self.links {
            if link.owed_since_ms.is_some_and(|since| now_ms >= since + patience_ms) {
                *link = Link::default();
                dead.push(*peer);
            }
        }
        // Busy peers are pinged too, but seldom, to keep the clock readings fresh.
        let age_ms = |link: &Link| {
            let since_ping = now_ms.abs_diff(link.pinged_ms);
            since_ping.min(now_ms.abs_diff(link.replied_ms.unwrap_or(0))).max(since_ping / 64)
        };
        let stalest = self.links.iter().max_by_key(|(_, link)| age_ms(link));
        (dead, stalest.filter(|(_, link)| age_ms(link) >= FRESH_MS).map(|(peer, _)| *peer))
    }
}
