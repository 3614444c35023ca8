//! The search behind `fpcd plan`: l from a formula, then k by simulation.

use anyhow::{Result, bail};
use fpc_proto::rules::{MAX_K, MAX_L, Rules};

use crate::{Effort, Report, Setting, Strategy, formulas::split_survival, simulate};

const K_LADDER: [u32; 17] = [1, 2, 3, 4, 6, 8, 12, 16, 20, 30, 40, 60, 100, 140, 200, 400, 1000];
/// A rate is known to about a fifth after this many failures.
const ENOUGH_FAILURES: u64 = 25;
/// Rules under which more votes than this stay undecided are no use, however safe.
const MAX_UNFINISHED: f64 = 0.01;

/// The worst that the adversaries did against one set of rules.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Trial {
    pub rules: Rules,
    /// The one with the most failures, or else with the slowest votes.
    pub strategy: Strategy,
    pub report: Report,
    /// The most that any adversary cost, each on its own.
    pub unfinished: f64,
    pub last_round: f64,
    pub queries: f64,
}

impl Trial {
    pub fn failure_bound(&self) -> f64 {
        self.report.agreement_failure.interval().1
    }
}

/// Why the chosen rules are taken to meet the target.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase", tag = "basis")]
pub(crate) enum Basis {
    /// The runs sufficed to show it.
    Simulated,
    /// The fall of the failures between these two values of k was extended to it.
    Extrapolated { from_k: u32, to_k: u32 },
    /// No k failed often enough to draw a line, so k is at least the default.
    Unmeasured,
}

pub(crate) struct Plan {
    pub chosen: Trial,
    pub basis: Basis,
    pub trials: Vec<Trial>,
}

pub(crate) struct Planner<'a> {
    pub setting: Setting,
    pub strategies: &'a [Strategy],
    pub target: f64,
    pub effort: Effort,
}

impl Planner<'_> {
    /// The rules with the fewest queries that meet the target.
    pub fn plan(&self) -> Result<Plan> {
        let base = self.setting.rules;
        let l2_choices = if base.l2 == 0 { vec![0] } else { vec![base.l2, 2 * base.l2] };
        let streaks: Vec<_> =
            l2_choices.into_iter().filter_map(|l2| self.shortest_streak(l2)).collect();
        if streaks.is_empty() {
            bail!(
                "no l up to {MAX_L} reaches the target, because an adversary with q = {} can keep the \
                 network split for too long: use the hardened rules, a lower q or a higher target",
                f64::from(self.setting.q)
            );
        }
        let (mut trials, mut plans) = (Vec::new(), Vec::new());
        for rules in streaks {
            plans.extend(self.smallest_k(rules, &mut trials)?);
        }
        match plans.into_iter().min_by(|one, other| one.0.queries.total_cmp(&other.0.queries)) {
            Some((chosen, basis)) => Ok(Plan { chosen, basis, trials }),
            None => {
                bail!("no allowed k reaches the target: lower q, or raise the target or --runs")
            }
        }
    }

    /// No k helps against a standing split, so l must leave that half of the target at most.
    fn shortest_streak(&self, l2: u16) -> Option<Rules> {
        let base = self.setting.rules;
        (base.l..=MAX_L)
            .map(|l| Rules { l, l2, max_rounds: base.max_rounds.max(10 * l), ..base })
            .find(|rules| split_survival(rules, self.setting.q) <= self.target / 2.0)
    }

    fn smallest_k(&self, rules: Rules, trials: &mut Vec<Trial>) -> Result<Option<(Trial, Basis)>> {
        let most = MAX_K / (rules.peers_to_ask(true) / rules.k);
        let mut anchor: Option<Trial> = None;
        let mut k = 1;
        while k <= most {
            let mut trial = self.worst_case(Rules { k, ..rules })?;
            trials.push(trial);
            let failures = trial.report.agreement_failure.count;
            if failures >= ENOUGH_FAILURES {
                anchor = Some(trial);
            }
            if trial.unfinished <= MAX_UNFINISHED && trial.failure_bound() <= self.target {
                return Ok(Some((trial, Basis::Simulated)));
            }
            if trial.unfinished <= MAX_UNFINISHED && failures == 0 {
                let line = anchor.and_then(|anchor| self.extrapolate(&anchor, &trial));
                let (needed, basis) = line.unwrap_or((rules.k.max(2 * k), Basis::Unmeasured));
                if needed > most {
                    break;
                }
                k = needed;
                trial = self.worst_case(Rules { k, ..rules })?;
                trials.push(trial);
                // A failure here refutes the line, and the search goes on above it.
                if trial.report.agreement_failure.count == 0 && trial.unfinished <= MAX_UNFINISHED {
                    return Ok(Some((trial, basis)));
                }
            }
            k = K_LADDER.into_iter().find(|&next| next > k).unwrap_or(u32::MAX);
        }
        Ok(None)
    }

    /// Failures fall exponentially in k. The line through a measured rate and a later upper bound
    /// falls no faster than they do. Returns the k at which it meets the target.
    fn extrapolate(&self, anchor: &Trial, clean: &Trial) -> Option<(u32, Basis)> {
        let fall = (anchor.report.agreement_failure.value() / clean.failure_bound()).ln();
        let per_k = fall / f64::from(clean.rules.k - anchor.rules.k);
        let more = (clean.failure_bound() / (self.target / 2.0)).ln() / per_k;
        let basis = Basis::Extrapolated { from_k: anchor.rules.k, to_k: clean.rules.k };
        (per_k > 0.0).then(|| (clean.rules.k.saturating_add(more.ceil() as u32), basis))
    }

    fn worst_case(&self, rules: Rules) -> Result<Trial> {
        let effort = Effort { enough_failures: Some(ENOUGH_FAILURES), ..self.effort.clone() };
        let mut trials = Vec::new();
        for &strategy in self.strategies {
            effort
                .progress
                .set_message(format!("k {}, l {}, l2 {}, {strategy}", rules.k, rules.l, rules.l2));
            let report = simulate(&Setting { rules, strategy, ..self.setting.clone() }, &effort)?;
            let (last_round, queries) = (report.last_round, report.queries.value);
            let unfinished = 1.0 - report.termination.value();
            trials.push(Trial { rules, strategy, report, unfinished, last_round, queries });
        }
        let harm = |trial: &Trial| (trial.report.agreement_failure.value(), trial.last_round);
        let worse = |one: Trial, other: Trial| Trial {
            unfinished: one.unfinished.max(other.unfinished),
            last_round: one.last_round.max(other.last_round),
            queries: one.queries.max(other.queries),
            ..if harm(&other) > harm(&one) { other } else { one }
        };
        trials
            .into_iter()
            .reduce(worse)
            .ok_or_else(|| anyhow::anyhow!("name at least one adversary"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Mana;

    fn plan(rules: Rules, target: f64) -> Plan {
        let setting =
            Setting { rules, mana: Mana::Zipf { nodes: 120, s: 0.5 }, ..Setting::paper(rules) };
        let strategies = &[Strategy::Split];
        Planner { setting, strategies, target, effort: Effort::new(1000, 1) }.plan().unwrap()
    }

    #[test]
    fn a_target_within_reach_of_the_runs_is_simulated_and_a_smaller_k_misses_it() {
        let Plan { chosen, basis, trials } = plan(Rules::HARDENED, 0.02);
        assert!(basis == Basis::Simulated && chosen.failure_bound() <= 0.02);
        let before = trials[trials.len() - 2];
        assert!(before.failure_bound() > 0.02 || before.unfinished > MAX_UNFINISHED);
    }

    #[test]
    fn a_lower_target_is_extrapolated_and_takes_a_longer_streak() {
        let Plan { chosen, basis, .. } = plan(Rules::HARDENED, 1e-9);
        assert!(matches!(basis, Basis::Extrapolated { to_k, .. } if to_k < chosen.rules.k));
        assert!(chosen.rules.l > Rules::HARDENED.l);
    }
}
