use fpc_proto::rules::Rules;

use super::{QUERY, Sample, Sampler};
use crate::{
    Population, Random,
    board::{Board, BySide, Side},
};

/// A way to count how often each side comes up in a draw among the pool: the ranks that are not
/// weighed exactly.
pub(crate) trait Counter: Clone + Sync {
    fn begin_round(&mut self, board: &Board, pool_mana: BySide<u64>);

    /// The counts, and the queries that they took. With `left_out`, the node never draws itself.
    fn count(&mut self, node: Drawer, random: &mut Random) -> (BySide<u32>, u32);
}

/// The honest node that draws.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Drawer {
    pub rank: usize,
    pub side: Side,
    pub contested: bool,
    pub left_out: bool,
}

/// Turns counts into weights, as [`fpc_proto::rules::draw`] does.
#[derive(Clone)]
pub(crate) struct Weighed<'a, C> {
    rules: Rules,
    population: &'a Population,
    counter: C,
    exact_ranks: usize,
    exact_mana: BySide<u64>,
    pool_mana: u64,
}

impl<'a, C: Counter> Weighed<'a, C> {
    pub fn new(rules: &Rules, population: &'a Population, counter: C) -> Self {
        let exact_ranks = rules.exact_ranks(population.gossipers);
        Self { rules: *rules, population, counter, exact_ranks, exact_mana: [0; 3], pool_mana: 0 }
    }
}

impl<C: Counter> Sampler for Weighed<'_, C> {
    fn begin_round(&mut self, board: &Board) {
        self.exact_mana = [0; 3];
        for (rank, &side) in board.sides[..self.exact_ranks].iter().enumerate() {
            self.exact_mana[side as usize] += self.population.mana(rank as u32);
        }
        let pool_mana = std::array::from_fn(|side| board.mana[side] - self.exact_mana[side]);
        self.pool_mana = pool_mana.iter().sum();
        self.counter.begin_round(board, pool_mana);
    }

    #[inline(always)]
    fn sample(&mut self, board: &Board, rank: u32, contested: bool, random: &mut Random) -> Sample {
        let in_pool = rank as usize >= self.exact_ranks;
        let others = board.sides.len() - self.exact_ranks - usize::from(in_pool);
        if self.rules.asks_everyone(others, contested) {
            return Sample { weights: board.mana, lost: 0, queries: others as u32 * QUERY };
        }

        let side = board.sides[rank as usize];
        let left_out = in_pool && self.rules.own_bias;
        let drawer = Drawer { rank: rank as usize, side, contested, left_out };
        let ([dislikes, likes, lies], queries) = self.counter.count(drawer, random);

        let draws = u64::from(dislikes + likes + lies);
        let own = if left_out { self.population.mana(rank) } else { 0 };
        let own_like = std::hint::select_unpredictable(side == Side::Like, own, 0);
        let weigh =
            |count: u32, exact: u64| u64::from(count) * (self.pool_mana - own) + exact * draws;
        let [dislike, like, adversary] = self.exact_mana;
        let weights = [
            weigh(dislikes, dislike + own - own_like),
            weigh(likes, like + own_like),
            weigh(lies, adversary),
        ];
        Sample { weights, lost: 0, queries }
    }
}
