use super::{MAX_L, Tally};

/// A multiple of three, so that exactly two thirds is exact.
const FULL: u32 = 60_000;

/// The share of the drawn weight that answered, in each of a vote's last `l` rounds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Attendance {
    shares: [u16; MAX_L as usize],
    sum: u32,
    next: u8,
    len: u8,
}

impl Attendance {
    /// Shares round down, which errs toward waiting.
    #[inline]
    pub fn record(&mut self, tally: &Tally, l: u16) {
        let share = match tally.drawn {
            0 => 0,
            drawn if drawn == tally.answered => FULL,
            drawn => (tally.answered * u128::from(FULL) / drawn) as u32,
        };
        let slot = &mut self.shares[usize::from(self.next)];
        self.sum = self.sum - u32::from(*slot) + share;
        *slot = share as u16;
        self.len = self.len.max(self.next + 1);
        self.next = if u16::from(self.next) + 1 < l { self.next + 1 } else { 0 };
    }

    #[inline]
    pub fn exceeds_two_thirds(&self) -> bool {
        self.sum * 3 > u32::from(self.len) * FULL * 2
    }

    #[inline]
    pub fn spans(&self, rounds: u16) -> bool {
        u16::from(self.len) >= rounds
    }
}
