//! A running node: threads for the engine with its network, for the API, the store and the log.

mod admission;
mod assembly;
mod attendance;
mod backup;
mod database;
mod driver;
mod force;
mod healing;
mod key_switch;
mod limits;
mod metrics;
mod orders;
mod presence;
mod timekeeper;

use anyhow::{Result, ensure};
use fpc_proto::NodeId;
use tokio::sync::{mpsc, watch};

pub use self::{
    assembly::MakeActor,
    backup::{Summary, back_up, restore, verify_backup},
    database::compact,
    force::force,
    key_switch::{Switch, switch_back, switch_key},
    metrics::refusal_reasons,
    orders::Orders,
    presence::Presence,
};
use self::{
    assembly::{Assembly, Parts},
    driver::{Driver, Duty, Files, Reloader},
    metrics::Metrics,
};
use crate::{
    api::{self, Api},
    clock::Clock,
    control::Control,
    dkg,
    files::{
        config::{Config, Settings},
        genesis::Genesis,
        home::Home,
        keys, peers,
    },
    logging::Log,
    net::{self, Network},
    signals::{Hangup, Stop},
    store::{self, Noted, Writer},
};

pub struct Launch {
    pub home: Home,
    pub version: &'static str,
    pub settings: Settings,
    pub make_actor: Option<MakeActor>,
    /// Take [`Orders`] from standard input, and stop when it closes.
    pub supervised: bool,
}

pub async fn run(Launch { home, version, settings, make_actor, supervised }: Launch) -> Result<()> {
    let (stop, hangup) = (Stop::listen()?, Hangup::listen()?);
    let _lock = home.lock()?;
    let config = Config::load(&home, settings.clone())?;
    let log = Log::start(&config)?;
    key_switch::finish(&home)?;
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
    let (tokens, Files { config, table, .. }) = (watch::Sender::new(files.tokens), files);
    let open_files = limits::open_files(
        table.ids().len().min(net::MAX_CONNECTIONS_PER_PEER * config.max_peers),
    )?;
    let listener = api::bind(config.api, tokens.borrow().full.is_some())?;

    let (store, reached) = database::open(&home, network_id, id)?;
    store.forget_mana_unless_put_over(&table)?;
    let (_keep_open, orders) = orders::receive(supervised)?;
    let (clock, table_digest) = (Clock::default(), table.digest());
    clock.skew(orders.borrow().skew_ms);
    let presence = Presence::new(key.clone(), network_id, clock.now_ms());
    let (relayed_sender, relayed) = mpsc::channel(16);
    let assembly = Assembly {
        home: home.clone(),
        version,
        config: config.clone(),
        genesis,
        network: network_id,
        key,
        make_actor,
        orders: orders.clone(),
        reached,
        latest_beacon: watch::Sender::new(0),
        relayed: relayed_sender,
    };
    let Parts { actor, beacon, time, relays, governance } =
        assembly.build(&store, table, &clock)?;
    let (engine, terms) = (actor.engine(), governance.terms());

    // A network that began under the older rules keeps its name among peers.
    let founders = engine.founders().filter(|_| assembly.genesis.rules.is_certified());
    let options = net::Options::new(
        &config,
        (network_id, founders.map(|it| it.table_digest())),
        (terms.period_ms, engine.full_table()),
        peers::read(&home.peers())
            .into_iter()
            .map(|(node, it)| (terms.successor_of(&node).unwrap_or(node), it))
            .collect(),
    );
    let mut network =
        Network::start(&assembly.key, &net::Options { open_files, version, ..options })?;
    network.hear_shares(beacon.is_member())?;
    network.cut_off(&orders.borrow().cut_off);
    engine.proofs().keys().filter(|peer| **peer != id).for_each(|peer| network.ban(*peer));

    let (rules, open_votes, mana) =
        (terms.rules.name(), engine.open_votes(), engine.full_table().share(&id));
    tracing::info!(%id, network = %network_id, version, rules, mana, open_votes, "starting; the API is at http://{}", listener.local_addr()?);
    if !terms.rules.is_certified() {
        tracing::warn!(
            "the {rules} rules are for studying the paper: honest nodes can finalize different opinions, or two spends of one coin, and nothing notices; a ledger needs the certified rules"
        );
    }

    let (last_event_sender, last_event) = watch::channel(store.last_event());
    let (stored_sender, stored) = mpsc::unbounded_channel();
    let retention = store::Retention {
        keep: config.keep_decisions.0,
        prunes: config.prune,
        period_ms: terms.period_ms,
    };
    let writer =
        Writer::spawn(store.clone(), (retention, clock.clone()), stored_sender, last_event_sender)?;
    let (control, commands) = Control::channel();
    let api = Api::new(
        control,
        (store.clone(), home.path()),
        last_event.clone(),
        tokens.subscribe(),
        open_files,
    );
    api::serve(listener, api)?;

    let state = driver::State::new(store.noted(Noted::Duties)?.unwrap_or(0));
    let mut driver = Driver {
        duty: Duty::new(time, presence, terms.schedule().round_at(clock.now_ms())),
        actor,
        assembly,
        governance,
        reloader: Reloader { home, flags: settings, first: config, table: table_digest, tokens },
        network,
        beacon,
        store,
        writer,
        clock,
        metrics: Metrics::new(),
        last_event,
        relays,
        log,
        state,
    };
    let result =
        driver.run(driver::Inbox { commands, stored, relayed, orders, stop, hangup }).await;
    let closed = driver.writer.close(result);
    tracing::info!("stopped");
    if closed.is_ok() && driver.state.switches_key {
        drop(driver.log);
        return Err(key_switch::start_again(&driver.assembly.orders.borrow()));
    }
    closed
}
