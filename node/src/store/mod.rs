//! The node's database: votes, decisions, events, proofs, the mana table and the signing guard.

mod read;
mod write;

use std::{path::Path, sync::Arc};

use anyhow::{Context, Result, ensure};
use fpc_proto::{
    NetworkId, NodeId, Opinion, VoteId,
    votes::{Status, VoteRecord},
    wire,
};
use redb::{Database, ReadableTable, TableDefinition};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

pub use self::{
    read::{EventPage, StoreArchive},
    write::Writer,
};
use crate::files::text;

const VERSION: u64 = 1;
/// Half of it buffers a transaction's pages; one that does not fit writes pages more than once.
const CACHE_BYTES: usize = 16 << 20;

type Table<K, V> = TableDefinition<'static, K, V>;
type Id = &'static [u8; 32];
type Blob = &'static [u8];

const META: Table<&str, Blob> = Table::new("meta");
/// One table for each status. The values are [`StoredVote`]s.
const VOTES: [Table<Id, Blob>; 3] =
    [Table::new("voting"), Table::new("final"), Table::new("undecided")];
/// Spend, and the final like that has it.
const WINNERS: Table<Id, Id> = Table::new("winners");
const UNDECIDED_SPENDS: Table<(Id, Id), ()> = Table::new("undecided_spends");
/// Also the order in which decisions expire.
const EVENTS: Table<u64, Blob> = Table::new("events");
const PROOFS: Table<Id, Blob> = Table::new("proofs");
/// The table that was last put through the API.
const MANA: Table<Id, u64> = Table::new("mana");

mod meta {
    pub const VERSION: &str = "version";
    pub const OWNER: &str = "owner";
    pub const GUARD: &str = "guard";
    pub const LAST_EVENT: &str = "last_event";
    pub const MANA_FILE: &str = "mana_file";
}

#[derive(Serialize, Deserialize)]
struct StoredVote {
    record: VoteRecord,
    /// The event that ended it, or 0.
    event: u64,
}

/// Stored by position: add variants at the end.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Happening {
    Ended { id: VoteId, status: Status, opinion: Opinion, rounds: u16 },
    Blacklisted(NodeId),
    Wanted(VoteId),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredEvent {
    pub time_ms: u64,
    pub what: Happening,
}

#[derive(Clone)]
pub struct Store(Arc<Database>);

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    wire::decode(bytes).context("a stored record cannot be read")
}

fn get_meta<T: DeserializeOwned>(
    table: &impl ReadableTable<&'static str, Blob>,
    key: &str,
) -> Result<Option<T>> {
    table.get(key)?.map(|value| decode(value.value())).transpose()
}

impl Store {
    pub fn open(path: &Path, network: NetworkId, node: NodeId) -> Result<Self> {
        let open = || {
            let database = Database::builder().set_cache_size(CACHE_BYTES).create(path)?;
            let transaction = database.begin_write()?;
            {
                let mut table = transaction.open_table(META)?;
                text::check_version(get_meta(&table, meta::VERSION)?.unwrap_or(VERSION), VERSION)?;
                let (stored_network, owner) =
                    get_meta(&table, meta::OWNER)?.unwrap_or((network, node));
                ensure!(
                    stored_network == network,
                    "it belongs to network {stored_network}, but the genesis file is that of {network}; restore the genesis file, or use a new home"
                );
                ensure!(owner == node, "it belongs to node {owner}, but the key is that of {node}");
                table.insert(meta::VERSION, &wire::encode(&VERSION)[..])?;
                table.insert(meta::OWNER, &wire::encode(&(network, node))[..])?;
            }
            write::create_tables(&transaction)?;
            transaction.commit()?;
            // A new file must itself survive a power cut, or the signing guard would not.
            std::fs::File::open(std::path::absolute(path)?.parent().unwrap_or(path))?.sync_all()?;
            Ok(Self(Arc::new(database)))
        };
        open().with_context(|| format!("cannot open the database {}", path.display()))
    }
}

#[cfg(test)]
mod tests;
