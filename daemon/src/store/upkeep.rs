//! Lets old decisions go, and gives their space back.
//!
//! Age is the time that the node has been running. No clock that can be set goes into it, so no
//! jump can expire anything early.

use std::time::Duration;

use anyhow::Result;

use super::{Noted, Store, tables::MAX_EXPIRED_AT_ONCE};
use crate::clock::uptime_ms;

/// The most that a crash takes off the node's age.
const MAX_STEP_MS: u64 = 60_000;
/// A decision or a lock can rest on statements that are a few rounds old.
const STATEMENTS_MARGIN_ROUNDS: u64 = fpc_proto::votes::STATEMENTS_NEEDED_ROUNDS + 6;
/// A store with more entries would keep the engine waiting for too long while it shrinks.
const MAX_ENTRIES_TO_SHRINK: u64 = 100_000;
/// The same for the votes that never expire. A file uses its free pages again anyway.
const MAX_LASTING_BYTES_TO_SHRINK: usize = 8 << 20;
const MIN_BYTES_TO_SHRINK: u64 = 2 << 20;
/// For a file of a release that noted no peak.
const USUAL_ENTRY_BYTES: u64 = 1000;

#[derive(Debug, Clone, Copy)]
pub struct Retention {
    pub keep: Duration,
    /// Whether the signatures behind winners with a position go after that time too.
    pub prunes: bool,
    pub period_ms: u64,
}

pub(super) struct Upkeep {
    pub retention: Retention,
    /// The store's age and the uptime, at the start.
    start_ms: (u64, u64),
    noted_ms: u64,
    /// The newest event at the last tidying.
    tidied_event: u64,
    /// The most entries since the file last shrank.
    peak: u64,
    is_too_large_to_shrink: bool,
}

impl Upkeep {
    pub fn new(store: &Store, retention: Retention) -> Result<Self> {
        let peak = match store.noted(Noted::Peak)? {
            Some(peak) => peak,
            None => {
                let guess = store.file.measure()?.0 / USUAL_ENTRY_BYTES;
                store.note(Noted::Peak, guess)?;
                guess
            }
        };
        let age_ms = store.age_ms()?;
        Ok(Self {
            retention,
            start_ms: (age_ms, uptime_ms()),
            noted_ms: age_ms,
            tidied_event: store.memory().last_event(),
            peak,
            is_too_large_to_shrink: false,
        })
    }

    pub fn age_ms(&self) -> u64 {
        self.start_ms.0 + uptime_ms() - self.start_ms.1
    }

    pub fn tidy(&mut self, store: &Store, file_bytes: u64) -> Result<()> {
        let (age_ms, keep_ms) = (self.age_ms(), self.retention.keep.as_millis() as u64);
        let (step_ms, entries) = ((keep_ms / 64).min(MAX_STEP_MS), store.entries()?);
        if entries > 0 && age_ms > self.noted_ms + step_ms {
            store.note_age(age_ms)?;
            self.noted_ms = age_ms;
        }
        let margin_ms = 2 * step_ms + 5000 + STATEMENTS_MARGIN_ROUNDS * self.retention.period_ms;
        // Events may expire twice as fast as new ones come, so that no rate outruns them.
        let last_event = store.memory().last_event();
        let new_events = last_event - std::mem::replace(&mut self.tidied_event, last_event);
        for _ in 0..=2 * new_events / MAX_EXPIRED_AT_ONCE as u64 {
            store.expire(age_ms.saturating_sub(keep_ms), margin_ms, self.retention.prunes)?;
        }
        store.pass_ordered_rows()?;

        let is_due = (entries <= MAX_ENTRIES_TO_SHRINK && 2 * entries < self.peak)
            && (file_bytes > MIN_BYTES_TO_SHRINK && !self.is_too_large_to_shrink);
        self.is_too_large_to_shrink |=
            is_due && store.has_lasting_bytes(MAX_LASTING_BYTES_TO_SHRINK)?;
        let has_shrunk = is_due && !self.is_too_large_to_shrink && store.file.shrink()?;
        // This commit also keeps a start after a crash quick, which the one that shrinks does not.
        if has_shrunk || entries > self.peak + self.peak / 8 {
            self.peak = entries;
            store.note(Noted::Peak, entries)?;
        }
        Ok(())
    }
}
