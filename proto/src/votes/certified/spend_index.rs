//! The unfinished votes by spend.

use std::collections::BTreeSet;

use crate::{SpendId, VoteId, maps::CursorMap, prefetch::prefetch_entries};

/// Nearly every spend has one vote, which then costs no allocation.
#[derive(Debug)]
struct Spenders {
    first: VoteId,
    others: BTreeSet<VoteId>,
    /// The one that is locked on like.
    locked: Option<VoteId>,
}

#[derive(Debug, Default)]
pub(super) struct SpendIndex {
    by_spend: CursorMap<SpendId, Spenders>,
    /// The entries of all `others`. While there is none, no vote has a rival.
    others: usize,
}

impl SpendIndex {
    pub fn insert(&mut self, id: VoteId, spends: &[SpendId]) {
        for spend in spends {
            let alone = || Spenders { first: id, others: BTreeSet::new(), locked: None };
            let index = self.by_spend.enter(*spend, alone);
            let spenders = &mut self.by_spend[index];
            self.others += usize::from(spenders.first != id && spenders.others.insert(id));
        }
    }

    pub fn remove(&mut self, id: VoteId, spends: &[SpendId]) {
        for spend in spends {
            let Some(index) = self.by_spend.index_of(spend) else { continue };
            let spenders = &mut self.by_spend[index];
            spenders.locked.take_if(|locked| *locked == id);
            if spenders.first != id {
                self.others -= usize::from(spenders.others.remove(&id));
            } else if let Some(next) = spenders.others.pop_first() {
                (spenders.first, self.others) = (next, self.others - 1);
            } else {
                self.by_spend.swap_remove_front_index(index);
            }
        }
    }

    pub fn set_locked(&mut self, id: VoteId, spends: &[SpendId], is_locked: bool) {
        for spend in spends {
            if let Some(Spenders { locked, .. }) = self.by_spend.get_mut(spend) {
                *locked = if is_locked { Some(id) } else { locked.filter(|it| *it != id) };
            }
        }
    }

    pub fn prefetch(&self, spends: impl Iterator<Item = SpendId>) {
        prefetch_entries(&self.by_spend, spends);
    }

    pub fn has_conflicts(&self) -> bool {
        self.others > 0
    }

    /// A vote comes once for each spend that it shares.
    pub fn rivals(&self, id: VoteId, spends: &[SpendId]) -> impl Iterator<Item = VoteId> {
        let spenders = spends.iter().filter_map(|spend| self.by_spend.get(spend));
        let all = spenders.flat_map(|it| [&it.first].into_iter().chain(&it.others));
        all.copied().filter(move |other| *other != id)
    }

    /// The rivals that are locked on like.
    pub fn locked_rivals(&self, id: VoteId, spends: &[SpendId]) -> BTreeSet<VoteId> {
        let locked = spends.iter().filter_map(|spend| self.by_spend.get(spend)?.locked);
        locked.filter(|other| *other != id).collect()
    }
}
