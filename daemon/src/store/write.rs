//! Changes to the store. Only one thread makes them.

use anyhow::Result;
use fpc_proto::{Digest, engine::Write, mana::ManaTable, statement::Certificate};
use redb::ReadableTableMetadata;

use super::{
    tables::{Due, Tables, expired_event, expired_minute, read_table, write_table},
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

    /// Returns the number of the newest event.
    pub(super) fn apply(&self, writes: Vec<Write>, stamp: Stamp) -> Result<u64> {
        let last_entry = self.recent().now.entry;
        let (entries, last_event) = self.change(|tables| {
            let votes =
                writes.into_iter().filter_map(|write| tables.apply(write, stamp).transpose());
            let (votes, last_event) = (votes.collect::<Result<_>>()?, tables.last_event);
            tables.set_meta(meta::LAST_EVENT, &last_event)?;
            Ok((tables.append(last_entry, votes)?, last_event))
        })?;
        let mut recent = self.recent_mut();
        entries.into_iter().for_each(|(number, votes)| recent.add(number, votes));
        recent.now.event = last_event;
        Ok(last_event)
    }

    /// Moves some of the journal's votes into their tables.
    pub(super) fn settle(&self) -> Result<()> {
        if !self.recent().is_empty() {
            let step = self.recent_mut().next_step();
            self.change(|tables| tables.settle(&step))?;
            self.recent_mut().finish(&step);
        }
        Ok(())
    }

    /// How long nodes have run on this store, as last noted.
    pub(super) fn age_ms(&self) -> Result<u64> {
        Ok(self.file.begin_read()?.open_table(AGES)?.last()?.map_or(0, |(age, _)| age.value()))
    }

    /// All events so far begin to age.
    pub(super) fn note_age(&self, age_ms: u64) -> Result<()> {
        self.change(|tables| Ok(tables.ages.insert(age_ms, tables.last_event).map(drop)?))
    }

    /// How many events and minutes wait to expire.
    pub(super) fn entries(&self) -> Result<u64> {
        let transaction = self.file.begin_read()?;
        Ok(transaction.open_table(EVENTS)?.len()? + transaction.open_table(MINUTES)?.len()?)
    }

    /// Removes what was there before this age. Minutes stay longer by the margin.
    pub(super) fn expire(&self, before_ms: u64, margin_ms: u64) -> Result<()> {
        let recent = self.recent();
        let transaction = self.file.begin_read()?;
        let ages = transaction.open_table(AGES)?;
        let Some((age, event)) = ages.range(..before_ms)?.next_back().transpose()? else {
            return Ok(());
        };
        let (age_ms, last_event) = (age.value(), event.value().min(recent.last_expirable_event()));
        let due = Due { age_ms, last_event, minutes_before_ms: age_ms.saturating_sub(margin_ms) };
        let from = get_meta(&transaction.open_table(META)?, meta::MINUTES_FROM)?.unwrap_or(0);
        if expired_event(&transaction.open_table(EVENTS)?, due)?.is_some()
            || expired_minute(&transaction.open_table(MINUTES)?, from, due)?.is_some()
        {
            self.change(|tables| tables.expire(due, &recent))?;
        }
        Ok(())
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
            let has_taken_part = tables.last_event > 0 || get_meta::<u64>(&tables.meta, meta::GUARD)?.is_some();
            if let Some(stored) = read_table(&tables.founders)?.filter(|_| has_taken_part || named.is_some()) {
                return Ok(stored);
            }
            ensure!(
                named.is_none_or(|named| named == file.digest()),
                "the mana file is not the table that the genesis file names; a node's first start needs the table that the network began with, there or in founders.csv"
            );
            write_table(&mut tables.founders, file)?;
            tables.set_meta(meta::VERSION, &VERSION)?;
            Ok(file.clone())
        })
    }

    /// Notes where the decisions of the older rules end, unless that is known.
    pub fn inherit(&self) -> Result<()> {
        self.change(|tables| {
            let end = get_meta(&tables.meta, meta::INHERITED_UNTIL)?.unwrap_or(tables.last_event);
            tables.set_meta(meta::INHERITED_UNTIL, &end)
        })
    }

    pub fn hand_to(&self, network: NetworkId, node: NodeId) -> Result<()> {
        self.change(|tables| tables.set_meta(meta::OWNER, &(network, node)))
    }

    /// Only while no node runs on it.
    pub fn force(&self, amendment: Certificate, table: Arc<ManaTable>) -> Result<()> {
        let writes =
            vec![Write::Epoch(amendment.into()), Write::Mana(table), Write::Amendment(None)];
        self.apply(writes, Stamp { time_ms: crate::clock::unix_ms(), age_ms: self.age_ms()? })
            .map(drop)
    }

    pub fn close(self) -> Result<()> {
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
            }
            tables.set_meta(meta::MANA_FILE, &digest)
        })
    }
}
