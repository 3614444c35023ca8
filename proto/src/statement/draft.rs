//! A statement before it is signed, and the record of what a node has signed in a round.

use std::{iter::repeat_n, sync::Arc};

use super::{Opinions, Version, VoteList};
use crate::{
    Opinion, OrderedMap, SpendId, Stance, VoteId,
    maps::CursorMap,
    prefetch::{group_at, prefetch_entries},
};

/// Past this many votes and spends in a round, a node speaks only of the votes that are open.
const MAX_OWN_ENTRIES: usize = 1 << 21;

type SpendIds = Arc<[SpendId]>;

#[derive(Debug, Clone)]
pub struct Draft {
    pub list: Arc<VoteList>,
    pub opinions: Opinions,
    /// Of each like in version 2. The list has only their seals, which do not show rivals.
    spends: Vec<Option<SpendIds>>,
}

impl Draft {
    /// In version 2, with `unknown` for every vote.
    pub fn blank(list: Arc<VoteList>) -> Self {
        let opinions = repeat_n(Stance::Unknown, list.len()).collect();
        Self { spends: vec![None; list.len()], opinions, list }
    }

    /// In version 1, whose rules keep rivals apart by themselves.
    pub fn classic(list: Arc<VoteList>, opinions: Opinions) -> Self {
        Self { list, opinions, spends: Vec::new() }
    }

    pub fn set(&mut self, index: usize, stance: Stance, spends: &SpendIds) {
        self.opinions.set_stance(index, stance);
        if let Some(kept) = self.spends.get_mut(index) {
            *kept = (stance.opinion() == Some(Opinion::Like)).then(|| spends.clone());
        }
    }

    /// The entries that are not `unknown`, each with the spends of a like.
    pub fn entries(&self) -> impl Iterator<Item = (usize, Stance, Option<&SpendIds>)> {
        let said = self.opinions.stances().enumerate().filter(|(_, it)| *it != Stance::Unknown);
        said.map(|(index, stance)| (index, stance, self.spends.get(index).and_then(Option::as_ref)))
    }
}

/// The opinions that a node has signed in one round.
#[derive(Debug, Default)]
pub struct OwnVotes {
    /// By id alone, as proofs against a node ignore the spends. A like keeps its spends.
    opinions: CursorMap<VoteId, (Opinion, Option<SpendIds>)>,
    liked: OrderedMap<SpendId, VoteId>,
}

impl OwnVotes {
    pub fn clear(&mut self) {
        let (votes, spends) = (self.opinions.len(), self.liked.len());
        self.opinions.clear();
        self.opinions.shrink_to(votes);
        self.liked.clear();
        self.liked.shrink_to(spends);
    }

    pub fn prefetch<'a>(&self, votes: impl Iterator<Item = (VoteId, &'a [SpendId])> + Clone) {
        prefetch_entries(&self.opinions, votes.clone().map(|(id, _)| id));
        prefetch_entries(&self.liked, votes.filter_map(|(_, spends)| spends.first().copied()));
    }

    /// Whether the node can still take this stance. A vote that was not open all round must ask.
    pub fn allows(&self, id: &VoteId, stance: Stance, spends: &SpendIds) -> bool {
        let Some(opinion) = stance.opinion() else { return true };
        let is_free = |spend| self.liked.get(spend).is_none_or(|liked| liked == id);
        let has_room = self.opinions.len() + self.liked.len() < MAX_OWN_ENTRIES;
        let are_free = || !opinion.is_like() || spends.iter().all(is_free);
        match self.opinions.get(id) {
            Some((signed, with)) => {
                *signed == opinion && (with.as_ref() == Some(spends) || are_free())
            }
            None => has_room && are_free(),
        }
    }

    /// Fails with the first vote that has the opposite opinion, or is liked beside a rival.
    pub fn record(&mut self, draft: &Draft) -> Result<(), VoteId> {
        for (index, stance, spends) in draft.entries() {
            prefetch_entries(&self.opinions, group_at(draft.list.ids(), index).iter().copied());
            let group = group_at(&draft.spends, index);
            prefetch_entries(
                &self.liked,
                group.iter().flatten().filter_map(|it| it.first().copied()),
            );
            let (id, Some(opinion)) = (draft.list.ids()[index], stance.opinion()) else { continue };
            let place = self.opinions.enter(id, || (opinion, None));
            let (signed, liked_with) = &mut self.opinions[place];
            let lacks_spends =
                opinion.is_like() && spends.is_none() && draft.list.version() == Version::V2;
            if *signed != opinion || lacks_spends {
                return Err(id);
            }
            if let Some(spends) = spends.filter(|it| liked_with.as_ref() != Some(it)) {
                if spends.iter().any(|spend| *self.liked.entry(*spend).or_push_back(id) != id) {
                    return Err(id);
                }
                *liked_with = Some(spends.clone());
            }
        }
        Ok(())
    }
}
