//! `sim --check`: compares the simulator with rates from another source.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, Result, ensure};
use fpc_proto::rules::Ratio;
use serde::Deserialize;

use super::{Machine, points::strategies, print};
use crate::{Mana, Rate, Setting, simulate};

const MAX_FILE_BYTES: u64 = 1 << 20;
const MAX_STANDARD_ERRORS: f64 = 4.0;
const MAX_ROUNDS_ERROR: f64 = 0.02;

#[derive(Debug, Deserialize)]
struct Reference {
    rules: String,
    runs: u64,
    nodes: usize,
    k: u32,
    q: Ratio,
    zipf: f64,
    adversary: String,
    p0: Ratio,
    beta: Ratio,
    strict_failure: Ratio,
    integrity: Ratio,
    mean_node_rounds: f64,
}

pub(super) fn run(path: &Path, machine: &Machine) -> Result<()> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "it is larger than {MAX_FILE_BYTES} bytes");
        Ok(csv::Reader::from_reader(&bytes[..])
            .into_deserialize()
            .collect::<Result<Vec<Reference>, _>>()?)
    };
    let references = read().with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(!references.is_empty(), "{} has no rows", path.display());
    let mut differing = 0;
    for (index, reference) in references.iter().enumerate() {
        let row = index + 1;
        let (matches, figures) = reference.rerun(machine).with_context(|| format!("row {row}"))?;
        differing += usize::from(!matches);
        print(&format!("row {row:>2} {} {figures}", if matches { "matches" } else { "DIFFERS" }))?;
    }
    ensure!(differing == 0, "{differing} of {} rows differ", references.len());
    Ok(())
}

impl Reference {
    /// Whether the simulator matches, and the figures of both.
    fn rerun(&self, machine: &Machine) -> Result<(bool, String)> {
        let mut setting = Setting {
            mana: Mana::Zipf { nodes: self.nodes, s: self.zipf },
            q: self.q,
            p0: self.p0,
            strategy: strategies(std::slice::from_ref(&self.adversary))?[0],
            ..Setting::named(&self.rules)?
        };
        (setting.rules.k, setting.rules.beta) = (self.k, self.beta);
        let report = simulate(&setting, &machine.effort(self.runs, Some(1))?)?;

        let rounds = report.node_rounds.value;
        let mut matches = (rounds / self.mean_node_rounds - 1.0).abs() <= MAX_ROUNDS_ERROR;
        let mut figures =
            format!("{:<8} rounds {rounds:.3} vs {:.3}", self.rules, self.mean_node_rounds);
        for (name, ours, theirs) in [
            ("strict failure", report.strict_failure, f64::from(self.strict_failure)),
            ("integrity", report.integrity, f64::from(self.integrity)),
        ] {
            let count = (theirs * self.runs as f64).round() as u64;
            let errors = ours.standard_errors_from(Rate { count, runs: self.runs });
            matches &= errors <= MAX_STANDARD_ERRORS;
            figures += &format!(", {name} {:.4} vs {theirs:.4} ({errors:.1} SE)", ours.value());
        }
        Ok((matches, figures))
    }
}
