//! A running node: threads for the engine with its network, for the API, the store and the log.

mod database;
mod driver;
mod healing;
mod limits;
mod metrics;
mod orders;
mod presence;
mod timekeeper;

use anyhow::{Result, ensure};
use ed25519_dalek::SigningKey;
use fpc_lab::adversary::{Adversary, Script};
use fpc_proto::{
    NetworkId, NodeId,
    engine::{self, Actor, Engine, Saved},
    mana::ManaTable,
};
use tokio::sync::{mpsc, watch};

pub use self::{
    database::{back_up, compact, restore},
    metrics::refusal_reasons,
    orders::Orders,
    presence::Presence,
};
use self::{
    driver::{Driver, Duty, Files, Reloader},
    metrics::Metrics,
    timekeeper::Timekeeper,
};
use crate::{
    api::{self, Api},
    beacon::{Beacon, drand::Relays},
    clock::{Clock, uptime_ms},
    control::Control,
    dkg,
    files::{
        config::{Config, Settings},
        genesis::{BeaconSource, Genesis},
        home::Home,
        keys, peers,
    },
    logging::Log,
    net::{self, Network},
    signals::{Hangup, Stop},
    store::{self, Writer},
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

fn engine_config(genesis: &Genesis, network: NetworkId, config: &Config) -> engine::Config {
    let Genesis { rules, gossipers, vlist_probability, period_ms, .. } = *genesis;
    // Under the older rules a loser may have to wait through all the rounds of its winner.
    let min_idle_rounds =
        if rules.is_certified() { MIN_IDLE_ROUNDS } else { rules.max_rounds.into() };
    engine::Config {
        network,
        schedule: genesis.schedule(),
        beacon_patience_ms: match genesis.beacon {
            BeaconSource::Committee(_) => period_ms / 2,
            // The chain needs up to a second to make a value, and a relay more to serve it.
            BeaconSource::Drand(_) => period_ms * 4 / 5,
        },
        rules,
        gossipers,
        vlist_probability,
        max_open_votes: config.max_open_votes,
        max_idle_rounds: (config.give_up_after.0.as_millis() as u64 / period_ms)
            .max(min_idle_rounds),
    }
}

fn warn_of_rules(genesis: &Genesis) {
    if !genesis.rules.is_certified() {
        tracing::warn!(
            "the {} rules are for studying the paper: honest nodes can finalize different opinions, or two spends of one coin, and nothing notices; a ledger needs the certified rules",
            genesis.rules.name()
        );
    }
}

/// Sets the clock to the time to start from. A committee's values are only as right as its clocks.
fn timekeeper(
    genesis: &Genesis,
    (guard, noted_ms): (u64, u64),
    clock: &Clock,
) -> Option<Timekeeper> {
    let (schedule, BeaconSource::Committee(_)) = (genesis.schedule(), &genesis.beacon) else {
        return None;
    };
    let signed_until_ms = guard.checked_sub(1).map_or(0, |ended| schedule.end_ms(ended));
    let keeper = Timekeeper::new(schedule, (signed_until_ms, noted_ms), uptime_ms());
    clock.make_steady(timekeeper::tolerance_ms(schedule));
    clock.shift(keeper.first_lead_ms(clock.now_ms()));
    Some(keeper)
}

fn beacon_share(home: &Home) -> Result<Option<[u8; 32]>> {
    let path = home.beacon_key();
    if !path.exists() {
        tracing::error!(
            "{} is missing; this node votes, but its seat on the beacon's committee stays empty",
            path.display()
        );
        return Ok(None);
    }
    Ok(Some(keys::read_secret(&path)?.1))
}

pub async fn run(Launch { home, settings, misbehave, supervised }: Launch) -> Result<()> {
    let (stop, hangup) = (Stop::listen()?, Hangup::listen()?);
    let _lock = home.lock()?;
    let config = Config::load(&home, settings.clone())?;
    let log = Log::start(&config)?;
    let key = keys::read_node_key(&home.node_key())?;
    let id = NodeId::of(&key);
    ensure!(
        home.genesis().exists(),
        "{} is missing; copy the network's genesis file there",
        home.genesis().display()
    );
    let (genesis, network_id) = Genesis::read(&home.genesis())?;
    dkg::check_genesis(&home, &genesis)?;
    let files = Files::read(&home, config)?;
    let (token, (Files { config, table, .. }, schedule)) =
        (watch::Sender::new(files.token_hash()), (files, genesis.schedule()));
    let open_files = limits::open_files(table.ids().len().min(4 * config.max_peers))?;
    let listener = api::bind(config.api, token.borrow().is_some())?;

    let (store, reached) = database::open(&home, network_id, id)?;
    let founders = genesis
        .rules
        .is_certified()
        .then(|| database::founders(&home, &store, &table, genesis.mana))
        .transpose()?;
    let (table_digest, saved) = (table.digest(), Saved { reached, ..store.saved(table)? });

    let (_keep_open, orders) = orders::receive(supervised)?;
    let clock = Clock::default();
    clock.skew(orders.borrow().skew_ms);
    let presence = Presence::new(key.clone(), network_id, clock.now_ms());
    let time =
        timekeeper(&genesis, (saved.guard, store.noted(store::Noted::Time)?.unwrap_or(0)), &clock);
    let beacon =
        Beacon::new((&genesis.beacon, schedule), id, || beacon_share(&home), clock.now_ms())?;
    let options = net::Options {
        network: network_id,
        founders: founders.as_ref().map(ManaTable::digest),
        period_ms: genesis.period_ms,
        listen: config.listen.clone(),
        advertise: config.advertise.clone(),
        bootstrap: config.bootstrap.clone(),
        remembered: peers::read(&home.peers()),
        max_peers: config.max_peers,
        is_full_mesh: net::is_full_mesh(saved.mana.ids().len(), config.max_peers),
        on_committee: beacon.is_member(),
    };
    let mut network = Network::start(&key, &options)?;
    network.cut_off(&orders.borrow().cut_off);
    saved.proofs.iter().filter(|proof| proof.id != id).for_each(|proof| network.ban(proof.id));

    let (latest_beacon, latest) = watch::channel(0);
    let (relayed_sender, relayed) = mpsc::channel(16);
    let relays = match &genesis.beacon {
        BeaconSource::Drand(chain) => Relays::follow(
            &config.drand_relays,
            chain,
            (schedule, &clock),
            &latest,
            &relayed_sender,
        )?,
        BeaconSource::Committee(_) => Relays::default(),
    };

    let (open_votes, mana) = (saved.open_votes.len(), saved.mana.share(&id));
    tracing::info!(%id, network = %network_id, rules = genesis.rules.name(), mana, open_votes, "starting; the API is at http://{}", listener.local_addr()?);
    warn_of_rules(&genesis);
    let (last_event_sender, last_event) = watch::channel(store.last_event());
    let (stored_sender, stored) = mpsc::unbounded_channel();
    let retention =
        store::Retention { keep: config.keep_decisions.0, period_ms: genesis.period_ms };
    let writer =
        Writer::spawn(store.clone(), (retention, clock.clone()), stored_sender, last_event_sender)?;
    let (control, commands) = Control::channel();
    let api = Api::new(control, store.clone(), last_event.clone(), token.subscribe(), open_files);
    api::serve(listener, api)?;

    let engine_config = engine_config(&genesis, network_id, &config);
    let mut driver = Driver {
        actor: actor(misbehave, &orders, (engine_config, key, saved), clock.now_ms()),
        duty: Duty::new(time, presence, schedule.round_at(clock.now_ms())),
        reloader: Reloader { home, flags: settings, first: config, table: table_digest, token },
        network,
        beacon,
        store,
        writer,
        clock,
        metrics: Metrics::new(),
        last_event,
        latest_beacon,
        relays,
        log,
        state: Default::default(),
    };
    let result =
        driver.run(driver::Inbox { commands, stored, relayed, orders, stop, hangup }).await;
    let closed = driver.writer.close(result);
    tracing::info!("stopped");
    closed
}
