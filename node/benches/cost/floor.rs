//! The floor: as many processes, which do nothing but a round's libp2p exchanges, signatures and
//! beacon check. They keep the same pace, so they meet the same cold caches and context switches.

use std::{hint::black_box, time::Duration};

use anyhow::{Context, Result, ensure};
use ed25519_dalek::{Signer, SigningKey};
use fpc_daemon::{
    beacon::{self, Committee, Scheme, Verifier},
    clock::unix_ms,
    net,
};
use fpc_proto::NodeId;
use fpc_testnet::Ports;
use futures::StreamExt;
use libp2p::{
    Multiaddr, Swarm,
    identity::Keypair,
    request_response::{Event, Message},
    swarm::{SwarmEvent, dial_opts::DialOpts},
};
use rand::seq::IndexedRandom;
use serde::{Deserialize, Serialize};

use crate::rig::{cpu_ms, sleep_until};

pub const WORKER: &str = "floor-worker";
const START_MS: u64 = 3000;
const WARM_UP_ROUNDS: u64 = 8;
/// About the size of a query for one vote.
const MESSAGE_BYTES: usize = 160;

#[derive(Serialize, Deserialize)]
pub struct Task {
    index: usize,
    ports: Vec<u16>,
    start_ms: u64,
    round_ms: u64,
    rounds: u64,
    /// Exchanges with a signature check at both ends.
    queries: f64,
    /// Exchanges with one check: a gossiped statement is one message and one signature.
    statements: f64,
}

/// The CPU milliseconds of one process and round.
pub async fn measure(
    nodes: usize,
    round_ms: u64,
    queries: f64,
    statements: f64,
    rounds: u64,
) -> Result<f64> {
    let claims: Vec<_> = (0..nodes).map(|_| Ports::claim()).collect::<Result<_>>()?;
    let ports: Vec<_> = claims.iter().map(|ports| ports.peers).collect();
    let start_ms = unix_ms() + START_MS;
    let spawn = |index| {
        let rounds = WARM_UP_ROUNDS + rounds + 1;
        let task =
            Task { index, ports: ports.clone(), start_ms, round_ms, rounds, queries, statements };
        let mut command = tokio::process::Command::new(std::env::current_exe()?);
        Ok(command.args([WORKER, &serde_json::to_string(&task)?]).kill_on_drop(true).spawn()?)
    };
    let mut workers: Vec<_> = (0..nodes).map(spawn).collect::<Result<_>>()?;
    let mut readings = Vec::new();
    for round in [WARM_UP_ROUNDS, WARM_UP_ROUNDS + rounds] {
        sleep_until(start_ms + round * round_ms - round_ms / 5).await;
        readings.push(
            workers.iter().filter_map(|worker| worker.id()).map(cpu_ms).sum::<Result<f64>>()?,
        );
    }
    for worker in &mut workers {
        ensure!(worker.wait().await?.success(), "a worker of the floor failed");
    }
    Ok((readings[1] - readings[0]) / (nodes as u64 * rounds) as f64)
}

pub async fn work(task: Task) -> Result<()> {
    let keypair = |index: usize| Keypair::ed25519_from_bytes([index as u8; 32]);
    let address =
        |index: usize| format!("/ip4/127.0.0.1/tcp/{}", task.ports[index]).parse::<Multiaddr>();
    let own = keypair(task.index)?;
    let behaviour = net::requests(net::RawCodec::new(task.round_ms));
    let mut swarm = Swarm::new(
        net::transport(&own)?,
        behaviour,
        own.public().to_peer_id(),
        net::swarm_config(),
    );
    swarm.listen_on(address(task.index)?)?;

    let key = SigningKey::from_bytes(&[1; 32]);
    let message = [0; MESSAGE_BYTES];
    let signature = key.sign(&message);
    let verify =
        || _ = black_box(key.verifying_key().verify_strict(black_box(&message), &signature));
    let (committee, secrets) = beacon::deal(vec![NodeId::default()])?;
    let value =
        Committee::new(&committee)?.secret_share(0, &secrets[0]).context("no share")?.sign(1);
    let verifier = Verifier::new(Scheme::Unchained, &committee.public_key.0)?;

    sleep_until(task.start_ms - START_MS / 2).await;
    let mut peers = Vec::new();
    for index in (0..task.ports.len()).filter(|&index| index != task.index) {
        let peer = keypair(index)?.public().to_peer_id();
        peers.push(peer);
        if index < task.index {
            swarm.dial(
                DialOpts::peer_id(peer)
                    .addresses(vec![address(index)?])
                    .allocate_new_port()
                    .build(),
            )?;
        }
    }
    let first = tokio::time::Instant::now()
        + Duration::from_millis(task.start_ms.saturating_sub(unix_ms()));
    let mut timer = tokio::time::interval_at(first, Duration::from_millis(task.round_ms));
    let (mut round, mut replies) = (0, 0.0);
    while round <= task.rounds {
        tokio::select! {
            _ = timer.tick() => {
                round += 1;
                verifier.verify(1, &value.0, &[])?;
                black_box([key.sign(&message), key.sign(black_box(&message))]);
                let due = |rate: f64| ((rate * round as f64) as usize) - ((rate * (round - 1) as f64) as usize);
                let (queries, statements) = (due(task.queries), due(task.statements));
                for peer in peers.sample(&mut rand::rng(), queries + statements) {
                    swarm.behaviour_mut().send_request(peer, message.to_vec());
                }
                (0..2 * queries + statements).for_each(|_| verify());
            }
            event = swarm.select_next_some() => match event {
                SwarmEvent::Behaviour(Event::Message { message: Message::Request { request, channel, .. }, .. }) => {
                    _ = swarm.behaviour_mut().send_response(channel, request);
                }
                SwarmEvent::Behaviour(Event::Message { .. }) => replies += 1.0,
                _ => {}
            },
        }
    }
    ensure!(
        replies >= 0.9 * (task.queries + task.statements) * task.rounds as f64,
        "exchanges were lost"
    );
    Ok(())
}
