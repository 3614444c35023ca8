//! Finds the number of a lasting decision by its id, or by a spend that it has won.
//!
//! Ids are random, so in the database each would cost a page to write, and one to learn that it is
//! new. An LSM tree beside it writes them in sorted batches, and a filter knows most new ones.
//! It holds nothing of its own: what it lacks is read from the database at a start, and it is built
//! anew if it is damaged or does not fit the database.

mod filter;
mod throttle;
mod tree;

use std::{
    ops::Bound,
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex, MutexGuard, OnceLock, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc::{Receiver, RecvTimeoutError},
    },
    time::Duration,
};

use anyhow::{Context, Result};

use fpc_proto::{
    Digest, NodeId, OrderedMap, SpendId, VoteId,
    prefetch::{PREFETCH_LEN, prefetch_entries},
    votes::VoteRecord,
};
use redb::ReadableTable;
use rustix::io::Errno;

pub use self::tree::INDEX_FILES;
use self::{filter::BloomFilter, tree::Tree};
use super::{Blob, STALLED_AFTER_MS, decisions::DecisionRow, decode};
use crate::clock::uptime_ms;

/// Keys wait in memory until they are this many. A start after a crash reads their decisions again.
const BATCH_KEYS: usize = if cfg!(test) { 600 } else { 80_000 };
/// A start, a stop and a long wait write them sooner, unless they are fewer than this.
const FEW_KEYS: usize = BATCH_KEYS / 20;
const WRITE_EVERY: Duration = Duration::from_secs(300);
/// A new filter reads this many keys of the tree between two looks for a batch to write.
const KEYS_PER_STEP: usize = BATCH_KEYS;
const RETRY_AFTER_MS: u64 = 500;

/// A key is one of these bytes, and an id.
const VOTE: u8 = 1;
const SPEND: u8 = 2;
type Key = [u8; 33];

fn key(kind: u8, id: &[u8; 32]) -> Key {
    let mut key = [kind; 33];
    key[1..].copy_from_slice(id);
    key
}

/// The keys of some decisions, in the order of their rows.
#[derive(Default)]
pub(super) struct Additions {
    keys: Vec<(Key, u64)>,
    last_row: (u64, Digest),
}

impl Additions {
    pub fn add(&mut self, seq: u64, id: VoteId, record: &VoteRecord) {
        let won = record.spends.iter().filter(|_| record.has_won());
        self.keys.push((key(VOTE, &id.0), seq));
        self.keys.extend(won.map(|spend| (key(SPEND, &spend.0), seq)));
    }

    pub fn end_with(&mut self, seq: u64, row: &[u8]) {
        self.last_row = (seq, Digest(blake3::hash(row).into()));
    }
}

fn vote_of(key: &[u8]) -> Option<VoteId> {
    key.strip_prefix(&[VOTE])?.try_into().ok().map(VoteId)
}

#[derive(Default)]
struct KeyBatch {
    keys: OrderedMap<Key, u64>,
    last_row: (u64, Digest),
}

#[derive(Default)]
struct Unwritten {
    growing: KeyBatch,
    /// The one before. It stays after the tree has it, as checkpoints ask for the newest winners.
    previous: Arc<KeyBatch>,
    is_writing: bool,
    /// It has every key, also those of the batches. After a start there is none until the tree has been read.
    filter: Option<BloomFilter>,
}

impl Unwritten {
    /// Returns the batch to write. The next takes over the memory of the one before, or the heap would fragment.
    fn rotate(&mut self) -> Arc<KeyBatch> {
        let mut next = Arc::into_inner(std::mem::take(&mut self.previous)).unwrap_or_default();
        next.keys.clear();
        next.keys.shrink_to(2 * BATCH_KEYS);
        (self.previous, self.is_writing) =
            (std::mem::replace(&mut self.growing, next).into(), true);
        self.previous.clone()
    }

    /// Newest first.
    fn batches(&self) -> impl Iterator<Item = &KeyBatch> {
        [&self.growing, &self.previous].into_iter()
    }
}

/// A filter that has the tree's keys up to this one, and all that were written since it began.
struct Renewal(BloomFilter, Bound<Vec<u8>>);

pub(super) struct Index {
    folder: PathBuf,
    owner: NodeId,
    /// A small database has none.
    tree: OnceLock<Tree>,
    unwritten: RwLock<Unwritten>,
    /// Held by whoever writes a batch or builds a filter.
    writing: Mutex<Option<Renewal>>,
    /// The lookups under way in the tree, and the uptime since which none has ended.
    lookups: Mutex<(usize, u64)>,
    /// Whether a node runs on it, which would rather wait than fail.
    is_in_service: AtomicBool,
    /// What the machine last lacked, and the uptime then.
    shortage: Mutex<Option<(Errno, u64)>>,
}

/// The cause of an error that says nothing against the index, and may pass.
fn shortage_in(error: &anyhow::Error) -> Option<Errno> {
    let errno = error.chain().find_map(|cause| Errno::from_io_error(cause.downcast_ref()?))?;
    [Errno::MFILE, Errno::NFILE, Errno::NOMEM, Errno::NOSPC, Errno::DQUOT]
        .contains(&errno)
        .then_some(errno)
}

/// The next start builds the index anew.
pub(super) fn remove(database: &Path) -> Result<()> {
    // The folder is moved first, as half of it might pass for a whole one.
    let (folder, aside) = (database.with_extension("index"), database.with_extension("index-old"));
    _ = std::fs::remove_dir_all(&aside);
    if folder.exists() {
        std::fs::rename(folder, &aside)?;
        std::fs::remove_dir_all(aside)?;
        super::file::sync_folder(database)?;
    }
    Ok(())
}

impl Index {
    pub fn open(
        database: &Path,
        owner: NodeId,
        rows: &impl ReadableTable<u64, Blob>,
    ) -> Result<Self> {
        let (tree, unwritten, writing, lookups, is_in_service, shortage) = Default::default();
        let index = Self {
            folder: database.with_extension("index"),
            owner,
            tree,
            unwritten,
            writing,
            lookups,
            is_in_service,
            shortage,
        };
        let mut known = 0;
        match index.folder.exists().then(|| Tree::resume(&index.folder, owner, rows)) {
            Some(Ok((tree, last))) => (_, known) = (index.tree.set(tree), last),
            Some(Err(why)) if shortage_in(&why).is_some() => return Err(why),
            Some(Err(why)) => {
                tracing::warn!("building {} anew: {why:#}", index.folder.display());
                remove(database)?;
            }
            None => {}
        }
        for entry in rows.range((Bound::Excluded(known), Bound::Unbounded))? {
            let (seq, row) = entry?;
            let (decision, mut additions) =
                (decode::<DecisionRow>(row.value())?, Additions::default());
            additions.add(seq.value(), decision.id, &decision.into_record());
            additions.end_with(seq.value(), row.value());
            index.add(additions);
            index.write_if_due()?;
        }
        index.write_unless_few()?;
        Ok(index)
    }

    fn unwritten(&self) -> RwLockReadGuard<'_, Unwritten> {
        self.unwritten.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn unwritten_mut(&self) -> RwLockWriteGuard<'_, Unwritten> {
        self.unwritten.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// If their rows then fail to be stored, the next start sees that the tree does not fit.
    pub fn add(&self, Additions { keys, last_row }: Additions) {
        if !keys.is_empty() {
            let Unwritten { growing, filter, .. } = &mut *self.unwritten_mut();
            filter.iter().for_each(|filter| keys.iter().for_each(|(key, _)| filter.add(key)));
            growing.keys.extend(keys);
            growing.last_row = last_row;
        }
    }

    pub fn is_due(&self) -> bool {
        self.unwritten().growing.keys.len() >= BATCH_KEYS
    }

    fn writing(&self) -> MutexGuard<'_, Option<Renewal>> {
        self.writing.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// It can take seconds, and holds up no reader.
    pub fn write_if_due(&self) -> Result<()> {
        let has_written = self.write(BATCH_KEYS, &self.writing())?;
        if has_written { self.merge() } else { Ok(()) }
    }

    /// It can take minutes, and holds up neither readers nor batches.
    pub fn merge(&self) -> Result<()> {
        self.tree.get().map_or(Ok(()), |tree| self.checked(|| tree.merge()))
    }

    /// The work of the index's thread, which is woken when a batch is due. It ends with the sender.
    pub fn keep_up(&self, wakes: &Receiver<()>, on_written: impl Fn()) -> Result<()> {
        self.is_in_service.store(true, Relaxed);
        loop {
            let is_renewing = self.renew_filter()?;
            let fewest_keys =
                match wakes.recv_timeout(if is_renewing { Duration::ZERO } else { WRITE_EVERY }) {
                    Err(RecvTimeoutError::Disconnected) => return Ok(()),
                    Err(RecvTimeoutError::Timeout) if !is_renewing => FEW_KEYS,
                    _ => BATCH_KEYS,
                };
            self.write(fewest_keys, &self.writing())?.then(&on_written);
        }
    }

    /// Takes a step toward a new filter, if there is none or it is too full. Returns whether more must follow.
    pub fn renew_filter(&self) -> Result<bool> {
        let (mut renewal, Some(tree)) = (self.writing(), self.tree.get()) else { return Ok(false) };
        if renewal.is_none()
            && self.unwritten().filter.as_ref().is_none_or(|it| !it.suits(tree.len()))
        {
            *renewal =
                BloomFilter::with_room_for(tree.len()).map(|it| Renewal(it, Bound::Unbounded));
            self.unwritten_mut().filter.take_if(|_| renewal.is_none());
        }
        let Some(Renewal(filter, start)) = renewal.take() else { return Ok(false) };
        let keys: Vec<_> = self.checked(|| {
            tree.keys((start.clone(), Bound::Unbounded)).take(KEYS_PER_STEP).collect()
        })?;
        keys.iter().for_each(|key| filter.add(key));
        match keys.last() {
            Some(last) => *renewal = Some(Renewal(filter, Bound::Excluded(last.to_vec()))),
            None => {
                let mut unwritten = self.unwritten_mut();
                unwritten.batches().flat_map(|it| it.keys.keys()).for_each(|key| filter.add(key));
                unwritten.filter = Some(filter);
            }
        }
        Ok(renewal.is_some())
    }

    /// Spares the next start the reading.
    pub fn write_unless_few(&self) -> Result<()> {
        self.write(FEW_KEYS, &self.writing()).map(drop)
    }

    /// Returns whether it did.
    fn write(&self, fewest_keys: usize, renewal: &Option<Renewal>) -> Result<bool> {
        let mut unwritten = self.unwritten_mut();
        // After a failure, a later batch would claim the rows of the one that is missing.
        if unwritten.growing.keys.len() < fewest_keys || unwritten.is_writing {
            return Ok(false);
        }
        let batch = unwritten.rotate();
        drop(unwritten);
        if let Some(Renewal(filter, _)) = renewal {
            batch.keys.keys().for_each(|key| filter.add(key));
        }
        let tree = match self.tree.get() {
            Some(tree) => tree,
            None => {
                self.checked(|| Tree::open(&self.folder).map(|it| self.tree.get_or_init(|| it)))?
            }
        };
        self.checked(|| tree.ingest(self.owner, &batch, self.is_in_service.load(Relaxed)))?;
        self.unwritten_mut().is_writing = false;
        Ok(true)
    }

    /// Waits out a shortage of files, memory or disk space. Any other error is taken for damage.
    fn checked<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        let folder = self.folder.display();
        loop {
            let result = work();
            match result.as_ref().err().map(shortage_in) {
                None => return result,
                Some(Some(errno)) if self.is_in_service.load(Relaxed) => {
                    *self.shortage.lock().unwrap_or_else(PoisonError::into_inner) =
                        Some((errno, uptime_ms()));
                    std::thread::sleep(Duration::from_millis(RETRY_AFTER_MS));
                }
                Some(Some(_)) => return result.with_context(|| format!("cannot use {folder}")),
                Some(None) => {
                    _ = std::fs::write(self.folder.join("damaged"), "");
                    return result.with_context(|| {
                        format!("cannot use {folder}; the next start builds it anew")
                    });
                }
            }
        }
    }

    pub fn shortage(&self) -> Option<String> {
        let (errno, at_ms) = (*self.shortage.lock().unwrap_or_else(PoisonError::into_inner))?;
        (uptime_ms() < at_ms + 4 * RETRY_AFTER_MS)
            .then(|| format!("{} cannot be used for now: {errno}", self.folder.display()))
    }

    pub fn prefetch(&self, ids: &[VoteId], spends: &[SpendId]) {
        let unwritten = self.unwritten();
        let keys =
            ids.iter().map(|it| key(VOTE, &it.0)).chain(spends.iter().map(|it| key(SPEND, &it.0)));
        let filter = unwritten.filter.as_ref();
        filter.iter().for_each(|filter| keys.clone().for_each(|key| filter.prefetch(&key)));
        let known = Vec::from_iter(keys.filter(|key| filter.is_none_or(|it| it.may_have(key))));
        unwritten.batches().for_each(|it| _ = prefetch_entries(&it.keys, known.iter().copied()));
    }

    fn get(&self, key: Key) -> Result<Option<u64>> {
        let unwritten = self.unwritten();
        if unwritten.filter.as_ref().is_some_and(|filter| !filter.may_have(&key)) {
            return Ok(None);
        } else if let Some(seq) = unwritten.batches().find_map(|batch| batch.keys.get(&key)) {
            return Ok(Some(*seq));
        }
        drop(unwritten);
        self.tree.get().map_or(Ok(None), |tree| self.timed(|| self.checked(|| tree.get(key))))
    }

    /// lsm-tree keeps its readers out while it flushes its list of tables, so a slow disk stops them.
    fn timed<T>(&self, lookup: impl FnOnce() -> T) -> T {
        let lookups = || self.lookups.lock().unwrap_or_else(PoisonError::into_inner);
        let mut begun = lookups();
        *begun = (begun.0 + 1, if begun.0 == 0 { uptime_ms() } else { begun.1 });
        drop(begun);
        let result = lookup();
        let mut ended = lookups();
        *ended = (ended.0 - 1, uptime_ms());
        result
    }

    pub fn stalled_ms(&self) -> Option<u64> {
        let (lookups, since_ms) = *self.lookups.lock().unwrap_or_else(PoisonError::into_inner);
        Some(uptime_ms().saturating_sub(since_ms))
            .filter(|ms| lookups > 0 && *ms > STALLED_AFTER_MS)
    }

    pub fn vote(&self, id: &VoteId) -> Result<Option<u64>> {
        self.get(key(VOTE, &id.0))
    }

    pub fn rows_of(&self, ids: &[VoteId]) -> Result<Vec<Option<u64>>> {
        let groups = ids.chunks(PREFETCH_LEN).inspect(|group| self.prefetch(group, &[]));
        groups.flatten().map(|id| self.vote(id)).collect()
    }

    pub fn winner(&self, spend: &SpendId) -> Result<Option<u64>> {
        self.get(key(SPEND, &spend.0))
    }

    /// The first `limit` after this id are among them, in no order, and some may come twice.
    pub fn votes(&self, after: Option<VoteId>, limit: usize) -> Result<Vec<VoteId>> {
        let unwritten = self.unwritten();
        let keys = unwritten.batches().flat_map(|batch| batch.keys.keys());
        let mut ids: Vec<_> =
            keys.filter_map(|key| vote_of(key)).filter(|id| Some(*id) > after).collect();
        drop(unwritten);
        if ids.len() > limit {
            ids.select_nth_unstable(limit);
            ids.truncate(limit);
        }
        let start = after.map_or(vec![VOTE], |id| key(VOTE, &id.0).to_vec());
        let range = (Bound::Excluded(start), Bound::Excluded(vec![SPEND]));
        if let Some(tree) = self.tree.get() {
            let keys: Vec<_> =
                self.timed(|| self.checked(|| tree.keys(range.clone()).take(limit).collect()))?;
            ids.extend(keys.iter().filter_map(|key| vote_of(key)));
        }
        Ok(ids)
    }
}
