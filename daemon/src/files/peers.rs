//! The peers' addresses, remembered from one run to the next. Losing them costs only time.

use std::{collections::BTreeMap, path::Path};

use fpc_proto::NodeId;
use libp2p::Multiaddr;
use serde::{Deserialize, Serialize};

use super::text::{self, Access};

/// With their addresses, this many fit in a file that can be read again.
pub const MAX_REMEMBERED: usize = 256;

pub type Addresses = BTreeMap<NodeId, Vec<Multiaddr>>;

#[derive(Serialize, Deserialize)]
struct File {
    version: u64,
    peers: Addresses,
}

pub fn read(path: &Path) -> Addresses {
    match path.exists().then(|| text::read_json::<File>(path, "list of peers")) {
        Some(Ok(file)) => return file.peers.into_iter().take(MAX_REMEMBERED).collect(),
        Some(Err(error)) => tracing::warn!("starting without the remembered peers: {error:#}"),
        None => {}
    }
    Addresses::new()
}

pub fn write(path: &Path, peers: Addresses) {
    if let Err(error) = text::write_json(path, &File { version: 1, peers }, Access::Public) {
        tracing::warn!("cannot remember the peers: {error:#}");
    }
}
