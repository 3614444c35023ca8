//! Figures of mana tables and of single draws.

use anyhow::Result;
use fpc_proto::{
    Opinion,
    mana::{Weights, zipf_exponent},
    rules::{DrawSums, Progress, Ratio, Rules, draw},
};
use rand::SeedableRng;

use super::{Chart, Point, Scale};
use crate::{Effort, Mana, Population, Random, Rate, Setting, formulas};

/// A single draw is so much cheaper than a vote that it gets this many times the runs.
const DRAWS_PER_RUN: u64 = 10;
const TOP_HOLDERS: usize = 100;

fn zipf(nodes: usize, s: f64, q: f64, p0: f64) -> Result<Population> {
    let (mana, q, p0) = (Mana::Zipf { nodes, s }, q.try_into()?, p0.try_into()?);
    Population::new(&Setting { mana, q, p0, ..Setting::paper(Rules::VANILLA) })
}

pub(crate) fn zipf_fit(table: &Weights) -> Chart {
    let top = Weights::new((0..table.len().min(TOP_HOLDERS)).map(|rank| table.mana(rank)));
    let s = zipf_exponent(&top);
    let law = |rank: usize| ((rank + 1) as f64).powf(-s);
    let log_scale = (0..top.len()).map(|rank| (table.share(rank) / law(rank)).ln()).sum::<f64>()
        / top.len() as f64;
    let mut chart =
        Chart::new("The top holders", ("rank", Scale::Log), ("share of the mana", Scale::Log));
    for rank in 0..top.len() {
        let x = (rank + 1) as f64;
        chart.add("mana", Point::exact(x, table.share(rank)));
        chart.add(&format!("Zipf fit, s = {s:.2}"), Point::exact(x, log_scale.exp() * law(rank)));
    }
    chart
}

pub(super) fn distribution() -> Result<Chart> {
    let Population { weights, honest, .. } = zipf(100, 1.0, 0.2, 0.5)?;
    let axes = (("node", Scale::Linear), ("share of the mana", Scale::Log));
    let mut chart = Chart::new("Mana at s = 1, N = 100, q = 0.2", axes.0, axes.1);
    let mut ranks: Vec<_> =
        (0..weights.len()).map(|rank| (!honest.contains(&(rank as u32)), rank)).collect();
    ranks.sort_unstable();
    for (index, (is_adversary, rank)) in ranks.into_iter().enumerate() {
        let label = if is_adversary { "adversary" } else { "honest" };
        chart.add(label, Point::exact((index + 1) as f64, weights.share(rank)));
    }
    Ok(chart)
}

pub(super) fn effective_nodes() -> Result<Chart> {
    let axes = (("Zipf exponent s", Scale::Linear), ("share of effective nodes", Scale::Linear));
    let mut chart = Chart::new("Effective nodes at N = 1000", axes.0, axes.1);
    for step in 1..=60 {
        let s = f64::from(step) / 20.0;
        let weights = zipf(1000, s, 0.0, 0.5)?.weights;
        for gamma in [1.0, 0.5, 0.1, 0.01] {
            let share = formulas::effective_nodes(&weights, gamma) as f64 / weights.len() as f64;
            chart.add(&format!("gamma = {gamma}"), Point::exact(s, share));
        }
    }
    Ok(chart)
}

pub(super) fn switch_probability(effort: &Effort) -> Result<Chart> {
    const P: f64 = 0.66;
    let axes = (("k", Scale::Linear), ("chance of switching", Scale::Log));
    let mut chart =
        Chart::new("The top node leaves a majority of p = 0.66 (threshold 0.5)", axes.0, axes.1);
    let mut random = Random::seed_from_u64(effort.seed);
    // Odd sizes, so that no tie needs a convention.
    for k in [5, 11, 21, 31, 41, 61] {
        let x = f64::from(k);
        chart.add(
            "large deviations",
            Point::exact(x, formulas::large_deviation_bound(k, P, Ratio::HALF)),
        );
        chart.add("binomial", Point::exact(x, formulas::switch_probability(k, P, Ratio::HALF)));
        for (label, rules, s) in [
            ("vanilla, s = 0", Rules::VANILLA, 0.0),
            ("vanilla, s = 1", Rules::VANILLA, 1.0),
            ("vanilla, s = 2", Rules::VANILLA, 2.0),
            ("improved, s = 1", Rules::IMPROVED, 1.0),
        ] {
            let (population, rules) =
                (zipf(1000, s, 0.0, P)?, Rules { k, tau: Ratio::HALF, ..rules });
            let runs = effort.runs * DRAWS_PER_RUN;
            let count =
                (0..runs).filter(|_| top_node_switches(&population, &rules, &mut random)).count();
            chart.add(label, Point::rate(x, Rate { count: count as u64, runs }));
        }
    }
    Ok(chart)
}

fn top_node_switches(population: &Population, rules: &Rules, random: &mut Random) -> bool {
    let drawn = draw(rules, &population.weights, Some(0), 0, false, random);
    let mut tally = DrawSums::default();
    for (rank, weight) in drawn.peers.into_iter().chain([(0, drawn.own_weight)]) {
        tally.add(weight, Some(Opinion::like_if(rank < population.likers)));
    }
    Progress::new(Opinion::Like).judge(rules, &tally, Ratio::HALF) == Some(Opinion::Dislike)
}

pub(super) fn voting_power(effort: &Effort) -> Result<Chart> {
    let axes = (("first rank of a band", Scale::Log), ("voting power / mana", Scale::Linear));
    let mut chart = Chart::new("Fairness at N = 1000, k = 20", axes.0, axes.1);
    let rounds = u32::try_from(effort.runs * DRAWS_PER_RUN).unwrap_or(u32::MAX);
    for (name, rules) in ["vanilla", "improved", "hardened"]
        .into_iter()
        .filter_map(|name| Some((name, Rules::named(name)?)))
    {
        for s in [1.0, 2.0] {
            let weights = zipf(1000, s, 0.0, 0.5)?.weights;
            let power = formulas::measured_voting_power(&weights, &rules, rounds, effort.seed);
            for band in [0, 1, 3, 9, 29, 1000].windows(2) {
                let mana: f64 = (band[0]..band[1]).map(|rank| weights.share(rank)).sum();
                let ratio = power[band[0]..band[1]].iter().sum::<f64>() / mana;
                chart.add(&format!("{name}, s = {s}"), Point::exact((band[0] + 1) as f64, ratio));
            }
        }
    }
    Ok(chart)
}
