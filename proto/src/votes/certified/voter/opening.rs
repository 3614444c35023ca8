//! Which pending votes open with a round. It keeps a round's work bounded, whatever the backlog.
//!
//! To the rules, a vote that stays pending is as if submitted later. That is safe unless it has a
//! lock that binds a rival, so such a vote always opens, and rivals open together.

use foldhash::HashSet;

use super::CertifiedVoter;
use crate::{
    Round, SpendId, VoteId,
    votes::{
        Context,
        certified::{
            fast_path::{MIN_BATCH_LEN, is_most},
            vote::{Path, Vote},
        },
        table::Unfinished,
    },
};

/// A vote with an older lock opens, so that the lock gets a quorum of its own in time.
const MAX_LOCK_ROUNDS: Round = 16;
/// So many votes of the last round pass a backlog of contested ones.
const FEW_NEW_VOTES: usize = 256;

/// The pending votes, each kind by id.
#[derive(Default)]
pub(super) struct Opening {
    pub admitted: Vec<VoteId>,
    /// The end of the round has interrupted their briefs, which are about to finish them.
    pub held_over: Vec<VoteId>,
    pub backlog: Vec<VoteId>,
}

impl CertifiedVoter {
    /// Whether briefs alone can end the vote.
    pub(super) fn is_uncontested(&self, id: VoteId, vote: &Vote) -> bool {
        let has_spends = !vote.spends().is_empty();
        (vote.path != Path::Rounds && !id.is_amendment() && !vote.ballot.is_contested)
            && vote.ballot.may_be_signed_at_once(has_spends, std::iter::empty())
            && !self.register.has_rival(id, vote.spends())
    }

    /// `could_brief` says whether the node could sign in the round before, which began at `since_ms`.
    pub(super) fn sort_pending(
        &self,
        (could_brief, since_ms): (bool, u64),
        at: Context<'_>,
    ) -> Opening {
        let (table, mut opening) = (self.register.table(), Opening::default());
        let pending =
            table.pending().into_iter().filter_map(|id| Some((id, table.unfinished(&id)?)));
        let (uncontested, mut others): (Vec<_>, Vec<_>) = pending.partition(|(id, vote)| {
            let is_recent = |round: Round| round.abs_diff(at.round) <= MAX_LOCK_ROUNDS;
            vote.ballot.lock().is_none_or(|it| is_recent(it.round))
                && self.is_uncontested(*id, vote)
        });
        let active = table.open_votes().filter(|(_, vote)| vote.ballot.idle_rounds == 0).count();
        let mut room = (2 * self.fast.window()).saturating_sub(active).max(MIN_BATCH_LEN);
        let are_few = uncontested.len() < MIN_BATCH_LEN;
        for (id, vote) in uncontested {
            match vote.path {
                _ if are_few => opening.admitted.push(id),
                Path::Queued if could_brief => opening.held_over.push(id),
                _ if !self.fast.is_speaker => others.push((id, vote)),
                Path::HeldOver if could_brief && room > 0 => {
                    room -= 1;
                    opening.admitted.push(id);
                }
                _ => opening.backlog.push(id),
            }
        }
        if others.len() > room {
            others = self.next_window(others, room, since_ms);
        }
        opening.admitted.extend(others.into_iter().map(|(id, _)| id));
        opening.admitted.sort_unstable();
        opening
    }

    /// About `room` votes with their rivals. They go by spend, so that all nodes open the same ones.
    fn next_window<'a>(
        &self,
        mut votes: Vec<(VoteId, &'a Vote)>,
        room: usize,
        since_ms: u64,
    ) -> Vec<(VoteId, &'a Vote)> {
        let is_new = |vote: &Vote| vote.submitted_ms >= Some(since_ms);
        let are_few = votes.iter().filter(|(_, vote)| is_new(vote)).nth(FEW_NEW_VOTES).is_none();
        votes.sort_by_cached_key(|(id, vote)| (vote.spends().first().copied(), *id));
        let is_due = |index: usize, (id, vote): (VoteId, &Vote)| {
            index < room
                || id.is_amendment()
                || vote.ballot.lock().is_some()
                || (are_few && is_new(vote))
        };
        let due = votes.iter().enumerate().filter(|(index, it)| is_due(*index, **it));
        let open = self.register.table().open_votes().chain(due.map(|(_, it)| *it));
        let spends: HashSet<&SpendId> = open.flat_map(|(_, vote)| vote.spends()).collect();
        let chosen = votes.iter().enumerate().filter(|(index, it)| {
            is_due(*index, **it) || it.1.spends().iter().any(|spend| spends.contains(spend))
        });
        chosen.map(|(_, it)| *it).collect()
    }

    /// Briefs the votes that the end of the last round has interrupted, on the same lists if it can.
    pub(super) fn brief_again(&mut self, Opening { held_over, backlog, .. }: Opening) {
        for (ids, path) in [(&held_over, Path::HeldOver), (&backlog, Path::Backlog)] {
            ids.iter().for_each(|id| self.register.set_path(*id, path));
        }
        let (table, (epoch, round)) = (self.register.table(), self.rounds.now.time);
        let uncontested = table
            .open_votes()
            .filter(|(id, vote)| vote.ballot.idle_rounds == 0 && self.is_uncontested(*id, vote));
        let (interrupted, overdue): (Vec<_>, Vec<_>) =
            uncontested.partition(|(_, vote)| vote.last_step.is_none());
        if !self.fast.is_on {
            return;
        }
        self.fast.overdue = overdue.into_iter().map(|(id, _)| id).collect();
        self.fast.backlog = backlog.into();
        let again: Vec<_> = interrupted.into_iter().map(|(id, _)| id).chain(held_over).collect();
        self.inbox.submitted += again.len();

        let mut left: HashSet<_> = again.iter().copied().collect();
        let batches = self.rounds.get((epoch, round.wrapping_sub(1))).map(|it| it.batches.values());
        let lists: Vec<_> = batches.into_iter().flatten().map(|it| it.list.clone()).collect();
        let now = &mut self.rounds.now;
        for list in lists {
            if is_most(list.ids().iter().filter(|id| left.contains(id)).count(), &list) {
                let is_due = list.ids().iter().map(|id| left.remove(id)).collect();
                self.fast.push_batch(now.add_batch(list), is_due, now);
            }
        }
        let loose = again.into_iter().filter(|id| left.contains(id));
        let sealed = loose.filter_map(|id| Some((id, table.unfinished(&id)?.seal)));
        sealed.for_each(|vote| self.fast.push_vote(vote, now));
    }
}
