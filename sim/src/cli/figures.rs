use std::{fs, path::PathBuf};

use anyhow::{Context, Result};

use super::{LoadMana, Machine, print};
use crate::figures::{Figure, zipf_fit};

/// Redraws the paper's figures as SVG, each with its points as CSV.
#[derive(Debug, Clone, clap::Args)]
pub struct FiguresArgs {
    /// The folder to write to
    #[arg(long, value_name = "DIR", default_value = "figures")]
    out: PathBuf,
    /// Draw only these figures
    #[arg(long, value_delimiter = ',', value_name = "FIGURES")]
    only: Vec<Figure>,
    /// Also draw this mana file's top holders with their Zipf fit
    #[arg(long, value_name = "FILE")]
    mana: Option<PathBuf>,
    /// The most votes to simulate for each point; a point stops early at 100 failures
    #[arg(long, default_value_t = 5000)]
    runs: u64,
    #[command(flatten)]
    machine: Machine,
}

impl FiguresArgs {
    pub fn run(self, load_mana: LoadMana) -> Result<()> {
        let effort = self.machine.effort(self.runs, None)?;
        let table = self.mana.as_deref().map(load_mana).transpose()?;
        fs::create_dir_all(&self.out)
            .with_context(|| format!("cannot create {}", self.out.display()))?;
        let save = |name: &str, chart: crate::figures::Chart| {
            let path = self.out.join(name).with_extension("svg");
            chart.save(&path)?;
            chart.save_points(&path.with_extension("csv"))?;
            effort.progress.suspend(|| print(&path.display().to_string()))
        };
        if let Some(table) = &table {
            save("zipf-fit", zipf_fit(table))?;
        }
        let all = <Figure as clap::ValueEnum>::value_variants();
        for figure in all.iter().filter(|figure| self.only.is_empty() || self.only.contains(figure))
        {
            effort.progress.set_message(figure.name());
            save(&figure.name(), figure.draw(&effort)?)?;
        }
        Ok(())
    }
}
