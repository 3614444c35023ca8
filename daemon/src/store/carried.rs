//! The open votes that a commit leaves in the memtable. The database has them as they would be logged.
//!
//! Under load a commit finds most votes open that have come since the last, and they end a moment
//! later. A row for each, and its removal, would be a fifth of a decision's cost.

use anyhow::Result;
use redb::{ReadTransaction, TableError, WriteTransaction};

use super::*;

/// It exists only beside a write-ahead log, and only in version 5.
pub(super) const CARRIED: Table<u64, Blob> = Table::new("carried");
/// More votes get their rows, as every commit would write them again.
const MAX_BYTES: usize = 12 << 20;
const VOTES_PER_BATCH: usize = 1024;
/// An open vote has no event, and does not expire.
const STAMP: Stamp = Stamp { time_ms: 0, age_ms: 0 };

pub(super) fn is_open(write: &Write) -> bool {
    matches!(write, Write::Vote(_, record) if record.status == Status::Voting)
}

/// Replaces those of the last commit by all open votes of the memtable, or by none. Returns whether it has any.
pub(super) fn write(transaction: &WriteTransaction, memtable: Option<&Memtable>) -> Result<bool> {
    transaction.delete_table(CARRIED)?;
    let writes = memtable.into_iter().flat_map(Memtable::writes).map(|(write, _)| write);
    let (open, mut bytes) = (Vec::from_iter(writes.filter(|it| is_open(it))), 0);
    for (number, part) in (0..).zip(open.chunks(VOTES_PER_BATCH)) {
        let batch = memtable::encode_batch(part.iter().copied(), STAMP);
        let batch = batch.context("an open vote cannot be logged")?;
        bytes += batch.len();
        if bytes > MAX_BYTES {
            return write(transaction, None);
        }
        transaction.open_table(CARRIED)?.insert(number, &batch[..])?;
    }
    Ok(bytes > 0)
}

/// The batches that come before those of the write-ahead log.
pub(super) fn read(transaction: &ReadTransaction) -> Result<Vec<Vec<u8>>> {
    match transaction.open_table(CARRIED) {
        Err(TableError::TableDoesNotExist(_)) => Ok(Vec::new()),
        table => table?.iter()?.map(|entry| Ok(entry?.1.value().to_vec())).collect(),
    }
}
