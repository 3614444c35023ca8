//! Takes on only as many votes as the network is finishing.
//!
//! It owns the submissions that wait, and the recent decisions' times. Submissions wait in the order
//! of their first coming, also if they were refused since. That is much the same on all nodes, so
//! that those work on the same votes.

use std::collections::VecDeque;

use fpc_proto::{OrderedMap, VoteId, votes::Workload};

/// Briefs and their backlog may have as many votes as ended in this time, or this many. With less, a
/// leader would list votes that the others have not taken yet.
const BRIEFS_MS: u64 = 800;
const MIN_IN_BRIEFS: usize = 1024;
/// The like for all votes, over the time that rounds need for one.
const MIN_ACTIVE: usize = 2048;
/// After this long without a decision, nothing is known of the network's pace.
const IDLE_AFTER_MS: u64 = 30_000;
const WINDOWS_WHEN_IDLE: usize = 2;
/// What other nodes have taken gets more room. Not without end, or the fastest would swamp the rest.
const AWAITED_FACTOR: usize = 2;
/// A whole batch gets more still, as it costs a fraction of votes that come in other requests on each node.
const WINDOWS_TO_JOIN: usize = 6;
/// So many of the waiting submissions are looked at for that.
const MAX_SEARCHED: usize = 16;
/// Fewer votes than this a second go past all others.
const FEW_VOTES: usize = 64;
const MAX_WAIT_MS: u64 = 1000;
/// The first few in line wait longer, or later ones would pass them on some nodes and not on others.
const FIRST_IN_LINE: (usize, u64) = (6, 3000);
const MAX_WAITING: usize = 1024;
/// Decisions that end closer together share an entry.
const GRAIN_MS: u64 = 10;

/// All moments are uptimes.
pub(super) struct Admission<T> {
    waiting: VecDeque<Waiting<T>>,
    /// The first vote of each of the last refused submissions, and when that first came.
    refused: OrderedMap<VoteId, u64>,
    /// Moments, each with the decisions before it.
    history: VecDeque<(u64, usize)>,
    ended: usize,
    last_end_ms: Option<u64>,
    /// A second, and the votes of the small submissions that were taken in it.
    passed: (u64, usize),
    /// Whether the node cannot decide, for another reason than too much work. Open votes are then no sign of that.
    is_in_outage: bool,
}

struct Waiting<T> {
    first_came_ms: u64,
    came_ms: u64,
    first_vote: VoteId,
    len: usize,
    submission: T,
}

/// How the node is doing.
#[derive(Debug, Clone, Copy)]
pub(super) struct Pressure {
    pub workload: Workload,
    /// About how long the rounds take for an uncontested vote.
    pub horizon_ms: u64,
}

/// What other nodes have taken of a submission.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Taken {
    Nothing,
    FirstVote,
    SameBatch,
}

#[derive(Debug, PartialEq)]
pub(super) enum Verdict<T> {
    Take(T),
    Refuse(T),
}

impl<T> Default for Admission<T> {
    fn default() -> Self {
        Self {
            waiting: VecDeque::new(),
            refused: OrderedMap::default(),
            history: VecDeque::new(),
            ended: 0,
            last_end_ms: None,
            passed: (0, 0),
            is_in_outage: true,
        }
    }
}

impl<T> Admission<T> {
    pub fn note_readiness(&mut self, is_ready: bool, workload: Workload) {
        self.is_in_outage =
            !is_ready && (self.is_in_outage || workload.active + workload.backlog < MIN_ACTIVE);
    }

    pub fn note_ended(&mut self, count: usize, horizon_ms: u64, now_ms: u64) {
        while self
            .history
            .pop_front_if(|(at_ms, _)| *at_ms + horizon_ms.max(BRIEFS_MS) < now_ms)
            .is_some()
        {}
        if self
            .history
            .back()
            .is_none_or(|(at_ms, _)| at_ms + GRAIN_MS.max(horizon_ms / 4096) <= now_ms)
        {
            self.history.push_back((now_ms, self.ended));
        }
        (self.ended, self.last_end_ms) = (self.ended + count, Some(now_ms));
    }

    fn ended_within(&self, span_ms: u64, now_ms: u64) -> usize {
        let first = self.history.partition_point(|(at_ms, _)| at_ms + span_ms < now_ms);
        self.history.get(first).map_or(0, |(_, before)| self.ended - before)
    }

    fn has_room(
        &self,
        Pressure { workload, horizon_ms }: Pressure,
        times: usize,
        now_ms: u64,
    ) -> bool {
        let (in_briefs, active) =
            (workload.in_briefs + workload.backlog, workload.active + workload.backlog);
        if self.last_end_ms.is_none_or(|at_ms| at_ms + IDLE_AFTER_MS.max(horizon_ms) < now_ms) {
            return self.is_in_outage
                || active < WINDOWS_WHEN_IDLE * workload.window.max(MIN_ACTIVE);
        }
        (self.is_in_outage
            || in_briefs < times * self.ended_within(BRIEFS_MS, now_ms).max(MIN_IN_BRIEFS))
            && active < times * self.ended_within(horizon_ms, now_ms).max(MIN_ACTIVE)
    }

    pub fn push(&mut self, (first_vote, len): (VoteId, usize), submission: T, now_ms: u64) {
        let first_came_ms = self.refused.remove(&first_vote).unwrap_or(now_ms);
        let place = self.waiting.partition_point(|it| it.first_came_ms <= first_came_ms);
        self.waiting
            .insert(place, Waiting { first_came_ms, came_ms: now_ms, first_vote, len, submission });
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn next(
        &mut self,
        pressure: Pressure,
        mut taken: impl FnMut(&mut T) -> Taken,
        now_ms: u64,
    ) -> Option<Verdict<T>> {
        let Workload { active, backlog, window, .. } = pressure.workload;
        let has_room = self.has_room(pressure, 1, now_ms);
        let may_follow = self.has_room(pressure, AWAITED_FACTOR, now_ms);
        let may_join = may_follow || active + backlog < WINDOWS_TO_JOIN * window;
        let is_awaited = |it: &mut Waiting<T>| match taken(&mut it.submission) {
            Taken::Nothing => false,
            Taken::FirstVote => may_follow,
            Taken::SameBatch => true,
        };
        let has_choice = !has_room || self.waiting.len() > 1;
        let mut searched =
            self.waiting.iter_mut().take(if may_join && has_choice { MAX_SEARCHED } else { 0 });
        if let Some(place) = searched.position(is_awaited).or(has_room.then_some(0)) {
            return self.waiting.remove(place).map(|it| Verdict::Take(it.submission));
        }
        let passed = if self.passed.0 == now_ms / 1000 { self.passed.1 } else { 0 };
        if let Some(small) = self.waiting.iter().position(|it| passed + it.len < FEW_VOTES) {
            self.passed = (now_ms / 1000, passed + self.waiting[small].len);
            return self.waiting.remove(small).map(|it| Verdict::Take(it.submission));
        }
        let is_over = |(place, it): (usize, &Waiting<T>)| {
            let patience_ms = if place < FIRST_IN_LINE.0 { FIRST_IN_LINE.1 } else { MAX_WAIT_MS };
            place >= MAX_WAITING || it.came_ms + patience_ms < now_ms
        };
        let refused = self.waiting.remove(self.waiting.iter().enumerate().position(is_over)?)?;
        self.refused.insert(refused.first_vote, refused.first_came_ms);
        self.refused.drain(..self.refused.len().saturating_sub(MAX_WAITING));
        Some(Verdict::Refuse(refused.submission))
    }
}

#[cfg(test)]
mod tests {
    use super::{Taken::*, Verdict::*, *};

    fn busy(in_briefs: usize, active: usize) -> Pressure {
        Pressure {
            workload: Workload { in_briefs, active, backlog: 0, window: 8192 },
            horizon_ms: 4000,
        }
    }

    fn waiting(count: u8, len: usize) -> Admission<u8> {
        let mut admission = Admission { is_in_outage: false, ..Default::default() };
        (0..count).for_each(|it| admission.push((VoteId([it; 32]), len), it, it.into()));
        admission
    }

    #[test]
    fn a_submission_waits_for_room_and_is_refused_unless_peers_have_taken_it() {
        let (mut admission, none) = (waiting(4, 100), |_: &mut _| Nothing);
        assert_eq!(admission.next(busy(0, 100_000), none, 0), None);
        admission.note_readiness(false, busy(0, 100_000).workload);
        assert_eq!(admission.next(busy(0, 100_000), none, 0), None, "its load may be the cause");
        admission.note_readiness(false, busy(0, 0).workload);
        assert_eq!(admission.next(busy(0, 100_000), none, 0), Some(Take(0)));
        admission.note_readiness(true, busy(0, 0).workload);
        admission.note_ended(5000, 4000, 10);
        assert_eq!(admission.next(busy(0, 5000), none, 20), None);
        assert_eq!(admission.next(busy(4999, 4999), none, 20), Some(Take(1)));
        assert_eq!(admission.next(busy(2500, 2500), none, 900), None, "briefs have slowed down");
        assert_eq!(admission.next(busy(2500, 2500), |_| FirstVote, 900), None);
        assert_eq!(admission.next(busy(2500, 2500), |_| SameBatch, 900), Some(Take(2)));
        assert_eq!(admission.next(busy(2500, 2500), none, 3100), Some(Refuse(3)));
    }

    #[test]
    fn only_a_few_votes_a_second_pass_the_line() {
        let mut admission = waiting(1, 2000);
        (1..4).for_each(|it| admission.push((VoteId([it; 32]), 30), it, 900));
        let next = |now_ms| admission.next(busy(0, 50_000), |_| Nothing, now_ms);
        assert_eq!(
            [900, 900, 999, 1000].map(next),
            [Some(Take(1)), Some(Take(2)), None, Some(Take(3))]
        );
    }

    #[test]
    fn a_refused_submission_comes_back_to_its_place() {
        let mut admission = waiting(7, 2000);
        assert_eq!(admission.next(busy(0, 50_000), |_| Nothing, 1100), Some(Refuse(6)));
        [9, 6].into_iter().for_each(|it| admission.push((VoteId([it; 32]), 2000), it, 2000));
        let taken: Vec<_> =
            std::iter::from_fn(|| admission.next(busy(0, 0), |_| Nothing, 2000)).collect();
        assert_eq!(taken, [0, 1, 2, 3, 4, 5, 6, 9].map(Take));
    }

    #[test]
    fn what_peers_have_taken_goes_first_and_gets_more_room() {
        let mut admission = waiting(3, 2000);
        admission.note_ended(5000, 4000, 0);
        let taken = |it: &mut u8| if *it == 2 { SameBatch } else { Nothing };
        let mut next = |active| admission.next(busy(active, active), taken, 900);
        assert_eq!(
            [50_000, 40_000, 40_000, 0].map(&mut next),
            [None, Some(Take(2)), None, Some(Take(0))]
        );
    }
}
