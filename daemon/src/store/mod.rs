//! What a node keeps: votes, decisions, events, statements, proofs, tables and the signing guard.
//!
//! A batch of writes is durable once it is in the write-ahead log (`wal`). The `memtable` shows it
//! to readers until a commit moves it into the redb `tables`. The `index` finds lasting `decisions`
//! by id and by spend, and can be rebuilt from them.

mod backup;
mod carried;
mod decisions;
mod events;
mod file;
mod format;
mod index;
mod log;
mod memtable;
mod migrate;
mod prune;
mod read;
mod runs;
mod scrub;
mod spends;
mod tables;
mod upkeep;
mod wal;
mod write;
mod writer;

use std::{
    path::Path,
    sync::{Arc, Mutex, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard},
};

use anyhow::{Context, Result, ensure};
use fpc_proto::{
    Digest, Epoch, NetworkId, NodeId, Opinion, VoteId,
    engine::Write,
    votes::{LogHead, Status, VoteRecord},
    wire,
};
use redb::{ReadableTable, TableDefinition};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

pub(crate) use self::index::INDEX_FILES;
pub use self::{
    backup::{Contents, copy, restore},
    events::{EventPage, Feed},
    file::{compact_file, explain_panics},
    read::StoreArchive,
    runs::note_reached,
    spends::{Found, Spenders},
    upkeep::Retention,
    writer::Writer,
};
use self::{
    file::DatabaseFile,
    format::{StoredVote, decode},
    index::Index,
    memtable::Memtable,
    wal::Wal,
};
use crate::files::text;

/// Version 2 added a journal, 3 what the certified rules keep, and 4 the write-ahead log and the
/// lasting decisions. A start brings any of them to 4: see `migrate`. Version 5 adds the log of
/// winners, and only a network with checkpoints gets it.
const VERSION: u64 = 5;
const VERSION_WITHOUT_LOG: u64 = 4;

const STALLED_AFTER_MS: u64 = 3000;

type Table<K, V> = TableDefinition<'static, K, V>;
type Id = &'static [u8; 32];
type Blob = &'static [u8];

const META: Table<&str, Blob> = Table::new("meta");
/// One table for each status. The values are [`StoredVote`]s.
const VOTES: [Table<Id, Blob>; 3] =
    [Table::new("voting"), Table::new("final"), Table::new("undecided")];
/// Spend, and the final like in the vote tables that has it.
const WINNERS: Table<Id, Id> = Table::new("winners");
const UNDECIDED_SPENDS: Table<(Id, Id), ()> = Table::new("undecided_spends");
/// Also the order in which decisions expire.
const EVENTS: Table<u64, Blob> = Table::new("events");
/// An age of the store, and the newest event by then. A release without this table ignores it.
const AGES: Table<u64, u64> = Table::new("ages");
const PROOFS: Table<Id, Blob> = Table::new("proofs");
/// The table that was last put through the API.
const MANA: Table<Id, u64> = Table::new("mana");
/// The table of epoch 0.
const FOUNDERS: Table<Id, u64> = Table::new("founders");
/// By round and number. Each value is the store's age at its writing, and a `StatementRecord`.
const STATEMENTS: Table<(u64, u32), Blob> = Table::new("minutes");
/// The spends of final dislikes.
const REJECTED_SPENDS: Table<(Id, Id), ()> = Table::new("rejected_spends");
/// By the epoch that each ends: its certificate. These never expire.
const AMENDMENTS: Table<u64, Blob> = Table::new("amendments");
/// How far each holder's log has been read.
const CURSORS: Table<Id, Blob> = Table::new("cursors");
const CONTRADICTIONS: Table<u64, Blob> = Table::new("contradictions");

mod meta {
    pub const VERSION: &str = "version";
    pub const OWNER: &str = "owner";
    pub const GUARD: &str = "guard";
    pub const LAST_EVENT: &str = "last_event";
    /// The number before the first event. It is 0 in a database of an earlier release.
    pub const ORIGIN: &str = "origin";
    pub const MANA_FILE: &str = "mana_file";
    pub const LOCKED_AMENDMENT: &str = "locked_amendment";
    pub const HANDED_OVER: &str = "handed_over";
    pub const RUN: &str = "run";
    /// The salt of the write-ahead log, while there is one.
    pub const WAL: &str = "wal";
    /// The statements of earlier rounds have expired, or stay for good.
    pub const STATEMENTS_FROM: &str = "minutes_from";
    pub const BACKFILL_CURSOR: &str = "inherited";
    pub const BACKFILL_END: &str = "inherited_until";
    /// The vote tables hold no lasting decision of version 3.
    pub const DECISIONS_MOVED: &str = "decisions_moved";
    pub const EXPIRED_UNTIL: &str = "expired_until";
    pub const MANA_EXPIRES: &str = "mana_expires";
    /// The head of the log of winners.
    pub const LOG: &str = "log";
    pub const LOCKED_CHECKPOINT: &str = "locked_checkpoint";
    /// Every winner up to this row of the decisions has its position.
    pub const ORDERED_UNTIL: &str = "ordered_until";
    /// How far pruning has come through those rows, and through the statements.
    pub const PRUNED_UNTIL: &str = "pruned_until";
    pub const PRUNED_ROUND: &str = "pruned_round";
}

/// Numbers that the daemon keeps beside the engine's. A release that lacks one ignores it.
#[derive(Debug, Clone, Copy)]
pub enum Noted {
    /// A recent time that a quorum had reached.
    Time,
    /// About the most entries since the file last shrank.
    Peak,
    /// A bit for each duty that the node has ever had.
    Duties,
}

impl Noted {
    fn key(self) -> &'static str {
        match self {
            Self::Time => "time",
            Self::Peak => "peak",
            Self::Duties => "duties",
        }
    }
}

/// Stored by position: add variants at the end.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum EventData {
    Ended {
        id: VoteId,
        status: Status,
        opinion: Opinion,
        rounds: u16,
    },
    Blacklisted(NodeId),
    Wanted(VoteId),
    Contradiction(VoteId),
    /// It has begun, with this table.
    Epoch(Epoch, Digest),
    /// The events before it may be older than those that clients have seen. Cursors from
    /// `foreign_from` up to it are of yet another database.
    Restored {
        foreign_from: u64,
    },
    /// An earlier decision has got its proof, and now expires with this event.
    Proven(VoteId),
}

impl EventData {
    /// The vote that it puts into the log of decisions.
    fn decided(self) -> Option<VoteId> {
        match self {
            Self::Ended { id, status: Status::Final, .. } | Self::Proven(id) => Some(id),
            _ => None,
        }
    }

    fn has_ended_as(self, decision: Opinion) -> bool {
        matches!(self, Self::Ended { status: Status::Final, opinion, .. } if opinion == decision)
    }

    /// The event of a write. That of an epoch is left to the tables.
    fn of(write: &Write) -> Option<Self> {
        match *write {
            Write::Vote(id, VoteRecord { status, opinion, rounds, .. }) => {
                (status != Status::Voting).then_some(Self::Ended { id, status, opinion, rounds })
            }
            Write::Proven(id, _) => Some(Self::Proven(id)),
            Write::Proof(ref proof) => Some(Self::Blacklisted(proof.id)),
            Write::Contradiction(ref found) => Some(Self::Contradiction(found.own.id)),
            Write::Wanted(id) => Some(Self::Wanted(id)),
            _ => None,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredEvent {
    pub time_ms: u64,
    pub what: EventData,
    /// Whether it is known to be a loss through a rival or a parent. Only memory has this.
    #[serde(skip)]
    is_derived: bool,
}

impl StoredEvent {
    fn new(time_ms: u64, what: EventData) -> Self {
        Self { time_ms, what, is_derived: false }
    }

    fn of(write: &Write, stamp: Stamp) -> Option<Self> {
        let is_derived = matches!(write, Write::Vote(_, record) if record.is_derived());
        Some(Self { time_ms: stamp.time_ms, what: EventData::of(write)?, is_derived })
    }
}

/// When something was written: by the clock for people, and by the store's age for expiry.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
struct Stamp {
    time_ms: u64,
    age_ms: u64,
}

struct Memory {
    /// See [`meta::ORIGIN`].
    origin: u64,
    /// The newest event in the tables, as far as readers may know. The memtable's follow it.
    stored_event: u64,
    /// Likewise the head of the log.
    stored_log: Option<LogHead>,
    newest: events::Newest,
    memtable: Memtable,
}

impl Memory {
    fn log_head(&self) -> Option<&LogHead> {
        self.memtable.extensions.last().map(|it| &it.head).or(self.stored_log.as_ref())
    }

    fn last_event(&self) -> u64 {
        self.stored_event + self.memtable.events.len() as u64
    }
}

#[derive(Clone)]
pub struct Store {
    file: Arc<DatabaseFile>,
    memory: Arc<RwLock<Memory>>,
    index: Arc<Index>,
    heads: Arc<decisions::Heads>,
    /// `None` before the first write.
    wal: Arc<Mutex<Option<Wal>>>,
}

fn get_meta<T: DeserializeOwned>(
    table: &impl ReadableTable<&'static str, Blob>,
    key: &str,
) -> Result<Option<T>> {
    table.get(key)?.map(|value| decode(value.value())).transpose()
}

fn check_owner(
    table: &impl ReadableTable<&'static str, Blob>,
    network: NetworkId,
    node: NodeId,
) -> Result<()> {
    text::check_version(get_meta(table, meta::VERSION)?.unwrap_or(0).max(VERSION), VERSION)?;
    let (stored_network, owner) = get_meta(table, meta::OWNER)?.unwrap_or((network, node));
    ensure!(
        stored_network == network,
        "it belongs to network {stored_network}, but the genesis file is that of {network}; restore the genesis file, or use a new home"
    );
    ensure!(owner == node, "it belongs to node {owner}, but the key is that of {node}");
    Ok(())
}

/// What the last run has left in the write-ahead log.
fn recover_memtable(tables: &mut tables::Tables<'_>, file: &DatabaseFile) -> Result<Memtable> {
    let Some(salt) = get_meta(&tables.meta, meta::WAL)? else { return Ok(Memtable::default()) };
    let batches = wal::read(&file.path, &salt)?;
    if batches.is_none() {
        let path = wal::path_of(&file.path);
        tracing::warn!(
            "{} is missing or not the newest, so the last run's last writes are lost",
            path.display()
        );
        tables.set_meta(meta::RUN, &runs::RUN_OF_A_BACKUP)?;
    }
    let mut memtable = Memtable::replay(&file.begin_read()?, batches.unwrap_or_default())?;
    memtable.salt = Some(salt);
    Ok(memtable)
}

impl Store {
    pub fn open(path: &Path, network: NetworkId, node: NodeId) -> Result<Self> {
        let open = || {
            let file = DatabaseFile::open(path)?;
            let transaction = file.begin_write()?;
            let memory = {
                let mut tables = tables::Tables::open(&transaction)?;
                check_owner(&tables.meta, network, node)?;
                tables.set_meta(
                    meta::VERSION,
                    &tables.log.as_ref().map_or(VERSION_WITHOUT_LOG, |_| VERSION),
                )?;
                tables.set_meta(meta::OWNER, &(network, node))?;
                Memory {
                    origin: get_meta(&tables.meta, meta::ORIGIN)?.unwrap_or(0),
                    stored_event: tables.last_event,
                    stored_log: tables.log.clone(),
                    newest: Default::default(),
                    memtable: recover_memtable(&mut tables, &file)?,
                }
            };
            transaction.commit()?;
            let (index, memory) = (migrate::migrate(&file, node)?.into(), Arc::new(memory.into()));
            let store = Self {
                file: file.into(),
                memory,
                index,
                heads: Arc::default(),
                wal: Arc::default(),
            };
            store.end_wal()?;
            anyhow::Ok(store)
        };
        open().with_context(|| format!("cannot open the database {}", path.display()))
    }

    /// Why the store cannot be read now, if the index has been waiting for the disk.
    pub fn stall(&self) -> Option<String> {
        let read =
            |ms| format!("a read from the disk has not ended after {}", crate::clock::spoken(ms));
        self.index.shortage().or_else(|| self.index.stalled_ms().map(read))
    }

    /// While this is held, no record moves from there to the tables unseen. Hold one at a time.
    fn memory(&self) -> RwLockReadGuard<'_, Memory> {
        // A panic of the store's thread ends the process anyway.
        self.memory.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn memory_mut(&self) -> RwLockWriteGuard<'_, Memory> {
        self.memory.write().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests;
