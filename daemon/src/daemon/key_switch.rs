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
    files::{
        genesis::Genesis,
        home::Home,
        keys::{self, next_id},
    },
    governance,
    store::Store,
};

/// What `fpcd key switch` has come to, with the new id.
pub enum Switch {
    Done(NodeId),
    /// Done, though the node has not seen its move pass.
    Unconfirmed {
        old: NodeId,
        new: NodeId,
    },
    /// The node will switch by itself.
    AfterHandover(NodeId),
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

/// The keys that have moved, and whether this one is blacklisted, as the database has it.
fn read_moves(home: &Home, store: &Store, id: NodeId) -> Result<(Vec<(NodeId, NodeId)>, bool)> {
    let (genesis, saved) =
        (Genesis::read(&home.genesis())?.0, store.saved(ManaTable::new(vec![(id, 1)])?)?);
    let last = saved.amendments.last().map(|it| &**it);
    let moved = terms_of(&genesis, governance::read_adoption(home)?.as_ref(), last)?.moved;
    Ok((moved, saved.proofs.iter().any(|proof| proof.id == id)))
}

/// For a stopped node. `at_once` waits neither for the move nor for its handover.
pub fn switch_key(home: &Home, at_once: bool) -> Result<Switch> {
    let _lock = home.lock()?;
    finish(home)?;
    let (key, next) = (keys::read_node_key(&home.node_key())?, next_id(home));
    let (id, network) = (NodeId::of(&key), Genesis::read(&home.genesis())?.1);
    let (mut moved, mut is_blacklisted) = Default::default();
    if home.database().exists() {
        let store = open_store(home, network, id)?;
        (moved, is_blacklisted) = read_moves(home, &store, id)?;
        store.close()?;
    }
    let Some(new) = next else {
        let is_done = moved.iter().any(|it| it.1 == id) && moved.iter().all(|it| it.0 != id);
        ensure!(
            is_done,
            "{} is missing or damaged; `fpcd key new` makes it",
            home.next_key().display()
        );
        return Ok(Switch::Done(id));
    };
    let has_passed = moved.contains(&(id, new));
    // Peers tell a blacklisted node nothing, and ask it nothing.
    if !is_blacklisted && !at_once {
        ensure!(
            has_passed,
            "this node has not seen its move pass; start it, and it switches by itself once that has"
        );
        return Ok(Switch::AfterHandover(new));
    }
    begin(home, &key)?;
    finish(home)?;
    Ok(if has_passed { Switch::Done(new) } else { Switch::Unconfirmed { old: id, new } })
}

/// Undoes a switch whose move has not passed. If it is interrupted, it can be run again.
pub fn switch_back(home: &Home, old: NodeId) -> Result<()> {
    let _lock = home.lock()?;
    let (key, retired) = (keys::read_node_key(&home.node_key())?, home.retired_key(old));
    let (new, network) = (NodeId::of(&key), Genesis::read(&home.genesis())?.1);
    if new != old {
        let old_key = keys::read_node_key(&retired)?;
        ensure!(
            next_id(home).is_none_or(|next| next == new),
            "first remove next.key, which would be lost"
        );
        if home.database().exists() {
            let open = |id| Store::open(&home.database(), network, id);
            let store = open(new).or_else(|error| open(old).map_err(|_| error))?;
            let has_passed = read_moves(home, &store, old)?.0.iter().any(|it| it.0 == old);
            if !has_passed {
                store.hand_to(network, old)?;
            }
            store.close()?;
            ensure!(!has_passed, "the move has passed, so {old} is retired for good");
        }
        keys::write_secret(&home.next_key(), new, key.to_bytes())?;
        keys::write_secret(&home.node_key(), old, old_key.to_bytes())?;
    }
    retired.exists().then(|| std::fs::remove_file(&retired)).transpose()?;
    Ok(())
}
