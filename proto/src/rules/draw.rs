//! Drawing peers in proportion to their mana.

use std::collections::BTreeMap;

use rand::Rng;

use super::Rules;
use crate::mana::Weights;

/// Whom a round asks, and what each answer weighs. Weights compare only within one draw.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Draw {
    pub own_weight: u128,
    /// Rank and weight, by rank. Never the drawing node.
    pub peers: Vec<(usize, u128)>,
}

/// Draws the peers of one round for the node at rank `own`, or for one without mana.
///
/// The first `gossipers` ranks publish their opinions. `contested` says whether any open vote is.
pub fn draw(
    rules: &Rules,
    weights: &Weights,
    own: Option<usize>,
    gossipers: usize,
    contested: bool,
    rng: &mut impl Rng,
) -> Draw {
    let k = rules.peers_to_ask(contested);
    let exact_ranks = rules.exact_ranks(gossipers).min(weights.len());
    let own_in_pool = own.filter(|&rank| rank >= exact_ranks);
    let others = weights.len() - exact_ranks - usize::from(own_in_pool.is_some());
    let exact = |ranks: usize, scale: u128| {
        (0..ranks).map(move |rank| (rank, u128::from(weights.mana(rank)) * scale))
    };
    if rules.asks_everyone(others, contested) {
        return split_own(exact(weights.len(), 1), own);
    }

    let left_out = own_in_pool.filter(|_| rules.own_bias);
    let pool = weights.pool(exact_ranks, left_out);
    let max_draws = rules.max_draws(contested);
    let mut times_drawn = BTreeMap::<usize, u128>::new();
    let (mut draws, mut distinct) = (0, 0);
    while draws < max_draws && distinct < k {
        let rank = pool.sample(rng);
        let times = times_drawn.entry(rank).or_default();
        distinct += u32::from(*times == 0 && Some(rank) != own);
        *times += 1;
        draws += 1;
    }

    // Each draw stands for `pool / draws` mana; scaling all by `draws` keeps the weights whole.
    let draws = u128::from(draws);
    let sampled = times_drawn.into_iter().map(|(rank, times)| (rank, times * pool.mana()));
    let bias = left_out.map(|rank| (rank, u128::from(weights.mana(rank)) * draws));
    split_own(exact(exact_ranks, draws).chain(sampled).chain(bias), own)
}

fn split_own(weighted: impl Iterator<Item = (usize, u128)>, own: Option<usize>) -> Draw {
    let mut draw = Draw::default();
    for (rank, weight) in weighted {
        if Some(rank) == own {
            draw.own_weight = weight;
        } else {
            draw.peers.push((rank, weight));
        }
    }
    draw
}
