//! What a scenario needs of the network that it is played on.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use fpc_client::{NewVote, VoteStatus};
use fpc_lab::{links::Links, safety::Observation};
use fpc_proto::{NodeId, Opinion, Spends, VoteId, parent_spend};

use super::faults::NodeFault;

pub struct VoteState {
    pub status: VoteStatus,
    pub opinion: Opinion,
    pub rounds: u32,
}

pub fn opinion_of(opinion: fpc_client::Opinion) -> Opinion {
    Opinion::like_if(opinion == fpc_client::Opinion::Like)
}

/// With those that stand for its parents.
pub fn spends_of(id: &str, spends: &[String], parents: &[String]) -> Spends {
    let parents = parents
        .iter()
        .filter_map(|parent| Some(parent_spend(id.parse().ok()?, parent.parse().ok()?)));
    spends.iter().cloned().chain(parents).collect()
}

/// Times are in milliseconds since round 0 began. Only a running node can be asked anything.
pub trait Backend {
    /// One for each node.
    fn ids(&self) -> Vec<NodeId>;
    /// Of the first node with each of these keys.
    fn numbers(&self, keys: BTreeSet<NodeId>) -> BTreeSet<usize> {
        let ids = self.ids();
        keys.iter().filter_map(|key| ids.iter().position(|id| id == key)).collect()
    }
    fn now_ms(&self) -> u64;
    fn is_running(&self, node: usize) -> bool;
    /// Lets a little time pass, at most until then. Fails if a node has ended by itself.
    async fn advance(&mut self, until_ms: u64) -> Result<()>;

    /// Gives running nodes their votes, and takes out those that were accepted.
    async fn submit(&mut self, owed: &mut BTreeMap<usize, Vec<NewVote>>) -> Result<()>;
    async fn set_links(&mut self, links: &Links) -> Result<()>;
    async fn inject(&mut self, node: usize, fault: &NodeFault) -> Result<()>;

    /// What the nodes have told their ledgers since the last call, each with its time and node.
    async fn observe(&mut self) -> Vec<(u64, usize, Observation)>;
    async fn votes(&self, node: usize) -> Result<BTreeMap<VoteId, VoteState>>;
    /// The winners in their order. It is empty if the network has no checkpoints.
    async fn log(&self, node: usize) -> Result<Vec<VoteId>>;
    async fn blacklist(&self, node: usize) -> Result<BTreeSet<NodeId>>;
    /// None if the node is ready.
    async fn reasons_not_ready(&self, node: usize) -> Result<Vec<String>>;
    async fn quiet_gossipers(&self, node: usize) -> Result<BTreeSet<NodeId>>;
    async fn refusals(&self, node: usize, reason: &str) -> Result<u64>;
}
