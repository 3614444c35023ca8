//! Which votes open with a round, and which it asks about. It keeps a round's work bounded, whatever the backlog.
//!
//! To the rules, a vote that stays pending is as if submitted later. That is safe unless it has a
//! lock that binds a rival, so such a vote always opens, and rivals open together.

use std::collections::VecDeque;

use foldhash::HashSet;

use super::{CertifiedVoter, rounds::Listed};
use crate::{
    Digest, Round, SpendId, VoteId,
    statement::spread,
    votes::{
        Context,
        certified::{
            crowd,
            fast_path::{MIN_BATCH_LEN, is_most},
            round::Origin,
            vote::{Path, Vote},
        },
        table::Unfinished,
    },
};

/// A vote with an older lock opens, so that the lock gets a quorum of its own in time.
const MAX_LOCK_ROUNDS: Round = 16;
/// So many votes of the last round pass a backlog of contested ones.
const FEW_NEW_VOTES: usize = 256;
/// While briefs end most votes, one that they have not is more likely slow than stuck. To ask about
/// it in a round would slow the others down.
const MAX_HELD_ROUNDS: u8 = 4;
/// The same with sparse briefs. Queries would take what little time the processors have left.
const MAX_SPARSE_ROUNDS: u8 = 12;
const MIN_PACE: usize = 256;
/// With so many open votes that briefs should have ended, all go back into the backlog.
const MAX_OVERDUE: usize = 512;

/// The pending votes, each kind by id.
#[derive(Default)]
pub(super) struct Opening {
    pub admitted: Vec<VoteId>,
    /// The end of the round has interrupted their briefs, which are about to finish them.
    pub held_over: Vec<VoteId>,
    /// Those that go back into the backlog, and in no order those that are there already.
    pub backlog: Vec<VoteId>,
    pub waiting: Vec<VoteId>,
}

impl CertifiedVoter {
    /// Whether briefs alone can end the vote.
    pub(super) fn is_uncontested(&self, id: VoteId, vote: &Vote) -> bool {
        let has_spends = !vote.spends().is_empty();
        (vote.path != Path::Rounds && !id.is_amendment() && !vote.ballot.is_contested)
            && vote.ballot.may_be_signed_at_once(has_spends, std::iter::empty())
            && !self.register.is_in_conflict(id, vote)
    }

    /// `could_brief` says whether the node could sign in the round before, which began at `since_ms`.
    pub(super) fn sort_pending(
        &self,
        (could_brief, since_ms): (bool, u64),
        at: Context<'_>,
    ) -> Opening {
        let (table, mut opening) = (self.register.table(), Opening::default());
        let (uncontested, mut others): (Vec<_>, Vec<_>) =
            table.pending().partition(|(id, vote)| {
                let is_recent = |round: Round| round.abs_diff(at.round) <= MAX_LOCK_ROUNDS;
                vote.ballot.lock().is_none_or(|it| is_recent(it.round))
                    && self.is_uncontested(*id, vote)
            });
        let active = table.open_votes().filter(|(_, vote)| vote.ballot.idle_rounds == 0).count();
        let mut room = (2 * self.fast.window()).saturating_sub(active).max(MIN_BATCH_LEN);
        let are_few = uncontested.len() < MIN_BATCH_LEN && !self.fast.keeps_up_with(0);
        let (waiting, mut tried): (Vec<_>, Vec<_>) = uncontested
            .into_iter()
            .partition(|(_, vote)| vote.path == Path::Backlog && self.fast.is_speaker && !are_few);
        tried.sort_unstable_by_key(|(id, _)| *id);
        let is_steady = self.fast.keeps_up_with(tried.len() / 2);
        for (id, vote) in tried {
            match vote.path {
                Path::Queued | Path::HeldOver(..MAX_SPARSE_ROUNDS) if self.limits.sparse_briefs => {
                    opening.held_over.push(id)
                }
                _ if are_few => opening.admitted.push(id),
                Path::Queued if could_brief => opening.held_over.push(id),
                _ if id.is_reserved() => opening.admitted.push(id),
                _ if !self.fast.is_speaker => others.push((id, vote)),
                Path::HeldOver(..MAX_HELD_ROUNDS) if could_brief && is_steady => {
                    opening.held_over.push(id)
                }
                Path::HeldOver(_) if could_brief && room > 0 => {
                    room -= 1;
                    opening.admitted.push(id);
                }
                _ => opening.backlog.push(id),
            }
        }
        opening.waiting = waiting.into_iter().map(|(id, _)| id).collect();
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
                || id.is_reserved()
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

    /// Takes the votes with rivals off the list, if they are enough for a leader's.
    pub(super) fn take_crowd(&mut self, listed: &mut Vec<Listed>) -> Vec<(VoteId, Digest)> {
        let joins = |(id, ..): &Listed| {
            self.register.table().unfinished(id).is_some_and(|vote| {
                (vote.ballot.idle_rounds == 0 && !id.is_reserved())
                    && crowd::may_join(vote.rounds_in_crowd, vote.ballot.rounds)
                    && self.register.is_in_conflict(*id, vote)
            })
        };
        let (crowd, others): (Vec<_>, _) = listed.iter().copied().partition(joins);
        if crowd.len() < MIN_BATCH_LEN {
            return Vec::new();
        }
        *listed = others;
        let crowd = Vec::from_iter(crowd.into_iter().map(|(id, seal, _)| (id, seal)));
        for (id, _) in &crowd {
            self.register.edit(*id, |vote| {
                vote.rounds_in_crowd += 1;
                false
            });
        }
        crowd
    }

    /// Leaves out all but a share of the uncontested votes, and of those that too few hold.
    ///
    /// Nodes with different votes must answer a different list for each peer. If that takes longer
    /// than the round, no vote ends or is given up. So the share shrinks until a quorum is heard again.
    pub(super) fn take_turns(&mut self, listed: &mut Vec<Listed>, has_failed: bool, round: Round) {
        let len = self.fast.pace.min(2 * self.fast.window());
        self.fast.pace = match has_failed && !self.rounds.now.list.is_empty() {
            true => (len.min(self.rounds.now.list.len()) / 4).max(MIN_PACE),
            false if len == 0 => 2 * self.fast.window(),
            false => len + len / 2,
        };
        if listed.len() <= self.fast.pace {
            return;
        }
        let kind = |(id, ..): &Listed| {
            let vote = self.register.table().unfinished(id)?;
            // A lock of the last round is marked in this one, or never.
            let is_urgent = vote.ballot.lock().is_some_and(|it| it.round + 1 >= round);
            let is_idle = vote.ballot.idle_rounds > 0;
            (!is_urgent && !id.is_reserved() && (is_idle || self.is_uncontested(*id, vote)))
                .then_some(usize::from(is_idle))
        };
        let (kinds, mut counts) = (listed.iter().map(kind).collect::<Vec<_>>(), [0usize; 2]);
        kinds.iter().flatten().for_each(|kind| counts[*kind] += 1);
        let mut kinds = kinds.into_iter();
        listed.retain(|(id, ..)| {
            // The same on all nodes, so that they lock a vote in the same round.
            let words = id.0.as_chunks().0.iter().map(|word| u64::from_be_bytes(*word));
            let turn = words.fold(round, u64::wrapping_add);
            let is_due = |kind: usize| spread(turn, counts[kind].div_ceil(self.fast.pace)) == 0;
            kinds.next().flatten().is_none_or(is_due)
        });
    }

    /// Briefs the votes that the end of the last round has interrupted, on the same lists if it can.
    ///
    /// `order` is the backlog as that round has left it, and `turn` this node's place among the leaders.
    pub(super) fn brief_again(
        &mut self,
        Opening { mut held_over, mut backlog, waiting, .. }: Opening,
        order: VecDeque<VoteId>,
        turn: usize,
    ) {
        let (table, (epoch, round)) = (self.register.table(), self.rounds.now.time);
        // A vote that has a lock in its first round is as good as uncontested.
        let is_quick = |id: VoteId, vote: &Vote| {
            self.is_uncontested(id, vote)
                || (vote.last_step.is_none()
                    && vote.ballot.is_locked_on_like()
                    && !id.is_reserved())
        };
        let uncontested = table
            .open_votes()
            .filter(|(id, vote)| vote.ballot.idle_rounds == 0 && is_quick(*id, vote))
            .filter(|(id, vote)| !self.rounds.now.is_in_crowd(&(*id, vote.seal)));
        let (mut interrupted, mut overdue) = (Vec::new(), Vec::new());
        uncontested.for_each(|(id, vote)| match vote.last_step {
            None => interrupted.push(id),
            Some(_) => overdue.push(id),
        });
        // The speakers have been at different votes. On a leader's lists they meet again.
        if self.fast.is_speaker && interrupted.len() + overdue.len() >= MAX_OVERDUE {
            backlog
                .extend(interrupted.drain(..).chain(overdue.drain(..)).chain(held_over.drain(..)));
        }
        backlog.iter().for_each(|id| self.register.set_path(*id, Path::Backlog));
        for id in &held_over {
            self.register.edit(*id, |vote| {
                let before = if let Path::HeldOver(rounds) = vote.path { rounds } else { 0 };
                vote.path = Path::HeldOver(before.saturating_add(1));
                false
            });
        }
        if !self.fast.is_on {
            return;
        }
        let mut waiting = HashSet::from_iter(waiting);
        let in_order = Vec::from_iter(order.into_iter().filter(|id| waiting.remove(id)));
        backlog.extend(waiting);
        backlog.sort_unstable();
        backlog.extend(in_order);
        self.fast.overdue = overdue.into_iter().collect();
        self.resume_backlog(backlog.into(), turn);
        let (table, again) = (self.register.table(), [interrupted, held_over].concat());
        self.inbox.submitted += again.len();

        let mut left: HashSet<_> = again.iter().copied().collect();
        let batches = self.rounds.get((epoch, round.wrapping_sub(1))).map(|it| it.batches.values());
        let lists: Vec<_> = batches.into_iter().flatten().map(|it| it.list.clone()).collect();
        let now = &mut self.rounds.now;
        for list in lists {
            if is_most(list.ids().iter().filter(|id| left.contains(id)).count(), &list) {
                let is_due = list.ids().iter().map(|id| left.remove(id)).collect();
                self.fast.push_batch(now.add_batch(list, Origin::Copy), is_due, now);
            }
        }
        let loose = again.into_iter().filter(|id| left.contains(id));
        let sealed = loose.filter_map(|id| Some((id, table.unfinished(&id)?.seal)));
        sealed.for_each(|vote| self.fast.push_vote(vote, now));
    }
}
