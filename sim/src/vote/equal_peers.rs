//! The law of an improved draw among nodes of equal mana.
//!
//! The likers among the k distinct peers are hypergeometric. Given their number, the repeats that
//! came up on the way do not depend on the network's opinions, so they are tabulated once.

use fpc_proto::{
    Opinion,
    rules::{DrawSums, Rules},
};

use super::{
    cohorts::biased_tally,
    laws::{Law, fewest_likes},
};
use crate::{Population, formulas::law_from_ratios, sampling::QUERY};

/// Past these sizes the table costs more than it saves.
const MAX_K: usize = 128;
const MAX_REPEATS: usize = 48;
/// The table leaves out numbers of repeats that together are rarer than this.
const NEGLIGIBLE: f64 = 1e-13;

/// Chances by the number of repeats, then by the likes among them.
type Repeats = Vec<Vec<f64>>;

#[derive(Clone)]
pub(crate) struct EqualPeers {
    k: usize,
    others: usize,
    mana_each: u64,
    /// By the number of distinct likers. Each entry is the chance of at least that many likes.
    tails: Vec<Repeats>,
}

impl EqualPeers {
    pub fn covering(rules: &Rules, population: &Population) -> Option<Self> {
        let (k, others) = (rules.k as usize, population.weights.len() - 1);
        let mana_each = population.mana(0);
        let improved = rules.own_bias && rules.distinct_peers && rules.hardening.is_none();
        if !improved || k > MAX_K || k >= others || mana_each != population.mana(others as u32) {
            return None;
        }
        let mut tails = repeats_by_likers(k, others as f64, most_repeats(k, others as f64)?);
        for chances in tails.iter_mut().flatten() {
            (1..chances.len()).rev().for_each(|likes| chances[likes - 1] += chances[likes]);
        }
        Some(Self { k, others, mana_each, tails })
    }
}

fn most_repeats(k: usize, others: f64) -> Option<usize> {
    let mut chances = [0.0; MAX_REPEATS + 1];
    chances[0] = 1.0;
    for seen in 1..k {
        let again = seen as f64 / others;
        (1..=MAX_REPEATS).for_each(|repeats| chances[repeats] += chances[repeats - 1] * again);
        chances.iter_mut().for_each(|chance| *chance *= 1.0 - again);
    }
    (0..=MAX_REPEATS).find(|&most| chances[..=most].iter().sum::<f64>() > 1.0 - NEGLIGIBLE)
}

fn repeats_by_likers(k: usize, others: f64, most: usize) -> Vec<Repeats> {
    let none: Repeats = (0..=most).map(|repeats| vec![0.0; repeats + 1]).collect();
    let mut by_likers = vec![none.clone()];
    by_likers[0][0][0] = 1.0;
    for seen in 0..k {
        let mut next = vec![none.clone(); seen + 2];
        for (likers, chances) in by_likers.iter_mut().enumerate() {
            for (repeats, likes) in
                (0..=most).flat_map(|repeats| (0..=repeats).map(move |likes| (repeats, likes)))
            {
                let per_peer = chances[repeats][likes] / others;
                if repeats < most {
                    chances[repeats + 1][likes + 1] += per_peer * likers as f64;
                    chances[repeats + 1][likes] += per_peer * (seen - likers) as f64;
                }
                // Given the likers after the next new peer, each of those peers is as likely to be it.
                let new_peer = per_peer * (others - seen as f64) / (seen + 1) as f64;
                next[likers + 1][repeats][likes] += new_peer * (likers + 1) as f64;
                next[likers][repeats][likes] += new_peer * (seen + 1 - likers) as f64;
            }
        }
        by_likers = next;
    }
    by_likers
}

impl Law for EqualPeers {
    fn like_chance(&self, own: Opinion, liking: u64, likes: &dyn Fn(DrawSums) -> bool) -> f64 {
        let Self { k, others, .. } = *self;
        let likers =
            ((liking / self.mana_each) as usize).saturating_sub(own.is_like().into()).min(others);
        let (fewest, most) = (k.saturating_sub(others - likers), k.min(likers));
        let mode = ((k + 1) * (likers + 1) / (others + 2)).clamp(fewest, most);
        let hypergeometric = law_from_ratios(most - fewest, mode - fewest, |index| {
            let to = fewest + index;
            ((likers + 1 - to) * (k + 1 - to)) as f64 / (to * (others - likers + to - k)) as f64
        });

        let mut chance = 0.0;
        for repeats in 0..self.tails[0].len() {
            let draws = (k + repeats) as u32;
            let tally = |count| biased_tally(own, 1, others as u64 + 1, count, draws);
            let needed = fewest_likes(draws, |count| likes(tally(count)));
            for (distinct_likers, weight) in (fewest..).zip(&hypergeometric) {
                let tail = &self.tails[distinct_likers][repeats];
                chance += weight * tail.get(needed.saturating_sub(distinct_likers)).unwrap_or(&0.0);
            }
        }
        chance
    }

    fn queries(&self, _: u32) -> u32 {
        self.k as u32 * QUERY
    }
}
