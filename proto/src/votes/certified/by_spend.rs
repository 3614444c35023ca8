//! Votes by spend. Nearly every spend has one, which then costs no allocation.

use std::collections::BTreeSet;

use ringmap::map::Entry;

use crate::{OrderedMap, SpendId, VoteId};

/// One vote of each spend, and the further ones.
#[derive(Debug, Default)]
pub(super) struct BySpend(OrderedMap<SpendId, (VoteId, BTreeSet<VoteId>)>);

impl BySpend {
    pub fn set(&mut self, id: VoteId, spends: &[SpendId], is_listed: bool) {
        for spend in spends {
            match (self.0.entry(*spend), is_listed) {
                (Entry::Vacant(entry), true) => _ = entry.push_back((id, BTreeSet::new())),
                (Entry::Vacant(_), false) => {}
                (Entry::Occupied(mut entry), _) => match (entry.get_mut(), is_listed) {
                    ((first, _), true) if *first == id => {}
                    ((_, more), true) => _ = more.insert(id),
                    ((first, more), false) if *first == id => match more.pop_first() {
                        Some(next) => *first = next,
                        None => _ = entry.swap_remove_front(),
                    },
                    ((_, more), false) => _ = more.remove(&id),
                },
            }
        }
    }

    /// See [`crate::prefetched`].
    pub fn touch(&self, spend: &SpendId) -> usize {
        self.0.get(spend).map_or(0, |(_, more)| more.len())
    }

    pub fn others(&self, id: VoteId, spends: &[SpendId]) -> impl Iterator<Item = VoteId> {
        let votes = spends.iter().filter_map(|spend| self.0.get(spend));
        votes
            .flat_map(|(first, more)| [first].into_iter().chain(more))
            .copied()
            .filter(move |other| *other != id)
    }
}
