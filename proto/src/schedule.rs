use crate::Round;

/// More rounds than sixty years have at the shortest period.
const ERA_ROUNDS: Round = 100_000_000_000;

/// When rounds begin and end, in Unix milliseconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Schedule {
    pub start_ms: u64,
    /// Above zero.
    pub period_ms: u64,
    /// Counts the changes of the period and the beacon. Each era has round numbers of its own, above
    /// all earlier ones, so nodes need not agree on the moment at which it began.
    pub era: u64,
}

impl Schedule {
    /// That of a new network.
    pub const fn new(start_ms: u64, period_ms: u64) -> Self {
        Self { start_ms, period_ms, era: 0 }
    }

    /// A round's number within its era.
    pub fn count_of(round: Round) -> Round {
        round % ERA_ROUNDS
    }

    pub fn has(&self, round: Round) -> bool {
        round / ERA_ROUNDS == self.era
    }

    fn base(&self) -> Round {
        self.era.saturating_mul(ERA_ROUNDS)
    }

    /// Zero before the network starts.
    pub fn round_at(&self, now_ms: u64) -> Round {
        let count = now_ms.checked_sub(self.start_ms).map_or(0, |ms| ms / self.period_ms + 1);
        self.base().saturating_add(count)
    }

    /// When the round's beacon value is due, and the next round begins.
    pub fn end_ms(&self, round: Round) -> u64 {
        self.start_ms
            .saturating_add(round.saturating_sub(self.base()).saturating_mul(self.period_ms))
    }

    /// Answers count until here. The margin covers a clock that trails the committee's.
    pub fn deadline_ms(&self, round: Round) -> u64 {
        self.end_ms(round).saturating_sub(self.period_ms / 10)
    }
}
