//! Copies a database as of one moment, also beside the node that writes it. A backup is a database.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use redb::{
    DatabaseError, Key, ReadTransaction, ReadableDatabase, ReadableTableMetadata, TableError,
    TableHandle, Value, WriteTransaction,
};

use super::{
    file::{builder, damage_mark},
    *,
};
use crate::files::draft::{Access, Draft};

/// Each fails only if the node commits within the few milliseconds that it takes.
const ATTEMPTS: usize = 32;

/// Whose database it is, and how far it had come.
#[derive(Debug, Clone, Copy)]
pub struct Contents {
    pub owner: (NetworkId, NodeId),
    pub epoch: Epoch,
    /// The decisions that stay for good.
    pub decisions: u64,
}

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
        Memtable::replay(&transaction, batches).map(|memtable| (transaction, memtable))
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

/// Checks every page of `source`, and copies it into the draft. It must belong to `owner`, if one is given.
pub fn copy(source: &Path, draft: &Draft, owner: Option<(NetworkId, NodeId)>) -> Result<Contents> {
    match builder(true).open_read_only(source) {
        // Its writer was killed. Only a writer can open it then, and the source must not change.
        Err(DatabaseError::RepairAborted) => {
            let scratch = Draft::scratch(draft.path().parent().unwrap_or(source))?;
            std::fs::copy(source, scratch.path())?;
            let recovered = builder(true).open(scratch.path())?;
            copy_tables(&snapshot(&recovered, source)?, draft, owner)
        }
        opened => copy_tables(&snapshot(&opened?, source)?, draft, owner),
    }
}

fn copy_tables(
    (from, memtable): &(ReadTransaction, Memtable),
    draft: &Draft,
    owner: Option<(NetworkId, NodeId)>,
) -> Result<Contents> {
    let stored = get_meta(&from.open_table(META)?, meta::OWNER)?;
    let owner = owner.or(stored).context("it is no database of fpcd")?;
    check_owner(&from.open_table(META)?, owner.0, owner.1)?;
    let database = builder(false).create(draft.path())?;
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
    ) + copy_all!(decisions::DECISIONS, decisions::PROVING_ROUNDS, prune::KEPT_ROUNDS)
        + copy_all!(log::LOG, log::POSITIONS, log::CHECKPOINTS, log::CERTIFICATES, log::SUBTREES);
    ensure!(
        copied == from.list_tables()?.filter(|it| it.name() != carried::CARRIED.name()).count(),
        "a node has found it damaged, or it is no database of fpcd"
    );
    {
        let mut tables = tables::Tables::open(&to)?;
        let (.., extensions) = tables.apply(memtable.writes(), memtable.len())?;
        let rows =
            if extensions.is_empty() { Default::default() } else { tables.rows_to_order()? };
        tables.extend_log(&to, &extensions, |ids| {
            Ok(ids.iter().map(|id| rows.get(id).copied()).collect())
        })?;
        tables.meta.remove(meta::WAL)?;
        tables.set_meta(meta::RUN, &runs::RUN_OF_A_BACKUP)?;
    }
    let (epoch, decisions) =
        (to.open_table(AMENDMENTS)?.len()?, to.open_table(decisions::DECISIONS)?.len()?);
    to.commit()?;
    database.close()?;
    Ok(Contents { owner, epoch, decisions })
}

/// Returns where the database that was there has gone.
pub fn restore(
    backup: &Path,
    database: &Path,
    owner: (NetworkId, NodeId),
) -> Result<Option<PathBuf>> {
    let draft = Draft::begin(database, Access::OwnerOnly)?;
    copy(backup, &draft, Some(owner))?;
    let (old, wal) = (draft.target.clone(), wal::path_of(database));
    let mut names = (1..).map(|number| old.with_extension(format!("replaced-{number}.redb")));
    let aside = names.find(|name| !name.exists()).filter(|_| old.exists());
    if let Some(aside) = &aside {
        // Only a node that was killed has left a log.
        if wal.exists() {
            std::fs::copy(&wal, wal::path_of(aside))?;
        }
        // With a second name, no moment is without a database.
        std::fs::hard_link(&old, aside).or_else(|_| std::fs::rename(&old, aside))?;
    }
    draft.commit()?;
    [wal, damage_mark(database)].iter().for_each(|file| _ = std::fs::remove_file(file));
    Ok(aside)
}
