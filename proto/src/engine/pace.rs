//! When to send the next brief.
//!
//! It owns the briefs under way. The next one waits until a quorum has taken the last, so briefs
//! grow with the load, and slow peers are never sent more than they can read. A batch does not grow,
//! so it waits only for the rate.

use std::collections::BTreeMap;

use crate::{
    NodeId,
    mana::{Electorate, is_quorum},
};

/// Keeps an honest node at half of the rate that peers allow.
const MIN_GAP_MS: u64 = 2;
const BURST_MS: u64 = 8 * MIN_GAP_MS;
/// Replies can be lost.
const MAX_GAP_MS: u64 = 1000;
/// A peer that owes this many replies is left out, and learns the decisions in its rounds.
const MAX_UNDER_WAY: u32 = 32;

#[derive(Debug, Default)]
pub(super) struct Pace {
    /// The rate allows the next one at this time.
    free_ms: u64,
    /// Of the last brief that was not on a batch.
    number: u64,
    sent_ms: u64,
    taken_by: u128,
    under_way: BTreeMap<NodeId, u32>,
}

impl Pace {
    pub fn batch_due_ms(&self, now_ms: u64) -> u64 {
        // The clock may have stepped back.
        if now_ms + MIN_GAP_MS < self.free_ms { now_ms } else { self.free_ms }
    }

    pub fn due_ms(&self, electorate: &Electorate, now_ms: u64) -> u64 {
        let gap_ms =
            if is_quorum(self.taken_by, electorate.total()) { MIN_GAP_MS } else { MAX_GAP_MS };
        let due_ms = if now_ms < self.sent_ms { now_ms } else { self.sent_ms + gap_ms };
        due_ms.max(self.batch_due_ms(now_ms))
    }

    /// Returns the brief's number. A batch has none.
    pub fn begin(&mut self, is_batch: bool, own_mana: u128, now_ms: u64) -> Option<u64> {
        self.free_ms = self.free_ms.clamp(now_ms.saturating_sub(BURST_MS), now_ms) + MIN_GAP_MS;
        (!is_batch).then(|| {
            (self.number, self.sent_ms, self.taken_by) = (self.number + 1, now_ms, own_mana);
            self.number
        })
    }

    pub fn may_send(&mut self, peer: NodeId) -> bool {
        let under_way = self.under_way.entry(peer).or_default();
        (*under_way < MAX_UNDER_WAY).then(|| *under_way += 1).is_some()
    }

    /// A reply or a failure has come.
    pub fn conclude(&mut self, peer: NodeId, number: Option<u64>, mana: u128) {
        self.taken_by += if number == Some(self.number) { mana } else { 0 };
        self.under_way.entry(peer).and_modify(|count| *count -= 1);
        self.under_way.retain(|_, count| *count > 0);
    }
}
