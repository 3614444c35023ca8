//! Who gave no opinion on a vote in the last round. Nothing that a node decides depends on it.

use std::cmp::Reverse;

use super::Engine;
use crate::{NodeId, Stance, VoteId, mana::is_quorum};

/// The holders that were asked in vain, heaviest first.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Absence {
    /// They answered that they do not know the vote.
    pub lacking: Vec<NodeId>,
    /// They have the vote with other spends.
    pub differing: Vec<NodeId>,
    /// They did not answer in time.
    pub silent: Vec<NodeId>,
}

impl Engine {
    /// `None` unless so many were absent that the others could not make a quorum.
    pub fn absence(&self, id: &VoteId) -> Option<Absence> {
        let (poll, mut absence) = (&self.last_poll, Absence::default());
        let (index, answers) = (poll.list().position(id)?, poll.answers());
        let mut asked: Vec<_> = poll.by_peer().zip(answers.peers).collect();
        asked.sort_by_key(|(_, (weight, _))| Reverse(*weight));
        let (mut present, mut total) = (answers.own_weight, answers.own_weight);
        for ((peer, answer), (weight, _)) in asked {
            total += weight;
            match answer.map(|answer| answer.stance(index)) {
                None => absence.silent.push(peer),
                Some(Stance::Unknown) if self.other_spends.has(*id, peer) => {
                    absence.differing.push(peer)
                }
                Some(Stance::Unknown) => absence.lacking.push(peer),
                Some(_) => present += weight,
            }
        }
        (present < total && !is_quorum(present, total)).then_some(absence)
    }
}
