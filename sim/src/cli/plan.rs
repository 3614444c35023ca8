use std::{fmt::Write, path::PathBuf, sync::Arc};

use anyhow::{Context, Result, ensure};
use fpc_proto::{
    mana::{Gossipers, Weights},
    rules::Rules,
};
use serde_json::json;

use super::{LoadMana, Machine, print, ratio, sim::strategies};
use crate::{
    Mana, Setting,
    formulas::{query_load, split_survival},
    plan::{Basis, Plan, Planner},
};

const MIN_TARGET: f64 = 1e-15;
/// The default number of runs, times the holders. It keeps a plan to about a minute.
const NODE_RUNS: usize = 2_000_000;

/// Recommends k, l and l2 for a mana table, an adversary and a target failure rate.
#[derive(Debug, Clone, clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct PlanArgs {
    /// The mana file; its holders are the honest nodes, and the adversary is added to them
    #[arg(long, value_name = "FILE")]
    mana: PathBuf,
    /// The adversary's share of the mana, up to 0.5
    #[arg(long, default_value_t = 0.25)]
    q: f64,
    /// The highest acceptable rate of 1%-agreement failures among contested votes
    #[arg(long, default_value_t = 1e-6)]
    target: f64,
    /// vanilla, improved or hardened
    #[arg(long, default_value = Rules::DEFAULT_NAME)]
    rules: String,
    /// The adversaries to withstand, as in `sim`
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "silent,mana-ivs,berserk,split,ratchet,lure"
    )]
    adversary: Vec<String>,
    /// The period of a round, for the traffic and the time to finality
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    round_ms: u32,
    /// The most votes to simulate for each point and adversary [default: fewer for larger tables]
    #[arg(long)]
    runs: Option<u64>,
    #[command(flatten)]
    machine: Machine,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl PlanArgs {
    pub fn run(self, load_mana: LoadMana) -> Result<()> {
        let target = self.target;
        ensure!(
            (MIN_TARGET..1.0).contains(&target),
            "target is {target}, but must be from {MIN_TARGET:e} to below 1"
        );
        let rules = Rules::named(&self.rules).with_context(|| {
            format!("unknown rules `{}`: use {}", self.rules, Rules::NAMES.join(", "))
        })?;
        let weights = Arc::new(load_mana(&self.mana)?);
        let (mana, q) = (Mana::Table(weights.clone()), ratio("q", self.q)?);
        let setting = Setting { rules, mana, q, ..Setting::paper(rules) };
        setting.validate()?;

        let affordable = (NODE_RUNS / weights.len()).clamp(100, 50_000) as u64;
        let runs = self.runs.unwrap_or(affordable.min((20.0 / target) as u64).max(100));
        let effort = self.machine.effort(runs, None)?;
        let planner =
            Planner { setting, strategies: &strategies(&self.adversary)?, target, effort };
        let plan = planner.plan()?;
        planner.effort.progress.finish_and_clear();

        let survival = split_survival(&plan.chosen.rules, q);
        let costs = Costs::new(&plan, &weights, f64::from(self.round_ms) / 1000.0);
        print(&if self.json {
            self.as_json(&plan, &costs, survival)
        } else {
            self.as_text(&plan, &costs, survival)?
        })
    }

    fn as_json(&self, plan: &Plan, costs: &Costs, survival: f64) -> String {
        let trials = plan.trials.iter().map(|trial| {
            let (rules, failure) = (trial.rules, trial.report.agreement_failure);
            json!({
                "k": rules.k, "l": rules.l, "l2": rules.l2, "worst_adversary": trial.strategy.to_string(),
                "runs": failure.runs, "failures": failure.count, "failure_high": trial.failure_bound(),
            })
        });
        let rules = plan.chosen.rules;
        let object = json!({
            "rules": self.rules, "q": self.q, "target": self.target,
            "k": rules.k, "l": rules.l, "l2": rules.l2, "max_rounds": rules.max_rounds,
            "evidence": plan.basis,
            "simulated_failure_high": plan.chosen.failure_bound(), "split_survival": survival,
            "costs": costs, "simulated": trials.collect::<Vec<_>>(),
        });
        format!("{object:#}")
    }

    fn as_text(&self, plan: &Plan, costs: &Costs, survival: f64) -> Result<String> {
        let Rules { k, l, l2, max_rounds, .. } = plan.chosen.rules;
        let mut text = format!(
            "Use the {} rules with k {k}, l {l}, l2 {l2} and max_rounds {max_rounds}.\n\n",
            self.rules
        );
        let (bound, target) = (plan.chosen.failure_bound(), self.target);
        writeln!(
            text,
            "Simulated     at these values, failures stay below {bound:.1e} (95%) for each adversary"
        )?;
        let extrapolated = match plan.basis {
            Basis::Simulated => format!("nothing: that meets the target {target:.1e}"),
            Basis::Extrapolated { from_k, to_k } => {
                format!(
                    "to the target {target:.1e}, if failures keep falling as from k {from_k} to {to_k}"
                )
            }
            Basis::Unmeasured => {
                "nothing, as too few runs failed: the target is not shown".to_owned()
            }
        };
        writeln!(text, "Extrapolated  {extrapolated}")?;
        writeln!(
            text,
            "Calculated    a standing split outlasts this l with the chance {survival:.1e}"
        )?;
        let Costs {
            queries_per_second: sent,
            busiest_queries_per_second: received,
            seconds_to_finality: seconds,
        } = costs;
        writeln!(
            text,
            "\nWith rounds of {} ms                  uncontested  under attack",
            self.round_ms
        )?;
        for (title, cost) in [
            ("queries a second that a node sends", sent),
            ("... that the busiest node receives", received),
            ("seconds until the last node is final", seconds),
        ] {
            writeln!(text, "  {title:<41}{:>8.1}{:>14.1}", cost.uncontested, cost.attacked)?;
        }
        writeln!(
            text,
            "\nSimulated points, each with its worst adversary:\n     k   l  l2    runs  adversary  agreement failure (95%)"
        )?;
        for trial in &plan.trials {
            let (Rules { k, l, l2, .. }, failure) = (trial.rules, trial.report.agreement_failure);
            writeln!(
                text,
                "  {k:>4}{l:>4}{l2:>4}{:>8}  {:<9}  {failure}",
                failure.runs, trial.strategy
            )?;
        }
        Ok(text)
    }
}

#[derive(serde::Serialize)]
struct Cost {
    uncontested: f64,
    attacked: f64,
}

/// One request to a peer carries all open votes, so the traffic holds for any number of them.
#[derive(serde::Serialize)]
struct Costs {
    queries_per_second: Cost,
    busiest_queries_per_second: Cost,
    seconds_to_finality: Cost,
}

impl Costs {
    fn new(plan: &Plan, weights: &Weights, period: f64) -> Self {
        let rules = plan.chosen.rules;
        // Gossipers that are weighed exactly get no queries, so the load falls on the other holders.
        let first = rules.exact_ranks(Gossipers::default().count(weights));
        let pool = Weights::new((first..weights.len()).map(|rank| weights.mana(rank)));
        let per_second = weights.len() as f64 / pool.len().max(1) as f64 / period;
        let [calm, attacked] = [false, true].map(|contested| {
            let load = query_load(&pool, &Rules { k: rules.peers_to_ask(contested), ..rules });
            let mean = load.iter().sum::<f64>() / weights.len() as f64;
            (mean * per_second, load.into_iter().fold(0.0, f64::max) * per_second)
        });
        Self {
            queries_per_second: Cost { uncontested: calm.0, attacked: attacked.0 },
            busiest_queries_per_second: Cost { uncontested: calm.1, attacked: attacked.1 },
            seconds_to_finality: Cost {
                uncontested: f64::from(rules.l) * period,
                attacked: plan.chosen.last_round * period,
            },
        }
    }
}
