//! Reads votes and winners: from the memtable, the tables and the index, in that order.

use std::{
    cell::{Cell, OnceCell, RefCell},
    ops::Bound,
    sync::Arc,
};

use anyhow::Result;
use foldhash::HashSet;
use fpc_proto::{
    Round, SpendId, VoteId,
    engine::Saved,
    mana::ManaTable,
    rules::certified::LockTime,
    statement::Certificate,
    votes::{Archive, LogArchive, MAX_READ_BYTES, StatementRecord},
    wire::{Bytes, Cursor},
};
use redb::{ReadOnlyTable, ReadTransaction, ReadableTable, ReadableTableMetadata};

use super::{
    decisions::{DecisionRow, Head},
    tables::read_table,
    *,
};

/// So many reads share a snapshot, which keeps the writer waiting.
pub(super) const READS_PER_SNAPSHOT: usize = 64;

/// The votes as of one moment.
pub(super) struct Snapshot<'a> {
    pub memory: RwLockReadGuard<'a, Memory>,
    pub votes: Vec<ReadOnlyTable<Id, Blob>>,
    winners: ReadOnlyTable<Id, Id>,
    undecided_spends: ReadOnlyTable<(Id, Id), ()>,
    pub index: &'a Index,
    /// For the tables that few inputs need.
    pub transaction: ReadTransaction,
    decisions: OnceCell<ReadOnlyTable<u64, Blob>>,
    heads: &'a decisions::Heads,
    pub log_tables: log::OpenTables,
    /// Of the records that were decoded.
    pub bytes_read: Cell<usize>,
}

/// A status, the id before the first, and the most votes.
pub(super) type Selection = (Option<Status>, Option<VoteId>, usize);

/// The votes of a spend in such an index, after an id.
fn indexed(
    index: &ReadOnlyTable<(Id, Id), ()>,
    spend: &SpendId,
    (after, limit): (Option<VoteId>, usize),
) -> Result<Vec<VoteId>> {
    if index.is_empty()? {
        return Ok(Vec::new());
    }
    let first = after.unwrap_or(VoteId([0; 32]));
    let start = (&spend.0, &first.0);
    let start = if after.is_some() { Bound::Excluded(start) } else { Bound::Included(start) };
    let entries = index.range((start, Bound::Included((&spend.0, &[255; 32]))))?;
    entries.take(limit).map(|entry| Ok(VoteId(*entry?.0.value().1))).collect()
}

impl Snapshot<'_> {
    pub fn decision(&self, seq: Option<u64>) -> Result<Option<DecisionRow>> {
        let Some(seq) = seq else { return Ok(None) };
        let table = match self.decisions.get() {
            Some(table) => table,
            None => self
                .transaction
                .open_table(decisions::DECISIONS)
                .map(|it| self.decisions.get_or_init(|| it))?,
        };
        let (row, is_ahead) = (table.get(seq)?, seq > self.memory.stored_event);
        ensure!(row.is_some() || is_ahead, "the index names a decision that is missing");
        let Some(row) = row else { return Ok(None) };
        self.bytes_read.update(|bytes| bytes + row.value().len());
        let decision: DecisionRow = decode(row.value())?;
        self.heads.note(seq, &decision, row.value().len());
        Ok(Some(decision))
    }

    fn head(&self, seq: Option<u64>) -> Result<Option<Head>> {
        match seq.and_then(|seq| self.heads.get(seq)) {
            None => Ok(self.decision(seq)?.map(|row| row.head())),
            head => Ok(head),
        }
    }

    /// It leaves out lasting decisions.
    fn record(&self, id: &VoteId) -> Result<Option<VoteRecord>> {
        if let Some(record) = self.memory.memtable.vote(id) {
            return Ok(Some(record.clone()));
        }
        for table in &self.votes {
            if let Some(value) = table.get(&id.0)? {
                self.bytes_read.update(|bytes| bytes + value.value().len());
                return Ok(Some(StoredVote::decode(value.value())?.record));
            }
        }
        Ok(None)
    }

    pub fn vote(&self, id: &VoteId) -> Result<Option<VoteRecord>> {
        if let Some(record) = self.record(id)? {
            return Ok(Some(record));
        }
        let row = self.decision(self.index.vote(id)?)?;
        ensure!(row.as_ref().is_none_or(|it| it.id == *id), "the index names another decision");
        Ok(row.map(DecisionRow::into_record))
    }

    /// It spares a new vote the search among the open ones.
    fn may_have_ended(&self, id: &VoteId) -> Result<bool> {
        let has = |status: Status| self.votes[status as usize].get(&id.0).map(|it| it.is_some());
        Ok(self.memory.memtable.vote(id).is_some()
            || self.index.vote(id)?.is_some()
            || has(Status::Final)?
            || has(Status::Undecided)?)
    }

    fn is_settled(&self, id: &VoteId) -> Result<bool> {
        match self.record(id)? {
            Some(record) => Ok(record.is_settled()),
            None => Ok(self.head(self.index.vote(id)?)?.is_some_and(|head| !head.is_derived)),
        }
    }

    fn opinion(&self, id: &VoteId) -> Result<Option<Opinion>> {
        match self.record(id)? {
            Some(record) => Ok(record.decision()),
            None => Ok(self.head(self.index.vote(id)?)?.map(|head| Opinion::like_if(head.has_won))),
        }
    }

    pub fn winner(&self, spend: &SpendId) -> Result<Option<VoteId>> {
        if let Some(id) = self.memory.memtable.winners.get(spend) {
            Ok(Some(*id))
        } else if let Some(id) = self.winners.get(&spend.0)? {
            Ok(Some(VoteId(*id.value())))
        } else {
            Ok(self.head(self.index.winner(spend)?)?.map(|head| head.id))
        }
    }

    /// The first `limit` final dislikes after an id are among them.
    pub fn rejected(&self, spend: &SpendId, page: (Option<VoteId>, usize)) -> Result<Vec<VoteId>> {
        let mut ids = indexed(&self.transaction.open_table(REJECTED_SPENDS)?, spend, page)?;
        let newer = self.memory.memtable.rejected_for(spend).filter(|id| Some(*id) > page.0);
        ids.extend(newer.take(page.1));
        Ok(ids)
    }

    pub fn undecided(&self, spend: &SpendId, page: (Option<VoteId>, usize)) -> Result<Vec<VoteId>> {
        // The memtable has none, but may have reopened or ended some.
        let limit = page.1.saturating_add(self.memory.memtable.len());
        let mut ids = indexed(&self.undecided_spends, spend, (page.0, limit))?;
        ids.retain(|id| self.memory.memtable.vote(id).is_none());
        Ok(ids)
    }
}

/// The part of a page that is in memory, and the ids whose rows in the tables are out of date.
fn ids_in_memory(memory: &Memory, (status, after, _): Selection) -> (Vec<VoteId>, HashSet<VoteId>) {
    let newest = || memory.memtable.votes().filter(|(id, _)| Some(*id) > after);
    let wanted = newest().filter(|(_, record)| status.is_none_or(|it| it == record.status));
    (wanted.map(|(id, _)| id).collect(), newest().map(|(id, _)| id).collect())
}

/// Completes the page from the vote tables. It decodes no record.
fn ids_page(
    (mut ids, overridden): (Vec<VoteId>, HashSet<VoteId>),
    tables: &[ReadOnlyTable<Id, Blob>],
    (status, after, limit): Selection,
) -> Result<Vec<VoteId>> {
    let is_wanted = |found: usize| status.is_none_or(|status| status as usize == found);
    let start = after.as_ref().map_or(Bound::Unbounded, |id| Bound::Excluded(&id.0));
    for (_, table) in tables.iter().enumerate().filter(|(index, _)| is_wanted(*index)) {
        let stored = table.range((start, Bound::Unbounded))?.map(|it| Ok(VoteId(*it?.0.value())));
        let current =
            stored.filter(|id: &Result<_>| !id.as_ref().is_ok_and(|id| overridden.contains(id)));
        ids.extend(current.take(limit).collect::<Result<Vec<_>>>()?);
    }
    ids.sort_unstable();
    ids.truncate(limit);
    Ok(ids)
}

impl Store {
    pub(super) fn snapshot(&self) -> Result<Snapshot<'_>> {
        let memory = self.memory();
        let transaction = self.file.begin_read()?;
        Ok(Snapshot {
            memory,
            votes: VOTES
                .iter()
                .map(|table| transaction.open_table(*table))
                .collect::<Result<_, _>>()?,
            winners: transaction.open_table(WINNERS)?,
            undecided_spends: transaction.open_table(UNDECIDED_SPENDS)?,
            index: &self.index,
            transaction,
            decisions: OnceCell::new(),
            heads: &self.heads,
            log_tables: Default::default(),
            bytes_read: Cell::new(0),
        })
    }

    /// What the engine starts from. A table that was put through the API outranks the file.
    pub fn saved(&self, mana_file: ManaTable) -> Result<Saved> {
        let memory = self.memory();
        let (guard, log) = (memory.memtable.guard, memory.log_head().cloned());
        let newest_lock = memory.memtable.locked_checkpoint.clone();
        drop(memory);
        let transaction = self.file.begin_read()?;
        let (proofs, contradictions) =
            (transaction.open_table(PROOFS)?, transaction.open_table(CONTRADICTIONS)?);
        let proofs = proofs.iter()?.map(|entry| decode(entry?.1.value()));
        let contradictions = contradictions.iter()?.map(|entry| decode(entry?.1.value()));
        let mana = Arc::new(read_table(&transaction.open_table(MANA)?)?.unwrap_or(mana_file));
        let (meta, amendments, cursors) = (
            transaction.open_table(META)?,
            transaction.open_table(AMENDMENTS)?,
            transaction.open_table(CURSORS)?,
        );
        let mut open_votes = self.open_votes()?;
        let locked = |key| {
            let stored: Option<(VoteId, Bytes)> = get_meta(&meta, key)?.flatten();
            stored
                .map(|(id, bytes)| anyhow::Ok((id, StoredVote::decode(&bytes.0)?.record)))
                .transpose()
        };
        open_votes.extend(locked(meta::LOCKED_AMENDMENT)?);
        open_votes.extend(newest_lock.or(locked(meta::LOCKED_CHECKPOINT)?));
        let last_two = amendments.range(amendments.len()?.saturating_sub(2)..)?;
        let cursors = cursors.iter()?.map(|entry| {
            let (peer, cursor) = entry?;
            Ok((NodeId(*peer.value()), decode(cursor.value())?))
        });
        Ok(Saved {
            guard: guard.max(get_meta(&meta, meta::GUARD)?).unwrap_or(0),
            open_votes,
            log,
            mana_expires: get_meta(&meta, meta::MANA_EXPIRES)?.unwrap_or(false),
            amendments: last_two.map(|entry| decode(entry?.1.value())).collect::<Result<_>>()?,
            handed_over: get_meta(&meta, meta::HANDED_OVER)?.unwrap_or(0),
            reached: (0, 0),
            backfill: Some(get_meta(&meta, meta::BACKFILL_CURSOR)?.unwrap_or_default())
                .zip(get_meta(&meta, meta::BACKFILL_END)?),
            cursors: cursors.collect::<Result<_>>()?,
            proofs: proofs.collect::<Result<_>>()?,
            founding_table: read_table(&transaction.open_table(FOUNDERS)?)?
                .map_or_else(|| mana.clone(), Arc::new),
            contradictions: contradictions.collect::<Result<_>>()?,
            mana,
        })
    }

    pub fn vote(&self, id: &VoteId) -> Result<Option<VoteRecord>> {
        self.snapshot()?.vote(id)
    }

    /// By id.
    fn open_votes(&self) -> Result<Vec<(VoteId, VoteRecord)>> {
        let (ids, snapshot) = (self.ids(Some(Status::Voting), None, usize::MAX)?, self.snapshot()?);
        let with_record = |id| snapshot.record(&id).transpose().map(|record| Ok((id, record?)));
        ids.into_iter().filter_map(with_record).collect()
    }

    /// The index of the first of these votes that is open. It decodes no record.
    pub fn first_open(&self, ids: &[VoteId]) -> Result<Option<usize>> {
        for (number, batch) in ids.chunks(READS_PER_SNAPSHOT).enumerate() {
            let Snapshot { memory, votes, .. } = self.snapshot()?;
            for (index, id) in batch.iter().enumerate() {
                let is_open = match memory.memtable.vote(id) {
                    Some(record) => record.status == Status::Voting,
                    None => votes[Status::Voting as usize].get(&id.0)?.is_some(),
                };
                if is_open {
                    return Ok(Some(number * READS_PER_SNAPSHOT + index));
                }
            }
        }
        Ok(None)
    }

    /// In their order.
    pub fn ids(
        &self,
        status: Option<Status>,
        after: Option<VoteId>,
        limit: usize,
    ) -> Result<Vec<VoteId>> {
        let Snapshot { memory, votes, .. } = self.snapshot()?;
        let begun = ids_in_memory(&memory, (status, after, limit));
        // Reading a long page must not hold up the writer, and through it the engine.
        drop(memory);
        let mut ids = ids_page(begun, &votes, (status, after, limit))?;
        // Decisions only move into the index, so in this order none is missed.
        if status.is_none_or(|status| status == Status::Final) {
            ids.extend(self.index.votes(after, limit)?);
        }
        ids.sort_unstable();
        ids.dedup();
        ids.truncate(limit);
        Ok(ids)
    }
}

/// The store as the engine reads it during one input. Most inputs read nothing, and cost nothing.
pub struct StoreArchive<'a> {
    store: &'a Store,
    snapshot: OnceCell<Option<Snapshot<'a>>>,
    failure: RefCell<Option<anyhow::Error>>,
}

impl<'a> StoreArchive<'a> {
    pub fn new(store: &'a Store) -> Self {
        Self { store, snapshot: OnceCell::new(), failure: RefCell::new(None) }
    }

    /// Fails if any read did. The engine's actions must then be dropped.
    pub fn finish(self) -> Result<()> {
        self.failure.into_inner().map_or(Ok(()), Err)
    }

    pub(super) fn read<T: Default>(&self, read: impl FnOnce(&Snapshot<'_>) -> Result<T>) -> T {
        let fail = |error| _ = self.failure.replace(Some(error));
        let snapshot = self.snapshot.get_or_init(|| self.store.snapshot().map_err(fail).ok());
        snapshot.as_ref().and_then(|snapshot| read(snapshot).map_err(fail).ok()).unwrap_or_default()
    }
}

impl Archive for StoreArchive<'_> {
    fn vote(&self, id: &VoteId) -> Option<VoteRecord> {
        self.read(|snapshot| snapshot.vote(id))
    }

    fn ended_vote(&self, id: &VoteId) -> Option<VoteRecord> {
        self.read(
            |snapshot| if snapshot.may_have_ended(id)? { snapshot.vote(id) } else { Ok(None) },
        )
    }

    fn prefetch(&self, ids: &[VoteId], spends: &[SpendId]) {
        self.read(|Snapshot { memory, index, .. }| {
            memory.memtable.prefetch(ids, spends);
            index.prefetch(ids, spends);
            Ok(())
        })
    }

    fn winner(&self, spend: &SpendId) -> Option<VoteId> {
        self.read(|snapshot| snapshot.winner(spend))
    }

    fn was_rejected(&self, spend: &SpendId) -> bool {
        self.read(|snapshot| Ok(!snapshot.rejected(spend, (None, 1))?.is_empty()))
    }

    fn undecided(&self, after: Option<VoteId>, limit: usize) -> Vec<(VoteId, VoteRecord)> {
        self.read(|snapshot| {
            let (mut votes, mut bytes) = (Vec::new(), 0);
            let start = after.as_ref().map_or(Bound::Unbounded, |id| Bound::Excluded(&id.0));
            for entry in
                snapshot.votes[Status::Undecided as usize].range((start, Bound::Unbounded))?
            {
                let (id, value) = entry?;
                let id = VoteId(*id.value());
                // The memtable has no undecided vote, but may have reopened or ended some.
                if snapshot.memory.memtable.vote(&id).is_none() {
                    votes.push((id, StoredVote::decode(value.value())?.record));
                }
                bytes += value.value().len();
                if votes.len() == limit || bytes > MAX_READ_BYTES {
                    break;
                }
            }
            snapshot.bytes_read.update(|read| read + bytes);
            Ok(votes)
        })
    }

    fn is_settled(&self, id: &VoteId) -> bool {
        self.read(|snapshot| snapshot.is_settled(id))
    }

    fn decision(&self, id: &VoteId) -> Option<Opinion> {
        self.read(|snapshot| snapshot.opinion(id))
    }

    fn log(&self) -> &dyn LogArchive {
        self
    }

    fn bytes_read(&self) -> usize {
        self.snapshot.get().and_then(Option::as_ref).map_or(0, |it| it.bytes_read.get())
    }

    fn statements(&self, round: Round) -> Vec<StatementRecord> {
        self.read(|Snapshot { transaction, memory, .. }| {
            let table = transaction.open_table(STATEMENTS)?;
            let entries = table.range((round, 0)..=(round, u32::MAX))?;
            let stored =
                entries.map(|entry| Ok(decode::<(u64, StatementRecord)>(entry?.1.value())?.1));
            // Just after a commit, the table has those of the memtable too.
            let lacks_memtable =
                get_meta(&transaction.open_table(META)?, meta::WAL)? == memory.memtable.salt;
            stored
                .chain(
                    memory.memtable.statements(round).filter(|_| lacks_memtable).cloned().map(Ok),
                )
                .collect()
        })
    }

    fn expired_until(&self) -> Option<LockTime> {
        self.read(|snapshot| get_meta(&snapshot.transaction.open_table(META)?, meta::EXPIRED_UNTIL))
    }

    fn amendment(&self, ended: Epoch) -> Option<Arc<Certificate>> {
        self.read(|snapshot| {
            let table = snapshot.transaction.open_table(AMENDMENTS)?;
            table.get(ended)?.map(|value| decode(value.value())).transpose()
        })
    }

    fn decisions(&self, after: Cursor, limit: usize) -> (Vec<VoteId>, Cursor, bool) {
        self.read(|snapshot| snapshot.decisions(after, limit))
    }

    fn undecided_spenders(&self, spend: &SpendId) -> Vec<VoteId> {
        self.read(|snapshot| snapshot.undecided(spend, (None, usize::MAX)))
    }
}
