//! `fpcd load`: keeps a test network busy.

mod latencies;
mod rate;
mod traffic;

use std::{path::PathBuf, time::Duration};

use anyhow::Result;
use fpc_client::{NewVote, Opinion};
use fpc_proto::VoteId;
use futures::future::join_all;

use self::rate::Rate;
use super::clients::connect;
use fpc_daemon::signals::Stop;

const SUBMIT_TIMEOUT: Duration = Duration::from_secs(5);
/// How many double spends are kept for a node that is away. The others wait for its answers.
const MAX_BACKLOG: usize = 5000;

#[derive(clap::Args)]
pub struct Load {
    /// The APIs of the nodes
    #[arg(required = true, value_name = "URL")]
    nodes: Vec<String>,
    /// A file with their bearer token
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The time between two double spends
    #[arg(long, default_value_t = 5000, value_name = "MS", value_parser = clap::value_parser!(u64).range(1..=86_400_000))]
    every_ms: u64,
    #[command(flatten)]
    rate: Option<Rate>,
}

impl Load {
    /// Each node likes one of the two spends at random.
    pub async fn run(self) -> Result<()> {
        let mut stop = Stop::listen()?;
        let nodes = self
            .nodes
            .iter()
            .map(|address| Ok((connect(address, self.token_file.as_ref())?, Vec::new())));
        let mut nodes: Vec<_> = nodes.collect::<Result<_>>()?;
        if let Some(rate) = self.rate {
            return rate.run(nodes.into_iter().map(|(client, _)| client).collect(), stop).await;
        }
        let mut timer = tokio::time::interval(Duration::from_millis(self.every_ms));
        timer.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let step = async {
                timer.tick().await;
                let ids = [(); 2].map(|()| VoteId(rand::random()).to_string());
                say!("double spend: {} against {}", ids[0], ids[1]);
                let submissions =
                    nodes.iter_mut().zip(&self.nodes).map(async |((client, backlog), address)| {
                        let favourite = &ids[rand::random_range(0..2)];
                        let opinion =
                            |id| if id == favourite { Opinion::Like } else { Opinion::Dislike };
                        backlog.drain(..backlog.len().saturating_sub(2 * MAX_BACKLOG));
                        backlog.extend(
                            ids.iter().map(|id| NewVote::new(id, opinion(id)).spending([&ids[0]])),
                        );
                        match tokio::time::timeout(SUBMIT_TIMEOUT, client.submit(backlog)).await {
                            Ok(Ok(())) => backlog.clear(),
                            Ok(Err(error)) => eprintln!("{address}: {error}"),
                            Err(_) => eprintln!("{address}: no answer in time"),
                        }
                    });
                join_all(submissions).await;
            };
            tokio::select! {
                () = step => {}
                () = stop.wait() => return Ok(()),
            }
        }
    }
}
