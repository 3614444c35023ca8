//! Changes to the store. Only one thread makes them.

use std::sync::MutexGuard;

use anyhow::Result;
use fpc_proto::{Digest, mana::ManaTable, statement::Certificate};
use redb::ReadableTableMetadata;

use super::{
    tables::{Due, Tables, expired_event, expired_statement, read_table, write_table},
    *,
};

impl Store {
    /// One durable transaction.
    pub(super) fn change<T>(&self, change: impl FnOnce(&mut Tables<'_>) -> Result<T>) -> Result<T> {
        let transaction = self.file.begin_write()?;
        let result = change(&mut Tables::open(&transaction)?)?;
        transaction.commit()?;
        Ok(result)
    }

    fn wal(&self) -> MutexGuard<'_, Option<Wal>> {
        self.wal.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes the writes durable, all or none. Returns the number of the newest event.
    pub(super) fn apply(&self, writes: Vec<Write>, stamp: Stamp) -> Result<u64> {
        let mut wal = self.wal();
        if let Some(wal) = wal.as_mut()
            && let Some(batch) = memtable::encode_batch(writes.iter(), stamp)
            && wal.append(&batch)?
        {
            self.memory_mut().memtable.add(writes, stamp);
            return Ok(self.last_event());
        }
        if wal.is_none() {
            *wal = Some(Wal::create(&self.file.path)?);
        }
        self.commit(Some((&writes, stamp)), wal.as_mut())?;
        Ok(self.last_event())
    }

    /// Moves the memtable into the database, with these writes after it, and begins the log anew.
    fn commit(&self, batch: Option<(&[Write], Stamp)>, wal: Option<&mut Wal>) -> Result<()> {
        let writes = batch.iter().flat_map(|(writes, stamp)| writes.iter().map(|it| (it, *stamp)));
        let (salt, memory) = (wal.as_deref().map(Wal::next_salt).transpose()?, self.memory());
        let transaction = self.file.begin_write()?;
        let mut tables = Tables::open(&transaction)?;
        match salt {
            Some(salt) => tables.set_meta(meta::WAL, &salt)?,
            None => _ = tables.meta.remove(meta::WAL)?,
        }
        // No earlier release must open a database that carries votes, as it would lose their locks.
        let may_carry =
            batch.is_none() && tables.log.is_some() && wal.as_deref().is_some_and(Wal::is_busy);
        let carries = carried::write(&transaction, may_carry.then_some(&memory.memtable))?;
        let stays = |write: &Write| carries && carried::is_open(write);
        let own = memory.memtable.prefetched_writes(|it| !stays(it));
        let (events, keys, extensions) = tables.apply(own.chain(writes), memory.memtable.len())?;
        // The index comes before the commit, which takes the decisions' earlier records away.
        self.index.add(keys);
        tables.extend_log(&transaction, &extensions, |ids| self.index.rows_of(ids))?;
        let (stored_event, stored_log) = (tables.last_event, tables.log.take());
        drop(tables);
        transaction.commit()?;
        wal.zip(salt).into_iter().try_for_each(|(wal, salt)| wal.restart(salt))?;
        drop(memory);
        let mut memory = self.memory_mut();
        let records = memory.memtable.restart(salt, stays);
        (memory.stored_event, memory.stored_log) = (stored_event, stored_log);
        memory.newest.push(events);
        // Readers must not wait while the records are freed.
        drop(memory);
        drop(records);
        Ok(())
    }

    pub(super) fn is_wal_nearly_full(&self) -> bool {
        self.wal().as_ref().is_some_and(Wal::is_nearly_full)
    }

    pub(super) fn empty_wal(&self) -> Result<()> {
        let (mut wal, is_empty) = (self.wal(), self.memory().memtable.is_empty());
        if is_empty { Ok(()) } else { self.commit(None, wal.as_mut()) }
    }

    /// Leaves a database that is whole without the log.
    pub(super) fn end_wal(&self) -> Result<()> {
        let (mut wal, has_salt) = (self.wal(), self.memory().memtable.salt.is_some());
        if has_salt {
            self.commit(None, None)?;
            *wal = None;
            _ = std::fs::remove_file(wal::path_of(&self.file.path));
        }
        Ok(())
    }

    /// The database's size and the room beside it. Fails if a file was deleted or replaced.
    pub(super) fn measure(&self) -> Result<(u64, u64)> {
        self.wal().as_ref().map_or(Ok(()), Wal::check_path)?;
        self.file.measure()
    }

    /// How long nodes have run on this store, as last noted.
    pub(super) fn age_ms(&self) -> Result<u64> {
        Ok(self.file.begin_read()?.open_table(AGES)?.last()?.map_or(0, |(age, _)| age.value()))
    }

    /// All events so far begin to age.
    pub(super) fn note_age(&self, age_ms: u64) -> Result<()> {
        self.change(|tables| Ok(tables.ages.insert(age_ms, tables.last_event).map(drop)?))
    }

    /// How many events and statements wait to expire.
    pub(super) fn entries(&self) -> Result<u64> {
        let transaction = self.file.begin_read()?;
        Ok(transaction.open_table(EVENTS)?.len()? + transaction.open_table(STATEMENTS)?.len()?)
    }

    /// Whether the votes that never expire take more than this. It reads no more than that.
    pub(super) fn has_lasting_bytes(&self, most: usize) -> Result<bool> {
        let transaction = self.file.begin_read()?;
        let decisions = transaction.open_table(decisions::DECISIONS)?;
        let undecided = transaction.open_table(VOTES[Status::Undecided as usize])?;
        let sizes = decisions.iter()?.map(|row| row.map(|it| it.1.value().len()));
        let mut bytes = 0;
        for size in sizes.chain(undecided.iter()?.map(|row| row.map(|it| it.1.value().len()))) {
            bytes += size?;
            if bytes > most {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Removes one transaction's share of the entries from before this age. Statements stay longer by the margin.
    pub(super) fn expire(&self, before_ms: u64, margin_ms: u64, prunes: bool) -> Result<()> {
        let transaction = self.file.begin_read()?;
        let ages = transaction.open_table(AGES)?;
        let Some((age, event)) = ages.range(..before_ms)?.next_back().transpose()? else {
            return Ok(());
        };
        let (age_ms, last_event) = (age.value(), event.value());
        let due =
            Due { age_ms, last_event, statements_before_ms: age_ms.saturating_sub(margin_ms) };
        let from = get_meta(&transaction.open_table(META)?, meta::STATEMENTS_FROM)?.unwrap_or(0);
        if expired_event(&transaction.open_table(EVENTS)?, due)?.is_some()
            || expired_statement(&transaction.open_table(STATEMENTS)?, from, due)?.is_some()
        {
            self.change(|tables| tables.expire(due))?;
        }
        if prunes { self.prune(due) } else { Ok(()) }
    }

    pub fn noted(&self, what: Noted) -> Result<Option<u64>> {
        get_meta(&self.file.begin_read()?.open_table(META)?, what.key())
    }

    pub(super) fn note(&self, what: Noted, value: u64) -> Result<()> {
        self.change(|tables| tables.set_meta(what.key(), &value))
    }

    pub(super) fn note_mana_file(&self, digest: Digest) -> Result<()> {
        self.change(|tables| tables.set_meta(meta::MANA_FILE, &digest))
    }

    /// The table of epoch 0: the mana file as it was when this node first took
    /// part. `named` is its digest, if the genesis file has one.
    pub fn founding_table(&self, file: &ManaTable, named: Option<Digest>) -> Result<ManaTable> {
        self.change(|tables| {
            let origin = get_meta(&tables.meta, meta::ORIGIN)?.unwrap_or(0);
            let has_taken_part = tables.last_event > origin || get_meta::<u64>(&tables.meta, meta::GUARD)?.is_some();
            if let Some(stored) = read_table(&tables.founders)?.filter(|_| has_taken_part || named.is_some()) {
                return Ok(stored);
            }
            ensure!(
                named.is_none_or(|named| named == file.digest()),
                "the mana file is not the table that the genesis file names; a node's first start needs the table that the network began with, there or in founders.csv"
            );
            write_table(&mut tables.founders, file)?;
            Ok(file.clone())
        })
    }

    /// Notes where the decisions of the older rules end, unless that is known.
    pub fn begin_backfill(&self) -> Result<()> {
        self.empty_wal()?;
        self.change(|tables| {
            let end = get_meta(&tables.meta, meta::BACKFILL_END)?.unwrap_or(tables.last_event);
            tables.set_meta(meta::BACKFILL_END, &end)
        })
    }

    pub fn hand_to(&self, network: NetworkId, node: NodeId) -> Result<()> {
        self.change(|tables| tables.set_meta(meta::OWNER, &(network, node)))
    }

    /// Only while no node runs on it. `handed_over` takes a handover back.
    pub fn force(
        &self,
        amendment: Certificate,
        table: Arc<ManaTable>,
        handed_over: Option<Epoch>,
    ) -> Result<()> {
        let mut writes =
            vec![Write::Epoch(amendment.into()), Write::Mana(table), Write::Amendment(None)];
        writes.extend(handed_over.map(Write::HandedOver));
        self.apply(writes, Stamp { time_ms: crate::clock::unix_ms(), age_ms: self.age_ms()? })
            .map(drop)
    }

    pub fn close(self) -> Result<()> {
        self.end_wal()?;
        self.index.write_unless_few()?;
        self.file.close()
    }

    /// The table that was put through the API stands, unless the mana file has changed since.
    pub fn forget_mana_unless_put_over(&self, file: &ManaTable) -> Result<()> {
        let digest = file.digest();
        self.change(|tables| {
            if get_meta(&tables.meta, meta::MANA_FILE)? != Some(digest)
                && tables.mana.first()?.is_some()
            {
                tracing::warn!(
                    "the mana file has changed, and replaces the table that was put through the API"
                );
                tables.mana.retain(|_, _| false)?;
                tables.meta.remove(meta::MANA_EXPIRES)?;
            }
            tables.set_meta(meta::MANA_FILE, &digest)
        })
    }
}
