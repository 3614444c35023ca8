//! Writes the homes of a test network. Whoever does this deals the beacon's shares.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use anyhow::{Result, ensure};
use ed25519_dalek::SigningKey;
use fpc_lab::adversary::Script;
use fpc_proto::{NodeId, Schedule, mana::ManaTable};
use libp2p::Multiaddr;

use fpc_daemon::{
    beacon,
    clock::unix_ms,
    files::{
        config::{Config, Settings},
        genesis::{BeaconSource, Genesis, Parameters},
        home::Home,
        keys, mana,
        text::{self, Access},
    },
};

pub const MAX_NODES: usize = fpc_daemon::testnet::MAX_NODES;
/// Three of five make the beacon, so two may fail.
const DEFAULT_COMMITTEE: usize = 5;
/// The messages of a wave of briefs that a core handles in a quarter of a second.
const MAX_WAVE_PER_CORE: usize = 2000;
/// The default round is a multiple of this.
const ROUND_STEP_MS: u64 = 500;
/// Of a wave, for each core in the default round. The beacon and the ledgers need the rest of its time.
const MESSAGES_PER_MS: usize = 3;
const MEAN_MANA: u64 = 1_000_000_000;

#[derive(Debug, Clone)]
pub struct Plan {
    pub nodes: usize,
    /// The exponent of the honest nodes' mana. Each adversary holds 1/N.
    pub zipf: f64,
    /// One amount for each node, in place of that.
    pub mana: Option<Vec<u64>>,
    /// The amounts of further holders, which are in the table and never run.
    pub away: Vec<u64>,
    pub round_ms: u64,
    pub committee: Option<usize>,
    pub adversaries: BTreeMap<usize, Script>,
    /// The nodes whose key a second node runs too. Those are numbered after all others.
    pub twins: Vec<usize>,
    pub quic: bool,
    pub parameters: Parameters,
    /// What all nodes' config files say, beside their addresses.
    pub settings: Settings,
}

/// Where one node listens, and how its peers reach it.
pub struct Place {
    pub listen: Multiaddr,
    pub dial: Multiaddr,
    pub api: std::net::SocketAddr,
}

#[derive(Debug, Clone)]
pub struct Member {
    pub name: String,
    pub id: NodeId,
    pub home: Home,
    /// Its share of all mana.
    pub mana: f64,
}

pub fn node_name(index: usize) -> String {
    format!("node-{index}")
}

/// The messages that each core of this machine must handle when all nodes send a brief to all.
fn wave_per_core(nodes: usize) -> usize {
    nodes.min(MAX_NODES).pow(2) / std::thread::available_parallelism().map_or(1, usize::from)
}

fn round_ms_for(wave_per_core: usize) -> u64 {
    ((wave_per_core / MESSAGES_PER_MS).max(1) as u64).next_multiple_of(ROUND_STEP_MS)
}

impl Plan {
    /// In a shorter round so many nodes would lose the beacon on this machine, and decide nothing.
    pub fn default_round_ms(nodes: usize) -> u64 {
        round_ms_for(wave_per_core(nodes))
    }

    pub fn new(nodes: usize, round_ms: u64) -> Self {
        Self {
            nodes,
            zipf: 0.0,
            mana: None,
            away: Vec::new(),
            round_ms,
            committee: None,
            adversaries: BTreeMap::new(),
            twins: Vec::new(),
            quic: false,
            parameters: Parameters::default(),
            settings: Settings::default(),
        }
    }

    /// The first amounts go to the nodes, and the rest to holders that are away.
    pub fn with_weights(self, mut amounts: Vec<u64>) -> Result<Self> {
        let (nodes, holders) = (self.nodes, amounts.len());
        ensure!(nodes <= holders, "{nodes} nodes need as many amounts, and the list has {holders}");
        Ok(Self { away: amounts.split_off(nodes), mana: Some(amounts), ..self })
    }

    /// For each node, the number of the first node with its key.
    pub fn key_of_each(&self) -> impl Iterator<Item = usize> {
        (0..self.nodes).chain(self.twins.iter().copied())
    }

    /// Returns the genesis, with a placeholder for the beacon's key.
    pub fn validate(&self) -> Result<Genesis> {
        let nodes = self.nodes;
        ensure!(
            (1..=MAX_NODES).contains(&nodes),
            "a testnet has from 1 to {MAX_NODES} nodes, not {nodes}"
        );
        ensure!(self.adversaries.len() < nodes, "at least one of the {nodes} nodes must be honest");
        let twins: BTreeSet<_> = self.twins.iter().filter(|twin| **twin < nodes).collect();
        ensure!(twins.len() == self.twins.len(), "twins must be distinct nodes below {nodes}");
        ensure!((0.0..=20.0).contains(&self.zipf), "zipf must be from 0 to 20");
        ensure!(
            self.mana.as_ref().is_none_or(|mana| mana.len() == nodes),
            "mana needs one amount for each of the {nodes} nodes"
        );
        let has_mana = self.mana.iter().flatten().chain(&self.away).any(|amount| *amount > 0);
        ensure!(self.mana.is_none() || has_mana, "some node must have mana");
        let largest = nodes.min(beacon::MAX_MEMBERS);
        ensure!(
            (1..=largest).contains(&self.committee_size()),
            "the committee must have from 1 to {largest} nodes"
        );
        let (trial, _) = beacon::deal(vec![NodeId::default()])?;
        self.parameters.genesis(0, self.round_ms, BeaconSource::Committee(trial))
    }

    pub(crate) fn committee_size(&self) -> usize {
        self.committee.unwrap_or(DEFAULT_COMMITTEE.min(self.nodes - self.adversaries.len()))
    }

    pub(crate) fn amounts(&self) -> Vec<u64> {
        let honest = self.nodes - self.adversaries.len();
        let weight = |rank: usize| (rank as f64).powf(-self.zipf);
        let scale = (MEAN_MANA * honest as u64) as f64 / (1..=honest).map(weight).sum::<f64>();
        let mut shares = (1..=honest).map(|rank| ((weight(rank) * scale).round() as u64).max(1));
        let amount = |node| if self.adversaries.contains_key(&node) { None } else { shares.next() };
        self.mana.clone().unwrap_or_else(|| {
            (0..self.nodes).map(amount).map(|mana| mana.unwrap_or(MEAN_MANA)).collect()
        })
    }

    /// `/tcp/PORT`, or its QUIC counterpart, after `host`.
    pub fn address(&self, host: &str, port: u16) -> Result<Multiaddr> {
        Ok(if self.quic {
            format!("{host}/udp/{port}/quic-v1")
        } else {
            format!("{host}/tcp/{port}")
        }
        .parse()?)
    }

    pub fn write(&self, folder: &Path, places: &[Place]) -> Result<(Vec<Member>, Schedule)> {
        let homes: Vec<PathBuf> =
            (0..places.len()).map(|index| folder.join(node_name(index))).collect();
        ensure!(
            !homes.iter().any(|home| home.exists()),
            "{} already holds a testnet; remove it or choose another --dir (`fpcd run --home` restarts one of its nodes)",
            folder.display()
        );
        // Ties in mana are ranked by id, so this makes the ranks follow the nodes' numbers.
        let mut keys: Vec<_> =
            (0..self.nodes).map(|_| SigningKey::from_bytes(&rand::random())).collect();
        keys.sort_by_key(NodeId::of);
        let ids: Vec<_> = keys.iter().map(NodeId::of).collect();
        let away = self.away.iter().map(|mana| (NodeId(rand::random()), *mana));
        let table = ManaTable::new(ids.iter().copied().zip(self.amounts()).chain(away).collect())?;
        let (committee, shares) = beacon::deal(ids[..self.committee_size()].to_vec())?;
        let genesis = self
            .parameters
            .genesis(unix_ms(), self.round_ms, BeaconSource::Committee(committee))?
            .founded_on(&table);
        let key_of: Vec<_> = self.key_of_each().collect();
        let addresses = places.iter().zip(&key_of);
        let addresses =
            addresses.map(|(place, key)| format!("{}/p2p/{}", place.dial, ids[*key]).parse());
        let addresses: Vec<Multiaddr> = addresses.collect::<Result<_, _>>()?;

        let mut members = Vec::new();
        for (index, (home, place)) in homes.into_iter().map(Home::new).zip(places).enumerate() {
            let (key, id) = (key_of[index], ids[key_of[index]]);
            keys::write_secret(&home.node_key(), id, keys[key].to_bytes())?;
            if let Some(share) = shares.get(key) {
                keys::write_secret(&home.beacon_key(), id, *share)?;
            }
            genesis.write(&home.genesis())?;
            let own = Settings {
                listen: Some(vec![place.listen.clone()]),
                advertise: (place.dial != place.listen).then(|| vec![place.dial.clone()]),
                api: Some(place.api),
                sparse_briefs: (wave_per_core(self.nodes) > MAX_WAVE_PER_CORE).then_some(true),
                ..Settings::default()
            };
            let mut config = Config::layered(own, self.settings.clone())?;
            // Where nodes do not all connect to each other, they find each other through a few.
            let known = if fpc_daemon::net::is_full_mesh(self.nodes, config.max_peers) {
                self.nodes
            } else {
                2
            };
            config.bootstrap = (0..known)
                .filter(|&other| key_of[other] != key)
                .map(|other| addresses[other].clone())
                .collect();
            config.write(&home)?;
            text::write(
                &home.path().join(&config.mana_file),
                &mana::to_csv(&table),
                Access::Public,
            )?;
            members.push(Member { name: node_name(index), id, home, mana: table.share(&id) });
        }
        Ok((members, genesis.schedule()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_round_is_longer_only_for_many_nodes_on_few_cores() {
        let on_two_cores = [0, 10, 54, 64, 106].map(|nodes| round_ms_for(nodes * nodes / 2));
        assert_eq!(on_two_cores, [500, 500, 500, 1000, 2000]);
        assert!(Plan::new(MAX_NODES, Plan::default_round_ms(usize::MAX)).validate().is_ok());
    }
}
