use std::{
    sync::mpsc::{self, RecvTimeoutError},
    thread::JoinHandle,
    time::{Duration, Instant},
};

use anyhow::Result;
use fpc_proto::{
    Digest,
    engine::{Ticket, Write},
    mana::ManaTable,
};
use redb::{ReadableDatabase, WriteTransaction};
use tokio::sync::{mpsc::UnboundedSender, watch};

use super::*;
use crate::clock::unix_ms;

const EXPIRE_EVERY: Duration = Duration::from_secs(1);
/// Keeps one transaction short. It is above any rate at which decisions are made.
const MAX_EXPIRED_AT_ONCE: usize = 20_000;

pub type Batch = (Ticket, Vec<Write>);

struct Tables<'a> {
    meta: redb::Table<'a, &'static str, Blob>,
    votes: [redb::Table<'a, Id, Blob>; 3],
    winners: redb::Table<'a, Id, Id>,
    undecided_spends: redb::Table<'a, (Id, Id), ()>,
    events: redb::Table<'a, u64, Blob>,
    proofs: redb::Table<'a, Id, Blob>,
    mana: redb::Table<'a, Id, u64>,
    last_event: u64,
}

pub(super) fn create_tables(transaction: &WriteTransaction) -> Result<()> {
    Tables::open(transaction).map(drop)
}

impl<'a> Tables<'a> {
    fn open(transaction: &'a WriteTransaction) -> Result<Self> {
        let meta = transaction.open_table(META)?;
        let [voting, decided, undecided] = VOTES.map(|table| transaction.open_table(table));
        Ok(Self {
            last_event: get_meta(&meta, meta::LAST_EVENT)?.unwrap_or(0),
            meta,
            votes: [voting?, decided?, undecided?],
            winners: transaction.open_table(WINNERS)?,
            undecided_spends: transaction.open_table(UNDECIDED_SPENDS)?,
            events: transaction.open_table(EVENTS)?,
            proofs: transaction.open_table(PROOFS)?,
            mana: transaction.open_table(MANA)?,
        })
    }

    fn set_meta(&mut self, key: &str, value: &impl Serialize) -> Result<()> {
        self.meta.insert(key, &wire::encode(value)[..])?;
        Ok(())
    }

    fn add_event(&mut self, what: Happening, time_ms: u64) -> Result<u64> {
        self.last_event += 1;
        self.events.insert(self.last_event, &wire::encode(&StoredEvent { time_ms, what })[..])?;
        Ok(self.last_event)
    }

    fn apply(&mut self, write: Write, now_ms: u64) -> Result<()> {
        match write {
            Write::Guard(round) => self.set_meta(meta::GUARD, &round)?,
            Write::Vote(id, record) => self.put_vote(id, record, now_ms)?,
            Write::Proof(proof) => {
                self.proofs.insert(&proof.id.0, &wire::encode(&proof)[..])?;
                self.add_event(Happening::Blacklisted(proof.id), now_ms)?;
            }
            Write::Mana(table) => {
                self.mana.retain(|_, _| false)?;
                table
                    .rows()
                    .try_for_each(|(node, mana)| self.mana.insert(&node.0, mana).map(drop))?;
            }
            Write::Wanted(id) => _ = self.add_event(Happening::Wanted(id), now_ms)?,
        }
        Ok(())
    }

    fn put_vote(&mut self, id: VoteId, record: VoteRecord, now_ms: u64) -> Result<()> {
        let VoteRecord { status, opinion, rounds, .. } = record;
        self.remove_vote(id, Status::Undecided)?;
        let mut event = 0;
        if status != Status::Voting {
            self.votes[Status::Voting as usize].remove(&id.0)?;
            event = self.add_event(Happening::Ended { id, status, opinion, rounds }, now_ms)?;
        }
        for spend in &record.spends {
            match status {
                Status::Final if opinion.is_like() => _ = self.winners.insert(&spend.0, &id.0)?,
                Status::Undecided => _ = self.undecided_spends.insert((&spend.0, &id.0), ())?,
                _ => {}
            }
        }
        self.votes[status as usize]
            .insert(&id.0, &wire::encode(&StoredVote { record, event })[..])?;
        Ok(())
    }

    fn remove_vote(&mut self, id: VoteId, status: Status) -> Result<()> {
        let Some(value) = self.votes[status as usize].remove(&id.0)? else { return Ok(()) };
        let StoredVote { record, .. } = decode(value.value())?;
        for spend in &record.spends {
            self.undecided_spends.remove((&spend.0, &id.0))?;
            if status == Status::Final && record.opinion.is_like() {
                self.winners.remove(&spend.0)?;
            }
        }
        Ok(())
    }

    fn expire(&mut self, before_ms: u64) -> Result<()> {
        for _ in 0..MAX_EXPIRED_AT_ONCE {
            let Some((seq, event)) =
                oldest_event(&self.events)?.filter(|(_, e)| e.time_ms < before_ms)
            else {
                break;
            };
            self.events.remove(seq)?;
            if let Happening::Ended { id, status, .. } = event.what {
                let stored = self.votes[status as usize]
                    .get(&id.0)?
                    .map(|v| decode::<StoredVote>(v.value()));
                // A vote that was reopened since belongs to a later event.
                if stored.transpose()?.is_some_and(|vote| vote.event == seq) {
                    self.remove_vote(id, status)?;
                }
            }
        }
        Ok(())
    }
}

fn oldest_event(events: &impl ReadableTable<u64, Blob>) -> Result<Option<(u64, StoredEvent)>> {
    events.first()?.map(|(seq, event)| Ok((seq.value(), decode(event.value())?))).transpose()
}

impl Store {
    /// One durable transaction. Returns the number of the newest event.
    fn change(&self, change: impl FnOnce(&mut Tables<'_>) -> Result<()>) -> Result<u64> {
        let transaction = self.0.begin_write()?;
        let mut tables = Tables::open(&transaction)?;
        change(&mut tables)?;
        let last_event = tables.last_event;
        tables.set_meta(meta::LAST_EVENT, &last_event)?;
        drop(tables);
        transaction.commit()?;
        Ok(last_event)
    }

    pub(super) fn apply(&self, writes: Vec<Write>, now_ms: u64) -> Result<u64> {
        self.change(|tables| writes.into_iter().try_for_each(|write| tables.apply(write, now_ms)))
    }

    pub(super) fn expire(&self, before_ms: u64) -> Result<()> {
        let oldest = oldest_event(&self.0.begin_read()?.open_table(EVENTS)?)?;
        if oldest.is_some_and(|(_, event)| event.time_ms < before_ms) {
            self.change(|tables| tables.expire(before_ms))?;
        }
        Ok(())
    }

    pub(super) fn forget_mana_unless_put_over(&self, file: &ManaTable) -> Result<()> {
        let mut hasher = blake3::Hasher::new();
        file.rows().for_each(|(node, mana)| _ = hasher.update(&node.0).update(&mana.to_le_bytes()));
        let digest = Digest(hasher.finalize().into());
        self.change(|tables| {
            if get_meta(&tables.meta, meta::MANA_FILE)? != Some(digest)
                && tables.mana.first()?.is_some()
            {
                tracing::warn!(
                    "the mana file has changed, and replaces the table that was put through the API"
                );
                tables.mana.retain(|_, _| false)?;
            }
            tables.set_meta(meta::MANA_FILE, &digest)
        })?;
        Ok(())
    }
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
        beacon_ms: impl Fn() -> u64 + Send + 'static,
        stored: UnboundedSender<Result<Ticket>>,
        last_event: watch::Sender<u64>,
    ) -> Result<Self> {
        let (batches, queue) = mpsc::channel::<Batch>();
        let report = stored.clone();
        let run = move || -> Result<()> {
            let mut expired = Instant::now();
            loop {
                match queue.recv_timeout(EXPIRE_EVERY) {
                    Ok((mut ticket, mut writes)) => {
                        // Whatever has queued up shares one flush.
                        for (later, more) in queue.try_iter() {
                            ticket = later;
                            writes.extend(more);
                        }
                        let newest = store.apply(writes, unix_ms().max(beacon_ms()))?;
                        last_event
                            .send_if_modified(|last| std::mem::replace(last, newest) != newest);
                        _ = stored.send(Ok(ticket));
                    }
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return Ok(()),
                }
                if expired.elapsed() >= EXPIRE_EVERY {
                    store.expire(beacon_ms().saturating_sub(keep.as_millis() as u64))?;
                    expired = Instant::now();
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
