//! A home's shares of the beacon's key.
//!
//! The first is `beacon.key`. Later ones lie beside it, as a new committee may never take over.

use std::path::PathBuf;

use anyhow::Result;
use fpc_proto::NodeId;

use crate::{
    beacon::{Committee, CommitteeKey},
    files::{home::Home, keys},
};

/// The share of this node's seat, if it has both.
pub fn find(home: &Home, key: &CommitteeKey, id: NodeId) -> Result<Option<(PathBuf, [u8; 32])>> {
    let Some(seat) = key.members.iter().position(|member| *member == id) else { return Ok(None) };
    let committee = Committee::new(key)?;
    for entry in std::fs::read_dir(home.path())? {
        let path = entry?.path();
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        if name == "beacon.key" || (name.starts_with("beacon-") && name.ends_with(".key")) {
            let (_, secret) = keys::read_secret(&path)?;
            if committee.secret_share(seat as u32, &secret).is_some() {
                return Ok(Some((path, secret)));
            }
        }
    }
    Ok(None)
}

pub fn keep(home: &Home, key: &CommitteeKey, (id, secret): (NodeId, [u8; 32])) -> Result<()> {
    if find(home, key, id)?.is_some() {
        return Ok(());
    }
    let name = format!("beacon-{:.16}.key", blake3::hash(&serde_json::to_vec(key)?).to_hex());
    let path = if home.beacon_key().exists() { home.path().join(name) } else { home.beacon_key() };
    keys::write_secret(&path, id, secret)
}
