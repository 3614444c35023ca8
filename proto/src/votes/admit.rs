//! The start of a round: submitted votes open, without liking what a rival already holds.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{
    Archive, Status, VoteRecord,
    book::{Book, Open},
    ended::Ended,
};
use crate::{
    Opinion, Round, SpendId, VoteId,
    engine::{Outbox, Write},
    statement::VoteList,
};

impl Book {
    /// Opens the pending votes for `round`, and fixes its list. Returns the ids that were pending.
    pub fn admit(&mut self, round: Round, archive: &dyn Archive, out: &mut Outbox) -> Vec<VoteId> {
        self.sheet.take();
        let admitted: Vec<_> = self.pending.keys().copied().collect();
        admitted.iter().for_each(|id| self.ended.reopen(id));
        let mut held = Held::new(&self.ended, &admitted, archive);
        for vote in &mut self.open {
            vote.is_held = held.lately(vote) || (vote.is_held && held.on_disk(vote, &self.ended));
        }
        if admitted.is_empty() && self.open.len() == self.list.len() {
            return admitted;
        }

        let liked = self.open.iter().filter(|vote| vote.stance.is_like());
        let mut taken: BTreeSet<_> = liked.flat_map(|vote| vote.spends.iter().copied()).collect();
        let mut pending: Vec<_> = std::mem::take(&mut self.pending).into_values().collect();
        // A like from before a restart or a reopening goes before a newcomer's.
        pending.sort_by_key(|vote| Reverse((vote.progress.rounds(), vote.is_reopened)));
        for mut vote in pending {
            if vote.spends.iter().any(|spend| self.ended.is_won(spend, archive)) {
                vote.stance = Opinion::Dislike;
                self.end(&vote, Status::Final, round, out);
                continue;
            }
            vote.is_held = held.lately(&vote) || held.on_disk(&vote, &self.ended);
            let is_new = vote.progress.rounds() == 0 && !vote.is_reopened;
            let must_yield = vote.spends.iter().any(|spend| taken.contains(spend))
                || (vote.invalid && (is_new || vote.is_reopened))
                || (vote.is_held && is_new);
            if vote.stance.is_like() && must_yield {
                vote.yield_stance();
                out.write(Write::Vote(vote.id, vote.record(Status::Voting)));
            } else if vote.stance.is_like() {
                taken.extend(&vote.spends);
            }
            self.open.push(vote);
        }
        self.open.sort_by_key(|vote| vote.id);
        self.open.shrink_to(self.open.len() * 2);
        let list = VoteList::new(self.open.iter().map(|vote| vote.id).collect());
        self.list = Arc::new(list.expect("open votes are distinct and within the limit"));
        admitted
    }
}

/// The spends of undecided likes. Other nodes may have finalized such a vote, so this node does
/// not turn to a rival of its own accord.
struct Held<'a> {
    lately: BTreeSet<SpendId>,
    /// What the archive has said, since thousands of votes can share one spend.
    spends: BTreeMap<SpendId, bool>,
    holders: BTreeMap<VoteId, bool>,
    /// Sorted. The archive may not know yet that these were reopened.
    admitted: &'a [VoteId],
    archive: &'a dyn Archive,
}

fn is_undecided_like(vote: &VoteRecord) -> bool {
    vote.status == Status::Undecided && vote.opinion.is_like()
}

impl<'a> Held<'a> {
    fn new(ended: &Ended, admitted: &'a [VoteId], archive: &'a dyn Archive) -> Self {
        let holders = ended.iter().filter(|(_, vote)| is_undecided_like(vote));
        let lately = holders.flat_map(|(_, vote)| &vote.spends).copied().collect();
        Self { lately, spends: BTreeMap::new(), holders: BTreeMap::new(), admitted, archive }
    }

    fn lately(&self, vote: &Open) -> bool {
        vote.spends.iter().any(|spend| self.lately.contains(spend))
    }

    fn on_disk(&mut self, vote: &Open, ended: &Ended) -> bool {
        let Self { spends, holders, admitted, archive, .. } = self;
        let mut holds = |rival: VoteId| {
            *holders.entry(rival).or_insert_with(|| {
                let is_in_memory =
                    ended.get(&rival).is_some() || admitted.binary_search(&rival).is_ok();
                !is_in_memory && archive.vote(&rival).as_ref().is_some_and(is_undecided_like)
            })
        };
        vote.spends.iter().any(|spend| {
            let read = || archive.undecided_spenders(spend).into_iter().any(&mut holds);
            *spends.entry(*spend).or_insert_with(read)
        })
    }
}
