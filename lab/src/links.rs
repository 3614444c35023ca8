//! The faults of the links between numbered nodes, for processes and for virtual time.

use std::collections::{BTreeMap, BTreeSet};

use rand::{Rng, RngExt};
use serde::{Deserialize, Serialize};

/// What happens to the messages of one direction. The connection stays open.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Impairment {
    pub delay_ms: u64,
    /// Each message is up to this much later still, which reorders them.
    pub jitter_ms: u64,
    /// From 0 to 1.
    pub loss: f64,
}

impl Impairment {
    pub const TOTAL_LOSS: Self = Self { delay_ms: 0, jitter_ms: 0, loss: 1.0 };

    /// The delay of one message, or `None` if it is lost.
    pub fn draw(&self, rng: &mut impl Rng) -> Option<u64> {
        (!rng.random_bool(self.loss)).then(|| self.delay_ms + rng.random_range(0..=self.jitter_ms))
    }
}

#[derive(Debug, Clone, Default)]
pub struct Links {
    /// The lower number comes first.
    cuts: BTreeSet<(usize, usize)>,
    impairments: BTreeMap<(usize, usize), Impairment>,
}

fn pairs(nodes: &[usize], peers: &[usize]) -> impl Iterator<Item = (usize, usize)> {
    nodes.iter().flat_map(|&node| peers.iter().map(move |&peer| (node, peer)))
}

impl Links {
    /// Closes the connections between the two groups. Earlier cuts stay.
    pub fn cut(&mut self, nodes: &[usize], peers: &[usize]) {
        self.cuts.extend(pairs(nodes, peers).map(|(one, other)| (one.min(other), one.max(other))));
    }

    pub fn impair(&mut self, senders: &[usize], receivers: &[usize], impairment: Impairment) {
        self.impairments.extend(pairs(senders, receivers).map(|pair| (pair, impairment)));
    }

    pub fn is_cut(&self, one: usize, other: usize) -> bool {
        self.cuts.contains(&(one.min(other), one.max(other)))
    }

    pub fn impairment(&self, sender: usize, receiver: usize) -> Option<Impairment> {
        self.impairments.get(&(sender, receiver)).copied()
    }
}
