//! One honest node. [`Actor::handle`] takes an [`Input`] and returns the [`Action`]s to carry out.

mod answering;
mod asking;
mod budgets;
mod gossip;
mod io;
mod links;
mod lists;
mod outbox;
mod proofs;
mod requests;
mod rounds;
mod signer;
mod traces;
mod view;
mod vlists;
mod wanted;

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use ed25519_dalek::SigningKey;
use rand::{SeedableRng, rngs::ChaCha12Rng};

pub use self::{io::*, traces::TracePoint};
pub(crate) use self::{outbox::Outbox, traces::Traces};
use crate::{
    Digest, NetworkId, NodeId, Round, Schedule, VoteId,
    mana::{Gossipers, ManaTable},
    rules::{Ratio, Rules},
    statement::{Proof, VoteList},
    votes::{Archive, Book, VoteRecord},
};

pub const DEFAULT_VLIST_PROBABILITY: Ratio = Ratio::from_millionths(100_000);

#[derive(Debug, Clone, Copy)]
pub struct Config {
    pub network: NetworkId,
    pub schedule: Schedule,
    /// Validated.
    pub rules: Rules,
    pub gossipers: Gossipers,
    /// The paper's p_B.
    pub vlist_probability: Ratio,
    pub max_open_votes: usize,
    /// A vote is undecided after this many rounds with a beacon value that did not count for it.
    pub max_idle_rounds: u64,
}

/// What a node finds on its disk when it starts.
#[derive(Debug, Clone)]
pub struct Saved {
    pub guard: Round,
    pub open_votes: Vec<(VoteId, VoteRecord)>,
    pub proofs: Vec<Arc<Proof>>,
    pub mana: Arc<ManaTable>,
}

/// The honest engine, or something wrapped around it.
pub trait Actor {
    fn handle(&mut self, now_ms: u64, input: Input, archive: &dyn Archive) -> Vec<Action>;
    /// When [`Input::Tick`] is next due.
    fn wake_ms(&self) -> u64;
    fn engine(&self) -> &Engine;
}

pub struct Engine {
    config: Config,
    id: NodeId,
    rng: ChaCha12Rng,
    now_ms: u64,
    out: Outbox,
    signer: signer::Signer,

    round: Round,
    beacon: Option<(Round, Digest)>,
    beacon_value: Vec<u8>,
    /// When to ask peers for the value that ends this round.
    ask_for_beacon_ms: Option<u64>,
    rounds_without_beacon: u64,
    book: Book,
    previous_list: Arc<VoteList>,
    traces: Traces,

    /// The table as last given, blacklisted holders included.
    full_table: Arc<ManaTable>,
    /// The table of this round.
    table: Arc<ManaTable>,
    table_is_stale: bool,
    gossipers: usize,
    proofs: BTreeMap<NodeId, Arc<Proof>>,
    proof_syncs: u32,

    asking: asking::Asking,
    small_draws_until: Round,
    answering: answering::Answering,
    gossip: gossip::Gossip,
    heard: BTreeMap<Round, vlists::Heard>,
    last_statements: HashMap<NodeId, Round>,
    lists: lists::ListCache,
    wanted: wanted::Wanted,
    links: links::Links,
    budgets: budgets::Budgets,
    outstanding: HashMap<Handle, requests::Outstanding>,
    last_handle: Handle,
}

impl Engine {
    /// `seed` must be secret: whoever knows it knows whom this node will draw.
    pub fn new(config: Config, key: SigningKey, saved: Saved, seed: [u8; 32], now_ms: u64) -> Self {
        let mut engine = Self {
            config,
            id: NodeId::of(&key),
            rng: ChaCha12Rng::from_seed(seed),
            now_ms,
            out: Outbox::default(),
            signer: signer::Signer::new(
                key,
                config.network,
                config.schedule.period_ms,
                saved.guard,
            ),
            round: config.schedule.round_at(now_ms),
            beacon: None,
            beacon_value: Vec::new(),
            ask_for_beacon_ms: None,
            rounds_without_beacon: 0,
            book: Book::resume(saved.open_votes, now_ms),
            previous_list: Arc::default(),
            traces: Traces::default(),
            full_table: saved.mana.clone(),
            table: saved.mana,
            table_is_stale: true,
            gossipers: 0,
            proofs: saved.proofs.into_iter().map(|proof| (proof.id, proof)).collect(),
            proof_syncs: 0,
            asking: Default::default(),
            small_draws_until: 0,
            answering: Default::default(),
            gossip: Default::default(),
            heard: BTreeMap::new(),
            last_statements: HashMap::new(),
            lists: Default::default(),
            wanted: Default::default(),
            links: Default::default(),
            budgets: budgets::Budgets::new(config.schedule.period_ms),
            outstanding: HashMap::new(),
            last_handle: 0,
        };
        engine.refresh_table();
        engine
    }

    fn is_holder(&self, node: &NodeId) -> bool {
        self.table.rank(node).is_some()
    }
}

impl Actor for Engine {
    fn handle(&mut self, now_ms: u64, input: Input, archive: &dyn Archive) -> Vec<Action> {
        self.now_ms = now_ms;
        match input {
            Input::Tick => {
                self.give_up_on_beacon(archive);
                self.ask_for_beacon();
                self.query_missing_gossipers();
                self.check_links();
            }
            Input::Beacon { round, randomness, encoded } => {
                self.on_beacon(round, randomness, encoded, archive)
            }
            Input::Request { handle, from, bytes } => self.on_request(handle, from, &bytes),
            Input::Reply { handle, bytes } => self.on_reply(handle, bytes.as_deref()),
            Input::Gossip { handle, from, topic, bytes } => {
                self.on_gossip(handle, from, topic, &bytes)
            }
            Input::Announce { topic, bytes } => self.out.push(Action::Publish { topic, bytes }),
            Input::Connected(peer) => {
                self.links.open(peer);
                self.ping(peer);
                self.sync_proofs(peer);
            }
            Input::Disconnected(peer) => self.links.close(&peer),
            Input::Submit { handle, votes } => {
                match self.book.submit(votes, &self.config, now_ms, archive, &mut self.out) {
                    Ok(()) => self.out.acknowledge_when_stored(handle),
                    result => self.out.push(Action::Acknowledge { handle, result }),
                }
            }
            Input::SetMana { handle, table } => {
                (self.full_table, self.table_is_stale) = (table.clone(), true);
                self.out.write(Write::Mana(table));
                self.out.acknowledge_when_stored(handle);
            }
            Input::Stored(ticket) => self.out.mark_stored(ticket),
        }
        self.publish_if_due(archive);
        self.answer_waiting(archive);
        self.out.flush()
    }

    fn wake_ms(&self) -> u64 {
        let timers = [
            self.asking.fallback_ms,
            self.ask_for_beacon_ms,
            self.links.next_check_ms(self.now_ms),
        ];
        timers.into_iter().flatten().fold(self.config.schedule.give_up_ms(self.round), u64::min)
    }

    fn engine(&self) -> &Engine {
        self
    }
}
