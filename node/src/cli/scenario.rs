//! The commands of the fault lab.

use std::{path::PathBuf, time::Duration};

use anyhow::Result;
use fpc_testnet::scenario::{self, Options, Search};

#[derive(clap::Args)]
pub struct Scenario {
    file: PathBuf,
    /// Where to write the JSON report; the history goes beside it [default: NAME.report.json in this folder]
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Play it in virtual time, without processes
    #[arg(long = "virtual")]
    is_virtual: bool,
    /// It decides all that happens in virtual time [default: the file's, or 0]
    #[arg(long, requires = "is_virtual")]
    seed: Option<u64>,
    /// Let the file start the programs that it names as exec:COMMAND
    #[arg(long)]
    allow_exec: bool,
}

impl Scenario {
    pub async fn run(self) -> Result<()> {
        let Self { file, report, is_virtual, seed, allow_exec } = self;
        scenario::run(&file, Options { report, is_virtual, seed, allows_exec: allow_exec }).await
    }
}

#[derive(clap::Args)]
pub struct Explore {
    /// Holders, all with equal mana
    #[arg(long, default_value_t = 4)]
    nodes: usize,
    /// How many of them run twice
    #[arg(long, default_value_t = 1)]
    twins: usize,
    /// certified; or, to study the paper, vanilla, improved or hardened
    #[arg(long, default_value = "certified")]
    rules: String,
    /// How long to search
    #[arg(long, default_value_t = 60)]
    seconds: u64,
    /// Also stop after this many scenarios
    #[arg(long)]
    count: Option<u64>,
    /// That of the first scenario; the others count up
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Where to write the scenario of a violation
    #[arg(long, value_name = "FILE", default_value = "violation.toml")]
    out: PathBuf,
}

impl Explore {
    pub fn run(self) -> Result<()> {
        let Self { nodes, twins, rules, seconds, count, seed, out } = self;
        let (duration, count) = (Duration::from_secs(seconds), count.unwrap_or(u64::MAX));
        Search { nodes, twins, rules, duration, count, seed, out }.run()
    }
}
