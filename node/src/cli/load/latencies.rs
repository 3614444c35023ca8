//! A histogram of latencies, by the millisecond.

use std::time::Duration;

/// Any longer one counts as this.
const MAX_MS: usize = 120_000;

pub struct Latencies(Vec<u64>);

impl Default for Latencies {
    fn default() -> Self {
        Self(vec![0; MAX_MS + 1])
    }
}

impl Latencies {
    pub fn add(&mut self, latency: Duration) {
        self.0[((latency.as_secs_f64() * 1000.0).round() as usize).min(MAX_MS)] += 1;
    }

    pub fn count(&self) -> u64 {
        self.0.iter().sum()
    }

    pub fn mean_ms(&self) -> f64 {
        let sum: u64 = self.0.iter().zip(0..).map(|(count, ms)| count * ms).sum();
        sum as f64 / self.count().max(1) as f64
    }

    pub fn percentile_ms(&self, percent: u64) -> usize {
        let (all, mut sum) = (self.count(), 0);
        let is_reached = |count: &u64| {
            sum += count;
            sum * 100 >= all * percent
        };
        self.0.iter().position(is_reached).unwrap_or(0)
    }
}
