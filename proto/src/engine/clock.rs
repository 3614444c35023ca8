//! Which round it is. The beacon drives this; the wall clock only gives up on it.
//!
//! It owns the round's number and the newest beacon value. It promises that a round is counted
//! only with its own value: the paper's "Fast Probabilistic Consensus" has no fallback threshold.

use crate::{Digest, Round, Schedule};

/// Without a value this recent, the node neither asks nor signs. So a clock that is far ahead
/// cannot push the signing guard into the future.
const BEACON_LIVE_ROUNDS: Round = 4;

#[derive(Debug)]
pub(super) struct RoundClock {
    schedule: Schedule,
    patience_ms: u64,
    round: Round,
    beacon: Option<(Round, Digest)>,
    encoded_beacon: Vec<u8>,
    rounds_without_beacon: u64,
}

/// The end of the present round.
#[derive(Debug, Clone, Copy)]
pub(super) struct Turn {
    /// `None` if the round is skipped.
    pub randomness: Option<Digest>,
    pub next: Round,
    /// The clock had run far ahead and was set back: it and the beacon agree again.
    pub goes_back: bool,
}

impl RoundClock {
    pub fn new(schedule: Schedule, patience_ms: u64, now_ms: u64) -> Self {
        let round = schedule.round_at(now_ms);
        Self {
            schedule,
            patience_ms,
            round,
            beacon: None,
            encoded_beacon: Vec::new(),
            rounds_without_beacon: 0,
        }
    }

    pub fn round(&self) -> Round {
        self.round
    }

    pub fn beacon(&self) -> Option<(Round, Digest)> {
        self.beacon
    }

    /// The newest value as it travels, if it ended this round or a later one.
    pub fn value_since(&self, round: Round) -> Option<&[u8]> {
        self.beacon.filter(|(latest, _)| *latest >= round).map(|_| &self.encoded_beacon[..])
    }

    pub fn rounds_without_beacon(&self) -> u64 {
        self.rounds_without_beacon
    }

    pub fn beacon_is_live(&self) -> bool {
        self.beacon.is_some_and(|(round, _)| round + BEACON_LIVE_ROUNDS >= self.round)
    }

    pub fn deadline_ms(&self) -> u64 {
        self.schedule.deadline_ms(self.round)
    }

    pub fn ask_for_beacon_ms(&self) -> u64 {
        self.schedule.end_ms(self.round).midpoint(self.give_up_ms())
    }

    pub fn give_up_ms(&self) -> u64 {
        self.schedule.end_ms(self.round).saturating_add(self.patience_ms)
    }

    /// Takes the verified value that ends `round`.
    pub fn on_beacon(
        &mut self,
        (round, randomness): (Round, Digest),
        encoded: Vec<u8>,
        now_ms: u64,
    ) -> Option<Turn> {
        if self.beacon.is_some_and(|(latest, _)| latest >= round) {
            return None;
        }
        (self.beacon, self.encoded_beacon) = (Some((round, randomness)), encoded);
        let next = self.schedule.round_at(now_ms).max(round + 1);
        let goes_back = !self.beacon_is_live() && next == round + 1;
        let randomness = (round == self.round).then_some(randomness);
        (round >= self.round || goes_back).then_some(Turn { randomness, next, goes_back })
    }

    pub fn give_up(&self, now_ms: u64) -> Turn {
        let next = self.schedule.round_at(now_ms).max(self.round + 1);
        Turn { randomness: None, next, goes_back: false }
    }

    pub fn advance(&mut self, turn: Turn) {
        self.rounds_without_beacon = turn.randomness.map_or(self.rounds_without_beacon + 1, |_| 0);
        self.round = turn.next;
    }
}
