//! Runs a second at the paper's defaults, and the ratios that the simulator must keep.
//!
//! `cargo bench -p fpc-sim` needs two idle cores.

use std::{
    process::{Command, ExitCode},
    time::Instant,
};

use anyhow::{Result, ensure};
use fpc_sim::{Effort, Mana, Setting, simulate};

/// Rules, Zipf exponent, runs, and the least speed-up over the plain path.
const CASES: [(&str, f64, u64, f64); 6] = [
    ("vanilla", 0.0, 5000, 100.0),
    ("vanilla", 1.0, 5000, 100.0),
    ("improved", 0.0, 5000, 50.0),
    ("improved", 1.0, 1500, 30.0),
    ("improved", 2.0, 1500, 30.0),
    ("hardened", 1.0, 1000, 100.0),
];
const PLAIN_RUNS: u64 = 20;
const TWO_THREADS: f64 = 1.8;
/// The ways to use the cores take turns, since the speed of a shared host drifts.
const TURNS: usize = 12;
const RUNS_PER_TURN: u64 = 600;
/// The argument that makes this program one of two separate processes.
const WORKER: &str = "worker";

fn seconds(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work()?;
    Ok(start.elapsed().as_secs_f64())
}

fn run(setting: &Setting, runs: u64, threads: usize) -> Result<()> {
    simulate(setting, &Effort { threads, ..Effort::new(runs, 1) }).map(drop)
}

/// They share nothing, so they show what the machine's second core is worth.
fn two_processes() -> Result<()> {
    let spawn = || Command::new(std::env::current_exe()?).arg(WORKER).spawn();
    for mut worker in [spawn()?, spawn()?] {
        ensure!(worker.wait()?.success(), "a worker failed");
    }
    Ok(())
}

fn main() -> Result<ExitCode> {
    let hardened = Setting::named("hardened")?;
    if std::env::args().any(|argument| argument == WORKER) {
        return run(&hardened, RUNS_PER_TURN, 1).map(|()| ExitCode::SUCCESS);
    }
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
        let fast = runs as f64 / seconds(|| run(&setting, runs, 1))?;
        let plain = seconds(|| run(&Setting { plain: true, ..setting }, PLAIN_RUNS, 1))?;
        compare(
            format!("{rules}, s = {s}: shortcut, plain"),
            fast,
            PLAIN_RUNS as f64 / plain,
            least,
        );
    }

    let mut spent = [0.0; 3];
    for _ in 0..TURNS {
        spent[0] += seconds(|| run(&hardened, 2 * RUNS_PER_TURN, 1))?;
        spent[1] += seconds(|| run(&hardened, 2 * RUNS_PER_TURN, 2))?;
        spent[2] += seconds(two_processes)?;
    }
    let [one, threads, processes] =
        spent.map(|spent| (2 * RUNS_PER_TURN) as f64 * TURNS as f64 / spent);
    compare("hardened: two threads, one".into(), threads, one, TWO_THREADS);
    println!("two separate processes give {:.2} times one on this machine", processes / one);
    Ok(if all_met { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
