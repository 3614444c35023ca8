//! The time that rounds are numbered by.
//!
//! It is the system clock plus a lead, which is normally 0. A steady clock promises that it never
//! jumps with the system clock: the lead takes up the jump, until its owner sets it.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{SystemTime, UNIX_EPOCH},
};

use rustix::time::{ClockId, clock_gettime};

/// Clones share it.
#[derive(Debug, Clone, Default)]
pub struct Clock(Arc<Mutex<Offsets>>);

#[derive(Debug, Default)]
struct Offsets {
    /// A scenario's fault, which counts as part of the system clock.
    skew_ms: i64,
    lead_ms: i64,
    /// The smallest step that is a jump, and the system clock's last distance from the uptime.
    steady: Option<(u64, i64)>,
}

pub fn unix_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

/// Since the machine started, sleep included. Nobody can set it.
pub fn uptime_ms() -> u64 {
    let time = clock_gettime(ClockId::Boottime);
    time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000
}

/// A length of time, in its largest unit.
pub fn spoken(ms: u64) -> String {
    let units = [(86_400_000, "days"), (3_600_000, "hours"), (60_000, "minutes")];
    let (size, unit) = units.into_iter().find(|(size, _)| ms >= 2 * size).unwrap_or((1000, "s"));
    format!("{:.1} {unit}", ms as f64 / size as f64)
}

impl Offsets {
    fn system_ms(&self) -> u64 {
        unix_ms().saturating_add_signed(self.skew_ms)
    }

    fn now_ms(&mut self) -> u64 {
        let system_ms = self.system_ms();
        if let Some((jump_ms, last)) = &mut self.steady {
            // A pause between the two readings looks like a jump, and the next call undoes it.
            let distance = system_ms as i64 - uptime_ms() as i64;
            let step = distance - std::mem::replace(last, distance);
            if step.unsigned_abs() > *jump_ms {
                self.lead_ms -= step;
                self.lead_ms *= i64::from(self.lead_ms.unsigned_abs() > *jump_ms);
            }
        }
        system_ms.saturating_add_signed(self.lead_ms)
    }
}

impl Clock {
    fn offsets(&self) -> MutexGuard<'_, Offsets> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn now_ms(&self) -> u64 {
        self.offsets().now_ms()
    }

    pub fn skew(&self, skew_ms: i64) {
        self.offsets().skew_ms = skew_ms;
    }

    /// From now on, a step of more than `jump_ms` goes into the lead.
    pub fn make_steady(&self, jump_ms: u64) {
        let mut offsets = self.offsets();
        offsets.steady = Some((jump_ms, offsets.system_ms() as i64 - uptime_ms() as i64));
    }

    /// The time, and how far it is ahead of the system clock.
    pub fn read(&self) -> (u64, i64) {
        let mut offsets = self.offsets();
        (offsets.now_ms(), offsets.lead_ms)
    }

    pub fn shift(&self, by_ms: i64) {
        self.offsets().lead_ms += by_ms;
    }
}
