//! Builds the parts of a node that depend on the network's terms: at its start, and when those change.

use std::sync::Arc;

use anyhow::{Context, Result};
use ed25519_dalek::SigningKey;
use fpc_proto::{
    Epoch, NetworkId, NodeId, Round,
    engine::{self, Actor, Engine, Saved},
    mana::ManaTable,
    statement::{Adoption, Certificate},
    votes::Archive,
    wire::BeaconValue,
};
use tokio::sync::{mpsc, watch};

use super::{
    database,
    orders::Orders,
    timekeeper::{self, Timekeeper},
};
use crate::{
    beacon::{
        Beacon, BeaconSource,
        drand::{self, Relays},
    },
    clock::{Clock, uptime_ms},
    dkg::shares,
    files::{config::Config, genesis::Genesis, home::Home, keys, terms::Terms},
    governance::{self, Governance, Standing},
    store::{Noted, Store, StoreArchive},
};

/// Time for a vote to be reported as missing, and submitted.
const MIN_IDLE_ROUNDS: u64 = 10;

/// Makes what runs in place of the honest engine, from the engine's parts, the orders and the time.
pub type MakeActor = Box<
    dyn Fn((engine::Config, SigningKey, Saved), watch::Receiver<Orders>, u64) -> Box<dyn Actor>,
>;

/// What stays the same for as long as the process runs.
pub(super) struct Assembly {
    pub home: Home,
    pub version: &'static str,
    pub config: Config,
    pub genesis: Genesis,
    pub network: NetworkId,
    pub key: SigningKey,
    pub make_actor: Option<MakeActor>,
    pub orders: watch::Receiver<Orders>,
    /// The epoch and the handover that the home had reached.
    pub reached: (Epoch, Epoch),
    pub latest_beacon: watch::Sender<Round>,
    pub relayed: mpsc::Sender<(Arc<str>, BeaconValue)>,
}

pub(super) struct Parts {
    pub actor: Box<dyn Actor>,
    pub beacon: Beacon,
    pub time: Option<Timekeeper>,
    pub relays: Relays,
    pub governance: Governance,
}

/// Those of the latest epoch. `last` is the amendment that began it.
pub(super) fn terms_of(
    genesis: &Genesis,
    adoption: Option<&Adoption>,
    last: Option<&Certificate>,
) -> Result<Terms> {
    let latest = last.and_then(Certificate::successor);
    let amended = latest.as_ref().and_then(|it| it.terms()).map(|terms| &**terms);
    let Some(text) = amended.or(adoption.map(|it| &it.terms[..])) else {
        return Ok(Terms::of(genesis));
    };
    let epoch = latest.as_ref().map_or(0, |it| it.epoch());
    Terms::parse(text)
        .with_context(|| format!("this fpcd is too old for the terms of epoch {epoch}; upgrade it"))
}

/// Sets the clock to the time to start from. A committee's values are only as right as its clocks.
fn timekeeper(terms: &Terms, (guard, noted_ms): (u64, u64), clock: &Clock) -> Option<Timekeeper> {
    let schedule = terms.committee().map(|_| terms.schedule())?;
    let signed_until_ms = guard.checked_sub(1).map_or(0, |ended| schedule.end_ms(ended));

    let keeper = Timekeeper::new(schedule, (signed_until_ms, noted_ms), uptime_ms());
    clock.make_steady(timekeeper::tolerance_ms(schedule));
    clock.shift(keeper.first_lead_ms(clock.now_ms()));
    Some(keeper)
}

impl Assembly {
    fn engine_config(&self, terms: &Terms) -> engine::Config {
        let Terms { rules, gossipers, vlist_probability, period_ms, .. } = *terms;
        // Under the older rules a loser may have to wait through all the rounds of its winner.
        let min_idle_rounds =
            if rules.is_certified() { MIN_IDLE_ROUNDS } else { rules.max_rounds.into() };
        engine::Config {
            network: self.network,
            schedule: terms.schedule(),
            beacon_patience_ms: match terms.beacon {
                BeaconSource::Committee(_) => period_ms / 2,
                BeaconSource::Drand(_) => drand::patience_ms(period_ms),
            },
            rules,
            gossipers,
            vlist_probability,
            sparse_briefs: self.config.sparse_briefs,
            max_open_votes: self.config.max_open_votes,
            max_idle_rounds: (self.config.give_up_after.0.as_millis() as u64 / period_ms)
                .max(min_idle_rounds),
        }
    }

    fn actor(&self, config: engine::Config, saved: Saved, now_ms: u64) -> Box<dyn Actor> {
        match &self.make_actor {
            Some(make) => make((config, self.key.clone(), saved), self.orders.clone(), now_ms),
            None => Box::new(Engine::new(config, self.key.clone(), saved, rand::random(), now_ms)),
        }
    }

    fn beacon_share(&self, terms: &Terms, is_first_start: bool) -> Result<Option<[u8; 32]>> {
        let (id, path) = (NodeId::of(&self.key), self.home.beacon_key());
        let share =
            terms.committee().map(|key| shares::find(&self.home, key, id)).transpose()?.flatten();
        if share.is_none() && is_first_start && path.exists() {
            // It is the wrong file, which the beacon then says.
            return Ok(Some(keys::read_secret(&path)?.1));
        } else if share.is_none() {
            tracing::error!(
                "{} is missing, or of another committee; this node votes, but its seat on the beacon's committee stays empty",
                path.display()
            );
        }
        Ok(share.map(|(path, secret)| {
            tracing::info!("this node's share of the beacon's key is {}", path.display());
            secret
        }))
    }

    fn relays(&self, terms: &Terms, clock: &Clock) -> Result<Relays> {
        let BeaconSource::Drand(chain) = &terms.beacon else { return Ok(Relays::default()) };
        if terms.amended > 0 && self.config.drand_relays.is_empty() {
            tracing::warn!(
                "the network follows a drand chain now; until drand_relays is set, this node has only its peers' values"
            );
            return Ok(Relays::default());
        }
        let latest = self.latest_beacon.subscribe();
        Relays::follow(
            &self.config.drand_relays,
            chain,
            (terms.schedule(), clock),
            &latest,
            &self.relayed,
        )
    }

    fn first_log_epoch(&self, store: &Store) -> Result<Epoch> {
        let (archive, mut epoch, mut is_on) =
            (StoreArchive::new(store), 0, self.genesis.checkpoints);
        while !is_on && let Some(amendment) = archive.amendment(epoch) {
            (epoch, is_on) =
                (epoch + 1, terms_of(&self.genesis, None, Some(&amendment))?.checkpoints);
        }
        archive.finish().map(|()| epoch)
    }

    /// All of an earlier engine's writes must be on disk. `table` stands unless the store has one.
    pub fn build(&self, store: &Store, table: ManaTable, clock: &Clock) -> Result<Parts> {
        let is_first_start = !self.home.founders().exists();
        let adoption =
            governance::read_adoption(&self.home)?.filter(|_| !self.genesis.rules.is_certified());
        let named = adoption.as_ref().map(|it| it.table).or(self.genesis.mana);
        let is_certified = adoption.is_some() || self.genesis.rules.is_certified();
        let founders = is_certified
            .then(|| database::founders(&self.home, store, &table, named))
            .transpose()?;
        if adoption.is_some() {
            store.begin_backfill()?;
        }
        let saved = Saved { reached: self.reached, ..store.saved(table)? };
        let terms =
            terms_of(&self.genesis, adoption.as_ref(), saved.amendments.last().map(|it| &**it))?;
        if terms.checkpoints {
            store.begin_log(|| self.first_log_epoch(store))?;
        }
        let saved =
            Saved { mana: terms.follow_moves(saved.mana.clone())?, log: store.log_head(), ..saved };
        let time = timekeeper(&terms, (saved.guard, store.noted(Noted::Time)?.unwrap_or(0)), clock);
        let share = || self.beacon_share(&terms, is_first_start);
        let id = NodeId::of(&self.key);
        let beacon = Beacon::new((&terms.beacon, terms.schedule()), id, share, clock.now_ms())?;
        if let [earlier @ .., _] = &saved.amendments[..] {
            let before =
                terms_of(&self.genesis, adoption.as_ref(), earlier.last().map(|it| &**it))?;
            shares::retire(&self.home, (before.committee(), terms.committee()), id);
        }
        let forced = saved.amendments.last().filter(|it| it.is_forced());
        let standing = Standing {
            forced: forced.map(|it| (it.epoch + 1, it.spends.seal())),
            lacks_share: beacon.members().contains(&id) && !beacon.is_member(),
        };
        let actor = self.actor(self.engine_config(&terms), saved, clock.now_ms());
        let relays = self.relays(&terms, clock)?;
        let node = (self.home.clone(), self.key.clone(), self.network);
        let mut governance = Governance::new(node, terms, adoption.zip(founders))?;
        governance.standing = standing;
        Ok(Parts { actor, beacon, time, relays, governance })
    }
}
