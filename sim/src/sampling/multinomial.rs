use fpc_proto::rules::Rules;
use rand::RngExt;

use super::{
    binomial::{Binomials, expected_queries},
    weighed::{Counter, Drawer},
};
use crate::{
    Population, Random,
    board::{Board, BySide},
};

/// A fixed number of draws with replacement, at a cost that does not grow with their number.
#[derive(Clone)]
pub(crate) struct Multinomial {
    /// These two are for an uncontested and for a contested vote.
    draws: [u32; 2],
    queries: [Vec<u32>; 2],
    /// By rank.
    mana: Vec<f64>,
    pool_mana: BySide<f64>,
    adversary_draws: Binomials,
    likes_among_honest: Binomials,
}

impl Multinomial {
    pub fn new(rules: &Rules, population: &Population) -> Self {
        let weights = &population.weights;
        Self {
            draws: [false, true].map(|contested| rules.peers_to_ask(contested)),
            queries: [false, true].map(|contested| expected_queries(rules, population, contested)),
            mana: (0..weights.len()).map(|rank| weights.mana(rank) as f64).collect(),
            pool_mana: [0.0; 3],
            adversary_draws: Binomials::default(),
            likes_among_honest: Binomials::default(),
        }
    }

    /// Finds the draws on the node's side that hit the node itself, and draws those again.
    #[inline(never)]
    fn redraw_own(
        &self,
        node: Drawer,
        mut luck: f64,
        counts: &mut BySide<u32>,
        random: &mut Random,
    ) {
        let side = node.side as usize;
        let log_miss = (-(self.mana[node.rank] / self.pool_mana[side]).min(1.0)).ln_1p();
        let mut others = self.pool_mana;
        others[side] = (others[side] - self.mana[node.rank]).max(0.0);
        let mut unchecked = counts[side];
        loop {
            // The number of misses before the next hit is geometric.
            let misses = ((-luck).ln_1p() / log_miss) as u32;
            if misses >= unchecked {
                return;
            }
            unchecked -= misses + 1;
            let point = random.random::<f64>() * others.iter().sum::<f64>();
            counts[side] -= 1;
            counts
                [usize::from(point >= others[0]) + usize::from(point >= others[0] + others[1])] +=
                1;
            luck = random.random();
        }
    }
}

impl Counter for Multinomial {
    fn begin_round(&mut self, _: &Board, pool_mana: BySide<u64>) {
        let [dislike, like, adversary] = pool_mana;
        self.pool_mana = pool_mana.map(|mana| mana as f64);
        self.adversary_draws.set_chance(adversary, dislike + like + adversary);
        self.likes_among_honest.set_chance(like, dislike + like);
    }

    #[inline(always)]
    fn count(&mut self, node: Drawer, random: &mut Random) -> (BySide<u32>, u32) {
        let draws = self.draws[usize::from(node.contested)];
        let lies = self.adversary_draws.draw(draws, random);
        let likes = self.likes_among_honest.draw_varying(draws - lies, random);
        let mut counts = [draws - lies - likes, likes, lies];
        if node.left_out {
            // The union bound rules out a hit on the node itself most of the time, with no logarithm.
            let (luck, side) = (random.random::<f64>(), node.side as usize);
            if luck * self.pool_mana[side] < f64::from(counts[side]) * self.mana[node.rank] {
                self.redraw_own(node, luck, &mut counts, random);
            }
        }
        (counts, self.queries[usize::from(node.contested)][node.rank])
    }
}
