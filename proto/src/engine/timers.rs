//! The one table of the moments at which the engine must wake.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Timer {
    /// The round's beacon value has not come, and the round is skipped.
    GiveUp,
    /// Gossip can lose a value, and a peer that gets it ignored here also blocks every copy.
    AskForBeacon,
    /// Halfway to the deadline, the poll asks those whom it still lacks.
    Fallback,
    CheckLinks,
    Brief,
}

impl Timer {
    /// In the order in which they fire when several are due.
    pub const ALL: [Self; 5] =
        [Self::GiveUp, Self::AskForBeacon, Self::Fallback, Self::CheckLinks, Self::Brief];
}

#[derive(Debug, Default)]
pub(super) struct Timers([Option<u64>; Timer::ALL.len()]);

impl Timers {
    pub fn set(&mut self, timer: Timer, at_ms: Option<u64>) {
        self.0[timer as usize] = at_ms;
    }

    /// Clears the timer if it is due, and says so.
    pub fn fires(&mut self, timer: Timer, now_ms: u64) -> bool {
        self.0[timer as usize].take_if(|at_ms| *at_ms <= now_ms).is_some()
    }

    pub fn next_ms(&self) -> u64 {
        self.0.into_iter().flatten().min().unwrap_or(u64::MAX)
    }
}
