//! The database's file: opening, checking, shrinking and closing it.
//!
//! It promises that a start reads no more of a large file than of a small one, unless damage was
//! found or an earlier release crashed.

use std::{
    fs::Metadata,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::{Mutex, Once, PoisonError, RwLock},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use redb::{
    Builder, CompactionError, CompactionMode, ConcurrencyMode, Database, DatabaseError,
    ReadTransaction, ReadableDatabase, StorageError, TableDefinition, TableError, WriteTransaction,
};

use super::scrub::Scrub;
use crate::files::draft::{Access, Draft};

/// Half of it buffers a transaction's pages; one that does not fit writes pages more than once.
const CACHE_BYTES: usize = 8 << 20;
/// A file up to this size is checked at every start.
const SMALL_BYTES: u64 = 8 << 20;
/// A larger one is checked in the background, once the start is over.
const FIRST_SCRUB_AFTER: Duration = Duration::from_secs(10);
const SCRUB_EVERY: Duration = Duration::from_secs(86_400);

/// It exists only in a file that was found damaged, whose checksums may all be right again by now.
const DAMAGE: TableDefinition<'_, (), ()> = TableDefinition::new("damage");

pub(super) struct DatabaseFile {
    pub path: PathBuf,
    /// As it was opened.
    metadata: Metadata,
    /// `None` once it is closed.
    database: RwLock<Option<Database>>,
    first_scrub: Mutex<Option<Scrub>>,
}

pub(super) fn builder(checks: bool) -> Builder {
    let mut builder = Database::builder();
    // The mode lets a second handle read beside the writer.
    builder.set_cache_size(CACHE_BYTES).set_concurrency_mode(ConcurrencyMode::SingleWriter);
    builder.set_check_integrity_on_open(checks);
    builder
}

/// Makes the name of a new file durable.
pub(super) fn sync_folder(file: &Path) -> Result<()> {
    Ok(std::fs::File::open(std::path::absolute(file)?.parent().unwrap_or(file))?.sync_all()?)
}

/// Fails if the path no longer leads to the file that was opened.
pub(super) fn metadata_if_same(path: &Path, opened: &Metadata) -> Result<Metadata> {
    let named = path.metadata()?;
    ensure!((named.dev(), named.ino()) == (opened.dev(), opened.ino()), "it is another file now");
    Ok(named)
}

/// While this file exists, each start checks every page.
pub(super) fn damage_mark(path: &Path) -> PathBuf {
    path.with_extension("damaged")
}

fn report_damage(path: &Path, how: impl std::fmt::Display) -> anyhow::Error {
    _ = std::fs::write(damage_mark(path), "");
    anyhow::anyhow!("{} is damaged ({how}); check the disk, and restore a backup", path.display())
}

fn explain(path: &Path, error: DatabaseError) -> anyhow::Error {
    match error {
        DatabaseError::Storage(StorageError::Corrupted(how)) => report_damage(path, how),
        other => other.into(),
    }
}

fn refuse_if_damaged(path: &Path, database: &Database) -> Result<()> {
    match database.begin_read()?.open_table(DAMAGE) {
        Err(TableError::TableDoesNotExist(_)) => Ok(()),
        _ => Err(report_damage(path, "an earlier run found a bad page")),
    }
}

/// redb trusts the pages that it reads, and may panic on a damaged one.
pub fn explain_panics(path: &Path) {
    let (path, usual) = (path.to_owned(), std::panic::take_hook());
    std::panic::set_hook(Box::new(move |panic| {
        if !panic.location().is_some_and(|place| place.file().contains("redb")) {
            return usual(panic);
        }
        crate::logging::last_words(format!(
            "error: {}",
            report_damage(&path, "a page makes no sense")
        ));
        std::process::exit(1);
    }));
}

/// Checks every page and packs the file. Returns its size before and after.
pub fn compact_file(path: &Path) -> Result<(u64, u64)> {
    let compact = || {
        let before = path.metadata()?.len();
        let mut database = builder(true).open(path).map_err(|error| explain(path, error))?;
        refuse_if_damaged(path, &database)?;
        database.compact(CompactionMode::Maximum)?;
        database.close()?;
        anyhow::Ok((before, path.metadata()?.len()))
    };
    compact().with_context(|| format!("cannot compact the database {}", path.display()))
}

impl DatabaseFile {
    pub fn open(path: &Path) -> Result<Self> {
        if !path.exists() {
            // Half of one, after a power cut, would pass for a damaged one and stop every start.
            let draft = Draft::begin(path, Access::OwnerOnly)?;
            builder(false).create(draft.path())?.close()?;
            draft.commit()?;
        }
        let (bytes, mark) = (path.metadata().map_or(0, |file| file.len()), damage_mark(path));
        let checks = bytes <= SMALL_BYTES || mark.exists();
        let (mut opener, told) = (builder(checks), Once::new());
        if bytes > SMALL_BYTES {
            opener.set_repair_callback(move |_| {
                told.call_once(|| {
                    tracing::warn!("checking all {} MB of the database", bytes / 1_000_000)
                })
            });
        }
        let database = opener.create(path).map_err(|error| explain(path, error))?;
        refuse_if_damaged(path, &database)?;
        let first_scrub = (!checks)
            .then(|| Scrub::begin(|| builder(true), path, FIRST_SCRUB_AFTER))
            .transpose()?
            .into();
        _ = std::fs::remove_file(mark);
        // A new file must itself survive a power cut, or the signing guard would not.
        sync_folder(path)?;
        let metadata = path.metadata()?;
        Ok(Self { path: path.into(), metadata, database: RwLock::new(Some(database)), first_scrub })
    }

    fn with<T>(&self, work: impl FnOnce(&Database) -> Result<T>) -> Result<T> {
        let database = self.database.read().unwrap_or_else(PoisonError::into_inner);
        work(database.as_ref().context("the database is closed")?)
    }

    pub fn begin_read(&self) -> Result<ReadTransaction> {
        self.with(|database| Ok(database.begin_read()?))
    }

    pub fn begin_write(&self) -> Result<WriteTransaction> {
        let mut transaction = self.with(|database| Ok(database.begin_write()?))?;
        // Or a start after a crash would walk the whole file to find its free pages.
        transaction.set_quick_repair(true);
        Ok(transaction)
    }

    /// The file's size and the room beside it. Fails if the path no longer leads to the open file.
    pub fn measure(&self) -> Result<(u64, u64)> {
        let file = metadata_if_same(&self.path, &self.metadata)?;
        let disk = rustix::fs::statvfs(&self.path);
        Ok((file.len(), disk.map_or(0, |disk| disk.f_bavail.saturating_mul(disk.f_frsize))))
    }

    /// Checks every page now and then, until it finds damage.
    pub fn scrub_until_damaged(&self) -> anyhow::Error {
        let mut scrub = self.first_scrub.lock().unwrap_or_else(PoisonError::into_inner).take();
        loop {
            if let Some(how) = scrub.and_then(Scrub::finish) {
                _ = self.begin_write().and_then(|transaction| {
                    transaction.open_table(DAMAGE)?;
                    Ok(transaction.commit()?)
                });
                return report_damage(&self.path, how);
            }
            std::thread::sleep(SCRUB_EVERY);
            scrub = Scrub::begin(|| builder(true), &self.path, Duration::ZERO)
                .inspect_err(|error| tracing::warn!("cannot check the database: {error}"))
                .ok();
        }
    }

    /// Gives free pages back, and keeps readers waiting meanwhile. Returns false if one was in the way.
    pub fn shrink(&self) -> Result<bool> {
        let mut database = self.database.write().unwrap_or_else(PoisonError::into_inner);
        match database.as_mut().context("the database is closed")?.compact(CompactionMode::Balanced)
        {
            Err(CompactionError::TransactionInProgress) => Ok(false),
            result => Ok(result.map(|_| true)?),
        }
    }

    pub fn close(&self) -> Result<()> {
        let database = self.database.write().unwrap_or_else(PoisonError::into_inner).take();
        Ok(database.map_or(Ok(()), Database::close)?)
    }
}
