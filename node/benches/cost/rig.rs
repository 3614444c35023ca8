//! A testnet with instruments.

use std::{ops::Range, path::Path, time::Duration};

use anyhow::{Context, Result};
use fpc_client::{NewVote, Opinion};
use fpc_daemon::{clock::unix_ms, files::config::Settings};
use fpc_testnet::{Node, Plan, Testnet};
use futures::future::try_join_all;
use tempfile::TempDir;

pub struct Rig {
    pub net: Testnet,
    _folder: TempDir,
}

pub fn vote_id(number: u64) -> String {
    blake3::hash(&number.to_le_bytes()).to_string()
}

pub fn likes(numbers: Range<u64>) -> Vec<NewVote> {
    numbers.map(|number| NewVote::new(vote_id(number), Opinion::Like)).collect()
}

/// Each with one spend of 66 bytes.
pub fn spending_likes(numbers: Range<u64>) -> Vec<NewVote> {
    likes(numbers)
        .into_iter()
        .map(|vote| vote.clone().spending([format!("{}:0", vote.id)]))
        .collect()
}

pub fn pruning(plan: Plan) -> Plan {
    let settings =
        Settings { keep_decisions: "1s".parse().ok(), prune: Some(true), ..plan.settings };
    Plan { settings, ..plan }
}

pub async fn sleep_until(at_ms: u64) {
    tokio::time::sleep(Duration::from_millis(at_ms.saturating_sub(unix_ms()))).await;
}

/// The time that all threads of a process have run, in milliseconds.
pub fn cpu_ms(pid: u32) -> Result<f64> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat"))?;
    let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
    let ticks = fields.skip(11).take(2).map(str::parse::<f64>).sum::<Result<f64, _>>()?;
    Ok(ticks * 1000.0 / rustix::param::clock_ticks_per_second() as f64)
}

/// `VmRSS` is the resident memory now, and `VmHWM` its peak.
pub fn memory_mb(pid: u32, field: &str) -> Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status"))?;
    let kib = status
        .lines()
        .find(|line| line.starts_with(field))
        .and_then(|line| line.split_whitespace().nth(1));
    Ok(kib.context("no such field")?.parse::<f64>()? * 1024.0 / 1e6)
}

pub fn report(what: &str, measured: f64, at_most: f64) {
    let verdict = if measured <= at_most { "met" } else { "MISSED" };
    println!("{what}: {measured:.2} (target: at most {at_most}; {verdict})");
}

impl Rig {
    pub async fn start(plan: &Plan) -> Result<Self> {
        // Not the system's temporary folder, which may be in memory and flush for free.
        let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?;
        let mut net = Testnet::create(Path::new(env!("CARGO_BIN_EXE_fpcd")), folder.path(), plan)?;
        net.start().await?;
        Ok(Self { net, _folder: folder })
    }

    pub fn pids(&self) -> impl Iterator<Item = u32> {
        self.net.honest().filter_map(|node| node.pid())
    }

    /// Returns late in a round, when its work is done.
    pub async fn pass_rounds(&self, rounds: u64) {
        let schedule = self.net.schedule;
        sleep_until(schedule.end_ms(self.net.round() + rounds) - schedule.period_ms / 5).await;
    }

    pub async fn submit(&self, votes: &[NewVote]) -> Result<()> {
        try_join_all(self.net.honest().filter(|node| node.is_running()).map(async |node| {
            loop {
                match node.client.submit(votes).await {
                    Err(error) if error.status() == Some(429) => {
                        tokio::time::sleep(Duration::from_millis(100)).await
                    }
                    result => return result,
                }
            }
        }))
        .await?;
        Ok(())
    }

    /// Waits until the first node's log has this size.
    pub async fn reach_position(&self, position: u64) -> Result<()> {
        let log = self.net.nodes[0].client.log(position - 1, Duration::from_secs(60)).await?;
        log.entries.first().map(drop).context("the log has not grown in time")
    }

    /// Each metric's mean over the honest nodes.
    pub async fn metrics<const N: usize>(&self, prefixes: [&str; N]) -> Result<[f64; N]> {
        let mut means = [0.0; N];
        for (mean, prefix) in means.iter_mut().zip(prefixes) {
            let values = try_join_all(self.net.honest().map(|node| node.metric(prefix))).await?;
            *mean = values.iter().sum::<f64>() / values.len() as f64;
        }
        Ok(means)
    }

    pub fn mean(&self, read: impl Fn(u32) -> Result<f64>) -> Result<f64> {
        Ok(self.pids().map(read).sum::<Result<f64>>()? / self.pids().count() as f64)
    }

    pub fn peak_memory_mb(&self) -> Result<f64> {
        self.pids().try_fold(0.0, |most: f64, pid| Ok(most.max(memory_mb(pid, "VmHWM")?)))
    }
}

/// Rounds with open votes that were not counted, summed over the nodes.
pub async fn missed_rounds(nodes: &[Node]) -> Result<f64> {
    let prefixes = ["fpcd_rounds_total{outcome=\"no_", "fpcd_rounds_total{outcome=\"low_"];
    let series = nodes.iter().flat_map(|node| prefixes.map(|prefix| node.metric(prefix)));
    Ok(try_join_all(series).await?.iter().sum())
}
