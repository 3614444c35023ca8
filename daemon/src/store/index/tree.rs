//! The index's keys on disk. Batches may be written while others are merged.

use std::{
    ops::Bound,
    path::Path,
    sync::{Arc, Mutex, PoisonError},
};

use anyhow::{Context, Result, ensure};
use fpc_proto::{Digest, NodeId, wire};
use lsm_tree::{
    AbstractTree, AnyTree, Cache, Config, DescriptorTable, Guard, SeqNo, SequenceNumberCounter,
    UserKey, compaction::Leveled, config::PinningPolicy,
};
use redb::ReadableTable;

use super::{Blob, Key, KeyBatch, decode, throttle::Throttle};

/// It holds the filters of [`MAX_THROTTLED`] batches.
const CACHE_BYTES: u64 = 16 << 20;
const TABLE_BYTES: u64 = 8 << 20;
const OPEN_FILES: usize = 24;
/// The filter keeps most readers from the tree, so merges can wait for many batches.
const BATCHES_PER_MERGE: u8 = 64;
/// Past this many, merges run at full speed.
const MAX_THROTTLED: usize = 128;
/// lsm-tree counts them in one byte. Past this many, a batch waits for a merge.
const MAX_UNMERGED: usize = 192;
/// The most that are open at once: a merge opens every batch, and a few tables more.
pub const INDEX_FILES: u64 = (OPEN_FILES + MAX_UNMERGED + 8) as u64;
const LEVEL_RATIO: f32 = 4.0;

/// Its value is the format's version, the node, and the number and the digest of the last row in the tree.
const LAST_ROW: [u8; 1] = [0];

pub(super) struct Tree {
    tree: AnyTree,
    versions: SequenceNumberCounter,
    merging: Mutex<()>,
    throttle: Throttle,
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
    pub fn open(folder: &Path) -> Result<Self> {
        let (versions, visible) = <(SequenceNumberCounter, SequenceNumberCounter)>::default();
        // A lookup asks each batch's filter. One that has left the cache is then 4 KB to read, not 100.
        let in_parts = || PinningPolicy::all(true);
        let throttle = Throttle::default();
        let tree = Config::new(folder, versions.clone(), visible)
            .use_cache(Cache::with_capacity_bytes(CACHE_BYTES).into())
            .use_descriptor_table(Some(DescriptorTable::new(OPEN_FILES).into()))
            .filter_block_partitioning_policy(in_parts())
            .index_block_partitioning_policy(in_parts())
            .index_block_pinning_policy(PinningPolicy::disabled())
            .with_compaction_filter_factory(Some(Arc::new(throttle.clone())))
            .open()?;
        versions.set(tree.get_highest_seqno().map_or(0, |highest| highest + 1));
        Ok(Self { tree, versions, merging: Mutex::default(), throttle })
    }

    /// With the last of these rows that it has.
    pub fn resume(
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

    /// `is_in_service` says that merges have a thread of their own, and so can take their time.
    pub fn ingest(&self, owner: NodeId, batch: &KeyBatch, is_in_service: bool) -> Result<()> {
        let unmerged = self.tree.l0_run_count();
        self.throttle.note_batch(is_in_service && unmerged < MAX_THROTTLED);
        if unmerged >= MAX_UNMERGED {
            self.merge()?;
        }
        let head = |key: &Key| u64::from_be_bytes(key.as_chunks().0[0]);
        let mut keys = Vec::from_iter(batch.keys.iter().map(|(key, seq)| (head(key), key, *seq)));
        keys.sort_unstable();
        let mut ingestion = self.tree.ingestion()?;
        ingestion.write(LAST_ROW, wire::encode(&(owner, batch.last_row)))?;
        keys.into_iter().try_for_each(|(_, key, seq)| ingestion.write(*key, seq.to_le_bytes()))?;
        Ok(ingestion.finish()?)
    }

    /// It borrows the tree throughout: to drop that would stop the merge, and install half of it.
    pub fn merge(&self) -> Result<()> {
        let _merging = self.merging.lock().unwrap_or_else(PoisonError::into_inner);
        let strategy = Arc::new(
            Leveled::default()
                .with_table_target_size(TABLE_BYTES)
                .with_l0_threshold(BATCHES_PER_MERGE)
                .with_level_ratio_policy(vec![LEVEL_RATIO]),
        );
        loop {
            let before = self.versions.get();
            self.tree.compact(strategy.clone(), before)?;
            if self.versions.get() == before {
                return Ok(());
            }
        }
    }

    pub fn get(&self, key: Key) -> Result<Option<u64>> {
        let value = self.tree.get(key, SeqNo::MAX)?;
        Ok(value.map(|it| (*it).try_into()).transpose()?.map(u64::from_le_bytes))
    }

    /// About.
    pub fn len(&self) -> usize {
        self.tree.approximate_len()
    }

    /// In their order.
    pub fn keys(
        &self,
        range: (Bound<Vec<u8>>, Bound<Vec<u8>>),
    ) -> impl Iterator<Item = Result<UserKey>> + use<> {
        self.tree.range(range, SeqNo::MAX, None).map(|entry| Ok(entry.key()?))
    }
}

#[cfg(test)]
mod tests {
    use super::{
        super::{BATCH_KEYS, key},
        *,
    };

    fn keys_of(batch: usize) -> impl Iterator<Item = (Key, u64)> {
        let numbers = (batch * BATCH_KEYS) as u64..((batch + 1) * BATCH_KEYS) as u64;
        numbers.map(|it| (key(1, blake3::hash(&it.to_le_bytes()).as_bytes()), it))
    }

    /// No wait of the throttle ends by itself in a test, so a merge that nothing wakes would hang.
    #[test]
    fn a_merge_waits_for_batches_until_they_are_too_many_and_loses_no_key() {
        let folder = tempfile::tempdir().unwrap();
        let tree = Tree::open(folder.path()).unwrap();
        let ingest = |batch| {
            let batch = KeyBatch { keys: keys_of(batch).collect(), ..KeyBatch::default() };
            tree.ingest(NodeId::default(), &batch, true).unwrap();
        };
        let has = |batches| {
            (0..batches).flat_map(keys_of).all(|(key, row)| tree.get(key).unwrap() == Some(row))
        };
        // A merge of these needs more wakes than there are batches left before the limit.
        let first = MAX_THROTTLED - 8;
        (0..first).for_each(ingest);
        let meanwhile = std::thread::scope(|scope| {
            scope.spawn(|| tree.merge().unwrap());
            (first..MAX_THROTTLED).for_each(ingest);
            let meanwhile = (has(MAX_THROTTLED), tree.tree.l0_run_count());
            ingest(MAX_THROTTLED);
            meanwhile
        });
        assert_eq!(meanwhile, (true, MAX_THROTTLED));
        assert!(tree.tree.l0_run_count() <= 9 && has(MAX_THROTTLED + 1));
    }
}
