//! What the voter answers in one round, packed for comparing with the peers' lists.

use super::vote::Vote;
use crate::{
    Opinion, VoteId,
    votes::{slot::Slot, table::VoteTable},
};

/// The open votes and those that ended lately, by id.
#[derive(Debug)]
pub(super) struct OwnAnswers {
    pub ids: Vec<VoteId>,
    pub opinions: Vec<Option<Opinion>>,
}

impl OwnAnswers {
    pub fn of(table: &VoteTable<Vote>) -> Self {
        let entries = table.slots().filter_map(|(id, slot)| match slot {
            Slot::Open(vote) => Some((id, vote.ballot.answer())),
            Slot::Ended(ended) => Some((id, ended.record.decision())),
            Slot::Pending { is_listed, .. } => is_listed.then_some((id, None)),
            Slot::Absent | Slot::Blocked(_) => None,
        });
        let mut entries: Vec<_> = entries.collect();
        entries.sort_unstable_by_key(|(id, _)| *id);
        let (ids, opinions) = entries.into_iter().unzip();
        Self { ids, opinions }
    }
}
