//! Rejection sampling of the draws that give a round's less likely verdict, its long shot.
//!
//! Each draw backs the long shot with a chance p, and the verdict takes a share t > p of backers.
//! So `backers - t * draws` is a walk that drifts down, and must end at zero or above. If it stands
//! at S < 0 after the k draws that every node makes, it gets there with a chance of at most
//! `exp(lambda * S)`, by Lundberg's inequality. The mean B of that bound is the share of the nodes
//! that need to draw at all. Theirs are tilted toward the long shot, and where it comes out, it
//! stands with the chance `truth / (B * tilted)`, which is at most 1. The result is exact.

use fpc_proto::Opinion;
use rand::{Rng, RngExt};

use crate::{Random, formulas::binomial_law, sampling::Alias};

/// One tilt serves all nodes with up to this share of the mana.
pub(super) const LIGHT: f64 = 1.0 / 256.0;
/// B is rounded up to a multiple of one in this many, so that a byte decides who draws.
pub(super) const BOUND_STEPS: u32 = 256;

/// Draws that back the long shot, and the others.
pub(super) type Counts = [u32; 2];

#[derive(Debug, Clone)]
pub(super) struct Tilt {
    pub long_shot: Opinion,
    /// B, in [`BOUND_STEPS`].
    pub bound: u32,
    k: u32,
    /// p and t, moved toward each other by the most that a light node's own mana can change.
    has: Chance,
    needs: f64,
    /// The chance of a backer after the first k draws, if the walk is below zero then.
    uphill: Chance,
    /// The tilted law of the backers among the first k draws. k + 1 makes up for B's rounding.
    first_backers: Alias,
}

#[derive(Debug, Clone, Copy)]
struct Chance {
    value: f64,
    logs: [f64; 2],
}

impl Chance {
    fn new(value: f64) -> Self {
        Self { value, logs: [value.ln(), (1.0 - value).ln()] }
    }

    /// The logarithm of the chance of one sequence with these counts.
    fn log_of(&self, [backers, others]: [f64; 2]) -> f64 {
        backers * self.logs[0] + others * self.logs[1]
    }
}

impl Tilt {
    /// `None` if neither verdict is a long shot, or if a node could be its only backer.
    pub fn new(like_share: f64, threshold: f64, k: u32) -> Option<Self> {
        let long_shot = Opinion::like_if(like_share < threshold);
        let (backing, needs) =
            (share_of(long_shot, like_share), share_of(long_shot, threshold) - LIGHT);
        let has = Chance::new(backing / (1.0 - LIGHT));
        if has.value >= needs || backing < 2.0 * LIGHT {
            return None;
        }
        let uphill = steepest(has, needs);
        let mut tilt =
            Self { long_shot, bound: 0, k, has, needs, uphill, first_backers: Alias::default() };
        let mut weights = binomial_law(k, has.value);
        for (backers, weight) in (0..).zip(&mut weights) {
            *weight *= tilt.log_reach(backers).exp();
        }
        let (bound, steps) = (weights.iter().sum::<f64>(), f64::from(BOUND_STEPS));
        tilt.bound = (bound * steps) as u32 + 1;
        weights.push(f64::from(tilt.bound) / steps - bound);
        tilt.first_backers = Alias::new(weights);
        Some(tilt)
    }

    /// `lambda * S` after the first k draws, or zero if S is not below it.
    fn log_reach(&self, first_backers: u32) -> f64 {
        let lambda = self.uphill.log_of([1.0, -1.0]) - self.has.log_of([1.0, -1.0]);
        lambda * (f64::from(first_backers) - self.needs * f64::from(self.k)).min(0.0)
    }

    fn later(&self, first_backers: u32) -> Chance {
        let is_below = f64::from(first_backers) < self.needs * f64::from(self.k);
        std::hint::select_unpredictable(is_below, self.uphill, self.has)
    }

    /// The first k draws of a node that B picked, and the chance of a backer in each later one.
    #[inline(always)]
    pub fn propose(&self, random: &mut Random) -> Option<(Counts, f64)> {
        let backers = self.first_backers.pick(random.next_u64());
        Some(([backers, self.k.checked_sub(backers)?], self.later(backers).value))
    }

    /// Whether a long shot stands, for a node whose peers truly back it by this share.
    #[inline(always)]
    pub fn stands(&self, backing: f64, first: Counts, all: Counts, random: &mut Random) -> bool {
        let (log_reach, tilted) = (self.log_reach(first[0]), self.later(first[0]));
        let later = [all[0] - first[0], all[1] - first[1]].map(f64::from);
        let (all, has) = (all.map(f64::from), self.has);
        let log_untilt = has.log_of(later) - tilted.log_of(later) - log_reach;
        let chance = || (log_untilt + Chance::new(backing).log_of(all) - has.log_of(all)).exp();
        // Most stand by this lower bound, from exp(x) >= 1 + x and ln(x) >= 1 - 1/x.
        let gaps = all[0] / backing - all[1] / (1.0 - backing);
        let at_least = 1.0 + log_untilt + (backing - has.value) * gaps;
        debug_assert!((at_least - 1e-9..1.0 + 1e-9).contains(&chance()), "under {self:?}");
        let luck = random.random::<f64>();
        luck < at_least || luck < chance()
    }
}

/// About the largest chance under which a level walk is still as likely as under `has`.
fn steepest(has: Chance, needs: f64) -> Chance {
    let level = [needs, 1.0 - needs];
    let (mut valid, mut too_steep) = (Chance::new(needs), 1.0);
    for _ in 0..8 {
        let middle = Chance::new((valid.value + too_steep) / 2.0);
        if middle.log_of(level) >= has.log_of(level) {
            valid = middle
        } else {
            too_steep = middle.value
        }
    }
    valid
}

/// Turns the share of likes into that of `opinion`, or back.
pub(super) fn share_of(opinion: Opinion, share: f64) -> f64 {
    if opinion.is_like() { share } else { 1.0 - share }
}
