//! A vote as the ledger gives it and as the disk keeps it.

use serde::{Deserialize, Serialize};

use crate::{Opinion, SpendId, VoteId};

/// Numbers the batches of writes, from 1.
pub type Ticket = u64;

/// Stored by position: add variants at the end.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Voting,
    Final,
    Undecided,
}

/// A vote as it is stored.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct VoteRecord {
    pub opinion: Opinion,
    pub status: Status,
    /// Counted rounds.
    pub rounds: u16,
    /// Completion never picks an invalid vote.
    pub invalid: bool,
    /// Sorted. Votes that share an entry conflict.
    pub spends: Vec<SpendId>,
}

impl VoteRecord {
    /// What peers are told once it has ended. An undecided opinion no longer follows the
    /// thresholds and may change on reopening, so nobody must finalize on it.
    pub fn decision(&self) -> Option<Opinion> {
        (self.status == Status::Final).then_some(self.opinion)
    }

    /// Whether it is a final like, and so has its spends for good.
    pub fn has_won(&self) -> bool {
        self.decision() == Some(Opinion::Like)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Submission {
    pub id: VoteId,
    pub opinion: Opinion,
    pub invalid: bool,
    pub spends: Vec<SpendId>,
}

impl Submission {
    pub fn plain(id: VoteId, opinion: Opinion) -> Self {
        Self { id, opinion, invalid: false, spends: Vec::new() }
    }
}

/// Reads what was stored, since decisions stay on disk and not in memory.
///
/// It must show every batch that was reported as stored. If a read fails, the caller must discard
/// the actions of that input and stop the engine.
pub trait Archive {
    fn vote(&self, id: &VoteId) -> Option<VoteRecord>;
    /// Whether a vote with this spend is a final like.
    fn is_won(&self, spend: &SpendId) -> bool;
    fn undecided_spenders(&self, spend: &SpendId) -> Vec<VoteId>;
}
