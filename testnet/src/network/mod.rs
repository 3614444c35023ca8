//! A network of real processes on loopback.

pub mod compose;
mod plan;
mod ports;
mod process;

use std::{
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use fpc_lab::adversary::Script;
use fpc_proto::{NodeId, Round, Schedule};
use futures::future::join_all;

pub use self::{
    plan::{MAX_NODES, Member, Place, Plan},
    ports::Ports,
    process::Node,
};
use fpc_daemon::{
    clock::unix_ms,
    daemon::Orders,
    files::{
        config::{Config, Settings},
        genesis::Genesis,
        home::Home,
        keys,
    },
    net::is_full_mesh,
    testnet::{HONEST, Listed, Listing},
};

const POLL_EVERY: Duration = Duration::from_millis(100);

pub struct Testnet {
    pub nodes: Vec<Node>,
    pub schedule: Schedule,
    /// Whether each node keeps a connection to every other.
    is_full_mesh: bool,
}

impl Testnet {
    /// Writes the homes. `program` is the fpcd binary.
    pub fn create(program: &Path, folder: &Path, plan: &Plan) -> Result<Self> {
        plan.validate()?;
        let ports: Vec<_> = plan.key_of_each().map(|_| Ports::claim()).collect::<Result<_>>()?;
        let place = |ports: &Ports| {
            let address = plan.address("/ip4/127.0.0.1", ports.peers)?;
            Ok(Place {
                listen: address.clone(),
                dial: address,
                api: ([127, 0, 0, 1], ports.api).into(),
            })
        };
        let (members, schedule) =
            plan.write(folder, &ports.iter().map(place).collect::<Result<Vec<_>>>()?)?;
        let allies: Vec<_> = plan.adversaries.keys().map(|&index| members[index].id).collect();
        let nodes = members.into_iter().zip(ports).enumerate().map(|(index, (member, ports))| {
            let script = plan
                .adversaries
                .get(&index)
                .map(|script| Script { allies: allies.clone(), ..script.clone() });
            Node::new(program, member, ports, Orders { script, ..Orders::default() })
        });
        let max_peers =
            plan.settings.max_peers.unwrap_or(fpc_daemon::files::config::DEFAULT_MAX_PEERS);
        Ok(Self {
            nodes: nodes.collect::<Result<_>>()?,
            schedule,
            is_full_mesh: is_full_mesh(plan.nodes, max_peers),
        })
    }

    /// Takes up the homes of a testnet that has stopped, on the ports that it had.
    pub fn reopen(program: &Path, folder: &Path, listing: &Listing) -> Result<Self> {
        let adversaries = listing.nodes.iter().filter(|node| node.strategy != HONEST);
        let allies: Vec<_> = adversaries.map(|node| node.id).collect();
        let reopen = |(index, listed): (usize, &Listed)| {
            // By its number, since the folder may have been moved.
            let name = plan::node_name(index);
            let ports = Ports::claim_at(listed.address()?.port()).with_context(|| {
                format!("the ports of {name} ({}) are taken; is this testnet, or that node, still running?", listed.api)
            })?;
            let strategy = (listed.strategy != HONEST).then(|| listed.strategy.parse::<Script>());
            let script = strategy.transpose().map_err(|why: String| anyhow!(why))?;
            let script = script.map(|it| Script { allies: allies.clone(), ..it });
            let home = Home::new(folder.join(&name));
            ensure!(home.config().exists(), "{} is missing", home.config().display());
            // It may have moved to another key.
            let id = NodeId::of(&keys::read_node_key(&home.node_key())?);
            let member = Member { name, id, home, mana: listed.mana };
            Node::new(program, member, ports, Orders { script, ..Orders::default() })
        };
        let nodes: Vec<_> = listing.nodes.iter().enumerate().map(reopen).collect::<Result<_>>()?;
        let home = &nodes.first().context("the testnet has no node")?.member.home;
        let max_peers = Config::load(home, Settings::default())?.max_peers;
        let schedule = Genesis::read(&home.genesis())?.0.schedule();
        Ok(Self { is_full_mesh: is_full_mesh(nodes.len(), max_peers), nodes, schedule })
    }

    pub fn round(&self) -> Round {
        self.schedule.round_at(unix_ms())
    }

    pub fn honest(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| node.is_honest())
    }

    /// Starts every node that is down, and waits until the honest ones hear the beacon and each other.
    pub async fn start(&mut self) -> Result<()> {
        for node in &mut self.nodes {
            node.start().await?;
        }
        let patience = Duration::from_millis(
            60_000 + 1000 * self.nodes.len() as u64 + 5 * self.schedule.period_ms,
        );
        let began = Instant::now();
        for index in 0..self.nodes.len() {
            while let Err(why) = self.check_ready(&self.nodes[index]).await {
                if let Some(death) = self.nodes.iter_mut().find_map(Node::death) {
                    bail!(death);
                }
                ensure!(
                    began.elapsed() < patience,
                    "{} did not become ready: {why:#}",
                    self.nodes[index].member.name
                );
                tokio::time::sleep(POLL_EVERY).await;
            }
        }
        Ok(())
    }

    async fn check_ready(&self, node: &Node) -> Result<()> {
        let status = node.client.status().await?;
        if !node.is_honest() {
            return Ok(());
        }
        // Adversaries may never answer, so readiness can be out of reach by design.
        let can_be_ready = self.honest().map(|node| node.member.mana).sum::<f64>() > 0.67;
        ensure!(
            status.beacon.live && (status.ready || !can_be_ready),
            "{}",
            status.reasons.join("; ")
        );
        let honest: Vec<_> = self.honest().map(|other| other.member.id.to_string()).collect();
        for peer in node.client.peers().await? {
            let is_honest = honest.contains(&peer.id);
            ensure!(
                !is_honest || !self.is_full_mesh || peer.reachable,
                "it does not reach {}",
                peer.id
            );
            ensure!(!is_honest || !peer.quiet, "it does not hear the gossip of {}", peer.id);
        }
        Ok(())
    }

    pub async fn stop(&mut self) {
        join_all(self.nodes.iter_mut().map(Node::stop)).await;
    }
}
