//! The commands `sim`, `plan` and `figures`.

mod check;
mod costs;
mod figures;
mod output;
mod plan;
mod plan_certified;
mod points;
mod row;
mod sim;
mod sweep;

use std::{
    io::{self, Write},
    path::Path,
    thread,
};

use anyhow::{Context, Result};
use fpc_proto::{
    mana::{Gossipers, Weights},
    rules::{Ratio, Rules},
};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub use self::{figures::FiguresArgs, plan::PlanArgs, sim::SimArgs};
use crate::Effort;

/// Reads a mana file.
type LoadMana<'a> = &'a dyn Fn(&Path) -> Result<Weights>;

/// Reads a genesis file.
type LoadGenesis<'a> = &'a dyn Fn(&Path) -> Result<Network>;

/// What a study takes from a genesis file.
#[derive(Debug, Clone, Copy)]
pub struct Network {
    pub rules: Rules,
    pub gossipers: Gossipers,
    pub period_ms: u64,
}

#[derive(Debug, Clone, clap::Args)]
struct Machine {
    /// The same seed gives the same result on any number of threads
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Threads to use, up to 256 [default: one for each core]
    #[arg(long)]
    threads: Option<usize>,
}

impl Machine {
    /// The progress bar shows only on a terminal. Without a number of points it just counts.
    fn effort(&self, runs: u64, points: Option<usize>) -> Result<Effort> {
        let (progress, template) = match points {
            Some(points) => (
                ProgressBar::new(runs.saturating_mul(points as u64)),
                "{wide_bar} {human_pos}/{human_len} runs, {eta} left",
            ),
            None => (ProgressBar::no_length(), "{spinner} {elapsed} {msg}"),
        };
        let style = ProgressStyle::with_template(template)?;
        let cores = || thread::available_parallelism().map_or(1, |cores| cores.get().min(256));
        let effort = Effort {
            threads: self.threads.unwrap_or_else(cores),
            progress: progress.with_style(style).with_finish(ProgressFinish::AndClear),
            ..Effort::new(runs, self.seed)
        };
        effort.validate()?;
        Ok(effort)
    }
}

fn ratio(name: &str, value: f64) -> Result<Ratio> {
    Ratio::try_from(value)
        .map_err(|_| anyhow::anyhow!("{name} is {value}, but must be from 0 to 1"))
}

/// Prints a result. A reader that has closed the pipe wants no more, which is no failure.
fn print(text: &str) -> Result<()> {
    match writeln!(io::stdout().lock(), "{}", text.trim_end()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other.context("cannot write to standard output"),
    }
}
