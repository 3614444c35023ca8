//! `fpcd plan` for the certified rules. No parameter bears on agreement there, so it weighs cost.

use std::fmt::Write;

use anyhow::{Result, ensure};
use fpc_proto::rules::{Certification, Ratio};
use serde::Serialize;

use crate::{Effort, Population, Setting, Strategy, simulate};

const FULL_EVERY: [u32; 4] = [2, 4, 8, 16];
/// What an uncontested vote may cost a node in a round, in multiples of k.
const QUERIES_PER_K: f64 = 3.0;
const ALL: Ratio = Ratio::from_millionths(Ratio::SCALE);

#[derive(Debug, Clone, Copy, Default, Serialize)]
struct Cost {
    rounds: f64,
    queries_per_round: f64,
}

#[derive(Debug, Clone, Copy, Default, Serialize)]
struct Trial {
    full_every: u32,
    uncontested: Cost,
    /// The most that any adversary cost, each figure on its own.
    attacked: Cost,
    unanimous_likes_overturned: f64,
    agreement_failures: u64,
}

#[derive(Debug, Serialize)]
pub(super) struct CertifiedPlan {
    rules: &'static str,
    q: Ratio,
    k: u32,
    full_every: u32,
    every_round_is_full: bool,
    /// Every other node asks it in a full round.
    busiest_queries_per_full_round: usize,
    simulated: Vec<Trial>,
}

fn trial(setting: &Setting, strategies: &[Strategy], effort: &Effort) -> Result<Trial> {
    let alone = Setting { q: Ratio::from_millionths(0), p0: ALL, ..setting.clone() };
    let calm = simulate(&alone, effort)?;
    let mut trial = Trial {
        full_every: setting.rules.certification.map_or(0, |it| it.full_every),
        uncontested: Cost {
            rounds: calm.node_rounds.value,
            queries_per_round: calm.queries_per_round(),
        },
        ..Trial::default()
    };
    for (&strategy, p0) in strategies.iter().flat_map(|it| [(it, setting.p0), (it, ALL)]) {
        effort.progress.set_message(format!("full_every {}, {strategy}", trial.full_every));
        let report = simulate(&Setting { strategy, p0, ..setting.clone() }, effort)?;
        trial.attacked.rounds = trial.attacked.rounds.max(report.node_rounds.value);
        trial.attacked.queries_per_round =
            trial.attacked.queries_per_round.max(report.queries_per_round());
        let overturned = if p0 == ALL { 1.0 - report.integrity.value() } else { 0.0 };
        trial.unanimous_likes_overturned = trial.unanimous_likes_overturned.max(overturned);
        trial.agreement_failures += report.strict_failure.count;
    }
    Ok(trial)
}

impl CertifiedPlan {
    /// The shortest gap between full rounds that a node can afford.
    pub fn new(setting: &Setting, strategies: &[Strategy], effort: &Effort) -> Result<Self> {
        ensure!(
            setting.q.rank_of(1, 3).is_gt(),
            "q is {}, but the certified rules need less than 1/3",
            f64::from(setting.q)
        );
        let (rules, holders) = (setting.rules, Population::new(setting)?.weights.len());
        let given = rules.certification.map_or(0, |it| it.full_every);
        let choices = if rules.are_few(holders) { &[given][..] } else { &FULL_EVERY };
        let mut simulated = Vec::new();
        for &full_every in choices {
            let mut setting = setting.clone();
            setting.rules.certification =
                rules.certification.map(|it| Certification { full_every, ..it });
            simulated.push(trial(&setting, strategies, effort)?);
        }
        let affordable = simulated
            .iter()
            .find(|it| it.uncontested.queries_per_round <= QUERIES_PER_K * f64::from(rules.k));
        Ok(Self {
            rules: rules.name(),
            q: setting.q,
            k: rules.k,
            full_every: affordable.map_or(given, |it| it.full_every),
            every_round_is_full: rules.are_few(holders),
            busiest_queries_per_full_round: holders - 1,
            simulated,
        })
    }

    pub fn as_text(&self, round_ms: u64) -> Result<String> {
        let Self { k, full_every, busiest_queries_per_full_round: busiest, .. } = self;
        let mut text = match self.every_round_is_full {
            true => format!(
                "Use the certified rules with k {k}. The holders are so few that every round asks them all.\n"
            ),
            false => format!("Use the certified rules with k {k} and full_every {full_every}.\n"),
        };
        writeln!(
            text,
            "With less than 1/3 of the mana adversarial no decision is wrong, whatever these are."
        )?;
        writeln!(text, "In a full round the busiest holder gets up to {busiest} queries.\n")?;
        writeln!(
            text,
            "With rounds of {round_ms} ms     uncontested          against the worst adversary"
        )?;
        writeln!(
            text,
            "  full_every       seconds  queries a round   seconds  queries a round  unanimous likes lost"
        )?;
        for Trial { full_every, uncontested, attacked, unanimous_likes_overturned: lost, .. } in
            &self.simulated
        {
            write!(text, "  {full_every:>10}    ")?;
            for Cost { rounds, queries_per_round } in [uncontested, attacked] {
                write!(
                    text,
                    "{:>10.1}{queries_per_round:>17.1}",
                    rounds * round_ms as f64 / 1000.0
                )?;
            }
            writeln!(text, "{:>21.1}%", lost * 100.0)?;
        }
        Ok(text)
    }
}
