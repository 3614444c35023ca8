use std::path::PathBuf;

use anyhow::Result;

use super::{LoadGenesis, LoadMana, Machine, check, output, points::Points, print, row::Row};
use crate::simulate;

/// Simulates votes and reports how often they fail.
///
/// The defaults are the paper's. Each option with a SWEEP takes a number, a list such as 10,20,40
/// or a range such as 0.1:0.3:0.05, and every combination is run.
#[derive(Debug, Clone, clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct SimArgs {
    #[command(flatten)]
    points: Points,
    /// Votes to simulate for each point
    #[arg(long, default_value_t = 1000)]
    runs: u64,
    #[command(flatten)]
    machine: Machine,
    /// Print one JSON object, or an array of them for a sweep
    #[arg(long, conflicts_with = "csv")]
    json: bool,
    /// Print CSV with a header
    #[arg(long)]
    csv: bool,
    /// Also plot the agreement failure against the swept parameter with the most values
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Instead, rerun each row of a CSV file of reference rates, and fail if any differs
    #[arg(long, value_name = "FILE", conflicts_with_all = ["json", "csv", "svg", "runs", "Points"])]
    check: Option<PathBuf>,
}

impl SimArgs {
    pub fn run(self, load_mana: LoadMana, load_genesis: LoadGenesis) -> Result<()> {
        if let Some(path) = &self.check {
            return check::run(path, &self.machine);
        }
        let points = self.points.settings(load_mana, load_genesis)?;
        let effort = self.machine.effort(self.runs, Some(points.len()))?;
        let rows = points
            .iter()
            .map(|(name, setting)| {
                Ok(Row::new(name, setting, &effort, simulate(setting, &effort)?))
            })
            .collect::<Result<Vec<_>>>()?;
        effort.progress.finish_and_clear();
        print(&match (self.json, self.csv) {
            (true, _) => output::json(&rows)?,
            (_, true) => output::csv(&rows)?,
            _ => output::table(&rows),
        })?;
        self.svg.map_or(Ok(()), |path| output::chart(&rows).save(&path))
    }
}
