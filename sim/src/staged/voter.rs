//! One honest node of a staged run, under any rules.

use fpc_proto::{
    Digest, Opinion, Round, Stance,
    rules::{
        Conflicts, Rules,
        certified::{Lock, Reach, Support},
    },
};

use crate::setting::MAX_RIVALS;

/// One value for each of the rivals.
pub(super) type Each<T> = [T; MAX_RIVALS];

/// What a node has heard in one round.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Heard {
    pub reach: Reach,
    pub total: u128,
    pub heard: u128,
    pub support: Each<Support>,
    /// By opinion.
    pub marks: Each<[u128; 2]>,
    /// Whether an honest peer said that it has a quorum to show.
    pub is_backed: bool,
}

/// The latest lock and the decision that any honest node could show on each vote.
pub(super) type Showable = Each<(Option<Lock>, Option<Opinion>)>;

/// What is the same for all nodes in a round.
pub(crate) struct Turn<'a> {
    pub rules: &'a Rules,
    pub round: Round,
    pub beacon: Digest,
    /// By the mask of the votes that a node has open.
    pub conflicts: &'a [Conflicts],
    pub showable: Showable,
}

pub(crate) trait Voter: Clone + Default + Sync {
    fn submit(&mut self, vote: usize, opinion: Opinion);

    /// Returns what it says in this round.
    fn begin_round(&mut self, turn: &Turn<'_>) -> Each<Stance>;

    fn end_round(&mut self, heard: &Heard, turn: &Turn<'_>);

    fn is_voting(&self) -> bool;

    fn is_contested(&self) -> bool;

    fn decision(&self, vote: usize) -> Option<Opinion>;

    /// What counts as its result when the run ends.
    fn result(&self, vote: usize) -> Option<Opinion>;

    fn lock(&self, _vote: usize) -> Option<Lock> {
        None
    }
}

/// Lets `change` work on the ballots that are there, as one slice, with their votes' bits as a mask.
pub(super) fn with_open<B: Copy, T>(
    ballots: &mut Each<Option<B>>,
    change: impl FnOnce(usize, &[usize], &mut [B]) -> T,
) -> T {
    let (votes, mut open): (Vec<_>, Vec<_>) =
        ballots.iter().enumerate().filter_map(|(vote, ballot)| Some((vote, (*ballot)?))).unzip();
    let result = change(votes.iter().map(|vote| 1 << vote).sum(), &votes, &mut open);
    votes.into_iter().zip(open).for_each(|(vote, ballot)| ballots[vote] = Some(ballot));
    result
}
