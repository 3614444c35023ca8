//! Ways to find what a node's draw brings in.
//!
//! [`Plain`] calls the node's own [`fpc_proto::rules::draw`]. The others are exact shortcuts: the
//! weights on each side follow the same law, but nobody learns which peers stand behind them.

mod alias;
mod binomial;
mod detection;
mod distinct;
mod multinomial;
mod plain;
mod weighed;

use fpc_proto::{Opinion, rules::Tally};

pub(crate) use self::{
    binomial::{OneBinomial, binomial_law},
    distinct::Distinct,
    multinomial::Multinomial,
    plain::Plain,
    weighed::Weighed,
};
use crate::{
    Random,
    board::{Board, BySide, Side},
};

/// One query. Shortcuts count the expected number of distinct peers, which has a fraction.
pub(crate) const QUERY: u32 = 1 << 16;

/// One node's draw in one round, before the adversary answers.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Sample {
    pub weights: BySide<u128>,
    pub lost: u128,
    pub queries: u32,
}

impl Sample {
    #[inline(always)]
    pub fn tally(&self, adversary_answer: Option<Opinion>) -> Tally {
        let [dislike, like, adversary] = self.weights;
        let mut tally = Tally::default();
        tally.add(like, Some(Opinion::Like));
        tally.add(dislike, Some(Opinion::Dislike));
        tally.add(adversary, adversary_answer);
        tally.add(self.lost, None);
        tally
    }
}

/// A run's result must not depend on the runs that the sampler served before.
pub(crate) trait Sampler: Clone + Sync {
    fn begin_run(&mut self, _random: &mut Random) {}

    /// `joined` is the adversary's side if it gives all nodes one opinion.
    fn begin_round(&mut self, board: &Board, joined: Option<Side>);

    fn sample(&mut self, board: &Board, rank: u32, contested: bool, random: &mut Random) -> Sample;

    /// What the adversary told the node that was just sampled.
    fn note_answer(&mut self, _rank: u32, _answer: Option<Opinion>) {}

    fn end_round(&mut self) {}

    fn has_detected(&self) -> bool {
        false
    }
}
