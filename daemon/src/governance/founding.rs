//! The founders' first meeting: they make the beacon's key and the genesis file over the network.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use fpc_proto::{NetworkId, NodeId, engine::Input, mana::ManaTable};

use super::{Audience, Governance, Proposal, Seats, approval::Approval};
use crate::{
    beacon::{self, BeaconSource, CommitteeKey},
    dkg::CommitteeFile,
    files::{
        config::Config,
        genesis::Parameters,
        home::Home,
        keys, mana,
        terms::Terms,
        text::{self, Access},
    },
    net::{self, NetEvent, Network},
};

const TICK: Duration = Duration::from_millis(200);
const TICKS_PER_SECOND: u64 = 5;
/// Time for the last announcements to arrive.
const FAREWELL: Duration = Duration::from_secs(2);
/// How long a node that is done stays for holders that are not.
const STAY: Duration = Duration::from_secs(60);

/// Terms whose beacon and start are still to come.
fn first_terms(parameters: &Parameters, period_ms: u64) -> Result<Terms> {
    let (trial, _) = beacon::deal(vec![NodeId::default()])?;
    let terms = Terms::of(&parameters.genesis(0, period_ms, BeaconSource::Committee(trial))?);
    let (members, public_key, commitments) = Default::default();
    Ok(Terms {
        beacon: BeaconSource::Committee(CommitteeKey { members, public_key, commitments }),
        ..terms
    })
}

impl Governance {
    /// The terms, once all members have come to the same, with the start that their cards give.
    fn agreed(&self) -> Option<Terms> {
        let (backers, own) = (self.backers(), self.approval.as_ref()?.card.outcome?);
        let start = |member| {
            backers.get(member).filter(|card| card.outcome == Some(own)).map(|card| card.time_ms)
        };
        let start_ms = self.candidates().iter().map(start).min()??;
        Some(Terms { start_ms, ..self.outcome.clone()? })
    }
}

/// Writes the home's genesis and mana files, and returns the network's id. `tell` gets the progress.
pub async fn found(
    (home, config): (&Home, &Config),
    (table, members): (ManaTable, Vec<NodeId>),
    (parameters, period_ms): (&Parameters, u64),
    tell: impl Fn(&str),
) -> Result<NetworkId> {
    let key = keys::read_node_key(&home.node_key())?;
    let (id, table, terms) =
        (NodeId::of(&key), Arc::new(table), first_terms(parameters, period_ms)?);
    ensure!(
        table.mana(&id) > 0 || members.contains(&id),
        "this node, {id}, is neither in the mana file nor on the committee"
    );
    let seats = Seats { members, new_key: true, without: Vec::new() }.checked()?;
    let proposal = Proposal {
        terms: Terms { amended: 1, ..terms.clone() },
        moves: Vec::new(),
        seats: Some(seats),
        table: Some(mana::to_rows(&table)),
    };
    // Only those who propose the same network can talk to each other.
    let meeting = NetworkId(proposal.digest()?.0);
    let mut governance = Governance::new((home.clone(), key.clone(), meeting), terms, None)?;
    governance.approve(Some(proposal))?;
    let options =
        net::Options::new(config, (meeting, None), (period_ms, &table), Default::default());
    let mut network = Network::start(&key, &options)?;
    network.follow((&table, &[]), governance.candidates(), true);

    let (mut tick, mut ticks, mut told) = (tokio::time::interval(TICK), 0_u64, None);
    let (mut agreed, mut done, mut leaves_at) = (None, BTreeSet::from([id]), None::<Instant>);
    while leaves_at.is_none_or(|at| Instant::now() < at) {
        tokio::select! {
            event = network.next() => match event {
                NetEvent::Announcement { handle, from, bytes } => {
                    let reply = governance.receive(from, (&bytes, handle.is_some()), &table).unwrap_or_default();
                    network.answer_announcement(handle, reply);
                }
                NetEvent::Input(Input::Connected(peer)) => governance.on_connected(peer),
                NetEvent::Input(Input::Disconnected(peer)) => governance.on_disconnected(&peer),
                NetEvent::OtherNetwork => tell("A peer was given another mana file, committee or parameters, or runs a node already."),
                _ => {}
            },
            _ = tick.tick() => {
                ticks += 1;
                network.maintain();
                governance.review(&Audience { table: &table, kept: table.ids().to_vec() })?;
                let peers: Vec<_> = network.identified_peers().collect();
                for (peer, announcement) in governance.announcements(&peers, ticks.is_multiple_of(TICKS_PER_SECOND)) {
                    network.send_announcement(peer, announcement);
                }
                agreed = agreed.or_else(|| governance.agreed());
                done.extend(governance.cards.iter().filter(|(_, card)| card.outcome.is_some()).map(|(node, _)| *node));
                if agreed.is_some() {
                    let stay = if table.ids().iter().all(|node| done.contains(node)) { FAREWELL } else { STAY };
                    leaves_at = leaves_at.into_iter().chain([Instant::now() + stay]).min();
                } else if told != governance.waits_for {
                    told = governance.waits_for.clone();
                    told.iter().for_each(|what| tell(&format!("Waiting: {what}.")));
                }
            }
        }
    }
    let terms = agreed.context("the founders did not agree")?;
    if let Some(committee) = terms.committee().cloned() {
        text::write_json(
            &home.committee(),
            &CommitteeFile { version: 1, committee },
            Access::Public,
        )?;
    }

    text::write(&home.path().join(&config.mana_file), &mana::to_csv(&table), Access::Public)?;
    Approval::remove(home)?;
    terms.into_genesis().founded_on(&table).write(&home.genesis())
}
