//! A home's shares of the beacon's key.
//!
//! The first is `beacon.key`. Later ones lie beside it, as a new committee may never take over.
//! Once it has, the old share's name gets the prefix `retired-`.

use std::path::PathBuf;

use anyhow::Result;
use fpc_proto::NodeId;

use crate::{
    beacon::{Committee, CommitteeKey},
    files::{
        home::{Home, RETIRED},
        keys,
    },
};

/// The share of this node's seat, if it has both.
pub fn find(home: &Home, key: &CommitteeKey, id: NodeId) -> Result<Option<(PathBuf, [u8; 32])>> {
    let Some(seat) = key.members.iter().position(|member| *member == id) else { return Ok(None) };
    let committee = Committee::new(key)?;
    for entry in std::fs::read_dir(home.path())? {
        let path = entry?.path();
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let name = name.strip_prefix(RETIRED).unwrap_or(&name);
        if name == "beacon.key" || (name.starts_with("beacon-") && name.ends_with(".key")) {
            let (_, secret) = keys::read_secret(&path)?;
            if committee.secret_share(seat as u32, &secret).is_some() {
                return Ok(Some((path, secret)));
            }
        }
    }
    Ok(None)
}

/// Marks this node's share of the `old` committee as safe to destroy, unless the `new` one uses it too.
pub fn retire(home: &Home, (old, new): (Option<&CommitteeKey>, Option<&CommitteeKey>), id: NodeId) {
    let path_of = |key: Option<_>| Some(find(home, key?, id).ok()??.0);
    let is_same_share = old.zip(new).is_some_and(|(old, new)| old.commitments == new.commitments);
    let Some((key, path)) =
        old.filter(|_| !is_same_share).and_then(|key| Some((key, path_of(old)?)))
    else {
        return;
    };
    let retired = home.path().join(format!("{RETIRED}{}", file_name(key)));
    if Some(&path) != path_of(new).as_ref()
        && path != retired
        && std::fs::rename(path, &retired).is_ok()
    {
        tracing::info!(
            "the old share of the beacon's key is now {}; destroy it",
            retired.display()
        );
    }
}

fn file_name(key: &CommitteeKey) -> String {
    format!(
        "beacon-{:.16}.key",
        blake3::hash(&serde_json::to_vec(key).unwrap_or_default()).to_hex()
    )
}

pub fn keep(home: &Home, key: &CommitteeKey, (id, secret): (NodeId, [u8; 32])) -> Result<()> {
    if find(home, key, id)?.is_some() {
        return Ok(());
    }
    let path = if home.beacon_key().exists() {
        home.path().join(file_name(key))
    } else {
        home.beacon_key()
    };
    keys::write_secret(&path, id, secret)
}
