//! When to send briefs, and to whom in full.
//!
//! It owns the briefs under way. One on a batch goes at once. The others go in waves, and the pause
//! between two follows the time that votes wait for processors. So briefs grow with the load, but not
//! with the length of the links.

use std::collections::{BTreeMap, VecDeque};

use crate::{Digest, NodeId, Round, mana::Electorate, wire::Request};

/// For each brief. It keeps an honest node at half of the rate that peers allow.
const MIN_GAP_MS: u64 = 2;
/// So many briefs may go without that gap, after a pause. A mark then follows its opinion at once.
const BURST: u64 = 4;
/// What a vote takes on idle nodes, beside the links.
const IDLE_TOOK_MS: u64 = 4;
/// The pause, against the rest of a vote's time. It grows with the speakers, as a wave's cost does.
const GAP_PERCENT_PER_SPEAKER: u64 = 5;
/// A vote waits for 4/3 pauses, so this must be under 75.
const MAX_GAP_PERCENT: u64 = 60;
const MIN_WAVES_PER_ROUND: u64 = 6;
/// A reply waits for the next packet, but for less than half of this.
const LATE_REPLY_MS: u64 = 500;
const SPARSE_GAP_MS: u64 = 1000;
const RECHECK_MS: u64 = 50;
const MIN_PATIENCE_MS: u64 = 20;
/// A peer that owes this many replies is left out, and learns the decisions in its rounds.
const MAX_UNDER_WAY: usize = 64;

/// A brief that went by its root alone to peers that had not named that list.
#[derive(Debug)]
pub(super) struct SentByRoot {
    pub root: Digest,
    pub whole: Request,
    pub peers: Vec<NodeId>,
}

#[derive(Debug, Default)]
pub(super) struct FlowControl {
    /// When briefs last went, the gaps that were then owed for them and earlier ones, and when the last wave went.
    sent_ms: u64,
    owed_ms: u64,
    wave_ms: u64,
    /// In this round.
    has_waved: bool,
    held_until_ms: u64,
    /// The part of a vote's time that the links take, however idle the nodes are.
    round_trip_ms: u64,
    gap_percent: u64,
    /// When each brief left that a peer has not answered.
    under_way: BTreeMap<NodeId, VecDeque<u64>>,
    guesses: VecDeque<(u64, SentByRoot)>,
    /// The holders that lately had the same batch as this node, and in which round.
    alike: BTreeMap<NodeId, Round>,
}

impl FlowControl {
    /// When a brief on a batch may go.
    pub fn next_brief_ms(&self, now_ms: u64) -> u64 {
        let gap_ms = self.owed_ms.saturating_sub(BURST * MIN_GAP_MS);
        // The clock may have stepped back.
        if now_ms < self.sent_ms { now_ms } else { self.sent_ms + gap_ms }
    }

    /// When the other votes and marks may. `took_ms` is the time from a vote's first brief to its end, lately.
    pub fn next_wave_ms(&self, took_ms: u64, period_ms: u64, now_ms: u64) -> u64 {
        let waited_ms = took_ms.saturating_sub(self.round_trip_ms + IDLE_TOOK_MS);
        let gap_ms = (waited_ms * self.gap_percent / 100).min(period_ms / MIN_WAVES_PER_ROUND);
        let due_ms = if now_ms < self.wave_ms { now_ms } else { self.wave_ms + gap_ms };
        due_ms.max(self.next_brief_ms(now_ms)).max(self.held_until_ms.min(now_ms + RECHECK_MS))
    }

    /// The same with sparse briefs. A round's first wave goes at once.
    pub fn next_sparse_wave_ms(&self, now_ms: u64) -> u64 {
        let waits = self.has_waved && self.wave_ms <= now_ms;
        self.next_wave_ms(0, 0, now_ms).max(if waits { self.wave_ms + SPARSE_GAP_MS } else { 0 })
    }

    pub fn note_briefs(&mut self, briefs: u64, is_wave: bool, now_ms: u64) {
        if briefs > 0 {
            let owed_ms = self.owed_ms.saturating_sub(now_ms.abs_diff(self.sent_ms));
            (self.sent_ms, self.owed_ms) = (now_ms, owed_ms + briefs * MIN_GAP_MS);
            self.wave_ms = if is_wave { now_ms } else { self.wave_ms };
            self.has_waved |= is_wave;
        }
    }

    /// Puts off a wave that is due, if a third of the mana is behind with its briefs. More would only
    /// lengthen its queues, and no quorum can do without it.
    pub fn hold_back(&mut self, electorate: &Electorate, period_ms: u64, now_ms: u64) -> bool {
        let is_late = |sent_ms: &u64| sent_ms + self.round_trip_ms + LATE_REPLY_MS < now_ms;
        let late = self.under_way.iter().filter(|(_, sent)| sent.front().is_some_and(is_late));
        let late_mana = late.map(|(peer, _)| electorate.mana(peer)).sum::<u128>();
        let is_held = 3 * late_mana >= electorate.total()
            && (self.wave_ms..self.wave_ms + period_ms / 2).contains(&now_ms);
        self.held_until_ms = if is_held { now_ms + RECHECK_MS } else { 0 };
        is_held
    }

    pub fn may_send(&mut self, peer: NodeId, now_ms: u64) -> bool {
        let sent = self.under_way.entry(peer).or_default();
        (sent.len() < MAX_UNDER_WAY).then(|| sent.push_back(now_ms)).is_some()
    }

    /// A reply or a failure has come.
    pub fn conclude(&mut self, peer: NodeId) {
        let Some(sent) = self.under_way.get_mut(&peer) else { return };
        sent.pop_front();
        if sent.is_empty() {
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
    pub fn begin_round(&mut self, round: Round, round_trip_ms: u64, speakers: usize) {
        self.gap_percent = (GAP_PERCENT_PER_SPEAKER * speakers as u64).min(MAX_GAP_PERCENT);
        (self.round_trip_ms, self.has_waved) = (round_trip_ms, false);
        self.guesses.clear();
        self.alike.retain(|_, last| round.abs_diff(*last) <= 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{NetworkId, mana::ManaTable};

    #[test]
    fn waves_slow_down_with_the_processors_and_the_speakers_and_not_with_the_links() {
        let mut flow = FlowControl::default();
        flow.note_briefs(1, true, 1000);
        let mut gaps = |round_trip_ms, speakers| {
            flow.begin_round(1, round_trip_ms, speakers);
            [4, 104, 900].map(|took| flow.next_wave_ms(took, 1200, 1000) - 1000)
        };
        assert_eq!(gaps(0, 4), [0, 20, 179]);
        assert_eq!(gaps(0, 100), [0, 60, 200]);
        assert_eq!(gaps(100, 100), [0, 0, 200]);
    }

    #[test]
    fn a_few_briefs_go_at_once_and_the_rest_at_half_of_the_allowed_rate() {
        let (mut flow, mut now_ms) = (FlowControl::default(), 1000);
        let moments = [(); 8].map(|()| {
            now_ms = flow.next_brief_ms(now_ms).max(now_ms);
            flow.note_briefs(1, false, now_ms);
            now_ms
        });
        assert_eq!(moments, [1000, 1000, 1000, 1000, 1000, 1002, 1004, 1006]);
        assert_eq!(flow.next_brief_ms(500), 500, "the clock has stepped back");
    }

    #[test]
    fn a_wave_is_held_back_only_while_a_third_of_the_mana_is_late() {
        let peers = [1, 2, 3].map(|it| NodeId([it; 32]));
        let table = ManaTable::new(peers.into_iter().zip([1, 2, 6]).collect()).unwrap();
        let electorate = Electorate::founding(NetworkId::default(), table.into());
        let mut flow = FlowControl::default();
        assert!(flow.may_send(peers[0], 0) && flow.may_send(peers[1], 0));
        flow.note_briefs(1, true, 400);
        let is_held = [450, 900, 550].map(|now_ms| flow.hold_back(&electorate, 1000, now_ms));
        assert_eq!((is_held, flow.next_wave_ms(0, 1000, 560)), ([false, false, true], 600));
        flow.conclude(peers[0]);
        assert!(!flow.hold_back(&electorate, 1000, 600));
    }
}
