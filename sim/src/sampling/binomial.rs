use fpc_proto::rules::Rules;
use rand::Rng;

use super::{QUERY, alias::Alias};
use crate::{
    Population, Random,
    formulas::{binomial_law, distinct_peers_drawn},
};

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
