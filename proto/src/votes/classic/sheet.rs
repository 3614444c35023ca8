//! What the book answers in one round, packed for comparing with the peers' lists.

use super::vote::Vote;
use crate::{
    Opinion, VoteId,
    votes::{life::Life, shelf::Shelf},
};

/// The open votes and those that ended lately, by id.
#[derive(Debug)]
pub(super) struct Sheet {
    pub ids: Vec<VoteId>,
    pub opinions: Vec<Option<Opinion>>,
}

impl Sheet {
    pub fn of(shelf: &Shelf<Vote>) -> Self {
        let entries = shelf.lives().filter_map(|(id, life)| match life {
            Life::Open(vote) => Some((id, vote.ballot.answer())),
            Life::Ended(ended) => Some((id, ended.record.decision())),
            Life::Waiting { is_listed, .. } => is_listed.then_some((id, None)),
            Life::Absent => None,
        });
        let (ids, opinions) = entries.unzip();
        Self { ids, opinions }
    }
}
