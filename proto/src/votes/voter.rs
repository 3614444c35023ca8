//! What the engine asks of the votes, under any rules.

use std::sync::Arc;

use super::{Changes, Channel, Context, Heard, Submission, SubmitError, VoteRecord};
use crate::{
    Digest, Opinion, Round, VoteId,
    rules::{Outcome, RoundResult, certified::Lock},
    statement::{Draft, Opinions, OwnVotes, Statement, VoteList},
};

/// A node's own bounds on its votes.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Limits {
    pub max_open_votes: usize,
    pub max_idle_rounds: u64,
    pub sparse_briefs: bool,
}

/// What a round's draw gathered.
pub(crate) struct Answers<'a> {
    pub draw_was_cut: bool,
    pub own_weight: u128,
    /// Each drawn peer's weight, and its opinions on the round's list.
    pub peers: Vec<(u128, Option<&'a Opinions>)>,
}

/// The present state of a vote in memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LiveVote {
    pub opinion: Opinion,
    pub rounds: u16,
    pub last_step: Option<RoundResult>,
    /// Whether it waits for an undecided like on one of its spends.
    pub is_blocked: bool,
    pub lock: Option<Lock>,
    /// One of the parents that it waits for.
    pub parent: Option<VoteId>,
}

impl LiveVote {
    pub(super) fn ended(&VoteRecord { opinion, rounds, .. }: &VoteRecord) -> Self {
        Self { opinion, rounds, last_step: None, is_blocked: false, lock: None, parent: None }
    }
}

/// A node's votes. Between two calls of [`Self::begin_round`] it must not give two opinions on one
/// vote, or the signer refuses.
pub(crate) trait Voter {
    /// Takes all of the submissions or none.
    fn submit(&mut self, votes: Vec<Submission>, at: Context<'_>) -> Result<(), SubmitError>;

    /// Takes a checked answer or gossiped statement of this round.
    fn hear(&mut self, statement: &Arc<Statement>, channel: Channel, at: Context<'_>);

    /// What the node heard in one of the last rounds.
    fn heard(&self, round: Round) -> Option<&dyn Heard>;

    /// Counts the round, with an outcome for each vote of its list. [`Self::begin_round`] follows.
    fn count(&mut self, answers: &Answers<'_>, beacon: &Digest, at: Context<'_>) -> Vec<Outcome>;

    /// Opens the votes that were waiting, and returns their ids.
    fn begin_round(&mut self, at: Context<'_>) -> Vec<VoteId>;

    fn take_changes(&mut self) -> Changes;

    /// The votes of this round.
    fn list(&self) -> &Arc<VoteList>;

    /// This round's opinions on `list`, and the indices of the votes that only the archive can know.
    fn draft(&self, list: Arc<VoteList>, own: &OwnVotes) -> (Draft, Vec<usize>);

    /// The open votes, and as many of those that ended lately as fit. It is `previous` if it can be.
    fn gossip_list(&self, previous: &Arc<VoteList>) -> Arc<VoteList>;

    /// Pending and open votes.
    fn len(&self) -> usize;

    /// Whether any vote calls for the larger draw.
    fn is_contested(&self) -> bool;

    fn live(&self, id: &VoteId) -> Option<LiveVote>;
}
