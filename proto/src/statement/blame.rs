//! Who two contradicting certificates prove to be dishonest.
//!
//! An honest node never signs both opinions on a vote in one round, nor likes two rivals in one.
//! From one round to the next it may do either, once it has been shown a later quorum.

use std::collections::BTreeSet;

use super::Certificate;
use crate::{NodeId, Opinion, Spends, VoteId};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Blame {
    /// Both can be right.
    NoContradiction,
    /// They contradict each other, but each holder's two statements can be honest.
    Unproven,
    /// These signed both opinions on the vote in one round.
    BothOpinions(VoteId, BTreeSet<NodeId>),
    /// These liked the two rivals in one round.
    BothRivals([VoteId; 2], BTreeSet<NodeId>),
}

impl Certificate {
    /// What its quorum has signed. For a loser that is the winner's like.
    fn signed(&self) -> (VoteId, Opinion, &Spends) {
        match &self.lost_to {
            Some(winner) => (winner.id, Opinion::Like, &winner.spends),
            None => (self.id, self.opinion, &self.spends),
        }
    }

    /// Both must have been verified.
    pub fn blame(&self, other: &Self) -> Blame {
        let ((id, opinion, spends), theirs) = (self.signed(), other.signed());
        let signers: BTreeSet<_> = self.quorum.signers().collect();
        let both = other.quorum.signers().filter(|node| signers.contains(node)).collect();
        let are_likes = opinion.is_like() && theirs.1.is_like();
        let blame = match id == theirs.0 {
            true if spends.ids() != theirs.2.ids() => Blame::Unproven,
            true if opinion != theirs.1 => Blame::BothOpinions(id, both),
            false if are_likes && spends.shares_one_with(theirs.2) => {
                Blame::BothRivals([id, theirs.0], both)
            }
            _ => return Blame::NoContradiction,
        };
        let time = |it: &Self| (it.network, it.epoch, it.table, it.quorum.round);
        if time(self) == time(other) { blame } else { Blame::Unproven }
    }
}
