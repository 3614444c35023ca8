//! How much say each holder has.

use fpc_proto::{
    mana::{Gossipers, Weights},
    rules::{Rules, draw},
};
use rand::SeedableRng;

use crate::Random;

/// The number of holders with at least `gamma` times the mean mana.
pub fn effective_nodes(weights: &Weights, gamma: f64) -> usize {
    let scaled = |rank| (u128::from(weights.mana(rank)) * weights.len() as u128) as f64;
    (0..weights.len()).filter(|&rank| scaled(rank) >= gamma * weights.total() as f64).count()
}

/// Each rank's mean part of the eta of a node without mana, over `rounds` of its draws.
///
/// Under fair rules this tends to the rank's share of the mana.
pub fn measured_voting_power(weights: &Weights, rules: &Rules, rounds: u32, seed: u64) -> Vec<f64> {
    let mut random = Random::seed_from_u64(seed);
    let gossipers = Gossipers::default().count(weights);
    let mut power = vec![0.0; weights.len()];
    for _ in 0..rounds {
        let peers = draw(rules, weights, None, gossipers, false, &mut random).peers;
        let whole =
            peers.iter().map(|&(_, weight)| weight).sum::<u128>() as f64 * f64::from(rounds);
        peers.into_iter().for_each(|(rank, weight)| power[rank] += weight as f64 / whole);
    }
    power
}
