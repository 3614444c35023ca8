//! What a node heard in one round, as v-lists and the evidence behind them need it.

use crate::{NodeId, Opinion, VoteId, statement::Excerpt};

/// How a statement came.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Channel {
    Answer,
    Gossip,
}

pub(crate) trait Heard {
    /// The votes to report on, by id.
    fn ids(&self) -> &[VoteId];
    /// Whether signers disagreed on the vote at this index.
    fn is_split(&self, index: usize) -> bool;
    /// By id.
    fn signers(&self) -> Vec<NodeId>;
    fn opinion(&self, signer: &NodeId, vote: &VoteId) -> Option<Opinion>;
    /// The signed entry behind [`Self::opinion`].
    fn excerpt(&self, signer: &NodeId, vote: &VoteId) -> Option<Excerpt>;
}

/// A round's v-lists travel in the next, and their evidence is fetched in that or the one after.
pub(crate) const EVIDENCE_ROUNDS: u64 = 3;
