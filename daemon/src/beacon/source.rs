//! Where a network's beacon values come from, as its genesis file says.

use fpc_proto::{Digest, NodeId, wire::Bytes};
use serde::{Deserialize, Serialize};

use super::Scheme;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum BeaconSource {
    Committee(CommitteeKey),
    Drand(DrandChain),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CommitteeKey {
    /// In the order of their shares.
    pub members: Vec<NodeId>,
    pub public_key: Bytes,
    /// The further coefficients of the public polynomial: one fewer than the threshold.
    pub commitments: Vec<Bytes>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DrandChain {
    pub scheme: Scheme,
    pub public_key: Bytes,
    /// Selects the chain on a relay. Without it, the relay's default chain is asked.
    pub chain_hash: Option<Digest>,
}
