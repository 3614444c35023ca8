//! The simulator against its plain path, the formulas and the real engine. All seeds are fixed.

mod certified;
mod commands;
mod engine;
mod formulas;
mod hardened;
mod shortcuts;

use fpc_proto::rules::Ratio;
use fpc_sim::{Effort, Mana, Mean, Rate, Report, Setting, Strategy, simulate};

fn ratio(value: f64) -> Ratio {
    value.try_into().unwrap()
}

fn setting(rules: &str, strategy: Strategy, nodes: usize, s: f64) -> Setting {
    Setting { strategy, mana: Mana::Zipf { nodes, s }, ..Setting::named(rules).unwrap() }
}

fn study(setting: &Setting, runs: u64) -> Report {
    simulate(setting, &Effort { threads: 2, ..Effort::new(runs, 7) }).unwrap()
}

#[track_caller]
fn assert_same_rate(one: Rate, other: Rate, what: &str) {
    assert!(one.standard_errors_from(other) < 4.0, "{what}: {one} against {other}");
}

#[track_caller]
fn assert_same_mean(one: Mean, other: Mean, what: &str) {
    let tolerance = 4.0 * one.standard_error.hypot(other.standard_error) + 1e-9;
    assert!((one.value - other.value).abs() <= tolerance, "{what}: {one:?} against {other:?}");
}
