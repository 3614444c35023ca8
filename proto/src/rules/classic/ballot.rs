//! What a node keeps of one vote under the classic rules.

use super::Progress;
use crate::Opinion;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ballot {
    /// What this node answers. Completion can lift it above `progress`, which follows the peers.
    pub(super) opinion: Opinion,
    pub(super) progress: Progress,
    /// Counted rounds in a row in which neither this vote nor a rival was above the threshold.
    pub(super) refused_rounds: u16,
    /// Rounds in a row that brought it no counted round.
    pub(super) idle_rounds: u64,
    /// Whether it was undecided, and has had no verdict since.
    pub(super) is_reopened: bool,
    pub invalid: bool,
    /// Whether it shares a spend with an undecided like.
    pub is_held: bool,
}

impl Ballot {
    /// A new vote has no `rounds`. One from before a restart keeps them, but not its streak.
    pub fn new(opinion: Opinion, rounds: u16, invalid: bool) -> Self {
        Self {
            opinion,
            progress: Progress::resumed(opinion, rounds),
            refused_rounds: 0,
            idle_rounds: 0,
            is_reopened: false,
            invalid,
            is_held: false,
        }
    }

    pub fn reopened(opinion: Opinion, rounds: u16, invalid: bool) -> Self {
        Self { is_reopened: true, ..Self::new(opinion, rounds, invalid) }
    }

    pub fn opinion(&self) -> Opinion {
        self.opinion
    }

    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    /// Whether it is disliked only for the sake of an undecided like.
    pub fn is_blocked(&self) -> bool {
        self.is_held && !self.invalid && !self.opinion.is_like()
    }

    /// Peers would take a blocked vote's dislike for a refusal, and reject the vote for good.
    pub fn answer(&self) -> Option<Opinion> {
        (!self.is_blocked()).then_some(self.opinion)
    }

    /// A like from before a restart or a reopening goes before a newcomer's.
    pub fn seniority(&self) -> impl Ord + use<> {
        (self.progress.rounds(), self.is_reopened)
    }

    /// Enters the rounds, giving up a like that it may not have. Returns whether it did.
    pub fn open(&mut self, rival_is_liked: bool) -> bool {
        let is_new = self.progress.faces_tau() && !self.is_reopened;
        let yields = self.opinion.is_like()
            && (rival_is_liked
                || (self.invalid && (is_new || self.is_reopened))
                || (self.is_held && is_new));
        if yields {
            self.give_way();
        }
        yields
    }

    pub(super) fn give_way(&mut self) {
        self.opinion = Opinion::Dislike;
        self.progress = Progress::resumed(Opinion::Dislike, self.progress.rounds());
    }
}
