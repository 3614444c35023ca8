//! The thread that writes, so that a slow disk does not hold up the network.
//!
//! It promises that none of its callers waits for the disk, and tells them how the disk is doing.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
        mpsc::{self, RecvTimeoutError},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow};
use fpc_proto::{
    Digest,
    engine::{Ticket, Write},
};
use tokio::sync::{mpsc::UnboundedSender, watch};

use super::{Noted, Retention, STALLED_AFTER_MS, Stamp, Store, upkeep::Upkeep};
use crate::clock::{Clock, spoken, uptime_ms};

const TIDY_EVERY: Duration = Duration::from_secs(1);
/// Nothing expires while it is in the write-ahead log.
const EMPTY_WAL_EVERY: Duration = Duration::from_secs(5);
const CLOSE_WITHIN: Duration = Duration::from_secs(5);

pub type Batch = (Ticket, Vec<Write>);
type Chore = Box<dyn FnOnce(&mut Worker) -> Result<()> + Send>;

enum Job {
    Write(Batch),
    Chore(Chore),
}

#[derive(Default)]
struct Health {
    /// The uptime at which the present step began, or 0.
    busy_since_ms: AtomicU64,
    is_lost: AtomicBool,
    file_bytes: AtomicU64,
    free_bytes: AtomicU64,
}

pub struct Writer {
    jobs: mpsc::Sender<Job>,
    health: Arc<Health>,
    closed: mpsc::Receiver<Result<()>>,
}

struct Worker {
    store: Store,
    upkeep: Upkeep,
    clock: Clock,
    health: Arc<Health>,
    stored: UnboundedSender<Result<Ticket>>,
    last_event: watch::Sender<u64>,
    wake_indexer: mpsc::SyncSender<()>,
}

/// A commit holds up the node's flushes. At random times those of a quorum seldom come together.
fn next_commit() -> Instant {
    Instant::now() + EMPTY_WAL_EVERY.mul_f64(rand::random_range(0.5..1.0))
}

impl Worker {
    fn run(&mut self, queue: &mpsc::Receiver<Job>) -> Result<()> {
        let (mut tidied, mut commit_due) = (Instant::now(), next_commit());
        self.measure();
        loop {
            self.health.busy_since_ms.store(0, Relaxed);
            let first = queue.recv_timeout(TIDY_EVERY);
            if matches!(first, Err(RecvTimeoutError::Disconnected)) {
                self.store.empty_wal()?;
                return self.store.note_age(self.upkeep.age_ms());
            }
            self.begin_step();
            self.work(first.into_iter().chain(queue.try_iter()))?;
            if self.store.is_wal_nearly_full() || Instant::now() >= commit_due {
                self.begin_step();
                self.store.empty_wal()?;
                commit_due = next_commit();
            }
            if self.store.index.is_due() {
                _ = self.wake_indexer.try_send(());
            }
            if tidied.elapsed() >= TIDY_EVERY {
                self.begin_step();
                self.measure();
                self.upkeep.tidy(&self.store, self.health.file_bytes.load(Relaxed))?;
                tidied = Instant::now();
            }
        }
    }

    fn begin_step(&self) {
        self.health.busy_since_ms.store(uptime_ms(), Relaxed);
    }

    /// Whatever has queued up shares one flush.
    fn work(&mut self, jobs: impl Iterator<Item = Job>) -> Result<()> {
        let (mut ticket, mut writes, mut chores) = (None, Vec::new(), Vec::new());
        for job in jobs {
            match job {
                Job::Write((later, more)) => {
                    ticket = Some(later);
                    if writes.is_empty() { writes = more } else { writes.extend(more) }
                }
                Job::Chore(chore) => chores.push(chore),
            }
        }
        if let Some(ticket) = ticket {
            let stamp = Stamp { time_ms: self.clock.now_ms(), age_ms: self.upkeep.age_ms() };
            // A checkpoint has no event, but readers of the log wait for this too.
            let extends_log = writes.iter().any(|write| matches!(write, Write::Log(_)));
            let newest = self.store.apply(writes, stamp)?;
            self.last_event
                .send_if_modified(|last| std::mem::replace(last, newest) != newest || extends_log);
            _ = self.stored.send(Ok(ticket));
        }
        chores.into_iter().try_for_each(|chore| chore(self))
    }

    fn measure(&self) {
        let sizes = self.store.measure();
        self.health.is_lost.store(sizes.is_err(), Relaxed);
        if let Ok((file_bytes, free_bytes)) = sizes {
            self.health.file_bytes.store(file_bytes, Relaxed);
            self.health.free_bytes.store(free_bytes, Relaxed);
        }
    }
}

impl Writer {
    /// Reports each stored ticket. After an error it reports that and writes no more.
    pub fn spawn(
        store: Store,
        (retention, clock): (Retention, Clock),
        stored: UnboundedSender<Result<Ticket>>,
        last_event: watch::Sender<u64>,
    ) -> Result<Self> {
        let ((jobs, queue), (report_closed, closed)) = (mpsc::channel(), mpsc::channel());
        let (health, upkeep) = (Arc::<Health>::default(), Upkeep::new(&store, retention)?);
        let (checked, report) = (store.clone(), stored.clone());
        let (index, report_index) = (store.index.clone(), stored.clone());
        let (wake_indexer, wakes) = mpsc::sync_channel(1);
        let mut worker = Worker {
            store,
            upkeep,
            clock,
            health: health.clone(),
            stored,
            last_event,
            wake_indexer,
        };
        let thread = |name: &str| std::thread::Builder::new().name(name.into());
        thread("upkeep").spawn(move || _ = report.send(Err(checked.file.scrub_until_damaged())))?;
        let ((merged, report_merge), (wake_merger, merges)) =
            ((index.clone(), report_index.clone()), mpsc::sync_channel(1));
        thread("index").spawn(move || {
            if let Err(error) = index.keep_up(&wakes, || _ = wake_merger.try_send(())) {
                _ = report_index.send(Err(error));
            }
        })?;
        thread("merge").spawn(move || {
            if let Err(error) = merges.iter().try_for_each(|()| merged.merge()) {
                _ = report_merge.send(Err(error));
            }
        })?;
        thread("store").spawn(move || {
            let result = worker.run(&queue).context("cannot write to the database");
            if result.is_err() {
                _ = worker.stored.send(Err(anyhow!("cannot write to the database")));
            }
            _ = report_closed.send(result.and_then(|()| worker.store.close()));
        })?;
        Ok(Self { jobs, health, closed })
    }

    fn send(&self, job: Job) {
        // If the thread has stopped, its error is already on its way.
        _ = self.jobs.send(job);
    }

    fn chore(&self, chore: impl FnOnce(&mut Worker) -> Result<()> + Send + 'static) {
        self.send(Job::Chore(Box::new(chore)));
    }

    pub fn write(&self, batch: Batch) {
        self.send(Job::Write(batch));
    }

    pub fn keep(&self, keep: Duration, prunes: bool) {
        self.chore(move |worker| {
            worker.upkeep.retention = Retention { keep, prunes, ..worker.upkeep.retention };
            Ok(())
        });
    }

    pub fn set_period(&self, period_ms: u64) {
        self.chore(move |worker| {
            worker.upkeep.retention.period_ms = period_ms;
            Ok(())
        });
    }

    /// The stored table now stands for the mana file with this digest.
    pub fn note_mana_file(&self, digest: Digest) {
        self.chore(move |worker| worker.store.note_mana_file(digest));
    }

    pub fn note(&self, what: Noted, value: u64) {
        self.chore(move |worker| worker.store.note(what, value));
    }

    /// Runs other work that may wait for the disk.
    pub fn when_free(&self, work: impl FnOnce() + Send + 'static) {
        self.chore(|_| {
            work();
            Ok(())
        });
    }

    pub fn stall(&self) -> Option<String> {
        let since_ms = Some(self.health.busy_since_ms.load(Relaxed)).filter(|ms| *ms > 0)?;
        let taken_ms = uptime_ms().checked_sub(since_ms).filter(|ms| *ms > STALLED_AFTER_MS)?;
        Some(format!(
            "a write to the disk has not ended after {}; the node cannot sign until it does",
            spoken(taken_ms)
        ))
    }

    pub fn loss(&self) -> Option<String> {
        let text = "a file of the database was deleted or replaced, so the node would forget what it signs; move it back, or stop the node";
        self.health.is_lost.load(Relaxed).then(|| text.into())
    }

    /// The file's size, and the room beside it.
    pub fn bytes(&self) -> (u64, u64) {
        (self.health.file_bytes.load(Relaxed), self.health.free_bytes.load(Relaxed))
    }

    /// Returns when everything given so far is on disk, or the disk is too slow to wait for.
    ///
    /// A failed write outranks the caller's `outcome`, as it makes all later reads fail too.
    pub fn close(self, outcome: Result<()>) -> Result<()> {
        drop(self.jobs);
        match self.closed.recv_timeout(CLOSE_WITHIN) {
            Ok(closed) => closed.and(outcome),
            Err(_) => outcome.and(Err(anyhow!(
                "the database was not closed in time; nothing that the node has acknowledged or signed is lost"
            ))),
        }
    }
}
