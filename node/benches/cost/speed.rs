//! How many nodes one machine can run.

use std::time::{Duration, Instant};

use anyhow::Result;
use fpc_client::{NewVote, Opinion, VoteStatus};

use fpc_testnet::Plan;
use futures::future::try_join_all;

use crate::rig::{Rig, report, vote_id};

const PATIENCE: Duration = Duration::from_secs(120);

pub async fn hundred_processes(round_ms: u64, zipf: f64) -> Result<()> {
    let began = Instant::now();
    let rig = Rig::start(&Plan { zipf, ..Plan::new(100, round_ms) }).await?;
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
