//! What a decision takes on disk, with its spend, its event and its position: with the statements
//! behind it, and pruned.

use std::time::Duration;

use anyhow::Result;
use fpc_testnet::Plan;

use crate::rig::{Rig, pruning, report, spending_likes};

const ROUNDS: u64 = 100;

async fn bytes_each(plan: Plan, per_round: u64) -> Result<u64> {
    let (mut rig, decisions) = (Rig::start(&plan).await?, ROUNDS * per_round);
    for first in (0..decisions).step_by(per_round as usize) {
        rig.submit(&spending_likes(first..first + per_round)).await?;
        rig.pass_rounds(1).await;
    }
    rig.reach_position(decisions).await?;
    if plan.settings.prune == Some(true) {
        // Pruning waits for the write-ahead log to be emptied, and for the rounds that serve as evidence.
        tokio::time::sleep(Duration::from_secs(30)).await;
    }
    rig.net.stop().await;
    // The file grows in large steps.
    let home = &rig.net.nodes[0].member.home;
    fpc_daemon::daemon::compact(home)?;
    let index = std::fs::read_dir(home.database().with_extension("index").join("tables"));
    let files = index.into_iter().flatten().flatten().map(|file| file.path());
    let sizes = files.chain([home.database()]).map(|file| Ok(file.metadata()?.len()));
    Ok(sizes.sum::<Result<u64>>()? / decisions)
}

pub async fn per_decision() -> Result<()> {
    for (nodes, per_round) in [(4, 1), (4, 500), (16, 1), (16, 500)] {
        let plan = || Plan::new(nodes, nodes as u64 * 25);
        let bytes = bytes_each(plan(), per_round).await?;
        println!("{nodes} nodes, {per_round} a round: {bytes} bytes a decision");
        // With a hundred decisions, the empty tables would be most of it.
        if per_round > 1 {
            report("pruned", bytes_each(pruning(plan()), per_round).await? as f64, 300.0);
        }
    }
    Ok(())
}
