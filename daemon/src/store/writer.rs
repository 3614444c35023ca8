use std::{
    sync::mpsc::{self, RecvTimeoutError},
    thread::JoinHandle,
    time::{Duration, Instant},
};

use anyhow::Result;
use fpc_proto::engine::{Ticket, Write};
use tokio::sync::{mpsc::UnboundedSender, watch};

use super::Store;
use crate::clock::unix_ms;

const TIDY_EVERY: Duration = Duration::from_secs(1);
/// The most that the clock is believed to be ahead of the beacon: a day.
const MAX_LEAD_MS: u64 = 86_400_000;

pub type Batch = (Ticket, Vec<Write>);

/// An event's time. Events expire in order, so one from the far future would keep all later ones.
fn stamp(clock_ms: u64, beacon_ms: Option<u64>) -> u64 {
    beacon_ms.map_or(clock_ms, |ms| clock_ms.clamp(ms, ms.saturating_add(MAX_LEAD_MS)))
}

/// The thread that writes, so that a slow disk does not hold up the network.
pub struct Writer {
    batches: mpsc::Sender<Batch>,
    thread: JoinHandle<()>,
}

impl Writer {
    /// Reports each stored ticket. After an error it reports that and writes no more.
    ///
    /// `beacon_ms` is the time that the newest beacon value vouches for. Expiry goes by that, so
    /// that a wrong clock cannot erase decisions.
    pub fn spawn(
        store: Store,
        keep: Duration,
        beacon_ms: impl Fn() -> Option<u64> + Send + 'static,
        stored: UnboundedSender<Result<Ticket>>,
        last_event: watch::Sender<u64>,
    ) -> Result<Self> {
        let (batches, queue) = mpsc::channel::<Batch>();
        let report = stored.clone();
        let run = move || -> Result<()> {
            let mut tidied = Instant::now();
            loop {
                match queue.recv_timeout(TIDY_EVERY) {
                    Ok((mut ticket, mut writes)) => {
                        // Whatever has queued up shares one flush.
                        for (later, more) in queue.try_iter() {
                            ticket = later;
                            writes.extend(more);
                        }
                        let newest = store.apply(writes, stamp(unix_ms(), beacon_ms()))?;
                        last_event
                            .send_if_modified(|last| std::mem::replace(last, newest) != newest);
                        _ = stored.send(Ok(ticket));
                    }
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return Ok(()),
                }
                while store.recent().is_crowded() {
                    store.settle()?;
                }
                if tidied.elapsed() >= TIDY_EVERY {
                    store.settle()?;
                    store
                        .expire(beacon_ms().unwrap_or(0).saturating_sub(keep.as_millis() as u64))?;
                    tidied = Instant::now();
                }
            }
        };
        let thread = std::thread::Builder::new().name("store".into());
        Ok(Self {
            batches,
            thread: thread.spawn(move || _ = run().map_err(|error| report.send(Err(error))))?,
        })
    }

    pub fn write(&self, batch: Batch) {
        // If the thread has stopped, its error is already on its way.
        _ = self.batches.send(batch);
    }

    /// Returns when everything given so far is on disk.
    pub fn close(self) {
        drop(self.batches);
        _ = self.thread.join();
    }
}
