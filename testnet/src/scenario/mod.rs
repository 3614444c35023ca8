//! Runs a fault scenario on processes or in virtual time, and gives a verdict.

mod backend;
mod compile;
mod expect;
mod explore;
mod faults;
mod file;
mod history;
mod page;
mod processes;
mod runner;
mod spec;
mod virtual_time;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use tempfile::TempDir;

pub use self::explore::Search;
use self::{
    processes::Processes,
    runner::{Check, Outcome, play},
    spec::Scenario,
    virtual_time::VirtualTime,
};
use crate::network::Testnet;
use fpc_daemon::{
    files::text::{self, Access, MAX_FILE_BYTES},
    signals::Stop,
};

pub struct Options {
    pub report: Option<PathBuf>,
    pub is_virtual: bool,
    pub seed: Option<u64>,
    pub allows_exec: bool,
}

#[derive(Serialize)]
struct Report<'a> {
    version: u64,
    scenario: &'a str,
    description: &'a str,
    /// Null on processes. It is text, as some tools round large numbers.
    seed: Option<String>,
    passed: bool,
    /// Why the run itself failed, if it did.
    error: Option<&'a str>,
    checks: &'a [Check],
    /// The nodes' homes, kept after a failure.
    logs: Option<&'a str>,
}

fn read(path: &Path, allows_exec: bool) -> Result<Scenario> {
    let mut scenario = compile::compile(&text::read(path, MAX_FILE_BYTES)?)
        .with_context(|| format!("{} is not a valid scenario", path.display()))?;
    if let Some(program) = scenario.programs().find(|_| !allows_exec) {
        let (file, command) = (path.display(), &program.command);
        bail!("{file} would run the command {command:?}; if you trust it, add --allow-exec");
    }
    scenario.run_programs_in(std::path::absolute(path)?.parent().unwrap_or(Path::new("/")));
    Ok(scenario)
}

async fn play_on_processes(
    scenario: &Scenario,
    homes: &TempDir,
    outcome: &mut Outcome,
) -> Result<()> {
    let mut stop = Stop::listen()?;
    let mut testnet = Testnet::create(&std::env::current_exe()?, homes.path(), &scenario.plan)?;
    eprintln!("Starting {} nodes ...", testnet.nodes.len());
    let run =
        async { play(scenario, Processes::start(&mut testnet, scenario).await?, outcome).await };
    let result = stop.unless_stopped(run).await;
    testnet.stop().await;
    result
}

fn explain_failure(scenario: &Scenario, outcome: &Outcome) -> String {
    let faulty =
        format!("the faulty nodes hold {:.0}% of the mana", scenario.faulty_share() * 100.0);
    match () {
        () if outcome.violations.is_empty() || scenario.breaks_safety => {
            "an expectation did not hold".into()
        }
        () if scenario.is_safe_by_design() => {
            format!("safety broke although {faulty}; please report this bug")
        }
        () => format!(
            "safety broke: the rules are {}, and {faulty}; if that is meant, add `breaks_safety = true`",
            scenario.terms.rules.name()
        ),
    }
}

pub async fn run(path: &Path, options: Options) -> Result<()> {
    let scenario = read(path, options.allows_exec)?;
    let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let report_file = options.report.unwrap_or_else(|| format!("{name}.report.json").into());
    let seed = options.is_virtual.then(|| options.seed.or(scenario.seed).unwrap_or(0));

    ensure!(
        options.is_virtual || scenario.plan.twins.len() <= 1,
        "processes know each other by key, so no cut could part several twins; add --virtual"
    );

    let (mut outcome, mut homes) = (Outcome::new(&scenario, true), None);
    let result = match seed {
        Some(seed) => play(&scenario, VirtualTime::start(&scenario, seed), &mut outcome).await,
        None => {
            let homes = homes.insert(tempfile::Builder::new().prefix("fpcd-scenario-").tempdir()?);
            play_on_processes(&scenario, homes, &mut outcome).await
        }
    };
    let error = result.err().map(|error| format!("{error:#}"));
    let passed = error.is_none() && outcome.checks.iter().all(|check| check.passed);
    let logs = homes.filter(|_| !passed).map(|homes| homes.keep().display().to_string());
    let verdict = format!("{} {}", if passed { "PASSED" } else { "FAILED" }, name.escape_debug());
    say!("{verdict}");

    let report = Report {
        version: 1,
        scenario: &name,
        description: &scenario.description,
        seed: seed.map(|seed| seed.to_string()),
        passed,
        error: error.as_deref(),
        checks: &outcome.checks,
        logs: logs.as_deref(),
    };
    text::write_json(&report_file, &report, Access::Public)?;
    // A report may also go to a pipe or a device, which has no place beside it.
    let is_plain = report_file.symlink_metadata().is_ok_and(|it| it.is_file());
    let folder = report_file.parent().filter(|_| is_plain).unwrap_or(Path::new(""));
    let [events, page] = ["json", "html"].map(|kind| folder.join(format!("{name}.history.{kind}")));
    text::write_json(&events, &outcome.history, Access::Public)?;
    text::write(&page, &page::draw(&verdict, &outcome.history)?, Access::Public)?;
    eprintln!("The report is in {}, and {} draws the run.", report_file.display(), page.display());
    if !passed {
        let logs = logs.map(|logs| format!("; the logs are in {logs}")).unwrap_or_default();
        bail!("{}{logs}", error.unwrap_or_else(|| explain_failure(&scenario, &outcome)));
    }
    Ok(())
}
