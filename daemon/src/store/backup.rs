//! Copies a database as of one moment, also beside the node that writes it. A backup is a database.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use redb::{
    DatabaseError, Key, ReadTransaction, ReadableDatabase, TableError, Value, WriteTransaction,
};
use tempfile::NamedTempFile;

use super::{
    file::{builder, damage_mark, sync_folder},
    *,
};

/// Each fails only if the node commits within the few milliseconds that it takes.
const ATTEMPTS: usize = 32;

/// The database as of one moment, and what its write-ahead log has beyond that.
fn snapshot(database: &impl ReadableDatabase, path: &Path) -> Result<(ReadTransaction, Memtable)> {
    let salt_of =
        |transaction: &ReadTransaction| get_meta(&transaction.open_table(META)?, meta::WAL);
    let attempt = || {
        let transaction = database.begin_read()?;
        let Some(salt) = salt_of(&transaction)? else {
            return Ok((transaction, Memtable::default()));
        };
        let batches = wal::read(path, &salt)?.unwrap_or_default();
        ensure!(salt_of(&database.begin_read()?)? == Some(salt), "the node is too busy; try again");
        Ok((transaction, Memtable::replay(batches)?))
    };
    (1..ATTEMPTS).find_map(|_| attempt().ok()).map_or_else(attempt, Ok)
}

/// Returns how many tables that was: 0 if an earlier release lacks this one.
fn copy_table<K: Key + 'static, V: Value + 'static>(
    from: &ReadTransaction,
    to: &WriteTransaction,
    table: Table<K, V>,
) -> Result<usize> {
    let source = match from.open_table(table) {
        Err(TableError::TableDoesNotExist(_)) => return Ok(0),
        source => source?,
    };
    let mut copy = to.open_table(table)?;
    for entry in source.iter()? {
        let (key, value) = entry?;
        copy.insert(key.value(), value.value())?;
    }
    Ok(1)
}

/// Checks every page of `source`, and copies it to a new file beside `target`.
fn copy(source: &Path, target: &Path, owner: (NetworkId, NodeId)) -> Result<NamedTempFile> {
    let beside_target =
        || NamedTempFile::new_in(std::path::absolute(target)?.parent().unwrap_or(target));
    match builder(true).open_read_only(source) {
        // Its writer was killed. Only a writer can open it then, and the source must not change.
        Err(DatabaseError::RepairAborted) => {
            let scratch = beside_target()?;
            std::fs::copy(source, scratch.path())?;
            let recovered = builder(true).open(scratch.path())?;
            copy_tables(&snapshot(&recovered, source)?, beside_target()?, owner)
        }
        opened => copy_tables(&snapshot(&opened?, source)?, beside_target()?, owner),
    }
}

fn copy_tables(
    (from, memtable): &(ReadTransaction, Memtable),
    file: NamedTempFile,
    (network, node): (NetworkId, NodeId),
) -> Result<NamedTempFile> {
    check_owner(&from.open_table(META)?, network, node)?;
    let database = builder(false).create(file.path())?;
    let to = database.begin_write()?;
    macro_rules! copy_all {
        ($($table:expr),*) => { 0 $(+ copy_table(from, &to, $table)?)* };
    }
    let copied = copy_all!(
        META,
        VOTES[0],
        VOTES[1],
        VOTES[2],
        migrate::JOURNAL,
        WINNERS,
        UNDECIDED_SPENDS,
        EVENTS,
        AGES,
        PROOFS
    ) + copy_all!(
        MANA,
        FOUNDERS,
        STATEMENTS,
        REJECTED_SPENDS,
        AMENDMENTS,
        CURSORS,
        CONTRADICTIONS
    ) + copy_all!(decisions::DECISIONS, decisions::PROVING_ROUNDS);
    ensure!(
        copied == from.list_tables()?.count(),
        "a node has found it damaged, or it is no database of fpcd"
    );
    {
        let mut tables = tables::Tables::open(&to)?;
        tables.apply(memtable.writes())?;
        tables.meta.remove(meta::WAL)?;
        tables.set_meta(meta::RUN, &runs::RUN_OF_A_BACKUP)?;
    }
    to.commit()?;
    database.close()?;
    Ok(file)
}

fn put_in_place(file: NamedTempFile, target: &Path) -> Result<()> {
    file.persist(target)?;
    sync_folder(target)
}

pub fn back_up(database: &Path, out: &Path, owner: (NetworkId, NodeId)) -> Result<()> {
    let copy = copy(database, out, owner)
        .with_context(|| format!("cannot back up {} to {}", database.display(), out.display()))?;
    put_in_place(copy, out).with_context(|| format!("cannot write {}", out.display()))
}

/// Returns where the database that was there has gone.
pub fn restore(
    backup: &Path,
    database: &Path,
    owner: (NetworkId, NodeId),
) -> Result<Option<PathBuf>> {
    let copy = copy(backup, database, owner)
        .with_context(|| format!("cannot restore {}", backup.display()))?;

    let mut names = (1..).map(|number| database.with_extension(format!("replaced-{number}.redb")));
    let aside = names.find(|name| !name.exists()).filter(|_| database.exists());
    if let Some(aside) = &aside {
        std::fs::rename(database, aside)?;
        // Only a node that was killed has left one.
        _ = std::fs::rename(wal::path_of(database), wal::path_of(aside));
    }
    put_in_place(copy, database)?;
    _ = std::fs::remove_file(damage_mark(database));
    Ok(aside)
}
