//! When to send briefs, and to whom in full.
//!
//! It owns the briefs under way. They go in waves, and the pause between two follows the time that
//! votes take. So briefs grow with the load, and slow peers are never sent more than they can read.

use std::collections::{BTreeMap, VecDeque};

use crate::{Digest, NodeId, Round, wire::Request};

/// For each brief. It keeps an honest node at half of the rate that peers allow.
const MIN_GAP_MS: u64 = 2;
const MAX_GAP_MS: u64 = 100;
/// A vote needs two waves, so the pauses then add a quarter to its time.
const GAPS_PER_VOTE: u64 = 4;
const MIN_PATIENCE_MS: u64 = 20;
/// A peer that owes this many replies is left out, and learns the decisions in its rounds.
const MAX_UNDER_WAY: u32 = 64;

/// A brief that went by its root alone to peers that had not named that list.
#[derive(Debug)]
pub(super) struct SentByRoot {
    pub root: Digest,
    pub whole: Request,
    pub peers: Vec<NodeId>,
}

#[derive(Debug, Default)]
pub(super) struct FlowControl {
    /// Of the last wave.
    sent_ms: u64,
    briefs: u64,
    under_way: BTreeMap<NodeId, u32>,
    guesses: VecDeque<(u64, SentByRoot)>,
    /// The holders that lately had the same batch as this node, and in which round.
    alike: BTreeMap<NodeId, Round>,
}

impl FlowControl {
    /// `took_ms` is the time from a vote's first brief to its end, lately.
    pub fn due_ms(&self, took_ms: u64, period_ms: u64, now_ms: u64) -> u64 {
        let gap_ms = (took_ms / GAPS_PER_VOTE).min(MAX_GAP_MS).min(period_ms / 8);
        // The clock may have stepped back.
        if now_ms < self.sent_ms {
            now_ms
        } else {
            self.sent_ms + gap_ms.max(self.briefs * MIN_GAP_MS)
        }
    }

    pub fn note_wave(&mut self, briefs: u64, now_ms: u64) {
        if briefs > 0 {
            (self.sent_ms, self.briefs) = (now_ms, briefs);
        }
    }

    pub fn may_send(&mut self, peer: NodeId) -> bool {
        let under_way = self.under_way.entry(peer).or_default();
        (*under_way < MAX_UNDER_WAY).then(|| *under_way += 1).is_some()
    }

    /// A reply or a failure has come.
    pub fn conclude(&mut self, peer: NodeId) {
        if self.under_way.get_mut(&peer).is_some_and(|count| {
            *count -= 1;
            *count == 0
        }) {
            self.under_way.remove(&peer);
        }
    }

    pub fn is_alike(&self, peer: &NodeId) -> bool {
        self.alike.contains_key(peer)
    }

    pub fn note_alike(&mut self, peer: NodeId, round: Round) {
        self.alike.insert(peer, round);
    }

    pub fn note_unlike(&mut self, peer: &NodeId) {
        self.alike.remove(peer);
    }

    /// If its votes take twice the usual time, the peers that have not named the list get it whole.
    pub fn note_guess(&mut self, guess: SentByRoot, took_ms: u64, now_ms: u64) {
        if !guess.peers.is_empty() {
            self.guesses.push_back((now_ms + (2 * took_ms).max(MIN_PATIENCE_MS), guess));
        }
    }

    pub fn next_guess_ms(&self) -> Option<u64> {
        self.guesses.front().map(|(due_ms, _)| *due_ms)
    }

    pub fn due_guess(&mut self, now_ms: u64) -> Option<SentByRoot> {
        self.guesses.pop_front_if(|(due_ms, _)| *due_ms <= now_ms).map(|(_, guess)| guess)
    }

    /// What is still unfinished goes into this round's briefs anyway.
    pub fn begin_round(&mut self, round: Round) {
        self.guesses.clear();
        self.alike.retain(|_, last| round.abs_diff(*last) <= 1);
    }
}
