//! Runs a second at the paper's defaults, and the ratios that the simulator must keep.
//!
//! `cargo bench -p fpc-sim` needs two idle cores.

use std::{process::ExitCode, time::Instant};

use fpc_sim::{Effort, Mana, Setting, simulate};

/// Rules, Zipf exponent, runs, and the least speed-up over the plain path.
const CASES: [(&str, f64, u64, f64); 6] = [
    ("vanilla", 0.0, 5000, 100.0),
    ("vanilla", 1.0, 5000, 100.0),
    ("improved", 0.0, 5000, 50.0),
    ("improved", 1.0, 600, 15.0),
    ("improved", 2.0, 400, 15.0),
    ("hardened", 1.0, 1000, 100.0),
];
const PLAIN_RUNS: u64 = 20;
const TWO_THREADS: f64 = 1.8;

fn runs_per_second(setting: &Setting, runs: u64, threads: usize) -> anyhow::Result<f64> {
    let start = Instant::now();
    simulate(setting, &Effort { threads, ..Effort::new(runs, 1) })?;
    Ok(runs as f64 / start.elapsed().as_secs_f64())
}

fn main() -> anyhow::Result<ExitCode> {
    let mut all_met = true;
    let mut compare = |what: String, fast: f64, slow: f64, least: f64| {
        let met = fast / slow >= least;
        let verdict = if met { "met" } else { "MISSED" };
        println!(
            "{what:<34}{fast:>7.0} against {slow:>6.1} runs/s: {:>6.2} times, {least} {verdict}",
            fast / slow
        );
        all_met &= met;
    };
    for (rules, s, runs, least) in CASES {
        let setting = Setting { mana: Mana::Zipf { nodes: 1000, s }, ..Setting::named(rules)? };
        let fast = runs_per_second(&setting, runs, 1)?;
        let plain = runs_per_second(&Setting { plain: true, ..setting }, PLAIN_RUNS, 1)?;
        compare(format!("{rules}, s = {s}: shortcut, plain"), fast, plain, least);
    }
    let setting = Setting::named("hardened")?;
    let (two, one) = (runs_per_second(&setting, 4000, 2)?, runs_per_second(&setting, 4000, 1)?);
    compare("hardened: two threads, one".into(), two, one, TWO_THREADS);
    Ok(if all_met { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
