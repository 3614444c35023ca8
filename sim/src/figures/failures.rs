//! The 1%-agreement failure against mana-ivs, around the paper's defaults.

use anyhow::Result;
use fpc_proto::rules::{Ratio, Rules};

use super::{Chart, Point, Scale};
use crate::{Effort, Mana, Rate, Setting, simulate};

const ENOUGH_FAILURES: u64 = 100;
const FAILURE_AXIS: (&str, Scale) = ("1%-agreement failure", Scale::Log);

fn failure(setting: &Setting, effort: &Effort) -> Result<Rate> {
    let effort = Effort { enough_failures: Some(ENOUGH_FAILURES), ..effort.clone() };
    Ok(simulate(setting, &effort)?.agreement_failure)
}

pub(super) fn by_nodes(effort: &Effort) -> Result<Chart> {
    let mut chart =
        Chart::new("Failure by network size (s = 0)", ("nodes N", Scale::Log), FAILURE_AXIS);
    for (label, rules) in [
        ("vanilla", Rules::VANILLA),
        ("fixed last threshold", Rules { l2: Rules::IMPROVED.l2, ..Rules::VANILLA }),
        ("own-opinion bias", Rules { own_bias: true, ..Rules::VANILLA }),
        ("distinct peers", Rules { distinct_peers: true, ..Rules::VANILLA }),
        ("improved (all three)", Rules::IMPROVED),
        ("improved, l2 = 8", Rules { l2: 8, ..Rules::IMPROVED }),
    ] {
        for nodes in [24, 32, 48, 100, 200, 500, 1000, 2000] {
            let setting = Setting { mana: Mana::Zipf { nodes, s: 0.0 }, ..Setting::paper(rules) };
            chart.add(label, Point::rate(nodes as f64, failure(&setting, effort)?));
        }
    }
    Ok(chart)
}

pub(super) fn by_q(effort: &Effort) -> Result<Chart> {
    let chart = Chart::new("Failure by the adversary's mana", ("q", Scale::Linear), FAILURE_AXIS);
    let shares = [0.35, 0.3, 0.275, 0.25, 0.225, 0.2, 0.175, 0.15, 0.125, 0.1];
    falling_curves(chart, &shares, effort, |setting, q| {
        setting.q = Ratio::try_from(q).unwrap_or(setting.q);
    })
}

pub(super) fn by_k(effort: &Effort) -> Result<Chart> {
    let chart = Chart::new("Failure by quorum size", ("k", Scale::Linear), FAILURE_AXIS);
    let sizes = [5.0, 10.0, 20.0, 30.0, 40.0, 60.0, 80.0, 100.0];
    falling_curves(chart, &sizes, effort, |setting, k| setting.rules.k = k as u32)
}

/// A curve for each of the paper's rules and exponents. It ends at its first point without a
/// failure, as later ones would only repeat that bound.
fn falling_curves(
    mut chart: Chart,
    values: &[f64],
    effort: &Effort,
    set: fn(&mut Setting, f64),
) -> Result<Chart> {
    for name in ["vanilla", "improved"] {
        for s in [0.0, 1.0, 2.0] {
            let mut setting =
                Setting { mana: Mana::Zipf { nodes: 1000, s }, ..Setting::named(name)? };
            for &value in values {
                set(&mut setting, value);
                let rate = failure(&setting, effort)?;
                chart.add(&format!("{name}, s = {s}"), Point::rate(value, rate));
                if rate.count == 0 {
                    break;
                }
            }
        }
    }
    Ok(chart)
}
