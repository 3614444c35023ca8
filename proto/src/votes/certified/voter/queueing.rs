//! When a vote enters the briefs: at once, on a list from the backlog, or after the peers.

use std::collections::VecDeque;

use super::CertifiedVoter;
use crate::{
    Digest, Round, VoteId,
    prefetch::PREFETCH_LEN,
    statement::VoteList,
    votes::{
        Context,
        certified::{
            backlog::Backlog,
            fast_path::{MIN_BATCH_LEN, is_most},
            round::Origin,
            vote::Path,
        },
        slot::Slot,
    },
    wire::MAX_BRIEF_LEN,
};

/// A steady stream never empties the backlog by itself. So in these rounds all nodes empty a short
/// one at the same moment, and see whether they need it any more.
const EMPTY_BACKLOG_EVERY: Round = 8;
/// A submission looks at no more lists, as a peer could offer many.
const MAX_RETRIED_LISTS: usize = 4;

impl CertifiedVoter {
    /// Takes sorted votes that have just come. If they must wait, `waiting` has them in the ledger's order.
    pub(super) fn queue(
        &mut self,
        votes: &[(VoteId, Digest)],
        waiting: Option<&[VoteId]>,
        at: Context<'_>,
    ) {
        let mut ready = votes.to_vec();
        ready.retain(|(id, _)| {
            self.register.waiting_children() == 0 || !self.register.is_blocked(id)
        });
        self.inbox.submitted += votes.len();
        match waiting {
            None => self.push_votes(&ready, Origin::Request),
            Some(order) if self.fast.is_speaker => {
                let is_new = |id: &&VoteId| ready.binary_search_by_key(*id, |(id, _)| *id).is_ok();
                self.fast.backlog.ids.extend(order.iter().filter(is_new));
                self.note_waiting_request(&ready);
            }
            Some(_) => {}
        }
        self.apply_early_quorums(votes, at);
        if waiting.is_some() {
            self.follow_earlier(&ready);
        }
    }

    /// Peers that have room for an equal request name it only by its root.
    fn note_waiting_request(&mut self, sorted: &[(VoteId, Digest)]) {
        let round = &mut self.rounds.now;
        if (self.fast.are_requests_alike(round) && self.fast.may_take(0, round))
            && (MIN_BATCH_LEN..=MAX_BRIEF_LEN).contains(&sorted.len())
            && let Some(list) = VoteList::sealed(sorted.iter().copied(), self.electorate.scope())
        {
            self.inbox.note_batch(list.root(), round.time.1);
            round.add_batch(list.into(), Origin::Offered);
        }
    }

    fn push_votes(&mut self, sorted: &[(VoteId, Digest)], origin: Origin) {
        let (round, scope) = (&mut self.rounds.now, self.electorate.scope());
        for part in sorted.chunks(MAX_BRIEF_LEN) {
            let is_batch = match origin {
                Origin::Request => self.fast.is_worth_a_list(part.len(), round),
                _ => part.len() >= self.fast.min_offer_len(round),
            };
            match is_batch.then(|| VoteList::sealed(part.iter().copied(), scope)).flatten() {
                Some(list) => {
                    self.inbox.note_batch(list.root(), round.time.1);
                    let batch = round.add_batch(list.into(), origin);
                    self.fast.push_batch(batch, vec![true; part.len()], round);
                }
                None => part.iter().for_each(|vote| self.fast.push_vote(*vote, round)),
            }
        }
    }

    /// The speakers before this one in the round's order, without those that were silent in the last.
    pub(super) fn own_turn(&self) -> usize {
        let ((epoch, round), speakers) = (self.rounds.now.time, self.electorate.table().speakers());
        let last = self.rounds.get((epoch, round.wrapping_sub(1)));
        let in_turn =
            speakers.iter().cycle().skip((round % speakers.len().max(1) as Round) as usize);
        let before = in_turn.take(speakers.len()).take_while(|it| **it != self.own);
        before.filter(|it| last.is_none_or(|last| !last.has_missed(it))).count()
    }

    /// Call once the round has begun.
    pub(super) fn resume_backlog(&mut self, mut ids: VecDeque<VoteId>, turn: usize) {
        let round = self.rounds.now.time.1;
        if round.is_multiple_of(EMPTY_BACKLOG_EVERY) && ids.len() < self.fast.window() / 3 {
            for vote in self.leave_backlog(ids.drain(..).collect()) {
                self.fast.push_vote(vote, &mut self.rounds.now);
            }
        }
        self.fast.backlog = Backlog::new(ids, turn);
    }

    /// Those of the votes that still wait, sorted.
    fn leave_backlog(&mut self, mut ids: Vec<VoteId>) -> Vec<(VoteId, Digest)> {
        ids.sort_unstable();
        let mut votes = Vec::with_capacity(ids.len());
        for group in ids.chunks(PREFETCH_LEN) {
            self.register.table().prefetch(group.iter().copied());
            for id in group {
                let vote =
                    self.register.table().unfinished(id).filter(|it| it.path == Path::Backlog);
                if let Some(seal) = vote.map(|it| it.seal) {
                    self.register.set_path(*id, Path::Queued);
                    votes.push((*id, seal));
                }
            }
        }
        votes
    }

    /// Follows every input. Returns when it has more to do, if no input comes first.
    pub fn lead(&mut self, at: Context<'_>) -> Option<u64> {
        let round = &self.rounds.now;
        let crowd =
            self.fast.crowd.take_due(|it| at.is_in_time && round.entry(it).is_due(), at.now_ms);
        let crowd = Vec::from_iter(crowd.into_iter().map(|it| *round.vote(it)));
        self.push_votes(&crowd, Origin::Backlog);
        self.work_off_backlog(at).into_iter().chain(self.fast.crowd.due_ms()).min()
    }

    fn work_off_backlog(&mut self, at: Context<'_>) -> Option<u64> {
        while !self.fast.backlog.ids.is_empty() {
            let came_ms = |id: &VoteId| {
                let vote =
                    self.register.table().unfinished(id).filter(|it| it.path == Path::Backlog);
                vote.map(|it| it.submitted_ms.unwrap_or(0))
            };
            // A list that reaches the peers in the next round is of no use to them.
            let room = (at.is_in_time && self.fast.may_lead(&self.rounds.now), self.fast.window());
            let votes = match self.fast.backlog.take_due(room, came_ms, at.now_ms) {
                Ok(due) => self.leave_backlog(due),
                Err(due_ms) => return due_ms,
            };
            self.push_votes(&votes, Origin::Backlog);
        }
        None
    }

    /// Follows the briefs that were counted before these waiting votes came.
    fn follow_earlier(&mut self, votes: &[(VoteId, Digest)]) {
        let numbers = self.rounds.now.numbers_of(votes.iter().copied());
        if numbers.iter().any(Option::is_some) {
            let newest = (0..self.rounds.now.batches.len()).rev().take(MAX_RETRIED_LISTS);
            newest.for_each(|batch| self.follow_list(batch));
            self.follow_votes(&numbers);
        }
    }

    /// For a peer's counted brief of this round.
    pub(super) fn follow_peer(&mut self, root: &Digest, numbers: &[Option<u32>]) {
        if let Some(batch) = self.rounds.now.batches.get_index_of(root) {
            self.follow_list(batch);
        }
        self.follow_votes(numbers);
    }

    /// Whether the vote is not in this round's briefs yet, and could be. An open one that is contested
    /// is worth it only on a shared list.
    fn may_follow(&self, number: u32, is_shared: bool) -> bool {
        let (entry, (id, seal)) = (self.rounds.now.entry(number), self.rounds.now.vote(number));
        entry.is_due()
            && match self.register.table().slot(id) {
                Some(Slot::Pending { vote, .. }) => {
                    vote.seal == *seal && vote.path == Path::Backlog
                }
                Some(Slot::Open(vote)) => {
                    vote.seal == *seal && (is_shared || self.is_uncontested(*id, vote))
                }
                _ => false,
            }
    }

    /// Signs a peer's list, if most of its votes wait here.
    fn follow_list(&mut self, index: usize) {
        let batch = &self.rounds.now.batches[index];
        let is_unsigned = matches!(batch.origin, Origin::Offered | Origin::Copy);
        let has_votes = !self.fast.backlog.ids.is_empty() || self.rounds.now.has_open_votes();
        if !is_unsigned || batch.named_by.is_empty() || !has_votes {
            return;
        }
        let is_due =
            Vec::from_iter(batch.numbers.iter().map(|number| self.may_follow(*number, true)));
        let due =
            Vec::from_iter(batch.list.ids().iter().zip(&is_due).filter(|it| *it.1).map(|it| *it.0));
        if is_most(due.len(), &batch.list) && self.fast.may_take(due.len(), &self.rounds.now) {
            due.into_iter().for_each(|id| self.register.set_path(id, Path::Queued));
            self.rounds.now.batches[index].origin = Origin::Followed;
            self.fast.push_batch(index, is_due, &mut self.rounds.now);
            let (list, window) = (&self.rounds.now.batches[index].list, self.fast.window());
            self.fast.backlog.note_followed(list, window);
        }
    }

    /// Briefs the overdue votes that a peer has begun on, and the waiting ones that a third of the mana has.
    ///
    /// Fewer signers must not take votes out of the backlog, or one node could empty every list.
    fn follow_votes(&mut self, numbers: &[Option<u32>]) {
        if self.fast.backlog.ids.is_empty() && self.fast.overdue.is_empty() {
            return;
        }
        for &number in numbers.iter().flatten() {
            let round = &self.rounds.now;
            let (entry, vote) = (round.entry(number), *round.vote(number));
            let is_due = entry.is_due()
                && (3 * entry.tally.support().answered() > round.total()
                    || round.is_listed(number));
            if is_due && self.may_follow(number, false) && self.fast.may_take(1, round) {
                self.register.set_path(vote.0, Path::Queued);
                self.fast.push_vote(vote, &mut self.rounds.now);
            }
        }
    }
}
