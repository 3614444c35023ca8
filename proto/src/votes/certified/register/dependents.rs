//! Which votes wait for which parents.

use std::collections::{BTreeMap, BTreeSet};

use crate::VoteId;

#[derive(Debug, Default)]
pub(super) struct Dependents {
    /// By child: the parents that have not won here.
    parents: BTreeMap<VoteId, BTreeSet<VoteId>>,
    /// The same as pairs of parent and child.
    children: BTreeSet<(VoteId, VoteId)>,
}

impl Dependents {
    pub fn insert(&mut self, child: VoteId, parents: Vec<VoteId>) {
        self.children.extend(parents.iter().map(|parent| (*parent, child)));
        self.parents.entry(child).or_default().extend(parents);
    }

    pub fn remove(&mut self, child: VoteId) {
        for parent in self.parents.remove(&child).into_iter().flatten() {
            self.children.remove(&(parent, child));
        }
    }

    /// The children.
    pub fn len(&self) -> usize {
        self.parents.len()
    }

    pub fn waiting(&self) -> impl Iterator<Item = VoteId> + '_ {
        self.parents.keys().copied()
    }

    pub fn parents_of(&self, child: &VoteId) -> impl Iterator<Item = VoteId> + '_ {
        self.parents.get(child).into_iter().flatten().copied()
    }

    pub fn children_of(&self, parent: VoteId) -> impl Iterator<Item = VoteId> + '_ {
        self.children
            .range((parent, VoteId([0; 32]))..=(parent, VoteId([255; 32])))
            .map(|(_, it)| *it)
    }

    /// Returns whether the child has no other parent to wait for.
    pub fn note_won(&mut self, parent: VoteId, child: VoteId) -> bool {
        self.children.remove(&(parent, child));
        self.parents.get_mut(&child).is_some_and(|it| it.remove(&parent) && it.is_empty())
    }

    /// The descendants of the parents that pass the test.
    pub fn descendants(&self, test: impl Fn(&VoteId) -> bool) -> BTreeSet<VoteId> {
        let mut due: Vec<_> = self.children.iter().map(|(parent, _)| *parent).collect();
        due.dedup();
        due.retain(test);
        let mut found = BTreeSet::new();
        while let Some(parent) = due.pop() {
            due.extend(self.children_of(parent).filter(|child| found.insert(*child)));
        }
        found
    }
}
