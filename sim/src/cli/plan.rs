use std::{fmt::Write, path::PathBuf, sync::Arc};

use anyhow::{Context, Result, ensure};
use fpc_proto::{mana::Gossipers, rules::Rules};
use serde_json::json;

use super::{
    LoadGenesis, LoadMana, Machine, Network, costs::Costs, plan_certified::CertifiedPlan,
    points::strategies, print, ratio,
};
use crate::{
    Faults, Mana, Setting,
    formulas::split_survival,
    plan::{Basis, Plan, Planner},
};

const MIN_TARGET: f64 = 1e-15;
/// The default number of runs, times the holders. It keeps a plan to a minute or two.
const NODE_RUNS: usize = 2_000_000;
const CERTIFIED_NODE_RUNS: usize = 50_000;
/// Lost answers take the plain path, which is about this many times slower.
const LOSS_SLOWDOWN: usize = 50;

/// Recommends parameters for a mana table and an adversary, and says what they cost.
#[derive(Debug, Clone, clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct PlanArgs {
    /// The mana file; its holders are the honest nodes, and the adversary is added to them
    #[arg(long, value_name = "FILE")]
    mana: PathBuf,
    /// The adversary's share of the mana, up to 0.5
    #[arg(long, default_value_t = 0.25)]
    q: f64,
    /// The highest acceptable rate of 1%-agreement failures under attack
    #[arg(long, default_value_t = 1e-6)]
    target: f64,
    /// certified, vanilla, improved or hardened
    #[arg(long, default_value = "hardened")]
    rules: String,
    /// Take the rules, tau, beta, the least k, the gossipers and the period from this network
    #[arg(long, value_name = "FILE", conflicts_with_all = ["rules", "tau", "beta", "min_k", "gossipers", "round_ms"])]
    genesis: Option<PathBuf>,
    /// The adversaries to withstand, as in `sim`
    #[arg(long, value_delimiter = ',', default_value = "all")]
    adversary: Vec<String>,
    /// The least k to recommend; below the default, attacks that were not tried weigh more
    #[arg(long, default_value_t = Rules::HARDENED.k)]
    min_k: u32,
    /// The first round's threshold
    #[arg(long, default_value_t = Rules::HARDENED.tau.into())]
    tau: f64,
    /// Later thresholds lie between beta and 1 - beta
    #[arg(long, default_value_t = Rules::HARDENED.beta.into())]
    beta: f64,
    /// How many top holders publish their opinions: log2, balanced or a number
    #[arg(long, default_value_t)]
    gossipers: Gossipers,
    /// The chance that an answer is lost
    #[arg(long, default_value_t = 0.0)]
    loss: f64,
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
    pub fn run(mut self, load_mana: LoadMana, load_genesis: LoadGenesis) -> Result<()> {
        let network = self.genesis.as_deref().map(load_genesis).transpose()?;
        if let Some(Network { rules, gossipers, period_ms }) = network {
            (self.rules, self.min_k, self.gossipers) = (rules.name().into(), rules.k, gossipers);
            (self.tau, self.beta, self.round_ms) =
                (rules.tau.into(), rules.beta.into(), period_ms.try_into()?);
        }
        let target = self.target;
        ensure!(
            (MIN_TARGET..1.0).contains(&target),
            "target is {target}, but must be from {MIN_TARGET:e} to below 1"
        );
        let rules = Rules::named(&self.rules).with_context(|| {
            format!("unknown rules `{}`: use {}", self.rules, Rules::NAMES.join(", "))
        })?;
        let (tau, beta) = (ratio("tau", self.tau)?, ratio("beta", self.beta)?);
        let rules = Rules { k: self.min_k, tau, beta, ..network.map_or(rules, |it| it.rules) };
        let weights = Arc::new(load_mana(&self.mana)?);
        let (mana, q) = (Mana::Table(weights.clone()), ratio("q", self.q)?);
        let (gossipers, faults) = (self.gossipers, Faults { loss: self.loss, ..Faults::default() });
        let setting = Setting { rules, mana, q, gossipers, faults, ..Setting::paper(rules) };
        setting.validate()?;

        if rules.is_certified() {
            let runs =
                self.runs.unwrap_or((CERTIFIED_NODE_RUNS / weights.len()).clamp(5, 1000) as u64);
            let effort = self.machine.effort(runs, None)?;
            let plan = CertifiedPlan::new(&setting, &strategies(&self.adversary)?, &effort)?;
            effort.progress.finish_and_clear();
            return print(&if self.json {
                serde_json::to_string_pretty(&plan)?
            } else {
                plan.as_text(self.round_ms.into())?
            });
        }
        let slowdown = if self.loss > 0.0 { LOSS_SLOWDOWN } else { 1 };
        let affordable = (NODE_RUNS / slowdown / weights.len()).clamp(100, 50_000) as u64;
        let runs = self.runs.unwrap_or(affordable.min((20.0 / target) as u64).max(100));
        let effort = self.machine.effort(runs, None)?;
        let planner =
            Planner { setting, strategies: &strategies(&self.adversary)?, target, effort };
        let plan = planner.plan()?;
        planner.effort.progress.finish_and_clear();

        let survival = split_survival(&plan.chosen.rules, q);
        let period = f64::from(self.round_ms) / 1000.0;
        let costs = Costs::new(&plan.chosen, &planner.setting, period)?;
        let adversaries: Vec<_> = planner.strategies.iter().map(ToString::to_string).collect();
        print(&if self.json {
            self.as_json(&plan, &costs, survival, &adversaries)
        } else {
            self.as_text(&plan, &costs, survival, &adversaries)?
        })
    }

    fn as_json(&self, plan: &Plan, costs: &Costs, survival: f64, adversaries: &[String]) -> String {
        let trials = plan.trials.iter().map(|trial| {
            let (rules, failure) = (trial.rules, trial.report.agreement_failure);
            json!({
                "k": rules.k, "l": rules.l, "l2": rules.l2, "worst_adversary": trial.strategy.to_string(),
                "p0": trial.p0, "runs": failure.runs, "failures": failure.count, "failure_high": trial.failure_bound(),
            })
        });
        let rules = plan.chosen.rules;
        let object = json!({
            "rules": self.rules, "q": self.q, "target": self.target, "adversaries": adversaries,
            "tau": self.tau, "beta": self.beta, "gossipers": self.gossipers, "loss": self.loss,
            "k": rules.k, "l": rules.l, "l2": rules.l2, "max_rounds": rules.max_rounds,
            "evidence": plan.basis, "unanimous_likes_overturned": plan.chosen.overturned,
            "simulated_failure_high": plan.chosen.failure_bound(), "split_survival": survival,
            "costs": costs, "simulated": trials.collect::<Vec<_>>(),
        });
        format!("{object:#}")
    }

    fn as_text(
        &self,
        plan: &Plan,
        costs: &Costs,
        survival: f64,
        adversaries: &[String],
    ) -> Result<String> {
        let Rules { k, l, l2, max_rounds, .. } = plan.chosen.rules;
        let (bound, target) = (plan.chosen.failure_bound(), self.target);
        let advice = match plan.basis {
            Basis::Unmeasured => {
                "The runs are too few to show the target; raise --runs. None failed under"
            }
            _ => "Use",
        };
        let Self { rules, tau, beta, gossipers, loss, .. } = self;
        let mut text = format!(
            "{advice} the {rules} rules with k {k}, l {l}, l2 {l2} and max_rounds {max_rounds}.\n\n\
             Assumed       tau {tau}, beta {beta}, gossipers {gossipers}, loss {loss}; votes begin contested or unanimous\n\
             Adversaries   {}\n\
             Simulated     at these values, failures stay below {bound:.1e} (95%) for each adversary\n              \
             the worst for integrity overturns {:.1}% of the unanimous likes\n",
            adversaries.join(", "),
            plan.chosen.overturned * 100.0
        );
        let extrapolated = match plan.basis {
            Basis::Simulated => format!("nothing: that meets the target {target:.1e}"),
            Basis::Extrapolated { from_k, to_k } => {
                format!(
                    "to the target {target:.1e}, if failures keep falling as from k {from_k} to {to_k}"
                )
            }
            Basis::Unmeasured => "nothing, as no k had a rate from which to draw a line".to_owned(),
        };
        writeln!(text, "Extrapolated  {extrapolated}")?;
        writeln!(
            text,
            "Calculated    a standing split outlasts this l with the chance {survival:.1e}"
        )?;
        let Costs {
            queries_per_second: sent,
            busiest_queries_per_second: received,
            gossip_per_second: gossip,
            seconds_to_finality: seconds,
        } = costs;
        writeln!(
            text,
            "\n{:<40}uncontested  under attack",
            format!("With rounds of {} ms", self.round_ms)
        )?;
        for (title, cost) in [
            ("queries a second that a node sends", sent),
            ("... that the busiest node receives", received),
            ("gossiped statements a second", gossip),
            ("mean seconds until all nodes are final", seconds),
        ] {
            writeln!(text, "  {title:<41}{:>8.1}{:>14.1}", cost.uncontested, cost.attacked)?;
        }
        writeln!(
            text,
            "\nSimulated points, each with its worst adversary:\n     k   l  l2    runs  adversary    p0  agreement failure (95%)"
        )?;
        for trial in &plan.trials {
            let (Rules { k, l, l2, .. }, failure) = (trial.rules, trial.report.agreement_failure);
            writeln!(
                text,
                "  {k:>4}{l:>4}{l2:>4}{:>8}  {:<9}{:>6.2}  {failure}",
                failure.runs,
                trial.strategy,
                f64::from(trial.p0)
            )?;
        }
        Ok(text)
    }
}
