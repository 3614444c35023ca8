//! The unfinished votes by spend.

use std::collections::{BTreeSet, hash_map::Entry};

use crate::{SpendId, VoteId};

/// Nearly every spend has one vote, which then costs no allocation.
#[derive(Debug)]
struct Spenders {
    first: VoteId,
    others: BTreeSet<VoteId>,
    /// The one that is locked on like.
    locked: Option<VoteId>,
}

#[derive(Debug, Default)]
pub(super) struct SpendIndex(foldhash::HashMap<SpendId, Spenders>);

impl SpendIndex {
    pub fn insert(&mut self, id: VoteId, spends: &[SpendId]) {
        for spend in spends {
            let alone = Spenders { first: id, others: BTreeSet::new(), locked: None };
            let spenders = self.0.entry(*spend).or_insert(alone);
            spenders.others.extend((spenders.first != id).then_some(id));
        }
    }

    pub fn remove(&mut self, id: VoteId, spends: &[SpendId]) {
        for spend in spends {
            let Entry::Occupied(mut entry) = self.0.entry(*spend) else { continue };
            let spenders = entry.get_mut();
            spenders.locked.take_if(|locked| *locked == id);
            if spenders.first != id {
                spenders.others.remove(&id);
            } else if let Some(next) = spenders.others.pop_first() {
                spenders.first = next;
            } else {
                entry.remove();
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
