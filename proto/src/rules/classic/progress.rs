//! The paper's update rule and its stopping rule, for one vote ("Fast Probabilistic Consensus").

use super::attendance::Attendance;
use crate::{
    Opinion,
    rules::{DrawSums, Ratio, RoundResult, Rules, hardening::Evidence},
};

/// One node's progress on one vote: the paper's opinion and counter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Progress {
    opinion: Opinion,
    streak: u16,
    rounds: u16,
    evidence: Evidence,
    attendance: Attendance,
}

impl Progress {
    pub fn new(opinion: Opinion) -> Self {
        Self::resumed(opinion, 0)
    }

    /// After a restart. The streak starts again, because the rounds in between are unknown.
    pub fn resumed(opinion: Opinion, rounds: u16) -> Self {
        let (evidence, attendance) = Default::default();
        Self { opinion, streak: 0, rounds, evidence, attendance }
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

    /// Whether no round has counted yet, so that the next has the first threshold.
    #[inline]
    pub fn faces_tau(&self) -> bool {
        self.rounds == 0
    }

    /// Whether the next round should use the larger draw of the hardened rules.
    #[inline]
    pub fn is_contested(&self) -> bool {
        self.evidence.contested
    }

    /// The threshold of this vote in a round whose beacon gave `random`.
    #[inline]
    pub fn threshold(&self, rules: &Rules, random: Ratio) -> Ratio {
        if self.faces_tau() {
            rules.tau
        } else if rules.l2 > 0 && self.streak >= rules.l - rules.l2 {
            Ratio::HALF
        } else if !self.evidence.firm {
            random
        } else if self.opinion.is_like() {
            random.min(Ratio::HALF)
        } else {
            random.max(Ratio::HALF)
        }
    }

    /// The paper's update rule, or `None` without a quorum.
    #[inline]
    pub fn judge(&self, rules: &Rules, tally: &DrawSums, random: Ratio) -> Option<Opinion> {
        if !tally.has_quorum() {
            return None;
        }
        let order = self.threshold(rules, random).rank_of(tally.like, tally.answered);
        let tie_is_like = self.faces_tau() | self.opinion.is_like();
        Some(Opinion::like_if(order.is_gt() | (order.is_eq() & tie_is_like)))
    }

    /// One whole round of a vote without conflicts.
    #[inline(always)]
    pub fn step(&mut self, rules: &Rules, tally: &DrawSums, random: Ratio) -> RoundResult {
        self.advance(rules, tally, self.judge(rules, tally, random), Some(random))
    }

    /// Applies a verdict: that of [`Self::judge`], or what a conflict set made of it.
    ///
    /// `random` is the round's threshold. Leave it out if a contested vote did not get its larger
    /// draw: the hardened rules then take no margin over it as evidence.
    #[inline(always)]
    pub fn advance(
        &mut self,
        rules: &Rules,
        tally: &DrawSums,
        verdict: Option<Opinion>,
        random: Option<Ratio>,
    ) -> RoundResult {
        let random = random.filter(|_| !self.faces_tau());
        self.attendance.record(tally, rules.l);
        let Some(verdict) = verdict else { return RoundResult::NoQuorum };
        let attended = self.attendance.exceeds_two_thirds();
        let held = verdict == self.opinion;

        if !attended && held && !tally.is_well_attended() {
            // Streaks that grew on both sides of a partition would finalize both when it heals.
            if self.attendance.spans(rules.l) {
                self.streak = 0;
                self.evidence.clear_rounds = 0;
            }
            return RoundResult::LowAttendance;
        }
        if self.is_ripe(rules) && held {
            return if attended { RoundResult::Final } else { RoundResult::LowAttendance };
        }

        // Without a branch, because the simulator's hot loop cannot predict a change of opinion.
        self.streak = self.streak.saturating_add(1) * u16::from(held);
        self.opinion = verdict;
        self.rounds = self.rounds.saturating_add(1);
        if let Some(hardening) = &rules.hardening {
            self.evidence.firm &= held;
            self.evidence = hardening.weigh(self.evidence, tally, verdict, random);
            self.evidence.clear_rounds *= u16::from(held);
        }

        if self.is_ripe(rules) && attended {
            RoundResult::Final
        } else if self.rounds >= rules.max_rounds {
            RoundResult::Undecided
        } else {
            RoundResult::Counted
        }
    }

    /// Whether the streak suffices for finality, attendance aside.
    #[inline]
    fn is_ripe(&self, rules: &Rules) -> bool {
        self.streak >= rules.l
            && rules.hardening.as_ref().is_none_or(|hardening| {
                hardening.allows_finality(self.evidence, self.streak, rules.l)
            })
    }
}
