//! Takes on only as many votes as the network is finishing.
//!
//! It owns the submissions that wait, and the recent decisions' times. Submissions wait in the order
//! of their coming, which is much the same on all nodes, so that those work on the same votes.

use std::collections::VecDeque;

use fpc_proto::votes::Workload;

/// Briefs may have as many votes as ended in this time, or this many.
const BRIEFS_MS: u64 = 300;
const MIN_IN_BRIEFS: usize = 768;
/// The like for all votes, over the time that rounds need for one.
const MIN_ACTIVE: usize = 2048;
/// After this long without a decision, nothing is known of the network's pace.
const IDLE_AFTER_MS: u64 = 30_000;
const ACTIVE_WHEN_IDLE: usize = 16_384;
/// What other nodes have taken gets more room. Not without end, or the fastest would swamp the rest.
const AWAITED_FACTOR: usize = 2;
/// While next to nothing ends, it has this much. Nodes that each keep to the submissions that came
/// first to them may have none in common.
const ACTIVE_WHEN_STUCK: usize = 32_768;
/// So many of the waiting submissions are then looked at.
const MAX_SEARCHED: usize = 16;
/// Fewer votes than this go past the backlog in a second, and so do not wait for it.
const FEW_VOTES: usize = 64;
const MAX_WAIT_MS: u64 = 1000;
const MAX_WAITING: usize = 1024;
/// Decisions that end closer together share an entry.
const GRAIN_MS: u64 = 10;

/// All moments are uptimes.
pub(super) struct Admission<T> {
    waiting: VecDeque<(u64, T)>,
    /// Moments, each with the decisions before it.
    history: VecDeque<(u64, usize)>,
    ended: usize,
    last_end_ms: Option<u64>,
    /// A second, and the votes of the small submissions that were taken in it.
    passed: (u64, usize),
}

/// How the node is doing.
#[derive(Debug, Clone, Copy)]
pub(super) struct Pressure {
    pub workload: Workload,
    /// About how long the rounds take for an uncontested vote.
    pub horizon_ms: u64,
    /// Without a quorum and a beacon, open votes are no sign of too much work.
    pub can_decide: bool,
}

pub(super) enum Verdict<T> {
    Take(T),
    Refuse(T),
}

impl<T> Default for Admission<T> {
    fn default() -> Self {
        Self {
            waiting: VecDeque::new(),
            history: VecDeque::new(),
            ended: 0,
            last_end_ms: None,
            passed: (0, 0),
        }
    }
}

impl<T> Admission<T> {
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
        Pressure { workload, horizon_ms, can_decide }: Pressure,
        times: usize,
        now_ms: u64,
    ) -> bool {
        if self.last_end_ms.is_none_or(|at_ms| at_ms + IDLE_AFTER_MS.max(horizon_ms) < now_ms) {
            return !can_decide || workload.active < times * ACTIVE_WHEN_IDLE;
        }
        (!can_decide
            || workload.in_briefs < times * self.ended_within(BRIEFS_MS, now_ms).max(MIN_IN_BRIEFS))
            && workload.active < times * self.ended_within(horizon_ms, now_ms).max(MIN_ACTIVE)
    }

    pub fn push(&mut self, submission: T, now_ms: u64) {
        self.waiting.push_back((now_ms, submission));
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// `len` gives a submission's votes, and `is_awaited` whether other nodes have taken it already: surely,
    /// if that is asked, or else probably.
    pub fn next(
        &mut self,
        pressure: Pressure,
        (len, is_awaited): (impl Fn(&T) -> usize, impl Fn(&T, bool) -> bool),
        now_ms: u64,
    ) -> Option<Verdict<T>> {
        let (since_ms, first) = self.waiting.front()?;
        let Workload { in_briefs, active, backlog } = pressure.workload;
        let is_stuck = self.ended_within(MAX_WAIT_MS, now_ms) < MIN_IN_BRIEFS
            && active + backlog < ACTIVE_WHEN_STUCK;
        let mut searched = self.waiting.iter().take(if is_stuck { MAX_SEARCHED } else { 0 });
        let second = now_ms / 1000;
        let passed = len(first) + if self.passed.0 == second { self.passed.1 } else { 0 };
        let passes = backlog > 0 && passed < FEW_VOTES;
        let backlog = if passes { 0 } else { backlog };
        let workload =
            Workload { in_briefs: in_briefs + backlog, active: active + backlog, backlog };
        let pressure = Pressure { workload, ..pressure };
        if self.has_room(pressure, 1, now_ms)
            || (self.has_room(pressure, AWAITED_FACTOR, now_ms) && is_awaited(first, false))
        {
            self.passed = if passes { (second, passed) } else { self.passed };
            self.waiting.pop_front().map(|(_, first)| Verdict::Take(first))
        } else if let Some(place) = searched.position(|(_, it)| is_awaited(it, true)) {
            self.waiting.remove(place).map(|(_, it)| Verdict::Take(it))
        } else if since_ms + MAX_WAIT_MS < now_ms {
            self.waiting.pop_front().map(|(_, first)| Verdict::Refuse(first))
        } else if self.waiting.len() > MAX_WAITING {
            self.waiting.pop_back().map(|(_, last)| Verdict::Refuse(last))
        } else {
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn busy(in_briefs: usize, active: usize) -> Pressure {
        Pressure {
            workload: Workload { in_briefs, active, backlog: 0 },
            horizon_ms: 4000,
            can_decide: true,
        }
    }

    #[test]
    fn a_submission_waits_for_room_and_is_refused_unless_peers_have_taken_it() {
        let mut admission = Admission::default();
        (0..4).for_each(|number| admission.push(number, 0));
        assert!(admission.next(busy(0, 100_000), (|_| 1, |_, _| false), 0).is_none());
        let outage = Pressure { can_decide: false, ..busy(0, 100_000) };
        assert!(matches!(admission.next(outage, (|_| 1, |_, _| false), 0), Some(Verdict::Take(0))));
        admission.note_ended(5000, 4000, 10);
        assert!(admission.next(busy(0, 5000), (|_| 1, |_, _| false), 20).is_none());
        assert!(matches!(
            admission.next(busy(4999, 4999), (|_| 1, |_, _| false), 20),
            Some(Verdict::Take(1))
        ));
        assert!(
            admission.next(busy(1000, 1000), (|_| 1, |_, _| false), 600).is_none(),
            "briefs have slowed down"
        );
        assert!(matches!(
            admission.next(busy(1000, 1000), (|_| 1, |it, _| *it == 2), 1001),
            Some(Verdict::Take(2))
        ));
        assert!(matches!(
            admission.next(busy(1000, 1000), (|_| 1, |it, _| *it == 2), 1001),
            Some(Verdict::Refuse(3))
        ));
    }

    #[test]
    fn only_a_few_votes_a_second_pass_a_backlog() {
        let mut admission = Admission::default();
        (0..3).for_each(|number| admission.push(number, 900));
        let workload = Workload { in_briefs: 0, active: 0, backlog: 50_000 };
        let mut takes = |now_ms| {
            let verdict =
                admission.next(Pressure { workload, ..busy(0, 0) }, (|_| 30, |_, _| false), now_ms);
            matches!(verdict, Some(Verdict::Take(_)))
        };
        assert_eq!([900, 900, 999, 1000].map(&mut takes), [true, true, false, true]);
    }

    #[test]
    fn a_node_that_is_stuck_takes_what_its_peers_have_out_of_turn() {
        let mut admission = Admission::default();
        (0..3).for_each(|number| admission.push(number, 5000));
        admission.note_ended(5000, 4000, 4500);
        let mut next = |active, now_ms| {
            admission.next(busy(8000, active), (|_| 2000, |it, _| *it == 2), now_ms)
        };
        assert!(next(8000, 5000).is_none() && next(ACTIVE_WHEN_STUCK, 5600).is_none());
        assert!(matches!(next(8000, 5600), Some(Verdict::Take(2))));
    }
}
