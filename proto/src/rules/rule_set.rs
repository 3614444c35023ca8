//! Where a set of rules plugs in.

use super::{Conflicts, Ratio};
use crate::{Digest, Opinion};

/// Decides votes that may conflict, from a round's evidence and its beacon value.
pub trait RuleSet {
    /// What a node keeps of one vote from round to round.
    type Ballot;
    /// What one round's answers say about one vote.
    type Evidence;

    /// `ballots`, `evidence` and the result are in the order of `conflicts`. Votes affect each
    /// other only through shared spends, so one call may hold any number of components.
    fn decide(
        &self,
        conflicts: &Conflicts,
        ballots: &mut [Self::Ballot],
        evidence: &[Self::Evidence],
        beacon: &Digest,
    ) -> Vec<Outcome>;
}

/// What a round made of one vote.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Outcome {
    pub step: RoundResult,
    /// Whether the vote ends with this round, on the opinion `after`.
    pub ending: Option<Ending>,
    /// For display, like the threshold that it was held against.
    pub eta: Option<f64>,
    pub threshold: Ratio,
    pub before: Opinion,
    pub after: Opinion,
    pub lock: Option<Opinion>,
    /// Whether the ballot has changed in a way that must outlive a restart.
    pub must_store: bool,
}

/// What a round did to a vote.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RoundResult {
    /// Half of the drawn weight or less answered. Not counted.
    NoQuorum,
    /// The opinion held, but too little weight answers for finality. Not counted.
    LowAttendance,
    Counted,
    Final,
    /// The counted rounds are used up.
    Undecided,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Final,
    Undecided,
}
