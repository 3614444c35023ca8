//! Keeps a vote behind its parents.
//!
//! A submitted child is blocked until all its parents have won here, and is rejected if one loses.
//! Only the submission waits: a quorum on a child binds at once. If that is a certificate, the
//! decision still follows the parents', so that every feed has them first.

use std::collections::BTreeSet;

use super::Register;
use crate::{
    Digest, Opinion, SpendId, VoteId, parents_in,
    votes::{
        Archive, Context, Justification,
        certified::vote::{Path, Vote},
        slot::Slot,
        table::Unfinished,
    },
};

/// A ledger may submit a parent a little after its child, which is no news.
const GRACE_ROUNDS: u64 = 2;
/// A missing parent is asked for again after this long, and then ever more seldom.
const FIRST_REPEAT_ROUNDS: u64 = 32;

impl Register {
    pub fn is_blocked(&self, id: &VoteId) -> bool {
        matches!(self.table.slot(id), Some(Slot::Blocked(_)))
    }

    /// About how many votes are blocked.
    pub fn waiting_children(&self) -> usize {
        self.dependents.len()
    }

    pub fn awaited_parent(&self, id: &VoteId) -> Option<VoteId> {
        self.dependents.parents_of(id).next()
    }

    pub fn blocked_spends(&self) -> impl Iterator<Item = &SpendId> {
        self.dependents.waiting().filter_map(|id| self.table.unfinished(&id)).flat_map(Vote::spends)
    }

    pub fn take_unblocked(&mut self) -> Vec<(VoteId, Digest)> {
        std::mem::take(&mut self.unblocked)
    }

    /// Those that have not won here.
    pub(super) fn open_parents(&self, vote: &Vote, archive: &dyn Archive) -> Vec<VoteId> {
        parents_in(vote.texts())
            .filter(|it| self.table.decision(it, archive) != Some(Opinion::Like))
            .collect()
    }

    /// Returns whether the vote is unfinished. The caller must then store it.
    pub(super) fn take_in(&mut self, id: VoteId, vote: Vote, at: Context<'_>) -> bool {
        let parents = self.open_parents(&vote, at.archive);
        if let Some(lost) = parents.iter().find(|it| self.table.decision(it, at.archive).is_some())
        {
            self.reject(id, vote, Justification::ParentLost(*lost), at);
            return false;
        } else if parents.is_empty() || self.winner(vote.spends(), at.archive).is_some() {
            return self.admit(id, vote, at);
        }
        self.table.block(id, vote);
        self.dependents.insert(id, parents);
        true
    }

    pub(super) fn unblock(&mut self, id: VoteId, at: Context<'_>) {
        let Some(mut vote) = self.withdraw(id) else { return };
        vote.ballot.idle_rounds = 0;
        vote.path = if vote.path == Path::Rounds { Path::Rounds } else { Path::Queued };
        let seal = vote.seal;
        if self.admit(id, vote, at) {
            self.unblocked.push((id, seal));
        }
    }

    /// The vote is locked on its certificate.
    pub(super) fn hold_certificate(
        &mut self,
        id: VoteId,
        certificate: Justification,
        parents: Vec<VoteId>,
    ) {
        let Some(vote) = self.table.unfinished_mut(&id) else { return };
        vote.early_certificate = Some(certificate.into());
        vote.ballot.follow_lock();
        if !parents.is_empty() {
            self.dependents.insert(id, parents);
        }
    }

    /// Lets the children of the votes that have ended go on, or fall, and so on down each chain.
    pub fn follow_parents(&mut self, at: Context<'_>) {
        while let Some((parent, opinion)) = self.ended_parents.pop() {
            for child in self.dependents.children_of(parent).collect::<Vec<_>>() {
                let (is_blocked, has_won) = (self.is_blocked(&child), opinion.is_like());
                let is_free = has_won && self.dependents.note_won(parent, child);
                if is_free && is_blocked {
                    self.unblock(child, at);
                } else if is_free {
                    self.dependents.remove(child);
                    let held = self
                        .table
                        .unfinished_mut(&child)
                        .and_then(|it| it.early_certificate.take());
                    held.into_iter().for_each(|it| self.finish(child, (Opinion::Like, *it), at));
                } else if (is_blocked && !has_won)
                    && let Some(vote) = self.withdraw(child)
                {
                    // A certified child stays: the loss of its parent was the ledger's mistake.
                    self.reject(child, vote, Justification::ParentLost(parent), at);
                }
            }
        }
    }

    pub(super) fn review_blocked(&mut self, at: Context<'_>) {
        let blocked = self.table.slots().filter(|(_, slot)| matches!(slot, Slot::Blocked(_)));
        for id in blocked.map(|(id, _)| id).collect::<BTreeSet<_>>() {
            self.withdraw(id).into_iter().for_each(|vote| _ = self.take_in(id, vote, at));
        }
    }

    /// Once a round. Asks the ledger for missing parents, and sets aside the children whose parents
    /// do not come, or form a circle. One whose spend a rival has won meanwhile is rejected.
    pub fn age_children(&mut self, max_idle_rounds: u64, at: Context<'_>) {
        let is_under_way = |id: &VoteId| {
            !self.is_blocked(id)
                && self.table.unfinished(id).is_some_and(|it| it.ballot.idle_rounds == 0)
        };
        let (moving, mut wanted) = (self.dependents.descendants(is_under_way), BTreeSet::new());
        for id in self.dependents.waiting().collect::<Vec<_>>() {
            let is_blocked = self.is_blocked(&id);
            let Some(Vote { ballot, .. }) = self.table.unfinished_mut(&id) else { continue };
            let idle = if moving.contains(&id) { 0 } else { ballot.idle_rounds + 1 };
            let is_due = if is_blocked {
                ballot.idle_rounds = idle;
                idle == GRACE_ROUNDS || (idle >= FIRST_REPEAT_ROUNDS && idle.is_power_of_two())
            } else {
                // It has its certificate, but a parent from before the log may have expired here.
                at.round.is_multiple_of(FIRST_REPEAT_ROUNDS)
            };
            let parents = self.dependents.parents_of(&id).filter(|_| is_due);
            wanted.extend(parents.filter(|it| self.table.unfinished(it).is_none()));
            if is_blocked && (is_due || idle >= max_idle_rounds) {
                let spends = self.table.unfinished(&id).map_or(&[][..], Vote::spends);
                if self.winner(spends, at.archive).is_some() {
                    self.unblock(id, at);
                } else if idle >= max_idle_rounds {
                    self.give_up(id, at);
                }
            }
        }
        self.table.changes.learned.extend(wanted);
        self.follow_parents(at);
    }
}
