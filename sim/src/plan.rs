//! The search behind `fpcd plan`: l from a formula, then k by simulation.

use anyhow::{Result, bail};
use fpc_proto::rules::{MAX_K, MAX_L, Ratio, Rules};

use crate::{Effort, Rate, Report, Setting, Strategy, formulas::split_survival, simulate};

const K_LADDER: [u32; 17] = [1, 2, 3, 4, 6, 8, 12, 16, 20, 30, 40, 60, 100, 140, 200, 400, 1000];
/// A rate is known to about a fifth after this many failures.
const ENOUGH_FAILURES: u64 = 25;
/// The fewest failures, and the highest rate, from which a line may start. Higher rates fall faster.
const ANCHOR_FAILURES: u64 = 10;
const ANCHOR_RATE: f64 = 0.1;
/// Some adversaries do most harm to a vote that begins unanimous, since its draws stay small.
const UNANIMOUS: Ratio = Ratio::from_millionths(Ratio::SCALE);
/// Rules under which more votes than this stay undecided are no use, however safe.
const MAX_UNFINISHED: f64 = 0.01;

/// The worst that the adversaries did against one set of rules.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Trial {
    pub rules: Rules,
    /// The one with the most failures, or else with the slowest votes.
    pub strategy: Strategy,
    pub p0: Ratio,
    pub report: Report,
    /// The most that any adversary cost, each on its own.
    pub unfinished: f64,
    pub last_round: f64,
    pub queries: f64,
    /// The share of unanimous likes that did not stay so.
    pub overturned: f64,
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
    /// No k had a rate from which to draw a line.
    Unmeasured,
}

pub(crate) struct Plan {
    pub chosen: Trial,
    pub basis: Basis,
    pub trials: Vec<Trial>,
}

pub(crate) struct Planner<'a> {
    /// Its k and l are the least that may be chosen.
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
        // A smaller k is tried only to see how fast the failures fall.
        let is_in_reach = Rate { count: 0, runs: self.effort.runs }.interval().1 <= self.target;
        let mut k = if is_in_reach { rules.k } else { 1 };
        while k <= most {
            let mut trial = self.worst_case(Rules { k, ..rules })?;
            trials.push(trial);
            let failure = trial.report.agreement_failure;
            if failure.count >= ANCHOR_FAILURES {
                anchor = (failure.value() <= ANCHOR_RATE).then_some(trial);
            }
            if trial.unfinished <= MAX_UNFINISHED && trial.failure_bound() <= self.target {
                return Ok(Some((trial, Basis::Simulated)));
            }
            if trial.unfinished <= MAX_UNFINISHED && failure.count == 0 {
                let line = anchor.and_then(|anchor| self.extrapolate(&anchor, &trial));
                let (needed, basis) = line.unwrap_or((2 * k, Basis::Unmeasured));
                let needed = needed.max(rules.k);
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

    /// Takes the failures to fall exponentially in k, from a measured rate through a later upper
    /// bound. Returns the k at which that line meets the target.
    fn extrapolate(&self, anchor: &Trial, clean: &Trial) -> Option<(u32, Basis)> {
        let fall = (anchor.report.agreement_failure.value() / clean.failure_bound()).ln();
        let per_k = fall / f64::from(clean.rules.k - anchor.rules.k);
        let more = (clean.failure_bound() / (self.target / 2.0)).ln() / per_k;
        let basis = Basis::Extrapolated { from_k: anchor.rules.k, to_k: clean.rules.k };
        (per_k > 0.0).then(|| (clean.rules.k.saturating_add(more.ceil() as u32), basis))
    }

    fn worst_case(&self, rules: Rules) -> Result<Trial> {
        let mut effort = Effort { enough_failures: Some(ENOUGH_FAILURES), ..self.effort.clone() };
        let mut trials = Vec::new();
        for p0 in [self.setting.p0, UNANIMOUS] {
            for &strategy in self.strategies {
                let Rules { k, l, l2, .. } = rules;
                effort.progress.set_message(format!("k {k}, l {l}, l2 {l2}, {strategy}"));
                let setting = Setting { rules, strategy, p0, ..self.setting.clone() };
                let report = simulate(&setting, &effort)?;
                // An adversary that does worse has enough failures sooner.
                effort.runs = report.agreement_failure.runs;
                trials.push(Trial {
                    rules,
                    strategy,
                    p0,
                    report,
                    unfinished: 1.0 - report.termination.value(),
                    last_round: report.last_round,
                    queries: report.queries.value,
                    overturned: if p0 == UNANIMOUS { 1.0 - report.integrity.value() } else { 0.0 },
                });
            }
        }
        let harm = |trial: &Trial| (trial.report.agreement_failure.value(), trial.last_round);
        let worse = |one: Trial, other: Trial| Trial {
            unfinished: one.unfinished.max(other.unfinished),
            last_round: one.last_round.max(other.last_round),
            queries: one.queries.max(other.queries),
            overturned: one.overturned.max(other.overturned),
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
        let Plan { chosen, basis, trials } = plan(Rules { k: 1, ..Rules::HARDENED }, 0.02);
        assert!(basis == Basis::Simulated && chosen.failure_bound() <= 0.02);
        let before = trials[trials.len() - 2];
        assert!(before.failure_bound() > 0.02 || before.unfinished > MAX_UNFINISHED);
    }

    #[test]
    fn a_k_below_the_least_one_is_never_chosen() {
        assert_eq!(plan(Rules::HARDENED, 0.2).chosen.rules.k, Rules::HARDENED.k);
    }

    #[test]
    fn a_lower_target_is_extrapolated_and_takes_a_longer_streak() {
        let Plan { chosen, basis, .. } = plan(Rules::HARDENED, 1e-9);
        assert!(matches!(basis, Basis::Extrapolated { to_k, .. } if to_k < chosen.rules.k));
        assert!(chosen.rules.l > Rules::HARDENED.l);
    }
}
