use fpc_proto::rules::Rules;
use rand::Rng;

use super::{QUERY, alias::Alias};
use crate::{Population, Random, formulas::distinct_peers_drawn};

/// The chances of 0 to `trials` successes.
pub(crate) fn binomial_law(trials: u32, chance: f64) -> Vec<f64> {
    let trials = trials as usize;
    let mode = ((chance * (trials + 1) as f64) as usize).min(trials);
    let odds = chance / (1.0 - chance);
    law_from_ratios(trials, mode, |to| odds * (trials + 1 - to) as f64 / to as f64)
}

/// The law on 0 to `most` in which each value is `rise(value)` times as likely as the one before.
/// It is built outward from the mode, where nothing underflows.
pub(crate) fn law_from_ratios(most: usize, mode: usize, rise: impl Fn(usize) -> f64) -> Vec<f64> {
    let mut law = vec![0.0; most + 1];
    law[mode] = 1.0;
    for value in mode + 1..=most {
        law[value] = law[value - 1] * rise(value);
    }
    for value in (0..mode).rev() {
        law[value] = law[value + 1] / rise(value + 1);
    }
    let sum: f64 = law.iter().sum();
    law.iter_mut().for_each(|chance| *chance /= sum);
    law
}

/// Binomial draws with one chance and any number of trials, from tables built on demand.
#[derive(Debug, Clone, Default)]
pub(super) struct Binomials {
    chance: f64,
    by_trials: Vec<Alias>,
}

impl Binomials {
    /// Sets the chance to `part / whole`, or to zero if there is no whole.
    pub fn set_chance(&mut self, part: u64, whole: u64) {
        let chance = part as f64 / whole.max(1) as f64;
        if chance != self.chance {
            self.chance = chance;
            self.by_trials.clear();
        }
    }

    /// For a number of trials that seldom changes.
    #[inline(always)]
    pub fn draw(&mut self, trials: u32, random: &mut Random) -> u32 {
        if self.by_trials.get(trials as usize).is_none_or(Alias::is_empty) {
            self.build(trials);
        }
        self.by_trials[trials as usize].pick(random.next_u64())
    }

    /// For a number of trials that varies: a sum of two draws needs far fewer tables.
    #[inline(always)]
    pub fn draw_varying(&mut self, trials: u32, random: &mut Random) -> u32 {
        if self.chance == 0.0 || self.chance == 1.0 {
            return trials * self.chance as u32;
        }
        self.draw(trials & !7, random) + self.draw(trials & 7, random)
    }

    #[cold]
    fn build(&mut self, trials: u32) {
        let len = self.by_trials.len().max(trials as usize + 1);
        self.by_trials.resize_with(len, Alias::default);
        self.by_trials[trials as usize] = Alias::new(binomial_law(trials, self.chance));
    }
}

/// The distinct peers that each rank asks on average, when it draws with replacement.
pub(crate) fn expected_queries(
    rules: &Rules,
    population: &Population,
    contested: bool,
) -> Vec<u32> {
    let first = rules.exact_ranks(population.gossipers);
    let draws = rules.peers_to_ask(contested);
    distinct_peers_drawn(&population.weights, first, draws, rules.own_bias)
        .into_iter()
        .map(|peers| (peers * f64::from(QUERY)).round() as u32)
        .collect()
}
