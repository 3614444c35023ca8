//! What a decision takes on disk, with its spend, its event and the statements behind it.

use std::time::Duration;

use anyhow::Result;
use fpc_testnet::Plan;

use crate::rig::{Rig, spending_likes, vote_id};

const ROUNDS: u64 = 100;

pub async fn per_decision() -> Result<()> {
    for (nodes, per_round) in [(4, 1), (4, 200), (16, 1), (16, 200)] {
        let mut rig = Rig::start(&Plan::new(nodes, nodes as u64 * 25)).await?;
        let decisions = ROUNDS * per_round;
        for first in (0..decisions).step_by(per_round as usize) {
            rig.submit(&spending_likes(first..first + per_round)).await?;
            rig.pass_rounds(1).await;
        }
        rig.net.nodes[0].client.wait(&vote_id(decisions - 1), Duration::from_secs(60)).await?;
        rig.net.stop().await;
        // The file grows in large steps.
        let home = &rig.net.nodes[0].member.home;
        fpc_daemon::daemon::compact(home)?;
        let index = std::fs::read_dir(home.database().with_extension("index").join("tables"));
        let files = index.into_iter().flatten().flatten().map(|file| file.path());
        let sizes = files.chain([home.database()]).map(|file| Ok(file.metadata()?.len()));
        let bytes = sizes.sum::<Result<u64>>()?;
        println!("{nodes} nodes, {per_round} a round: {} bytes a decision", bytes / decisions);
    }
    Ok(())
}
