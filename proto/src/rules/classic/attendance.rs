//! Keeps a minority from finalizing while the others are away.

use crate::rules::{DrawSums, MAX_L};

/// A multiple of three, so that exactly two thirds is exact.
const FULL: u32 = 60_000;

/// The share of the drawn weight that stayed silent, in each of a vote's last `l` rounds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Attendance {
    absences: [u16; MAX_L as usize],
    sum: u32,
    next: u8,
    len: u8,
}

impl Attendance {
    /// Absences round up, which errs toward waiting.
    #[inline]
    pub fn record(&mut self, tally: &DrawSums, l: u16) {
        self.len += u8::from(u16::from(self.len) < l);
        let absence = match tally.drawn {
            0 => FULL,
            // A ring of zeros is the same at every position.
            drawn if drawn == tally.answered && self.sum == 0 => return,
            drawn => FULL - (tally.answered * u128::from(FULL) / drawn) as u32,
        };
        let slot = &mut self.absences[usize::from(self.next)];
        self.sum = self.sum - u32::from(*slot) + absence;
        *slot = absence as u16;
        self.next = if u16::from(self.next) + 1 < l { self.next + 1 } else { 0 };
    }

    #[inline]
    pub fn exceeds_two_thirds(&self) -> bool {
        self.sum * 3 < u32::from(self.len) * FULL
    }

    #[inline]
    pub fn spans(&self, rounds: u16) -> bool {
        u16::from(self.len) >= rounds
    }
}
