//! `testnet.json`, and giving votes to all the nodes that it lists.
//!
//! A node does not spread votes: each node's ledger submits them. A testnet has no ledgers, so the
//! command line and the dashboard stand in for all of them at once.

use std::{net::SocketAddr, path::Path, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use fpc_client::{Client, NewVote, Opinion};
use fpc_proto::NodeId;
use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};

use crate::files::text::{self, Access};

/// In the testnet's folder once it is ready, and from the start in each of its homes.
pub const LISTING: &str = "testnet.json";
pub const HONEST: &str = "honest";
pub const MAX_NODES: usize = 500;
const AT_ONCE: usize = 16;
const SUBMIT_WITHIN: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Listing {
    pub version: u64,
    /// Those of `fpcd testnet` that made it. An earlier release noted none.
    pub flags: Option<Vec<String>>,
    pub nodes: Vec<Listed>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Listed {
    pub name: String,
    pub id: NodeId,
    pub api: String,
    pub home: String,
    pub pid: Option<u32>,
    pub mana: f64,
    pub strategy: String,
}

/// What became of a submission to one node.
pub type Delivery<'a> = (&'a Listed, Result<Vec<String>>);

impl Listed {
    pub fn address(&self) -> Result<SocketAddr> {
        let address = self.api.strip_prefix("http://").and_then(|rest| rest.parse().ok());
        address
            .filter(|address: &SocketAddr| address.ip().is_loopback())
            .with_context(|| format!("{} is not a loopback address", text::quoted(&self.api)))
    }

    pub fn client(&self) -> Result<Client> {
        Ok(Client::new(&self.api)?)
    }
}

impl Listing {
    pub fn read(folder: &Path) -> Result<Self> {
        let path = folder.join(LISTING);
        ensure!(
            path.exists(),
            "{} is missing; start `fpcd testnet --dir {}`, and wait for \"Ready\"",
            path.display(),
            folder.display()
        );
        let listing: Self = text::read_json(&path, "list of a testnet's nodes")?;
        let check = || {
            ensure!(listing.nodes.len() <= MAX_NODES, "it has more than {MAX_NODES} nodes");
            ensure!(listing.honest().next().is_some(), "it has no honest node");
            listing.nodes.iter().try_for_each(|node| node.address().map(drop))
        };
        check().with_context(|| format!("cannot use {}", path.display()))?;
        Ok(listing)
    }

    pub fn write(&self, folder: &Path) -> Result<()> {
        text::write_json(&folder.join(LISTING), self, Access::Public)
    }

    /// Nobody submits to an adversary.
    pub fn honest(&self) -> impl Iterator<Item = &Listed> {
        self.nodes.iter().filter(|node| node.strategy == HONEST)
    }

    /// Gives each honest node the votes, and returns its notices. With `split` they are rivals: the
    /// nodes take turns in which one they like, as if each had seen that one first.
    pub async fn give(&self, votes: &[NewVote], split: bool) -> Vec<Delivery<'_>> {
        let give = async |turn: usize, node: &Listed| {
            let mut votes = votes.to_vec();
            let favourite = turn % votes.len().max(1);
            for (index, vote) in votes.iter_mut().enumerate().filter(|_| split) {
                let is_liked = index == favourite && !vote.invalid;
                vote.opinion = if is_liked { Opinion::Like } else { Opinion::Dislike };
            }
            let client = node.client()?;
            let answer = tokio::time::timeout(SUBMIT_WITHIN, client.decide(&votes, Duration::ZERO));
            Ok(answer.await.map_err(|_| anyhow!("no answer in time"))??.notices)
        };
        let deliveries: Vec<_> = self.honest().enumerate().map(|(n, node)| give(n, node)).collect();
        let deliveries: Vec<_> = stream::iter(deliveries).buffered(AT_ONCE).collect().await;
        self.honest().zip(deliveries).collect()
    }
}
