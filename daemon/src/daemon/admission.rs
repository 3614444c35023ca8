//! Takes on only as many votes as the network is finishing.
//!
//! It owns the submissions that wait, and the recent rate of decisions. They wait in the order of
//! their coming, which is much the same on all nodes, so that those work on the same votes.

use std::collections::VecDeque;

/// The votes in hand may be as many as ended in this time, or this many.
const WINDOW_MS: u64 = 500;
const MIN_IN_HAND: usize = 2048;
/// Where nothing has ended for this long, the votes in hand wait for peers and take no time.
const IDLE_AFTER_MS: u64 = 5000;
const MAX_WAIT_MS: u64 = 1000;
const MAX_WAITING: usize = 1024;

/// All moments are uptimes.
pub(super) struct Admission<T> {
    waiting: VecDeque<(u64, T)>,
    /// How many votes ended in each millisecond.
    ended: VecDeque<(u64, usize)>,
    ended_lately: usize,
    last_end_ms: Option<u64>,
}

pub(super) enum Verdict<T> {
    Take(T),
    Refuse(T),
}

impl<T> Default for Admission<T> {
    fn default() -> Self {
        Self {
            waiting: VecDeque::new(),
            ended: VecDeque::new(),
            ended_lately: 0,
            last_end_ms: None,
        }
    }
}

impl<T> Admission<T> {
    fn forget(&mut self, now_ms: u64) {
        while let Some((_, count)) =
            self.ended.pop_front_if(|(at_ms, _)| *at_ms + WINDOW_MS < now_ms)
        {
            self.ended_lately -= count;
        }
    }

    pub fn note_ended(&mut self, count: usize, now_ms: u64) {
        self.forget(now_ms);
        self.ended.push_back((now_ms, count));
        (self.ended_lately, self.last_end_ms) = (self.ended_lately + count, Some(now_ms));
    }

    pub fn push(&mut self, submission: T, now_ms: u64) {
        self.waiting.push_back((now_ms, submission));
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// `is_awaited` says whether other nodes have taken a submission already.
    pub fn next(
        &mut self,
        in_hand: usize,
        is_awaited: impl Fn(&T) -> bool,
        now_ms: u64,
    ) -> Option<Verdict<T>> {
        self.forget(now_ms);
        let (since_ms, first) = self.waiting.front()?;
        let is_idle = self.last_end_ms.is_none_or(|at_ms| at_ms + IDLE_AFTER_MS < now_ms);
        if is_idle || in_hand < self.ended_lately.max(MIN_IN_HAND) || is_awaited(first) {
            self.waiting.pop_front().map(|(_, first)| Verdict::Take(first))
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

    #[test]
    fn a_submission_waits_for_room_and_is_refused_unless_peers_have_taken_it() {
        let mut admission = Admission::default();
        (0..4).for_each(|number| admission.push(number, 0));
        assert!(
            matches!(admission.next(100_000, |_| false, 0), Some(Verdict::Take(0))),
            "it is idle"
        );
        admission.note_ended(5000, 10);
        assert!(admission.next(5000, |_| false, 20).is_none());
        assert!(matches!(admission.next(4999, |_| false, 20), Some(Verdict::Take(1))));
        assert!(admission.next(4999, |_| false, 600).is_none(), "the rate has fallen");
        assert!(matches!(admission.next(4999, |it| *it == 2, 1001), Some(Verdict::Take(2))));
        assert!(matches!(admission.next(4999, |it| *it == 2, 1001), Some(Verdict::Refuse(3))));
    }
}
