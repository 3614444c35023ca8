//! Whole networks of the real engine in virtual time. One seed decides everything.
//!
//! While it runs, the network panics with the seed if an honest node signs two opinions for one
//! vote and round, changes a decision, finalizes two conflicting likes, or is blacklisted. Under the
//! certified rules it also panics if two honest nodes disagree, or one marks without a stored lock.
//! A network that is observed reports these instead.

mod disk;
mod events;
mod faults;
mod fingerprint;
mod referee;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    ops::RangeInclusive,
    sync::{Arc, OnceLock},
};

use ed25519_dalek::SigningKey;
use fpc_proto::{
    NetworkId, NodeId, Opinion, Round, Schedule, VoteId,
    engine::{Actor, Config, Engine, Handle, Input, Refusal, Ticket, Traffic, Write},
    mana::{Gossipers, ManaTable, is_quorum},
    rules::{Ratio, Rules},
    votes::{Submission, SubmitError, VoteRecord},
    wire::MAX_LIST_LEN,
};
use rand::{RngExt, SeedableRng, rngs::ChaCha12Rng};
use serde::{Deserialize, Serialize};

pub use self::disk::Disk;
use crate::{adversary::Script, links::Links, safety::Observation};

pub const PERIOD_MS: u64 = 1000;
/// Late enough for a skewed clock to stay positive.
const START_MS: u64 = 1_000_000_000;
/// Nodes sign and ask once they have seen the beacon, and the gossipers have been heard.
const WARM_UP_ROUNDS: u64 = 3;
/// The first whole round of a network that has been made.
pub const FIRST_ROUND: Round = WARM_UP_ROUNDS + 2;

/// What an amendment can change in virtual time.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Terms {
    pub rules: Rules,
    pub gossipers: Gossipers,
    pub vlist_probability: Ratio,
    pub checkpoints: bool,
}

#[derive(Debug, Clone)]
pub struct Setup {
    pub seed: u64,
    pub period_ms: u64,
    pub rules: Rules,
    pub gossipers: Gossipers,
    pub vlist_probability: Ratio,
    /// From the start.
    pub checkpoints: bool,
    pub max_idle_rounds: u64,
    pub sparse_briefs: bool,
    /// One amount for each node.
    pub mana: Vec<u64>,
    /// The amounts of further holders in the first table, which never run.
    pub away: Vec<u64>,
    /// By node. The script's allies are filled in.
    pub adversaries: BTreeMap<usize, Script>,
    /// One for each amount, in place of those that the seed gives.
    pub keys: Option<Vec<SigningKey>>,
    /// The nodes whose key a second node runs too. Those are numbered after all others.
    pub twins: Vec<usize>,
    /// Whether to keep [`Observation`]s, and not to panic on a violation.
    pub is_observed: bool,
}

impl Setup {
    pub fn new(seed: u64, mana: Vec<u64>) -> Self {
        Self {
            seed,
            period_ms: PERIOD_MS,
            rules: Rules::HARDENED,
            gossipers: Gossipers::Log2,
            vlist_probability: fpc_proto::engine::DEFAULT_VLIST_PROBABILITY,
            checkpoints: false,
            max_idle_rounds: 3600,
            sparse_briefs: false,
            mana,
            away: Vec::new(),
            adversaries: BTreeMap::new(),
            keys: None,
            twins: Vec::new(),
            is_observed: false,
        }
    }
}

/// How links and disks behave. Each message draws its own delay, which reorders them.
#[derive(Debug, Clone)]
pub struct Weather {
    pub loss: f64,
    pub delay_ms: RangeInclusive<u64>,
    pub disk_ms: RangeInclusive<u64>,
    pub beacon_runs: bool,
}

impl Default for Weather {
    fn default() -> Self {
        Self { loss: 0.0, delay_ms: 1..=20, disk_ms: 1..=10, beacon_runs: true }
    }
}

/// What a node did, over all its runs.
#[derive(Debug, Clone, Default)]
pub struct Counts {
    pub traffic: BTreeMap<Traffic, u64>,
    pub refusals: BTreeMap<Refusal, u64>,
    pub acknowledged: Vec<Result<(), SubmitError>>,
    pub suspended: BTreeSet<NodeId>,
    pub messages_sent: u64,
    pub bytes_sent: u64,
    /// Of the records and statements that its engine has read and written.
    pub disk_bytes: usize,
}

struct Node {
    key: SigningKey,
    id: NodeId,
    actor: Option<Box<dyn Actor>>,
    /// Counts the starts, so that events of an earlier run are dropped.
    run: u64,
    disk: Disk,
    unwritten: VecDeque<(Ticket, Vec<Write>)>,
    skew_ms: i64,
    /// While it is paused: what it gets once it goes on.
    waiting: Option<Vec<Input>>,
    /// What its operator has approved.
    motion: Option<Terms>,
    /// Why its adversary's program has failed.
    failure: Arc<OnceLock<String>>,
    wake_ms: u64,
    seen_gossip: BTreeSet<[u8; 32]>,
    signed: BTreeMap<(Round, VoteId), Opinion>,
    counts: Counts,
}

pub struct VirtualNet {
    pub weather: Weather,
    setup: Setup,
    rng: ChaCha12Rng,
    now_ms: u64,
    nodes: Vec<Node>,
    queue: BTreeMap<(u64, u64), events::Event>,
    last_number: u64,
    calls: BTreeMap<Handle, events::Call>,
    relays: BTreeMap<Handle, events::Relay>,
    links: Links,
    observations: Vec<(u64, usize, Observation)>,
    fingerprint: fingerprint::Fingerprint,
    referee: referee::Referee,
}

impl VirtualNet {
    /// Starts all nodes and runs until they are ready to vote.
    pub fn new(setup: Setup) -> Self {
        let mut rng = ChaCha12Rng::seed_from_u64(setup.seed);
        let mut keys: Vec<_> = setup.keys.clone().unwrap_or_else(|| {
            setup.mana.iter().map(|_| SigningKey::from_bytes(&rng.random())).collect()
        });
        let away = setup.away.iter().map(|mana| (NodeId(rng.random()), *mana));
        let rows =
            keys.iter().map(NodeId::of).zip(setup.mana.iter().copied()).chain(away).collect();
        let table = Arc::new(ManaTable::new(rows).expect("a setup gives some node mana"));
        setup.twins.iter().for_each(|&node| keys.push(keys[node].clone()));
        let nodes = keys.into_iter().map(|key| Node {
            id: NodeId::of(&key),
            key,
            actor: None,
            run: 0,
            disk: Disk::new(table.clone()),
            unwritten: VecDeque::new(),
            skew_ms: 0,
            waiting: None,
            motion: None,
            failure: Arc::default(),
            wake_ms: 0,
            seen_gossip: BTreeSet::new(),
            signed: BTreeMap::new(),
            counts: Counts::default(),
        });
        let mut net = Self {
            weather: Weather::default(),
            nodes: nodes.collect(),
            now_ms: START_MS + setup.period_ms / 2,
            setup,
            rng,
            queue: BTreeMap::new(),
            last_number: 0,
            calls: BTreeMap::new(),
            relays: BTreeMap::new(),
            links: Links::default(),
            observations: Vec::new(),
            fingerprint: Default::default(),
            referee: Default::default(),
        };
        net.schedule(net.config().schedule.end_ms(1), events::Event::Beacon(1));
        (0..net.nodes.len()).for_each(|node| net.start(node));
        net.run_rounds(WARM_UP_ROUNDS);
        net
    }

    pub fn config(&self) -> Config {
        Config {
            network: NetworkId([7; 32]),
            schedule: Schedule::new(START_MS, self.setup.period_ms),
            beacon_patience_ms: self.setup.period_ms / 2,
            rules: self.setup.rules,
            gossipers: self.setup.gossipers,
            vlist_probability: self.setup.vlist_probability,
            max_open_votes: MAX_LIST_LEN,
            max_idle_rounds: self.setup.max_idle_rounds,
            sparse_briefs: self.setup.sparse_briefs,
        }
    }

    pub fn id(&self, node: usize) -> NodeId {
        self.nodes[node].id
    }

    /// From one amount for each node.
    pub fn table(&self, mana: &[u64]) -> ManaTable {
        let rows = self.nodes.iter().map(|node| node.id).zip(mana.iter().copied());
        ManaTable::new(rows.collect()).expect("a table gives some node mana")
    }

    pub fn key(&self, node: usize) -> &SigningKey {
        &self.nodes[node].key
    }

    pub fn honest(&self) -> Vec<usize> {
        (0..self.nodes.len()).filter(|node| self.is_honest(*node)).collect()
    }

    fn is_honest(&self, node: usize) -> bool {
        let Setup { mana, adversaries, twins, .. } = &self.setup;
        node < mana.len() && !adversaries.contains_key(&node) && !twins.contains(&node)
    }

    /// Whether the honest nodes must agree: the rules are certified, and they have more than 2/3.
    fn is_refereed(&self, node: usize) -> bool {
        let mana = |node: usize| u128::from(self.setup.mana[node]);
        self.setup.rules.is_certified()
            && self.is_honest(node)
            && !self.referee.excused.contains(&node)
            && is_quorum(
                self.honest().into_iter().map(mana).sum(),
                (0..self.setup.mana.len()).map(mana).sum(),
            )
    }

    /// `None` while the node is down.
    pub fn engine(&self, node: usize) -> Option<&Engine> {
        self.nodes[node].actor.as_deref().map(Actor::engine)
    }

    pub fn disk(&self, node: usize) -> &Disk {
        &self.nodes[node].disk
    }

    pub fn counts(&self, node: usize) -> &Counts {
        &self.nodes[node].counts
    }

    pub fn traffic(&self, node: usize, kind: Traffic) -> u64 {
        self.counts(node).traffic.get(&kind).copied().unwrap_or(0)
    }

    /// The vote as stored, which is what the API would report.
    pub fn vote(&self, node: usize, id: VoteId) -> Option<&VoteRecord> {
        self.disk(node).votes.get(&id)
    }

    pub fn decision(&self, node: usize, id: VoteId) -> Option<Opinion> {
        self.vote(node, id)?.decision()
    }

    /// A hash of every action so far.
    pub fn fingerprint(&self) -> [u8; 32] {
        self.fingerprint.digest()
    }

    pub fn now_ms(&self) -> u64 {
        self.now_ms
    }

    /// Those since the last call, each with its time and its node.
    pub fn take_observations(&mut self) -> Vec<(u64, usize, Observation)> {
        std::mem::take(&mut self.observations)
    }

    /// The first node whose adversary's program has failed, and why.
    pub fn failure(&self) -> Option<(usize, &str)> {
        let mut nodes = self.nodes.iter().enumerate();
        nodes.find_map(|(index, node)| Some((index, node.failure.get()?.as_str())))
    }

    pub fn is_running(&self, node: usize) -> bool {
        self.nodes[node].actor.is_some() && self.nodes[node].waiting.is_none()
    }

    pub fn submit(&mut self, node: usize, votes: Vec<Submission>) {
        self.feed(node, Input::Submit { handle: 0, votes });
    }

    pub fn run_rounds(&mut self, rounds: u64) {
        self.run_ms(rounds * self.setup.period_ms);
    }

    /// Checks once a round. Returns whether the condition came true.
    pub fn run_until(&mut self, max_rounds: u64, done: impl Fn(&Self) -> bool) -> bool {
        (0..max_rounds).any(|_| {
            self.run_rounds(1);
            done(self)
        })
    }

    /// Runs until no honest node that is up has an open vote or an unstored decision.
    pub fn settle(&mut self, max_rounds: u64) -> bool {
        self.run_until(max_rounds, |net| {
            net.honest().into_iter().all(|node| {
                net.engine(node).is_none_or(|engine| {
                    engine.open_votes() == 0 && net.nodes[node].unwritten.is_empty()
                })
            })
        })
    }
}
