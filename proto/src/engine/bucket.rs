//! A limit on a rate.

/// Refills at `amount` for every `interval_ms`, up to `burst` intervals' worth.
#[derive(Debug, Clone, Copy)]
pub(super) struct Rate {
    pub amount: u64,
    pub interval_ms: u64,
    pub burst: u64,
}

/// A token bucket, as the microsecond at which it will be full again.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Bucket {
    full_at_us: u64,
    /// The last [`Self::drain`] found too little.
    pub is_in_debt: bool,
}

impl Bucket {
    /// For work that is done already. It takes what is there.
    pub fn drain(&mut self, cost: u64, rate: Rate, now_ms: u64) {
        self.is_in_debt = !self.take(cost, rate, now_ms);
        if self.is_in_debt {
            self.full_at_us = (now_ms + rate.burst * rate.interval_ms) * 1000;
        }
    }

    pub fn take(&mut self, cost: u64, rate: Rate, now_ms: u64) -> bool {
        let (now_us, interval_us) = (now_ms * 1000, rate.interval_ms * 1000);
        let empty_at_us = now_us + rate.burst * interval_us;
        // The upper bound matters only after the clock has stepped back.
        self.full_at_us = self.full_at_us.clamp(now_us, empty_at_us);
        let after_us = self.full_at_us + (cost * interval_us).div_ceil(rate.amount);
        if after_us <= empty_at_us {
            self.full_at_us = after_us;
        }
        after_us <= empty_at_us
    }
}
