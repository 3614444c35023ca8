//! The shortcut for a cautious adversary and draws that follow one law for all nodes.
//!
//! Nodes with the same opinion and counter then change with the same chance, independently. So
//! the rules run once for each such cohort, and only the nodes that change cost any time.

use fpc_proto::{
    Opinion,
    rules::{Progress, Ratio, Rules, Tally},
};
use rand::RngExt;

use super::{Record, Round, Voters};
use crate::{
    Population, Random, Setting,
    adversary::Tactic,
    board::{Board, Side},
    sampling::{binomial_law, expected_queries},
};

/// The law of a node's draw.
pub(crate) trait Law: Clone + Sync {
    /// The chance that a node comes out with like when `liking` mana likes, its own included.
    /// `likes` applies the rules to a tally.
    fn like_chance(&self, own: Opinion, liking: u64, likes: &dyn Fn(Tally) -> bool) -> f64;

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
    fn like_chance(&self, _: Opinion, liking: u64, likes: &dyn Fn(Tally) -> bool) -> f64 {
        let drawn = self.k.into();
        let fewest =
            fewest_likes(self.k, |like| likes(Tally { like: like.into(), answered: drawn, drawn }));
        binomial_law(self.k, liking as f64 / self.total_mana)[fewest..].iter().sum()
    }

    fn queries(&self, rank: u32) -> u32 {
        self.queries[rank as usize]
    }
}

#[derive(Clone)]
pub(crate) struct Cohorts<'a, L> {
    setting: &'a Setting,
    population: &'a Population,
    law: L,
    cohorts: Vec<(Progress, Vec<u32>)>,
    flipped: Vec<u32>,
    queries_per_round: u64,
}

impl<'a, L: Law> Cohorts<'a, L> {
    pub fn new(setting: &'a Setting, population: &'a Population, law: L) -> Self {
        Self {
            setting,
            population,
            law,
            cohorts: Vec::new(),
            flipped: Vec::new(),
            queries_per_round: 0,
        }
    }
}

fn queries_of(law: &impl Law, members: &[u32]) -> u64 {
    members.iter().map(|&rank| u64::from(law.queries(rank))).sum()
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

impl<L: Law> Voters for Cohorts<'_, L> {
    fn begin_run(&mut self, _: &Board, _: &mut Random) {
        let (likers, dislikers) = self.population.honest.split_at(self.population.likers);
        self.cohorts = vec![
            (Progress::new(Opinion::Like), likers.to_vec()),
            (Progress::new(Opinion::Dislike), dislikers.to_vec()),
        ];
        self.queries_per_round = queries_of(&self.law, &self.population.honest);
    }

    fn count(&self) -> usize {
        self.cohorts.iter().map(|(_, members)| members.len()).sum()
    }

    fn play(&mut self, round: Round, record: &mut Record, random: &mut Random) -> &[u32] {
        let (rules, mana) = (&self.setting.rules, round.board.mana);
        let lies_like = matches!(round.tactic, Tactic::Everyone(Some(Opinion::Like)));
        let liking =
            mana[Side::Like as usize] + u64::from(lies_like) * mana[Side::Adversary as usize];
        record.totals.queries += u128::from(self.queries_per_round);
        self.flipped.clear();

        let mut like_chances = Vec::<((Opinion, Ratio), f64)>::new();
        // All that change to one opinion form one new cohort.
        let mut changed: [Option<(Progress, Vec<u32>)>; 2] = [None, None];
        for (node, members) in &mut self.cohorts {
            let key = (node.opinion(), node.threshold(rules, round.threshold));
            let known =
                like_chances.iter().find(|(known, _)| *known == key).map(|&(_, chance)| chance);
            let like_chance = known.unwrap_or_else(|| {
                let likes =
                    |tally| node.judge(rules, &tally, round.threshold) == Some(Opinion::Like);
                like_chances.push((key, self.law.like_chance(node.opinion(), liking, &likes)));
                like_chances[like_chances.len() - 1].1
            });
            let chance = if node.opinion().is_like() { 1.0 - like_chance } else { like_chance };
            let leavers =
                changed[usize::from(node.opinion().is_like())].get_or_insert((*node, Vec::new()));
            thin(members, chance, &mut leavers.1, random);
        }

        let mut advance = |(node, members): &mut (Progress, Vec<u32>), verdict: Opinion| {
            let everyone_answered = Tally { like: verdict.is_like().into(), answered: 1, drawn: 1 };
            let step =
                node.advance(rules, &everyone_answered, Some(verdict), Some(round.threshold));
            let stops = members.is_empty() || record.stops(self.setting, node, step);
            if stops {
                self.queries_per_round -= queries_of(&self.law, members);
            }
            !stops
        };
        self.cohorts.retain_mut(|cohort| advance(cohort, cohort.0.opinion()));
        for mut cohort in changed.into_iter().flatten() {
            self.flipped.extend(&cohort.1);
            let verdict = !cohort.0.opinion();
            if advance(&mut cohort, verdict) {
                self.cohorts.push(cohort);
            }
        }
        &self.flipped
    }
}
