//! The spends of undecided likes. Other nodes may have finalized such a vote, so this node does
//! not turn to a rival of its own accord.

use std::collections::{BTreeMap, BTreeSet};

use super::vote::Vote;
use crate::{
    SpendId, VoteId,
    votes::{Archive, Status, VoteRecord, table::VoteTable},
};

/// Lives for the start of one round.
pub(super) struct Held<'a> {
    lately: BTreeSet<SpendId>,
    /// What the archive has said, since thousands of votes can share one spend.
    spends: BTreeMap<SpendId, bool>,
    holders: BTreeMap<VoteId, bool>,
    table: &'a VoteTable<Vote>,
    /// Sorted. The archive may not know yet that these were reopened.
    admitted: &'a [VoteId],
    archive: &'a dyn Archive,
}

fn is_undecided_like(vote: &VoteRecord) -> bool {
    vote.status == Status::Undecided && vote.opinion.is_like()
}

impl<'a> Held<'a> {
    pub fn new(
        table: &'a VoteTable<Vote>,
        admitted: &'a [VoteId],
        archive: &'a dyn Archive,
    ) -> Self {
        let holders = table.ended_votes().filter(|(_, vote)| is_undecided_like(vote));
        let lately = holders.flat_map(|(_, vote)| &*vote.spends).copied().collect();
        let (spends, holders) = Default::default();
        Self { lately, spends, holders, table, admitted, archive }
    }

    pub fn lately(&self, vote: &Vote) -> bool {
        vote.spends.iter().any(|spend| self.lately.contains(spend))
    }

    pub fn on_disk(&mut self, vote: &Vote) -> bool {
        let Self { spends, holders, table, admitted, archive, .. } = self;
        let mut holds = |rival: VoteId| {
            *holders.entry(rival).or_insert_with(|| {
                let is_in_memory = table.slot(&rival).is_some_and(|slot| slot.ended().is_some())
                    || admitted.binary_search(&rival).is_ok();
                !is_in_memory && archive.vote(&rival).as_ref().is_some_and(is_undecided_like)
            })
        };
        vote.spends.iter().any(|spend| {
            let read = || archive.undecided_spenders(spend).into_iter().any(&mut holds);
            *spends.entry(*spend).or_insert_with(read)
        })
    }
}
