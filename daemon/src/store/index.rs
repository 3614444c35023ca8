//! Finds the number of a settled decision by its id, or by a spend that it has won.
//!
//! Ids are random, so in the database each would cost a page to write, and one to learn that it is
//! new. An LSM tree beside it writes them in sorted batches, and a sieve knows most new ones.
//! It holds nothing of its own: what it lacks is read from the database at a start, and it is built
//! anew if it is damaged or does not fit the database.

use std::{
    ops::Bound,
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex, OnceLock, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard,
        mpsc::{Receiver, RecvTimeoutError},
    },
    time::Duration,
};

use anyhow::{Context, Result, ensure};

use fpc_proto::{Digest, NodeId, OrderedMap, SpendId, VoteId, prefetch, votes::VoteRecord, wire};
use lsm_tree::{
    AbstractTree, AnyTree, Cache, Config, DescriptorTable, Guard, SeqNo, SequenceNumberCounter,
    compaction::Leveled, config::PinningPolicy,
};
use redb::ReadableTable;

use super::{Blob, decode, settled::Settled, sieve::Sieve};

/// Keys wait in memory until they are this many. A start after a crash reads their decisions again.
const BATCH_KEYS: usize = if cfg!(test) { 600 } else { 80_000 };
/// A start, a stop and a long wait write them sooner, unless they are fewer than this.
const FEW_KEYS: usize = BATCH_KEYS / 20;
const WRITE_EVERY: Duration = Duration::from_secs(300);
const CACHE_BYTES: u64 = 16 << 20;
/// The sieve keeps most readers from the tree, so merges can wait for many batches.
const BATCHES_PER_MERGE: u8 = 12;
const TABLE_BYTES: u64 = 16 << 20;
const OPEN_FILES: usize = 24;

/// A key is one of these bytes, and an id.
const VOTE: u8 = 1;
const SPEND: u8 = 2;
/// Its value is the format's version, the node, and the number and the digest of the last row in the tree.
const LAST_ROW: [u8; 1] = [0];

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

    pub fn votes(&self) -> impl Iterator<Item = VoteId> {
        self.keys.iter().filter_map(|(key, _)| vote_of(key))
    }
}

fn vote_of(key: &[u8]) -> Option<VoteId> {
    key.strip_prefix(&[VOTE])?.try_into().ok().map(VoteId)
}

#[derive(Default)]
struct Batch {
    keys: OrderedMap<Key, u64>,
    last_row: (u64, Digest),
}

#[derive(Default)]
struct Unwritten {
    growing: Batch,
    /// It stays until the tree has it.
    being_written: Arc<Batch>,
    /// The memory of the batch before. New memory would cost more than to fill it.
    spare: OrderedMap<Key, u64>,
    /// It has every key of the tree. After a start there is none until the tree has been read.
    sieve: Option<Arc<Sieve>>,
}

struct Tree {
    tree: AnyTree,
    versions: SequenceNumberCounter,
}

pub(super) struct Index {
    folder: PathBuf,
    owner: NodeId,
    /// A small database has none.
    tree: OnceLock<Tree>,
    unwritten: RwLock<Unwritten>,
    writing: Mutex<()>,
}

/// lsm-tree writes a checksum of its list of tables, but does not check it. One wrong bit there
/// could hide a table, and so free a coin.
fn check_manifest(folder: &Path) -> Result<()> {
    let current = std::fs::read(folder.join("current"))?;
    let (version, checksum) = current.split_first_chunk().context("it is cut short")?;
    let manifest = std::fs::read(folder.join(format!("v{}", u64::from_le_bytes(*version))))?;
    let is_whole = checksum.starts_with(&xxhash_rust::xxh3::xxh3_128(&manifest).to_le_bytes());
    is_whole.then_some(()).context("its list of tables is damaged")
}

impl Tree {
    fn open(folder: &Path) -> Result<Self> {
        let (versions, visible) = <(SequenceNumberCounter, SequenceNumberCounter)>::default();
        // In parts, a filter that has left the cache costs little to read again.
        let in_parts = || PinningPolicy::new([false, false, true]);
        let tree = Config::new(folder, versions.clone(), visible)
            .use_cache(Cache::with_capacity_bytes(CACHE_BYTES).into())
            .use_descriptor_table(Some(DescriptorTable::new(OPEN_FILES).into()))
            .filter_block_partitioning_policy(in_parts())
            .index_block_partitioning_policy(in_parts())
            .index_block_pinning_policy(PinningPolicy::disabled())
            .open()?;
        versions.set(tree.get_highest_seqno().map_or(0, |highest| highest + 1));
        Ok(Self { tree, versions })
    }

    /// With the last of these rows that it has.
    fn resume(
        folder: &Path,
        owner: NodeId,
        rows: &impl ReadableTable<u64, Blob>,
    ) -> Result<(Self, u64)> {
        ensure!(!folder.join("damaged").exists(), "an earlier run could not read it");
        check_manifest(folder)?;
        let opened = Self::open(folder)?;
        let last = opened.tree.get(LAST_ROW, SeqNo::MAX)?.context("it is empty")?;
        let (node, (seq, digest)): (NodeId, (u64, Digest)) = decode(&last)?;
        let fits = rows.get(seq)?.is_some_and(|row| blake3::hash(row.value()) == digest.0);
        ensure!(fits && node == owner, "it is of another database");
        Ok((opened, seq))
    }

    fn ingest(&self, owner: NodeId, batch: &Batch) -> Result<()> {
        let mut keys: Vec<_> = batch.keys.iter().map(|(key, seq)| (*key, *seq)).collect();
        let head = |key: &Key| u64::from_be_bytes(key.as_chunks().0[0]);
        keys.sort_unstable_by(|(a, _), (b, _)| head(a).cmp(&head(b)).then_with(|| a.cmp(b)));
        let mut ingestion = self.tree.ingestion()?;
        ingestion.write(LAST_ROW, wire::encode(&(owner, batch.last_row)))?;
        keys.into_iter().try_for_each(|(key, seq)| ingestion.write(key, seq.to_le_bytes()))?;
        Ok(ingestion.finish()?)
    }

    fn merge(&self) -> Result<()> {
        let strategy = Arc::new(
            Leveled::default()
                .with_table_target_size(TABLE_BYTES)
                .with_l0_threshold(BATCHES_PER_MERGE),
        );
        loop {
            let before = self.versions.get();
            self.tree.compact(strategy.clone(), before)?;
            if self.versions.get() == before {
                return Ok(());
            }
        }
    }
}

impl Index {
    pub fn open(
        database: &Path,
        owner: NodeId,
        rows: &impl ReadableTable<u64, Blob>,
    ) -> Result<Self> {
        let (tree, unwritten, writing) = Default::default();
        let index =
            Self { folder: database.with_extension("index"), owner, tree, unwritten, writing };
        let mut known = 0;
        match index.folder.exists().then(|| Tree::resume(&index.folder, owner, rows)) {
            Some(Ok((tree, last))) => (_, known) = (index.tree.set(tree), last),
            Some(Err(why)) => {
                tracing::warn!("building {} anew: {why:#}", index.folder.display());
                // It is moved first, as half of it might pass for a whole one.
                let aside = database.with_extension("index-old");
                _ = std::fs::remove_dir_all(&aside);
                std::fs::rename(&index.folder, &aside)?;
                std::fs::remove_dir_all(aside)?;
            }
            None => {}
        }
        for entry in rows.range((Bound::Excluded(known), Bound::Unbounded))? {
            let (seq, row) = entry?;
            let (settled, mut additions) = (decode::<Settled>(row.value())?, Additions::default());
            additions.add(seq.value(), settled.id, &settled.into_record());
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
            let growing = &mut self.unwritten_mut().growing;
            growing.keys.extend(keys);
            growing.last_row = last_row;
        }
    }

    pub fn is_due(&self) -> bool {
        self.unwritten().growing.keys.len() >= BATCH_KEYS
    }

    /// It can take seconds, and holds up no reader.
    pub fn write_if_due(&self) -> Result<()> {
        self.write_and_merge(BATCH_KEYS)
    }

    fn write_and_merge(&self, fewest_keys: usize) -> Result<()> {
        let _writing = self.writing.lock().unwrap_or_else(PoisonError::into_inner);
        self.write(fewest_keys)?.map_or(Ok(()), |tree| self.checked(tree.merge()))
    }

    /// The work of the index's thread, which is woken when a batch is due. It ends with the sender.
    pub fn keep_up(&self, wakes: &Receiver<()>) -> Result<()> {
        loop {
            self.renew_sieve_if_due()?;
            match wakes.recv_timeout(WRITE_EVERY) {
                Ok(()) => self.write_if_due()?,
                Err(RecvTimeoutError::Timeout) => self.write_and_merge(FEW_KEYS)?,
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
            }
        }
    }

    /// Reads the whole tree if the sieve is missing or too full. It holds up no reader.
    pub fn renew_sieve_if_due(&self) -> Result<()> {
        let _writing = self.writing.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(Tree { tree, .. }) = self.tree.get() else { return Ok(()) };
        let keys = tree.approximate_len();
        if self.unwritten().sieve.as_ref().is_some_and(|sieve| sieve.suits(keys)) {
            return Ok(());
        }
        let sieve = Sieve::with_room_for(keys);
        if let Some(sieve) = &sieve {
            let read = tree
                .iter(SeqNo::MAX, None)
                .try_for_each(|entry| entry.key().map(|key| sieve.add(&key)));
            self.checked(read.map_err(Into::into))?;
        }
        self.unwritten_mut().sieve = sieve.map(Arc::new);
        Ok(())
    }

    /// Spares the next start the reading, unless a merge is under way.
    pub fn write_unless_few(&self) -> Result<()> {
        let Ok(_writing) = self.writing.try_lock() else { return Ok(()) };
        self.write(FEW_KEYS).map(drop)
    }

    fn write(&self, fewest_keys: usize) -> Result<Option<&Tree>> {
        let mut unwritten = self.unwritten_mut();
        // After a failure, a later batch would claim the rows of the one that is missing.
        if unwritten.growing.keys.len() < fewest_keys || !unwritten.being_written.keys.is_empty() {
            return Ok(None);
        }
        let keys = std::mem::take(&mut unwritten.spare);
        let batch =
            Arc::new(std::mem::replace(&mut unwritten.growing, Batch { keys, ..Batch::default() }));
        unwritten.being_written = batch.clone();
        let sieve = unwritten.sieve.clone();
        drop(unwritten);
        sieve.iter().for_each(|sieve| batch.keys.keys().for_each(|key| sieve.add(key)));
        let tree = match self.tree.get() {
            Some(tree) => tree,
            None => {
                self.checked(Tree::open(&self.folder).map(|it| self.tree.get_or_init(|| it)))?
            }
        };
        self.checked(tree.ingest(self.owner, &batch))?;
        self.unwritten_mut().being_written = Arc::default();
        if let Some(Batch { mut keys, .. }) = Arc::into_inner(batch) {
            keys.clear();
            self.unwritten_mut().spare = keys;
        }
        Ok(Some(tree))
    }

    fn checked<T>(&self, result: Result<T>) -> Result<T> {
        result.with_context(|| {
            _ = std::fs::write(self.folder.join("damaged"), "");
            format!("cannot use {}; the next start builds it anew", self.folder.display())
        })
    }

    fn get(&self, key: Key) -> Result<Option<u64>> {
        let unwritten = self.unwritten();
        let batches = [&unwritten.growing, &unwritten.being_written];
        if let Some(seq) = batches.iter().find_map(|batch| batch.keys.get(&key)) {
            return Ok(Some(*seq));
        } else if unwritten.sieve.as_ref().is_some_and(|sieve| !sieve.may_have(&key)) {
            return Ok(None);
        }
        drop(unwritten);
        let Some(Tree { tree, .. }) = self.tree.get() else { return Ok(None) };
        let read = || {
            let value = tree.get(key, SeqNo::MAX)?;
            Ok(value.map(|it| (*it).try_into()).transpose()?.map(u64::from_le_bytes))
        };
        self.checked(read())
    }

    pub fn prefetch(&self, ids: &[VoteId], spends: &[SpendId]) {
        let Unwritten { growing, sieve, .. } = &*self.unwritten();
        let keys =
            ids.iter().map(|id| key(VOTE, &id.0)).chain(spends.iter().map(|it| key(SPEND, &it.0)));
        prefetch(keys.clone(), |key| growing.keys.contains_key(&key).into());
        sieve.iter().for_each(|sieve| prefetch(keys.clone(), |key| sieve.may_have(&key).into()));
    }

    pub fn vote(&self, id: &VoteId) -> Result<Option<u64>> {
        self.get(key(VOTE, &id.0))
    }

    pub fn winner(&self, spend: &SpendId) -> Result<Option<u64>> {
        self.get(key(SPEND, &spend.0))
    }

    /// The first `limit` after this id are among them, in no order, and some may come twice.
    pub fn votes(&self, after: Option<VoteId>, limit: usize) -> Result<Vec<VoteId>> {
        let unwritten = self.unwritten();
        let keys = unwritten.growing.keys.keys().chain(unwritten.being_written.keys.keys());
        let mut ids: Vec<_> =
            keys.filter_map(|key| vote_of(key)).filter(|id| Some(*id) > after).collect();
        drop(unwritten);
        if ids.len() > limit {
            ids.select_nth_unstable(limit);
            ids.truncate(limit);
        }
        let start = after.map_or(vec![VOTE], |id| key(VOTE, &id.0).to_vec());
        let range = (Bound::Excluded(start), Bound::Excluded(vec![SPEND]));
        let written = self.tree.get().map(|it| it.tree.range(range, SeqNo::MAX, None));
        for entry in written.into_iter().flatten().take(limit) {
            ids.extend(vote_of(&self.checked(entry.key().map_err(Into::into))?));
        }
        Ok(ids)
    }
}
