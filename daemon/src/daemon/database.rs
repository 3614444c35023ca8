//! A home's database as a whole: opening and compacting it.

use anyhow::Result;
use fpc_proto::{Digest, Epoch, NetworkId, NodeId, mana::ManaTable};

use crate::{
    clock::unix_ms,
    files::{
        home::Home,
        mana,
        text::{self, Access},
    },
    store::{self, Store},
};

/// With the epoch and the handover that the home has reached.
pub(super) fn open(home: &Home, network: NetworkId, id: NodeId) -> Result<(Store, (Epoch, Epoch))> {
    let path = home.database();
    if home.peers().exists() && path.metadata().map_or(true, |file| file.len() == 0) {
        tracing::error!(
            "this home has run before, and its database is gone; the node has forgotten its locks and the coins that are spent"
        );
    }
    store::explain_panics(&path);
    let store = Store::open(&path, network, id)?;
    let (is_restored, reached) = store.begin_run(&path, unix_ms())?;
    if is_restored {
        tracing::warn!(
            "the database was restored, moved or replaced; a ledger whose cursor it lacks is told where to resume"
        );
    }
    Ok((store, reached))
}

/// The table of epoch 0. `named` is its digest, if the genesis file has one.
pub(super) fn founders(
    home: &Home,
    store: &Store,
    mana_file: &ManaTable,
    named: Option<Digest>,
) -> Result<ManaTable> {
    let path = home.founders();
    let kept = path.exists().then(|| mana::read(&path)).transpose()?;
    let table = store.founding_table(kept.as_ref().unwrap_or(mana_file), named)?;
    // Where the genesis file names none, a wrong first table must stay correctable.
    if named.is_some() || table != *mana_file {
        keep_founders(home, &table)?;
    }
    Ok(table)
}

fn keep_founders(home: &Home, table: &ManaTable) -> Result<()> {
    if home.founders().exists() {
        Ok(())
    } else {
        text::write(&home.founders(), &mana::to_csv(table), Access::Public)
    }
}

/// Writes what the home must know of a new epoch or handover, even if its database is lost.
pub(super) fn note_reached(home: &Home, founders: &ManaTable, reached: (Epoch, Epoch)) {
    if let Err(error) =
        store::note_reached(&home.database(), reached).and_then(|()| keep_founders(home, founders))
    {
        tracing::warn!("{error:#}");
    }
}

/// Checks every page of a stopped node's database, and packs it. Returns its size before and after.
pub fn compact(home: &Home) -> Result<(u64, u64)> {
    let _lock = home.lock()?;
    store::compact_file(&home.database())
}
