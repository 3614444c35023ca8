use crate::Round;

/// When rounds begin and end, in Unix milliseconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Schedule {
    pub start_ms: u64,
    /// Above zero.
    pub period_ms: u64,
}

impl Schedule {
    /// Zero before the network starts.
    pub fn round_at(&self, now_ms: u64) -> Round {
        now_ms.checked_sub(self.start_ms).map_or(0, |elapsed| elapsed / self.period_ms + 1)
    }

    /// When the round's beacon value is due, and the next round begins.
    pub fn end_ms(&self, round: Round) -> u64 {
        self.start_ms.saturating_add(round.saturating_mul(self.period_ms))
    }

    /// Answers count until here. The margin covers a clock that trails the committee's.
    pub fn deadline_ms(&self, round: Round) -> u64 {
        self.end_ms(round).saturating_sub(self.period_ms / 10)
    }
}
