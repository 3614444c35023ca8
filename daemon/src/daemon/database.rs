//! A home's database as a whole: opening, compacting, backing up and restoring it.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use fpc_proto::{Digest, Epoch, NetworkId, NodeId, mana::ManaTable};

use crate::{
    clock::unix_ms,
    files::{
        genesis::Genesis,
        home::Home,
        keys, mana,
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

fn owner(home: &Home) -> Result<(NetworkId, NodeId)> {
    Ok((Genesis::read(&home.genesis())?.1, NodeId::of(&keys::read_node_key(&home.node_key())?)))
}

/// Checks every page of a stopped node's database, and packs it. Returns its size before and after.
pub fn compact(home: &Home) -> Result<(u64, u64)> {
    let _lock = home.lock()?;
    store::compact_file(&home.database())
}

/// The node may be running. An earlier backup at `out` is replaced only by a whole one.
pub fn back_up(home: &Home, out: &Path) -> Result<()> {
    let (owner, folder) = (owner(home)?, home.path().canonicalize()?);
    ensure!(
        out.canonicalize().map_or(true, |file| file.parent() != Some(&folder)),
        "{} is a file of the home; name another",
        out.display()
    );
    store::back_up(&home.database(), out, owner)
}

/// Returns where the database that was there has gone.
pub fn restore(home: &Home, backup: &Path) -> Result<Option<PathBuf>> {
    let _lock = home.lock()?;
    store::restore(backup, &home.database(), owner(home)?)
}
