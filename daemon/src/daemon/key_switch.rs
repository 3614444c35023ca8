//! Moves a home to its next key.
//!
//! The handover needs the old id, so a node keeps it until a quorum has completed that. It then
//! writes `retired-OLD.key`, and starts again. Any start finishes a switch that has got so far.

use std::os::unix::process::CommandExt;

use anyhow::{Context, Result, ensure};
use ed25519_dalek::SigningKey;
use fpc_proto::{NetworkId, NodeId, mana::ManaTable};

use super::{Orders, assembly::terms_of, orders};
use crate::{
    files::{genesis::Genesis, home::Home, keys},
    governance,
    store::Store,
};

/// What `fpcd key switch` has come to, with the new id.
pub enum Switch {
    Done(NodeId),
    /// The node will switch by itself.
    AfterHandover(NodeId),
}

pub(super) fn next_id(home: &Home) -> Option<NodeId> {
    keys::read_node_key(&home.next_key()).ok().map(|key| NodeId::of(&key))
}

pub(super) fn begin(home: &Home, old: &SigningKey) -> Result<()> {
    keys::write_secret(&home.retired_key(NodeId::of(old)), NodeId::of(old), old.to_bytes())
}

/// A switch may have been interrupted before or after the database changed hands.
fn open_store(home: &Home, network: NetworkId, old: NodeId) -> Result<Store> {
    let open = |id| Store::open(&home.database(), network, id);
    open(old).or_else(|error| next_id(home).and_then(|new| open(new).ok()).ok_or(error))
}

/// Does nothing unless a switch has begun. The caller holds the home's lock.
pub(super) fn finish(home: &Home) -> Result<()> {
    let Some(new) = next_id(home) else { return Ok(()) };
    let old = NodeId::of(&keys::read_node_key(&home.node_key())?);
    if old != new {
        if !home.retired_key(old).exists() {
            return Ok(());
        } else if home.database().exists() {
            let network = Genesis::read(&home.genesis())?.1;
            let store = open_store(home, network, old)?;
            store.hand_to(network, new)?;
            store.close()?;
        }
        keys::write_secret(&home.node_key(), new, keys::read_secret(&home.next_key())?.1)?;
    }
    std::fs::remove_file(home.next_key()).context("cannot remove next.key")
}

/// Replaces this process with a new run of the same command. It returns only if that fails.
pub(super) fn start_again(orders: &Orders) -> anyhow::Error {
    // The binary may have been replaced since the start.
    let program = std::env::current_exe().ok().filter(|it| it.exists());
    let mut command = std::process::Command::new(program.unwrap_or("/proc/self/exe".into()));
    command.args(std::env::args_os().skip(1));
    command.env(orders::INHERITED, serde_json::to_string(orders).unwrap_or_default());
    anyhow::Error::new(command.exec())
        .context("cannot start again under the new key; start the node")
}

/// For a stopped node. `at_once` does not wait for the handover.
pub fn switch_key(home: &Home, at_once: bool) -> Result<Switch> {
    let _lock = home.lock()?;
    finish(home)?;
    let (key, next) = (keys::read_node_key(&home.node_key())?, next_id(home));
    let (id, (genesis, network)) = (NodeId::of(&key), Genesis::read(&home.genesis())?);
    if home.database().exists() {
        let store = open_store(home, network, id)?;
        let saved = store.saved(ManaTable::new(vec![(id, 1)])?)?;
        store.close()?;
        let last = saved.amendments.last().map(|it| &**it);
        let moved = terms_of(&genesis, governance::read_adoption(home)?.as_ref(), last)?.moved;
        // Peers tell a blacklisted node nothing, and ask it nothing.
        let is_blacklisted = saved.proofs.iter().any(|proof| proof.id == id);
        match next {
            None if moved.iter().any(|(_, new)| *new == id)
                && moved.iter().all(|(old, _)| *old != id) =>
            {
                return Ok(Switch::Done(id));
            }
            Some(new) if !is_blacklisted && !at_once => {
                ensure!(
                    moved.contains(&(id, new)),
                    "this node has not seen its move pass; start it, and it switches by itself once that has"
                );
                return Ok(Switch::AfterHandover(new));
            }
            _ => {}
        }
    }
    let path = home.next_key();
    ensure!(path.exists(), "{} is missing; `fpcd key new` makes it", path.display());
    let new = NodeId::of(&keys::read_node_key(&path)?);
    begin(home, &key)?;
    finish(home).map(|()| Switch::Done(new))
}
