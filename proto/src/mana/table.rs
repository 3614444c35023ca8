//! The mana table.

use std::{cmp::Reverse, collections::HashMap};

use super::{Weights, is_quorum};
use crate::{Digest, NodeId};

/// Keeps the total below 2^84, which the integer comparisons of the rules rely on.
pub const MAX_HOLDERS: usize = 1_000_000;

/// A cut by share in place of this would let fewer faults stop the fast path.
pub const MAX_SPEAKERS: usize = 256;

/// The holders by falling mana, with ties by id. Rank 0 is the top holder.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ManaTable {
    ids: Vec<NodeId>,
    weights: Weights,
    ranks: HashMap<NodeId, usize>,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ManaError {
    /// `first` and `second` index the rows given.
    #[error("{node} is listed twice")]
    Duplicate { node: NodeId, first: usize, second: usize },
    #[error("no node holds any mana")]
    Empty,
    #[error("the table has more than {MAX_HOLDERS} rows")]
    TooLarge,
}

impl ManaTable {
    /// Rows with zero mana are allowed and left out.
    pub fn new(mut rows: Vec<(NodeId, u64)>) -> Result<Self, ManaError> {
        if rows.len() > MAX_HOLDERS {
            return Err(ManaError::TooLarge);
        }
        let mut seen = HashMap::with_capacity(rows.len());
        for (second, &(node, _)) in rows.iter().enumerate() {
            if let Some(first) = seen.insert(node, second) {
                return Err(ManaError::Duplicate { node, first, second });
            }
        }
        rows.retain(|&(_, mana)| mana > 0);
        if rows.is_empty() {
            return Err(ManaError::Empty);
        }
        rows.sort_unstable_by_key(|&(node, mana)| (Reverse(mana), node));
        Ok(Self::from_ranked(&rows))
    }

    fn from_ranked(rows: &[(NodeId, u64)]) -> Self {
        Self {
            ids: rows.iter().map(|&(node, _)| node).collect(),
            weights: Weights::new(rows.iter().map(|&(_, mana)| mana)),
            ranks: rows.iter().enumerate().map(|(rank, &(node, _))| (node, rank)).collect(),
        }
    }

    /// The table that remains when some holders are dropped. It may be empty.
    pub fn without(&self, dropped: impl Fn(&NodeId) -> bool) -> Self {
        Self::from_ranked(&self.rows().filter(|(node, _)| !dropped(node)).collect::<Vec<_>>())
    }

    /// The table with further holders, which must be new to it.
    pub(crate) fn with(&self, mut rows: Vec<(NodeId, u64)>) -> Self {
        rows.extend(self.rows());
        rows.sort_unstable_by_key(|&(node, mana)| (Reverse(mana), node));
        Self::from_ranked(&rows)
    }

    pub fn rows(&self) -> impl ExactSizeIterator<Item = (NodeId, u64)> + '_ {
        self.ids.iter().enumerate().map(|(rank, &node)| (node, self.weights.mana(rank)))
    }

    /// The same for the same holders and amounts, however they were written.
    pub fn digest(&self) -> Digest {
        let mut hasher = blake3::Hasher::new();
        self.rows().for_each(|(node, mana)| _ = hasher.update(&node.0).update(&mana.to_le_bytes()));
        Digest(hasher.finalize().into())
    }

    pub fn ids(&self) -> &[NodeId] {
        &self.ids
    }

    /// The top holders, which push their statements unasked. There are none if they are no quorum.
    pub fn speakers(&self) -> &[NodeId] {
        let count = self.ids.len().min(MAX_SPEAKERS);
        let are_enough = is_quorum(self.weights.of_top(count), self.weights.total());
        &self.ids[..if are_enough { count } else { 0 }]
    }

    pub fn weights(&self) -> &Weights {
        &self.weights
    }

    pub fn rank(&self, node: &NodeId) -> Option<usize> {
        self.ranks.get(node).copied()
    }

    pub fn mana(&self, node: &NodeId) -> u64 {
        self.rank(node).map_or(0, |rank| self.weights.mana(rank))
    }

    pub fn share(&self, node: &NodeId) -> f64 {
        self.rank(node).map_or(0.0, |rank| self.weights.share(rank))
    }
}
