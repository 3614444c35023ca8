//! The contested votes of a round, if they are too many to ask each peer about.
//!
//! No two nodes have quite the same ones open, so each would answer a different list for every peer.
//! Instead the round's leader sends its list, and the speakers push on it what they would answer.

use super::backlog::PATIENCE_MS;

/// A vote is asked about after so many rounds in a crowd. Only that finds a split lock, and tells
/// the peers that lack the vote.
const MAX_ROUNDS: u16 = 8;
/// The same, of rounds that did not count for it.
const MAX_MISSED_ROUNDS: u16 = 2;

pub(super) fn may_join(rounds_in_crowd: u8, counted_rounds: u16) -> bool {
    u16::from(rounds_in_crowd) < counted_rounds.saturating_add(MAX_MISSED_ROUNDS).min(MAX_ROUNDS)
}

#[derive(Debug, Default)]
pub(super) struct Crowd {
    /// The votes' numbers in the round, in the order of their ids.
    numbers: Vec<u32>,
    due_ms: u64,
}

impl Crowd {
    /// `turn` counts the speakers before this one in the round's order.
    pub fn new(numbers: Vec<u32>, turn: usize, now_ms: u64) -> Self {
        Self { numbers, due_ms: now_ms + turn as u64 * PATIENCE_MS }
    }

    pub fn due_ms(&self) -> Option<u64> {
        (!self.numbers.is_empty()).then_some(self.due_ms)
    }

    /// The votes for a list of this node's own, once it is due and no peer's list has had half of them.
    pub fn take_due(&mut self, is_left: impl Fn(u32) -> bool, now_ms: u64) -> Vec<u32> {
        if now_ms < self.due_ms {
            return Vec::new();
        }
        let all = std::mem::take(&mut self.numbers);
        let left = Vec::from_iter(all.iter().copied().filter(|it| is_left(*it)));
        if 2 * left.len() > all.len() { left } else { Vec::new() }
    }
}
