//! The log of winners. An entry only names a row of the lasting `decisions`.
//!
//! A database has these tables only once its network has checkpoints.

use std::{cell::OnceCell, ops::Bound};

use anyhow::Result;
use fpc_proto::{
    statement::{Certificate, Subtree},
    votes::{Extension, LogArchive, LogHead, MAX_READ_BYTES},
};
use redb::{ReadOnlyTable, ReadableTableMetadata, WriteTransaction};

use super::{
    decisions::{DECISIONS, DecisionRow},
    events::Numbered,
    read::Snapshot,
    tables::Tables,
    *,
};

/// By position: the number of the winner's row.
pub(super) const LOG: Table<u64, u64> = Table::new("log");
/// The reverse.
pub(super) const POSITIONS: Table<u64, u64> = Table::new("positions");
/// By the number of a checkpoint: its last position.
pub(super) const CHECKPOINTS: Table<u64, u64> = Table::new("checkpoints");
pub(super) const CERTIFICATES: Table<u64, Blob> = Table::new("checkpoint_certificates");
/// By [`subtree_key`].
pub(super) const SUBTREES: Table<u64, Id> = Table::new("subtrees");

/// One commit looks at no more rows for the first winner without a position.
const MAX_PASSED_ROWS: usize = 200_000;

/// They rise in the order in which a tree grows, which fills the table's pages.
fn subtree_key(Subtree { level, index }: Subtree) -> u64 {
    ((index + 1) << level) << 6 | u64::from(level)
}

fn after(seq: u64) -> (Bound<u64>, Bound<u64>) {
    (Bound::Excluded(seq), Bound::Unbounded)
}

/// The last row up to which every winner has its position. It looks from `known` on.
fn ordered_until(
    known: u64,
    rows: &impl ReadableTable<u64, Blob>,
    positions: &impl ReadableTable<u64, u64>,
) -> Result<u64> {
    let (mut last, mut bytes) = (known, 0);
    let ordered = positions.range(after(known))?.map(|entry| entry.map(|(seq, _)| seq.value()));
    for next in ordered.chain([Ok(u64::MAX)]).take(MAX_PASSED_ROWS) {
        let next = next?;
        // Nearly always the next row has a position, and no row is read.
        let gap = (last + 1 < next).then(|| rows.range(last + 1..next)).transpose()?;
        for entry in gap.into_iter().flatten() {
            let (seq, row) = entry?;
            bytes += row.value().len();
            if decode::<DecisionRow>(row.value())?.head().has_won {
                return Ok(last);
            } else if bytes > MAX_READ_BYTES {
                return Ok(seq.value());
            }
            last = seq.value();
        }
        last = if next == u64::MAX { last } else { next };
    }
    Ok(last)
}

impl Tables<'_> {
    /// Follows [`Self::apply`]. `rows_of` finds the winners' rows.
    pub fn extend_log(
        &mut self,
        transaction: &WriteTransaction,
        extensions: &[Arc<Extension>],
        rows_of: impl Fn(&[VoteId]) -> Result<Vec<Option<u64>>>,
    ) -> Result<()> {
        let Some(head) = extensions.last().map(|it| it.head.clone()).or(self.log.clone()) else {
            return Ok(());
        };
        let (mut log, mut positions) =
            (transaction.open_table(LOG)?, transaction.open_table(POSITIONS)?);
        let (mut sizes, mut subtrees) =
            (transaction.open_table(CHECKPOINTS)?, transaction.open_table(SUBTREES)?);
        let (mut certificates, mut rows) = (transaction.open_table(CERTIFICATES)?, Vec::new());
        for extension in extensions {
            for (number, first, list) in extension.checkpoints() {
                for (position, row) in (first..).zip(rows_of(list)?) {
                    rows.push((position, row.context("the log names a winner that is missing")?));
                }
                append(&mut sizes, [(number, first + list.len() as u64 - 1)])?;
            }
            for (subtree, hash) in &extension.subtrees {
                subtrees.insert(subtree_key(*subtree), &hash.0)?;
            }
            if let Some(certificate) = &extension.certificate {
                certificates.insert(extension.head.number, &wire::encode(certificate)[..])?;
            }
        }
        append(&mut log, rows.iter().copied())?;
        rows.sort_unstable_by_key(|(_, seq)| *seq);
        let last = positions.last()?.map_or(0, |(seq, _)| seq.value());
        let (earlier, later) = rows.split_at(rows.partition_point(|(_, seq)| *seq < last));
        earlier.iter().try_for_each(|(position, seq)| positions.insert(seq, position).map(drop))?;
        append(&mut positions, later.iter().map(|(position, seq)| (*seq, *position)))?;
        let known = get_meta(&self.meta, meta::ORDERED_UNTIL)?.unwrap_or(0);
        let until = ordered_until(known, &self.decisions, &positions)?;
        self.set_meta(meta::ORDERED_UNTIL, &until)?;
        self.set_meta(meta::LOG, &head)?;
        self.log = Some(head);
        Ok(())
    }

    /// The rows of the winners that may lack a position, for a copy that has no index.
    pub fn rows_to_order(&self) -> Result<foldhash::HashMap<VoteId, u64>> {
        let rows =
            self.decisions.range(after(get_meta(&self.meta, meta::ORDERED_UNTIL)?.unwrap_or(0)))?;
        let with_id = rows.map(|entry| {
            let (seq, row) = entry?;
            Ok((decode::<DecisionRow>(row.value())?.id, seq.value()))
        });
        with_id.collect()
    }
}

/// Past the table's last key. Single inserts would leave its pages half empty.
fn append(
    table: &mut redb::Table<'_, u64, u64>,
    pairs: impl IntoIterator<Item = (u64, u64)>,
) -> Result<()> {
    let mut cursor = table.upper_bound_mut(Bound::<u64>::Unbounded)?;
    pairs.into_iter().try_for_each(|(key, value)| cursor.insert_before(key, value))?;
    Ok(cursor.close()?)
}

impl Store {
    pub fn log_head(&self) -> Option<LogHead> {
        self.memory().log_head().cloned()
    }

    /// Turns the log on, unless it is. From then on no earlier release can open the database.
    pub fn begin_log(&self, first_epoch: impl FnOnce() -> Result<Epoch>) -> Result<()> {
        if self.memory().log_head().is_none() {
            let head = LogHead { first_epoch: first_epoch()?, ..LogHead::default() };
            self.empty_wal()?;
            let transaction = self.file.begin_write()?;
            let mut tables = Tables::open(&transaction)?;
            tables.log = Some(head.clone());
            tables.set_meta(meta::VERSION, &VERSION)?;
            tables.extend_log(&transaction, &[], |_| Ok(Vec::new()))?;
            drop(tables);
            transaction.commit()?;
            self.memory_mut().stored_log = Some(head);
        }
        Ok(())
    }

    /// Every commit does this too, but a node without work has none.
    pub(super) fn pass_ordered_rows(&self) -> Result<()> {
        if self.memory().log_head().is_none() || !self.memory().memtable.is_empty() {
            return Ok(());
        }
        let transaction = self.file.begin_read()?;
        let known = get_meta(&transaction.open_table(META)?, meta::ORDERED_UNTIL)?.unwrap_or(0);
        let until = ordered_until(
            known,
            &transaction.open_table(DECISIONS)?,
            &transaction.open_table(POSITIONS)?,
        )?;
        if until == known {
            Ok(())
        } else {
            self.change(|tables| tables.set_meta(meta::ORDERED_UNTIL, &until))
        }
    }
}

/// The tables that one input reads again and again.
#[derive(Default)]
pub(super) struct OpenTables([OnceCell<ReadOnlyTable<u64, u64>>; 3]);

impl Snapshot<'_> {
    fn look_up(&self, which: usize, key: u64) -> Result<Option<u64>> {
        let cell = &self.log_tables.0[which];
        let table = match cell.get() {
            _ if self.memory.log_head().is_none() => return Ok(None),
            Some(table) => table,
            None => self
                .transaction
                .open_table([LOG, POSITIONS, CHECKPOINTS][which])
                .map(|it| cell.get_or_init(|| it))?,
        };
        Ok(table.get(key)?.map(|value| value.value()))
    }

    /// The tables can be a commit ahead of the head, and a peer must not be told more than that.
    fn is_shown(&self, position: u64) -> bool {
        self.memory.log_head().is_some_and(|head| position <= head.tree.size())
    }

    pub fn position(&self, id: &VoteId) -> Result<Option<u64>> {
        let memtable = &self.memory.memtable;
        if self.memory.log_head().is_none()
            || memtable.vote(id).is_some()
            || memtable.position(id).is_some()
        {
            return Ok(memtable.position(id));
        }
        let position = self.index.vote(id)?.map(|seq| self.look_up(1, seq)).transpose()?;
        Ok(position.flatten().filter(|it| self.is_shown(*it)))
    }

    /// An event up to which every winner has a position that peers may know of, or 0.
    pub fn winners_ordered_until(&self) -> Result<u64> {
        let meta = self.transaction.open_table(META)?;
        let is_ahead = get_meta(&meta, meta::LOG)? != self.memory.stored_log;
        // A winner that expires has no row, and may have no position.
        if is_ahead || !self.votes[Status::Final as usize].is_empty()? {
            return Ok(0);
        }
        Ok(get_meta(&meta, meta::ORDERED_UNTIL)?.unwrap_or(0))
    }

    /// Keeps the decisions that have no position.
    pub fn retain_unordered(&self, events: &mut Vec<Numbered>) -> Result<()> {
        let may_have = |(_, event): &&Numbered| !event.what.has_ended_as(Opinion::Dislike);
        let first = events.iter().find(may_have).map_or(u64::MAX, |(seq, _)| *seq);
        let last = events.last().map_or(0, |(seq, _)| *seq).max(first);
        let mut ordered = Vec::new();
        for entry in self.transaction.open_table(POSITIONS)?.range(first..=last)? {
            let (seq, position) = entry?;
            ordered.extend(self.is_shown(position.value()).then(|| seq.value()));
        }
        let mut ordered = ordered.into_iter().peekable();
        events.retain(|(seq, event)| {
            while ordered.next_if(|it| it < seq).is_some() {}
            ordered.peek() != Some(seq)
                && event
                    .what
                    .decided()
                    .is_some_and(|id| self.memory.memtable.position(&id).is_none())
        });
        Ok(())
    }

    fn winner_at(&self, position: u64) -> Result<Option<(VoteId, Vec<String>)>> {
        match self.memory.memtable.winner_at(position) {
            Some(id) => Ok(self.vote(&id)?.map(|record| (id, record.texts().to_vec()))),
            None => Ok(self.decision(self.look_up(0, position)?)?.map(|row| (row.id, row.texts))),
        }
    }

    fn unordered(&self, limit: usize) -> Result<Vec<VoteId>> {
        let (memtable, stored) = (&self.memory.memtable, self.memory.stored_event);
        let (mut ids, mut bytes) = (Vec::new(), 0);
        let known =
            get_meta(&self.transaction.open_table(META)?, meta::ORDERED_UNTIL)?.unwrap_or(0);
        for entry in self.transaction.open_table(DECISIONS)?.range(after(known))? {
            let (seq, row) = entry?;
            if seq.value() > stored {
                break;
            } else if ids.len() == limit || bytes > 2 * MAX_READ_BYTES {
                return Ok(ids);
            } else if self.look_up(1, seq.value())?.is_none() {
                let head = decode::<DecisionRow>(row.value())?.head();
                ids.extend(
                    (head.has_won && memtable.position(&head.id).is_none()).then_some(head.id),
                );
                bytes += row.value().len();
            }
        }
        let first_epoch = self.memory.log_head().map(|head| head.first_epoch);
        let newer = memtable.writes().filter_map(|(write, _)| match write {
            Write::Vote(id, record) if record.has_won() && record.is_lasting(first_epoch) => {
                Some(*id)
            }
            _ => None,
        });
        ids.extend(newer.filter(|id| memtable.position(id).is_none()).take(limit - ids.len()));
        Ok(ids)
    }
}

impl LogArchive for StoreArchive<'_> {
    fn head(&self) -> Option<LogHead> {
        self.read(|snapshot| Ok(snapshot.memory.log_head().cloned()))
    }

    fn size(&self, number: u64) -> Option<u64> {
        self.read(|snapshot| match snapshot.memory.memtable.size_of_checkpoint(number) {
            None => Ok(snapshot.look_up(2, number)?.filter(|size| snapshot.is_shown(*size))),
            size => Ok(size),
        })
    }

    fn certificate(&self, number: u64) -> Option<Arc<Certificate>> {
        self.read(|Snapshot { memory, transaction, .. }| {
            let mut newer = memory.memtable.extensions.iter().filter(|it| it.head.number == number);
            match newer.find_map(|it| it.certificate.clone()) {
                None if memory.log_head().is_some() => transaction
                    .open_table(CERTIFICATES)?
                    .get(number)?
                    .map(|it| decode(it.value()))
                    .transpose(),
                certificate => Ok(certificate),
            }
        })
    }

    fn winner_at(&self, position: u64) -> Option<(VoteId, Vec<String>)> {
        self.read(|snapshot| snapshot.winner_at(position))
    }

    fn position(&self, id: &VoteId) -> Option<u64> {
        self.read(|snapshot| snapshot.position(id))
    }

    fn expires(&self, id: &VoteId) -> bool {
        self.read(|snapshot| Ok(snapshot.votes[Status::Final as usize].get(&id.0)?.is_some()))
    }

    fn subtree(&self, subtree: Subtree) -> Option<Digest> {
        self.read(|Snapshot { memory, transaction, .. }| {
            match memory.memtable.subtrees.get(&subtree) {
                None => Ok(transaction
                    .open_table(SUBTREES)?
                    .get(subtree_key(subtree))?
                    .map(|it| Digest(*it.value()))),
                hash => Ok(hash.copied()),
            }
        })
    }

    fn unordered(&self, limit: usize) -> Vec<VoteId> {
        self.read(|snapshot| snapshot.unordered(limit))
    }
}
