//! Ways to find what a node's draw brings in.
//!
//! [`Plain`] calls the node's own [`fpc_proto::rules::draw`]. The others are exact shortcuts: the
//! weights on each side follow the same law, but nobody learns which peers stand behind them.

mod alias;
mod answer_cells;
mod binomial;
mod by_answer;
mod cells;
mod detection;
mod distinct;
mod multinomial;
mod plain;
mod weighed;

use fpc_proto::{Opinion, rules::DrawSums};

pub(crate) use self::{
    alias::Alias,
    binomial::expected_queries,
    by_answer::{ByAnswer, Script},
    distinct::Distinct,
    multinomial::Multinomial,
    plain::Plain,
    weighed::Weighed,
};
use crate::{
    Random,
    board::{Board, BySide},
};

/// One query. Shortcuts count the expected number of distinct peers, which has a fraction.
pub(crate) const QUERY: u32 = 1 << 16;

/// One node's draw in one round, before the adversary answers.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Sample {
    pub weights: BySide<u64>,
    pub lost: u64,
    pub queries: u32,
}

impl Sample {
    #[inline(always)]
    pub fn tally(&self, adversary_answer: Option<Opinion>) -> DrawSums {
        let [dislike, like, adversary] = self.weights;
        // Summed in 64 bits, which spares the rules half of their wide arithmetic.
        let weight_if = |condition: bool| adversary * u64::from(condition);
        DrawSums {
            like: (like + weight_if(adversary_answer == Some(Opinion::Like))).into(),
            answered: (like + dislike + weight_if(adversary_answer.is_some())).into(),
            drawn: (like + dislike + adversary + self.lost).into(),
        }
    }
}

/// A run's result must not depend on the runs that the sampler served before.
pub(crate) trait Sampler: Clone + Sync {
    fn begin_run(&mut self, _random: &mut Random) {}

    fn begin_round(&mut self, board: &Board);

    fn sample(&mut self, board: &Board, rank: u32, contested: bool, random: &mut Random) -> Sample;

    /// What the adversary told the node that was just sampled.
    fn note_answer(&mut self, _rank: u32, _answer: Option<Opinion>) {}

    /// Returns whether an adversary node was caught.
    fn end_round(&mut self) -> bool {
        false
    }
}
