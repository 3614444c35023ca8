//! Many runs of one setting, spread over threads.

use std::{
    sync::atomic::{AtomicU64, Ordering},
    thread,
};

use anyhow::{Context, Result, anyhow, ensure};
use indicatif::ProgressBar;
use rand::{Rng, SeedableRng};

use crate::{
    Faults, Population, Random, Report, Setting,
    report::Totals,
    sampling::{Distinct, Multinomial, Plain, Sampler, Weighed},
    staged::{CertifiedVoter, ClassicVoter, Staged, Voter},
    vote::{ByLaw, Changes, Cohorts, EqualPeers, LongShots, Nodes, OneBinomial, Vote, Voters},
};

const MAX_RUNS: u64 = 1_000_000_000;
const MAX_THREADS: usize = 256;
/// A study that may stop early first looks at its failures after this many runs.
const FIRST_BATCH: u64 = 200;

/// How much work a study gets. Of these fields, `threads` and `progress` never change the result.
#[derive(Debug, Clone)]
pub struct Effort {
    pub runs: u64,
    pub seed: u64,
    pub threads: usize,
    /// Stops before `runs` once this many agreement failures are in.
    pub enough_failures: Option<u64>,
    /// Advances by one for each run.
    pub progress: ProgressBar,
}

impl Effort {
    /// On one thread, with no progress bar.
    pub fn new(runs: u64, seed: u64) -> Self {
        Self { runs, seed, threads: 1, enough_failures: None, progress: ProgressBar::hidden() }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        let Self { runs, threads, .. } = self;
        ensure!((1..=MAX_RUNS).contains(runs), "runs is {runs}, but must be from 1 to {MAX_RUNS}");
        ensure!(
            (1..=MAX_THREADS).contains(threads),
            "threads is {threads}, but must be from 1 to {MAX_THREADS}"
        );
        Ok(())
    }
}

/// Runs the setting by the fastest exact method that covers it.
pub fn simulate(setting: &Setting, effort: &Effort) -> Result<Report> {
    effort.validate()?;
    let population = &Population::new(setting)?;
    let rules = &setting.rules;
    let study = Study { setting, population, effort };
    let shortcuts = !setting.plain && setting.faults == Faults::default();
    let cohorts = shortcuts && setting.strategy.is_cautious();
    let totals = if rules.is_certified() {
        study.run_staged::<CertifiedVoter>()
    } else if setting.is_staged() {
        study.run_staged::<ClassicVoter>()
    } else if cohorts && let Some(law) = OneBinomial::covering(rules, population) {
        study.run_cohorts(ByLaw::new(rules, law))
    } else if cohorts && let Some(law) = EqualPeers::covering(rules, population) {
        study.run_cohorts(ByLaw::new(rules, law))
    } else if cohorts && let Some(long_shots) = LongShots::covering(rules, population) {
        study.run_cohorts(long_shots)
    } else if shortcuts && rules.distinct_peers {
        study.run_nodes(Weighed::new(rules, population, Distinct::new(rules, population)))
    } else if shortcuts {
        study.run_nodes(Weighed::new(rules, population, Multinomial::new(rules, population)))
    } else {
        study.run_nodes(Plain::new(setting, population))
    }?;
    Ok(Report::new(totals, population))
}

struct Study<'a> {
    setting: &'a Setting,
    population: &'a Population,
    effort: &'a Effort,
}

impl Study<'_> {
    fn run_cohorts(&self, changes: impl Changes) -> Result<Totals> {
        self.run_voters(Cohorts::new(self.setting, self.population, changes))
    }

    fn run_nodes(&self, sampler: impl Sampler) -> Result<Totals> {
        self.run_voters(Nodes::new(self.setting, self.population, sampler))
    }

    fn run_voters(&self, voters: impl Voters) -> Result<Totals> {
        self.run(|| {
            let mut vote = Vote::new(self.setting, self.population, voters.clone());
            move |random| vote.run(random)
        })
    }

    fn run_staged<V: Voter>(&self) -> Result<Totals> {
        self.run(|| {
            let mut staged = Staged::<V>::new(self.setting, self.population);
            move |random| staged.run(random)
        })
    }

    /// Each thread makes a runner of its own.
    fn run<R: FnMut(Random) -> Totals>(&self, runner: impl Fn() -> R + Sync) -> Result<Totals> {
        let Effort { runs, enough_failures, .. } = *self.effort;
        let mut totals = Totals::default();
        while totals.runs < runs
            && enough_failures.is_none_or(|enough| totals.split_by_nodes < enough)
        {
            let more = enough_failures.map_or(runs, |_| FIRST_BATCH.max(totals.runs / 2));
            totals = totals + self.batch(&runner, totals.runs, runs.min(totals.runs + more))?;
        }
        self.effort.progress.inc(runs - totals.runs);
        Ok(totals)
    }

    fn batch<R: FnMut(Random) -> Totals>(
        &self,
        runner: &(impl Fn() -> R + Sync),
        first: u64,
        end: u64,
    ) -> Result<Totals> {
        // Hashed, so that neighbouring seeds share no run.
        let base = Random::seed_from_u64(self.effort.seed).next_u64();
        let next = AtomicU64::new(first);
        let work = || {
            let mut play = runner();
            let mut totals = Totals::default();
            loop {
                let run = next.fetch_add(1, Ordering::Relaxed);
                if run >= end {
                    return totals;
                }
                totals = totals + play(Random::seed_from_u64(base ^ run)).with_squares();
                self.effort.progress.inc(1);
            }
        };
        thread::scope(|scope| {
            let others = (1..(end - first).min(self.effort.threads as u64))
                .map(|_| thread::Builder::new().spawn_scoped(scope, work))
                .collect::<Result<Vec<_>, _>>()
                .context("cannot start a thread: lower --threads")?;
            others.into_iter().try_fold(work(), |sum, other| {
                Ok(sum + other.join().map_err(|_| anyhow!("a simulation thread crashed"))?)
            })
        })
    }
}
