//! How soon, how many, and how many nodes.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fpc_client::{NewVote, Opinion, VoteStatus};
use fpc_daemon::clock::unix_ms;
use fpc_testnet::Plan;
use futures::future::try_join_all;

use crate::rig::{Rig, cpu_ms, likes, missed_rounds, report, sleep_until, vote_id};

const PATIENCE: Duration = Duration::from_secs(120);

/// From the start of a submission until a waiting client has the decision, on every node.
pub async fn latency() -> Result<()> {
    let round_ms = 100;
    let rig = Rig::start(&Plan::new(10, round_ms)).await?;
    // The gap shares no factor with the period, so submissions fall on all moments of a round.
    let one_vote = async |number: u64| {
        tokio::time::sleep(Duration::from_millis(number * 137)).await;
        let began = Instant::now();
        rig.submit(&likes(number..number + 1)).await?;
        try_join_all(rig.net.nodes.iter().map(async |node| {
            ensure!(
                node.client.wait(&vote_id(number), PATIENCE).await?.status == VoteStatus::Final
            );
            Ok(began.elapsed().as_secs_f64() * 1000.0 / round_ms as f64)
        }))
        .await
    };
    let mut periods = try_join_all((0..150).map(one_vote)).await?.concat();
    periods.sort_by(f64::total_cmp);
    println!("{} decisions; median {:.2} periods", periods.len(), periods[periods.len() / 2]);
    report("p99 in periods", periods[periods.len() * 99 / 100], 4.0);
    Ok(())
}

/// Every node gets a batch four times a second, unaligned with the rounds.
pub async fn throughput(per_second: u64) -> Result<()> {
    const SECONDS: u64 = 60;
    let rig = Rig::start(&Plan::new(16, 1000)).await?;
    let finals =
        async || anyhow::Ok(rig.metrics(["fpcd_votes_ended_total{result=\"like"]).await?[0]);
    let (missed_before, cpu_before, start_ms) =
        (missed_rounds(&rig.net.nodes).await?, rig.mean(cpu_ms)?, unix_ms());
    let batch = per_second / 4;
    for number in 0..SECONDS * 4 {
        sleep_until(start_ms + number * 250).await;
        rig.submit(&likes(number * batch..(number + 1) * batch)).await?;
    }
    let (total, seconds) = (
        (SECONDS * 4 * batch) as f64,
        ((unix_ms() - start_ms) as f64 / 1000.0).max(SECONDS as f64),
    );
    let cores = (rig.mean(cpu_ms)? - cpu_before) * 16.0 / 1000.0 / seconds;
    let drain = Instant::now();
    while finals().await? < total - 0.01 && drain.elapsed() < PATIENCE {
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
    println!(
        "{:.0} of {total} votes final on each node, {:.1} s after the last submission; all nodes used {cores:.2} cores; peak {:.0} MB",
        finals().await?,
        drain.elapsed().as_secs_f64(),
        rig.peak_memory_mb()?
    );
    println!("sustained: {:.0} a second, of {per_second} offered", finals().await? / seconds);
    report(
        "rounds missed, over all nodes",
        missed_rounds(&rig.net.nodes).await? - missed_before,
        0.0,
    );
    Ok(())
}

pub async fn hundred_processes(round_ms: u64) -> Result<()> {
    let began = Instant::now();
    let rig = Rig::start(&Plan::new(100, round_ms)).await?;
    println!("ready after {:.0} s", began.elapsed().as_secs_f64());
    for (vote, dislikers) in [(0, 0), (1, 33)] {
        let (id, began) = (vote_id(vote), Instant::now());
        let votes = try_join_all(rig.net.nodes.iter().enumerate().map(async |(number, node)| {
            let opinion = if number < dislikers { Opinion::Dislike } else { Opinion::Like };
            node.client.submit(&[NewVote::new(&id, opinion)]).await?;
            node.client.wait(&id, PATIENCE).await
        }))
        .await?;
        println!("a vote with {dislikers} dislikes took {:.0} s", began.elapsed().as_secs_f64());
        let others = votes
            .iter()
            .filter(|vote| (vote.status, vote.opinion) != (VoteStatus::Final, votes[0].opinion));
        report("nodes that do not agree", others.count() as f64, 0.0);
    }
    report("the largest peak of memory, in MB", rig.peak_memory_mb()?, 40.0);
    Ok(())
}
