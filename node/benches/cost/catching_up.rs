//! How long a node without its database takes to learn the decisions, and what that costs its peers.

use std::time::{Duration, Instant};

use anyhow::Result;
use fpc_testnet::Plan;

use crate::rig::{Rig, likes, memory_mb, missed_rounds, report, spending_likes, vote_id};

const BATCH: u64 = 10_000;
const PATIENCE: Duration = Duration::from_secs(120);

pub async fn run(decisions: u64) -> Result<()> {
    let mut rig = Rig::start(&Plan::new(4, 1000)).await?;
    rig.net.nodes[3].stop().await;
    let peers: Vec<_> = rig.net.nodes[..3].iter().map(|node| node.client.clone()).collect();
    for first in (0..decisions).step_by(BATCH as usize) {
        let votes = spending_likes(first..decisions.min(first + BATCH));
        rig.submit(&votes).await?;
        peers[0].wait(&vote_id(first.saturating_sub(BATCH)), PATIENCE).await?;
    }
    rig.reach_position(decisions).await?;

    let database = rig.net.nodes[3].member.home.database();
    std::fs::remove_file(&database)?;
    let (missed_before, began) = (missed_rounds(&rig.net.nodes[..3]).await?, Instant::now());
    rig.net.nodes[3].start().await?;
    // An idle round cannot be missed.
    let mut next = decisions;
    while !rig.net.nodes[3].client.status().await.is_ok_and(|status| status.ready) {
        let votes = likes(next..next + 1);
        futures::future::try_join_all(peers.iter().map(|peer| peer.submit(&votes))).await?;
        tokio::time::sleep(Duration::from_millis(500)).await;
        next += 1;
    }
    let (seconds, bytes) = (began.elapsed().as_secs_f64(), database.metadata()?.len());
    let peak_mb = rig.net.nodes[3].pid().map_or(Ok(f64::NAN), |pid| memory_mb(pid, "VmHWM"))?;
    println!(
        "{decisions} decisions in {seconds:.1} s; {} bytes each on disk; peak {peak_mb:.0} MB",
        bytes / decisions
    );
    report("seconds for a million", seconds * 1e6 / decisions as f64, 60.0);
    report(
        "rounds missed by its peers",
        missed_rounds(&rig.net.nodes[..3]).await? - missed_before,
        0.0,
    );
    Ok(())
}
