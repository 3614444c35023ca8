//! Draws that follow one law for all nodes, so that a cohort's chance to change can be calculated.

use fpc_proto::{
    Opinion,
    rules::{DrawSums, Progress, Ratio, Rules},
};
use rand::RngExt;

use super::{Round, cohorts::Changes};
use crate::{Population, Random, formulas::binomial_law, sampling::expected_queries};

/// The law of a node's draw.
pub(crate) trait Law: Clone + Sync {
    /// The chance that a node comes out with like when `liking` mana likes, its own included.
    /// `likes` applies the rules to a tally.
    fn like_chance(&self, own: Opinion, liking: u64, likes: &dyn Fn(DrawSums) -> bool) -> f64;

    fn queries(&self, rank: u32) -> u32;
}

/// The fewest likes among `draws` that make a node like, or `draws + 1`.
pub(super) fn fewest_likes(draws: u32, suffice: impl Fn(u32) -> bool) -> usize {
    let (mut low, mut high) = (0, draws + 1);
    while low < high {
        let middle = (low + high) / 2;
        if suffice(middle) { high = middle } else { low = middle + 1 }
    }
    low as usize
}

/// Under the vanilla rules, the likes among k draws are binomial.
#[derive(Clone)]
pub(crate) struct OneBinomial {
    k: u32,
    total_mana: f64,
    queries: Vec<u32>,
}

impl OneBinomial {
    pub fn covering(rules: &Rules, population: &Population) -> Option<Self> {
        (!rules.own_bias && !rules.distinct_peers && rules.hardening.is_none()).then(|| Self {
            k: rules.k,
            total_mana: population.weights.total() as f64,
            queries: expected_queries(rules, population, false),
        })
    }
}

impl Law for OneBinomial {
    fn like_chance(&self, _: Opinion, liking: u64, likes: &dyn Fn(DrawSums) -> bool) -> f64 {
        let drawn = self.k.into();
        let fewest = fewest_likes(self.k, |like| {
            likes(DrawSums { like: like.into(), answered: drawn, drawn })
        });
        binomial_law(self.k, liking as f64 / self.total_mana)[fewest..].iter().sum()
    }

    fn queries(&self, rank: u32) -> u32 {
        self.queries[rank as usize]
    }
}

#[derive(Clone)]
pub(crate) struct ByLaw<L> {
    rules: Rules,
    law: L,
    /// Those of this round, by own opinion and threshold.
    like_chances: Vec<((Opinion, Ratio), f64)>,
}

impl<L> ByLaw<L> {
    pub fn new(rules: &Rules, law: L) -> Self {
        Self { rules: *rules, law, like_chances: Vec::new() }
    }
}

impl<L: Law> Changes for ByLaw<L> {
    fn begin_round(&mut self, _: Round) {
        self.like_chances.clear();
    }

    fn split(
        &mut self,
        node: &Progress,
        round: Round,
        members: &mut Vec<u32>,
        leavers: &mut Vec<u32>,
        random: &mut Random,
    ) {
        let key = (node.opinion(), node.threshold(&self.rules, round.threshold));
        let known = self.like_chances.iter().find(|(known, _)| *known == key);
        let like_chance = known.map(|&(_, chance)| chance).unwrap_or_else(|| {
            let likes =
                |tally| node.judge(&self.rules, &tally, round.threshold) == Some(Opinion::Like);
            let chance = self.law.like_chance(node.opinion(), round.liking_mana(), &likes);
            self.like_chances.push((key, chance));
            chance
        });
        let chance = if node.opinion().is_like() { 1.0 - like_chance } else { like_chance };
        thin(members, chance, leavers, random);
    }

    fn queries(&self, rank: u32) -> u32 {
        self.law.queries(rank)
    }
}

/// Moves each member to `leavers` with the given chance, by geometric jumps between those that go.
fn thin(members: &mut Vec<u32>, chance: f64, leavers: &mut Vec<u32>, random: &mut Random) {
    let log_stay = (-chance.min(1.0)).ln_1p();
    let mut unvisited = if chance > 0.0 { members.len() } else { 0 };
    while unvisited > 0 {
        let stayers = ((1.0 - random.random::<f64>()).ln() / log_stay) as usize;
        if stayers >= unvisited {
            return;
        }
        unvisited -= stayers + 1;
        leavers.push(members.swap_remove(unvisited));
    }
}
