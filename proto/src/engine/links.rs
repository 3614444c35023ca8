//! Which connected peers actually answer. A frozen process keeps its connections open.

use std::collections::BTreeMap;

use super::{Action, Engine, requests::Purpose};
use crate::{NodeId, wire::Request};

/// One ping at most this often.
const PING_GAP_MS: u64 = 200;
/// With many peers the gap grows, up to five times, or an idle network would be busy with pings.
const GAP_PER_PEER_MS: u64 = 12;
/// A peer that replied this recently needs no ping.
const FRESH_MS: u64 = 1000;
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
}

#[derive(Debug, Default)]
pub(super) struct Links {
    links: BTreeMap<NodeId, Link>,
    checked_ms: u64,
}

impl Links {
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
        }
    }
}

impl Engine {
    /// Whether the peer is connected and has been answering.
    pub fn is_reachable(&self, peer: &NodeId) -> bool {
        let patience_ms = UNREACHABLE_AFTER_MS + self.config.schedule.period_ms;
        self.links.links.get(peer).is_some_and(|link| {
            link.replied_ms.is_some()
                && link.owed_since_ms.is_none_or(|since| self.now_ms < since + patience_ms)
        })
    }

    /// How far this node's clock is ahead of the holders' median clock.
    pub fn clock_offset_ms(&self) -> Option<i64> {
        let holders = self.links.links.iter().filter(|(peer, _)| self.is_holder(peer));
        let mut offsets: Vec<_> = holders.filter_map(|(_, link)| link.clock_offset_ms).collect();
        offsets.sort_unstable();
        offsets.get(offsets.len() / 2).copied()
    }

    pub(super) fn ping(&mut self, peer: NodeId) {
        if let Some(link) = self.links.links.get_mut(&peer) {
            link.pinged_ms = self.now_ms;
        }
        self.request(peer, Purpose::Ping, &Request::Ping);
    }

    pub(super) fn check_links(&mut self) {
        let now_ms = self.now_ms;
        if self.links.next_check_ms(now_ms).is_none_or(|due_ms| now_ms < due_ms) {
            return;
        }
        self.links.checked_ms = now_ms;
        let patience_ms = RECONNECT_AFTER_MS + self.config.schedule.period_ms;
        for (peer, link) in &mut self.links.links {
            if link.owed_since_ms.is_some_and(|since| now_ms >= since + patience_ms) {
                *link = Link::default();
                self.out.push(Action::Reconnect(*peer));
            }
        }
        // Busy peers are pinged too, but seldom, to keep the clock readings fresh.
        let age_ms = |link: &Link| {
            let since_ping = now_ms.abs_diff(link.pinged_ms);
            since_ping.min(now_ms.abs_diff(link.replied_ms.unwrap_or(0))).max(since_ping / 64)
        };
        let stalest = self.links.links.iter().max_by_key(|(_, link)| age_ms(link));
        if let Some((&peer, _)) = stalest.filter(|(_, link)| age_ms(link) >= FRESH_MS) {
            self.ping(peer);
        }
    }
}
