use std::cmp::Ordering;

use super::{Ratio, Rules, Tally, attendance::Attendance};
use crate::Opinion;

/// One node's progress on one vote: the paper's opinion and counter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Progress {
    opinion: Opinion,
    streak: u16,
    rounds: u16,
    contested: bool,
    attendance: Attendance,
}

/// What a round did to a vote.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// Half of the drawn weight or less answered. Not counted.
    NoQuorum,
    /// The opinion held, but too little weight answers for finality. Not counted.
    LowAttendance,
    Counted,
    Final,
    /// The counted rounds are used up.
    Undecided,
}

impl Progress {
    pub fn new(opinion: Opinion) -> Self {
        Self::resumed(opinion, 0)
    }

    /// After a restart. The streak starts again, because the rounds in between are unknown.
    pub fn resumed(opinion: Opinion, rounds: u16) -> Self {
        Self { opinion, streak: 0, rounds, contested: false, attendance: Attendance::default() }
    }

    #[inline]
    pub fn opinion(&self) -> Opinion {
        self.opinion
    }

    /// The paper's counter: counted rounds since the opinion changed.
    #[inline]
    pub fn streak(&self) -> u16 {
        self.streak
    }

    /// Counted rounds so far.
    #[inline]
    pub fn rounds(&self) -> u16 {
        self.rounds
    }

    /// Whether the next round should use the larger draw of the hardened rules.
    #[inline]
    pub fn is_contested(&self) -> bool {
        self.contested
    }

    /// The threshold of this vote in a round whose beacon gave `random`.
    #[inline]
    pub fn threshold(&self, rules: &Rules, random: Ratio) -> Ratio {
        if self.rounds == 0 {
            rules.tau
        } else if rules.l2 > 0 && self.streak >= rules.l - rules.l2 {
            Ratio::HALF
        } else {
            random
        }
    }

    /// The paper's update rule, or `None` without a quorum.
    #[inline]
    pub fn judge(&self, rules: &Rules, tally: &Tally, random: Ratio) -> Option<Opinion> {
        if !tally.has_quorum() {
            return None;
        }
        Some(match self.threshold(rules, random).rank_of(tally.like, tally.answered) {
            Ordering::Greater => Opinion::Like,
            Ordering::Less => Opinion::Dislike,
            Ordering::Equal if self.rounds == 0 => Opinion::Like,
            Ordering::Equal => self.opinion,
        })
    }

    /// Applies a verdict: that of [`Self::judge`], or what a conflict set made of it.
    #[inline]
    pub fn advance(&mut self, rules: &Rules, tally: &Tally, verdict: Option<Opinion>) -> Step {
        self.attendance.record(tally, rules.l);
        let Some(verdict) = verdict else { return Step::NoQuorum };
        self.contested = tally.like != 0 && tally.like != tally.answered;
        let attended = self.attendance.exceeds_two_thirds();

        if verdict != self.opinion {
            self.opinion = verdict;
            self.streak = 0;
        } else if !attended && tally.answered * 3 <= tally.drawn * 2 {
            // Streaks that grew on both sides of a partition would finalize both when it heals.
            if self.attendance.spans(rules.l) {
                self.streak = 0;
            }
            return Step::LowAttendance;
        } else if self.streak >= rules.l {
            return if attended { Step::Final } else { Step::LowAttendance };
        } else {
            self.streak += 1;
        }

        self.rounds = self.rounds.saturating_add(1);
        if self.streak >= rules.l && attended {
            Step::Final
        } else if self.rounds >= rules.max_rounds {
            Step::Undecided
        } else {
            Step::Counted
        }
    }

    /// One whole round of a vote without conflicts.
    #[inline]
    pub fn step(&mut self, rules: &Rules, tally: &Tally, random: Ratio) -> Step {
        self.advance(rules, tally, self.judge(rules, tally, random))
    }
}
