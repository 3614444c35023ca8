//! A running node: three threads, for the engine with its network, for the API and for the store.

mod beacon_input;
mod driver;
mod metrics;
mod orders;
mod views;

use std::io::IsTerminal;

use anyhow::{Context, Result, anyhow, ensure};
use ed25519_dalek::SigningKey;
use fpc_lab::adversary::{Adversary, Script};
use fpc_proto::{
    NodeId,
    engine::{self, Actor, Engine, Saved},
    mana::ManaTable,
};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::sync::{mpsc, watch};
use tracing_subscriber::EnvFilter;

use self::{driver::Driver, metrics::Metrics};
pub use self::{metrics::refusal_reasons, orders::Orders};
use crate::{
    api::{self, Api},
    beacon::{Beacon, drand},
    clock::Clock,
    control::Control,
    dkg,
    files::{
        config::{Config, LogFormat, Settings},
        genesis::{BeaconSource, Genesis},
        home::Home,
        keys, mana,
    },
    net::{self, Network},
    signals::Stop,
    store::{Store, Writer},
};

/// Time for a vote to be reported as missing, and submitted.
const MIN_IDLE_ROUNDS: u64 = 10;

pub struct Launch {
    pub home: Home,
    pub settings: Settings,
    pub misbehave: Option<Script>,
    /// Take [`Orders`] from standard input, and stop when it closes.
    pub supervised: bool,
}

fn start_logging(config: &Config) -> Result<()> {
    let level = config.log_level.to_lowercase();
    let is_bare = !level.contains([',', '=']);
    ensure!(
        !is_bare || level.parse::<tracing::level_filters::LevelFilter>().is_ok(),
        "log_level must be error, warn, info, debug, trace or off, or a filter such as info,libp2p=debug"
    );
    // The libraries warn of things that are routine here, such as publishing without peers.
    let filter = if is_bare && level != "off" {
        format!("error,fpc_daemon={level}")
    } else {
        // The first release logged under the binary's name.
        level.replace("fpc_node", "fpc_daemon")
    };
    let logs = tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::try_new(filter).context("log_level is not a valid filter")?)
        .with_writer(std::io::stderr)
        .log_internal_errors(false);
    match config.log_format {
        LogFormat::Text => {
            logs.with_ansi(std::io::stderr().is_terminal()).with_target(false).try_init()
        }
        LogFormat::Json => logs.json().flatten_event(true).try_init(),
    }
    .map_err(|error| anyhow!(error))
}

fn actor(
    misbehave: Option<Script>,
    orders: &watch::Receiver<Orders>,
    (config, key, saved): (engine::Config, SigningKey, Saved),
    now_ms: u64,
) -> Box<dyn Actor> {
    let Some(script) = misbehave else {
        return Box::new(Engine::new(config, key, saved, rand::random(), now_ms));
    };
    let strategies: Vec<_> = script.rules.iter().map(|rule| rule.strategy.to_string()).collect();
    tracing::error!(
        ?strategies,
        "THIS NODE MISBEHAVES ON PURPOSE (--misbehave); peers may blacklist its key for good"
    );
    let adversary = Adversary::new(script, config, key, saved, rand::random(), now_ms);
    Box::new(orders::Directed::new(adversary, orders.clone()))
}

pub async fn run(Launch { home, settings, misbehave, supervised }: Launch) -> Result<()> {
    let stop = Stop::listen()?;
    let _lock = home.lock()?;
    let config = Config::load(&home, settings)?;
    start_logging(&config)?;
    let files = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });

    let key = keys::read_node_key(&home.node_key())?;
    let id = NodeId::of(&key);
    ensure!(
        home.genesis().exists(),
        "{} is missing; copy the network's genesis file there",
        home.genesis().display()
    );
    let (genesis, network_id) = Genesis::read(&home.genesis())?;
    dkg::check_genesis(&home, &genesis)?;
    let table = mana::read(&home.path().join(&config.mana_file))?;
    let token = config
        .token_file
        .as_ref()
        .map(|file| keys::read_token(&home.path().join(file)))
        .transpose()?;
    let listener = api::bind(config.api, token.is_some())?;

    let (_keep_open, orders) = orders::receive(supervised)?;
    let clock = Clock::default();
    clock.skew(orders.borrow().skew_ms);
    let secret = || Ok(keys::read_secret(&home.beacon_key())?.1);
    let beacon = Beacon::new((&genesis.beacon, genesis.schedule()), id, secret, clock.now_ms())?;
    let store = Store::open(&home.database(), network_id, id)?;
    let founders = genesis
        .rules
        .is_certified()
        .then(|| store.founding_table(&table, genesis.mana))
        .transpose()?;
    let saved = store.saved(table)?;
    let options = net::Options {
        network: network_id,
        founders: founders.as_ref().map(ManaTable::digest),
        period_ms: genesis.period_ms,
        listen: config.listen,
        advertise: config.advertise,
        bootstrap: config.bootstrap,
        max_peers: config.max_peers,
        is_full_mesh: net::is_full_mesh(saved.mana.ids().len(), config.max_peers),
        on_committee: beacon.is_member(),
    };
    let mut network = Network::start(&key, &options)?;
    network.cut_off(&orders.borrow().cut_off);

    let (latest_beacon, latest) = watch::channel(0);
    let (relayed_sender, relayed) = mpsc::channel(16);
    if let BeaconSource::Drand(chain) = &genesis.beacon {
        drand::follow(
            &config.drand_relays,
            chain,
            (genesis.schedule(), &clock),
            &latest,
            &relayed_sender,
        )?;
    }

    saved.proofs.iter().for_each(|proof| network.ban(proof.id));
    let (open_votes, mana) = (saved.open_votes.len(), saved.mana.share(&id));
    tracing::info!(%id, network = %network_id, rules = genesis.rules.name(), mana, open_votes, "starting; the API is at http://{}", listener.local_addr()?);
    match founders {
        None => tracing::warn!(
            "the {} rules are for studying the paper: honest nodes can finalize different opinions, or two spends of one coin, and nothing notices; a ledger needs the certified rules",
            genesis.rules.name()
        ),
        Some(founders) if founders != *saved.mana => {
            tracing::warn!(
                "the mana table is not the one that the network began with; quorums go on counting by that one"
            )
        }
        Some(_) => {}
    }
    let (last_event_sender, last_event) = watch::channel(store.last_event());
    let (stored_sender, stored) = mpsc::unbounded_channel();
    let schedule = genesis.schedule();
    let beacon_ms = move || {
        Some(*latest.borrow()).filter(|round| *round > 0).map(|round| schedule.end_ms(round))
    };
    let writer = Writer::spawn(
        store.clone(),
        config.keep_decisions.0,
        beacon_ms,
        stored_sender,
        last_event_sender,
    )?;

    let (control, commands) = Control::channel();
    api::serve(listener, Api::new(control, store.clone(), last_event.clone(), token))?;

    let engine_config = engine::Config {
        network: network_id,
        schedule,
        rules: genesis.rules,
        gossipers: genesis.gossipers,
        vlist_probability: genesis.vlist_probability,
        max_open_votes: config.max_open_votes,
        // Under the older rules a loser may have to wait through all the rounds of its winner.
        max_idle_rounds: (config.give_up_after.0.as_millis() as u64 / genesis.period_ms).max(
            if genesis.rules.is_certified() {
                MIN_IDLE_ROUNDS
            } else {
                genesis.rules.max_rounds.into()
            },
        ),
    };
    let actor = actor(misbehave, &orders, (engine_config, key, saved), clock.now_ms());
    let mut driver = Driver {
        actor,
        network,
        beacon,
        store,
        writer,
        clock,
        metrics: Metrics::new(),
        last_event,
        latest_beacon,
        state: Default::default(),
    };
    let result = driver.run(driver::Inbox { commands, stored, relayed, orders, stop }).await;
    driver.writer.close();
    tracing::info!("stopped");
    result
}
