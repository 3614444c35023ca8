//! The unfinished votes by spend.

use std::collections::BTreeSet;

use crate::{SpendId, VoteId, maps::CursorMap};

/// Nearly every spend has one vote, which then costs no allocation.
#[derive(Debug)]
struct Spenders {
    first: VoteId,
    others: BTreeSet<VoteId>,
    /// The one that is locked on like.
    locked: Option<VoteId>,
}

#[derive(Debug, Default)]
pub(super) struct SpendIndex(CursorMap<SpendId, Spenders>);

impl SpendIndex {
    pub fn insert(&mut self, id: VoteId, spends: &[SpendId]) {
        for spend in spends {
            let alone = || Spenders { first: id, others: BTreeSet::new(), locked: None };
            let index = self.0.enter(*spend, alone);
            let spenders = &mut self.0[index];
            spenders.others.extend((spenders.first != id).then_some(id));
        }
    }

    pub fn remove(&mut self, id: VoteId, spends: &[SpendId]) {
        for spend in spends {
            let Some(index) = self.0.index_of(spend) else { continue };
            let spenders = &mut self.0[index];
            spenders.locked.take_if(|locked| *locked == id);
            if spenders.first != id {
                spenders.others.remove(&id);
            } else if let Some(next) = spenders.others.pop_first() {
                spenders.first = next;
            } else {
                self.0.swap_remove_front_index(index);
            }
        }
    }

    pub fn set_locked(&mut self, id: VoteId, spends: &[SpendId], is_locked: bool) {
        for spend in spends {
            if let Some(Spenders { locked, .. }) = self.0.get_mut(spend) {
                *locked = if is_locked { Some(id) } else { locked.filter(|it| *it != id) };
            }
        }
    }

    /// A vote comes once for each spend that it shares.
    pub fn rivals(&self, id: VoteId, spends: &[SpendId]) -> impl Iterator<Item = VoteId> {
        let spenders = spends.iter().filter_map(|spend| self.0.get(spend));
        let all = spenders.flat_map(|it| [&it.first].into_iter().chain(&it.others));
        all.copied().filter(move |other| *other != id)
    }

    /// The rivals that are locked on like.
    pub fn locked_rivals(&self, id: VoteId, spends: &[SpendId]) -> BTreeSet<VoteId> {
        let locked = spends.iter().filter_map(|spend| self.0.get(spend)?.locked);
        locked.filter(|other| *other != id).collect()
    }
}
