//! The shortcut for a cautious adversary.
//!
//! Nodes with the same opinion and counter then hear the same lie and take the same steps. So the
//! rules run once for each such cohort, and only the nodes that might change cost any time.

use fpc_proto::{
    Opinion,
    rules::{DrawSums, Progress},
};

use super::{Record, Round, Voters};
use crate::{Population, Random, Setting, board::Board};

/// Finds the nodes of a cohort that change their opinion in a round.
pub(crate) trait Changes: Clone + Sync {
    fn begin_round(&mut self, round: Round);

    /// Moves them from `members`, who all stand at `node`, to `leavers`.
    fn split(
        &mut self,
        node: &Progress,
        round: Round,
        members: &mut Vec<u32>,
        leavers: &mut Vec<u32>,
        random: &mut Random,
    );

    fn queries(&self, rank: u32) -> u32;
}

/// The tally of `draws` among the others, beside the `own` part of the `total` mana.
#[inline(always)]
pub(super) fn biased_tally(
    node: Opinion,
    own: u64,
    total: u64,
    likes: u32,
    draws: u32,
) -> DrawSums {
    let own_like = own * u64::from(node.is_like());
    let like = u64::from(likes) * (total - own) + u64::from(draws) * own_like;
    let drawn = (u64::from(draws) * total).into();
    DrawSums { like: like.into(), answered: drawn, drawn }
}

#[derive(Clone)]
pub(crate) struct Cohorts<'a, C> {
    setting: &'a Setting,
    population: &'a Population,
    changes: C,
    cohorts: Vec<(Progress, Vec<u32>)>,
    flipped: Vec<u32>,
    queries_per_round: u64,
}

impl<'a, C: Changes> Cohorts<'a, C> {
    pub fn new(setting: &'a Setting, population: &'a Population, changes: C) -> Self {
        Self {
            setting,
            population,
            changes,
            cohorts: Vec::new(),
            flipped: Vec::new(),
            queries_per_round: 0,
        }
    }
}

fn queries_of(changes: &impl Changes, members: &[u32]) -> u64 {
    members.iter().map(|&rank| u64::from(changes.queries(rank))).sum()
}

impl<C: Changes> Voters for Cohorts<'_, C> {
    fn begin_run(&mut self, _: &Board, _: &mut Random) {
        let (likers, dislikers) = self.population.honest.split_at(self.population.likers);
        self.cohorts = vec![
            (Progress::new(Opinion::Like), likers.to_vec()),
            (Progress::new(Opinion::Dislike), dislikers.to_vec()),
        ];
        self.queries_per_round = queries_of(&self.changes, &self.population.honest);
    }

    fn count(&self) -> usize {
        self.cohorts.iter().map(|(_, members)| members.len()).sum()
    }

    fn play(&mut self, round: Round, record: &mut Record, random: &mut Random) -> &[u32] {
        let rules = &self.setting.rules;
        self.changes.begin_round(round);
        record.totals.queries += u128::from(self.queries_per_round);
        self.flipped.clear();

        // All that change to one opinion form one new cohort.
        let mut changed: [Option<(Progress, Vec<u32>)>; 2] = [None, None];
        for (node, members) in &mut self.cohorts {
            let leavers =
                changed[usize::from(node.opinion().is_like())].get_or_insert((*node, Vec::new()));
            self.changes.split(node, round, members, &mut leavers.1, random);
        }

        let mut advance = |(node, members): &mut (Progress, Vec<u32>), verdict: Opinion| {
            let everyone_answered =
                DrawSums { like: verdict.is_like().into(), answered: 1, drawn: 1 };
            let step =
                node.advance(rules, &everyone_answered, Some(verdict), Some(round.threshold));
            let stops = members.is_empty() || record.stops(self.setting, node, step);
            if stops {
                self.queries_per_round -= queries_of(&self.changes, members);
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
