//! Spreads a merge over the batches that follow it. At full speed it would halve the rate of a busy node.

use std::{
    sync::{
        Arc, Condvar, Mutex, PoisonError,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use lsm_tree::compaction::{CompactionFilter, Factory, ItemAccessor, Verdict, filter::Context};

use super::BATCH_KEYS;

/// A merge copies so many keys, and then waits for the next batch.
const KEYS_PER_BATCH: usize = 3 * BATCH_KEYS;
/// So that the merge of an idle node ends too.
const MAX_WAIT: Duration = Duration::from_secs(if cfg!(test) { 3600 } else { 10 });

/// lsm-tree has no limit on a merge's rate, so this is a filter that keeps every key.
#[derive(Clone, Default)]
pub(super) struct Throttle(Arc<Shared>);

#[derive(Default)]
struct Shared {
    copied: AtomicUsize,
    may_wait: Mutex<bool>,
    batch_came: Condvar,
}

impl Throttle {
    /// Unless it `may_wait`, a merge runs at full speed until the next batch.
    pub fn note_batch(&self, may_wait: bool) {
        *self.0.may_wait.lock().unwrap_or_else(PoisonError::into_inner) = may_wait;
        self.0.batch_came.notify_all();
    }
}

impl CompactionFilter for Throttle {
    fn filter_item(&mut self, _: ItemAccessor<'_>, _: &Context) -> lsm_tree::Result<Verdict> {
        if (self.0.copied.fetch_add(1, Relaxed) + 1).is_multiple_of(KEYS_PER_BATCH) {
            let may_wait = self.0.may_wait.lock().unwrap_or_else(PoisonError::into_inner);
            if *may_wait {
                drop(self.0.batch_came.wait_timeout(may_wait, MAX_WAIT));
            }
        }
        Ok(Verdict::Keep)
    }
}

impl Factory for Throttle {
    fn name(&self) -> &str {
        "throttle"
    }

    fn make_filter(&self, _: &Context) -> Box<dyn CompactionFilter> {
        Box::new(self.clone())
    }
}
