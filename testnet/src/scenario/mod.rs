//! Runs a fault scenario on a testnet, and gives a verdict.

mod compile;
mod expect;
mod file;
mod runner;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use serde::Serialize;

use self::runner::Runner;
use crate::network::Testnet;
use fpc_daemon::{
    files::text::{self, Access, MAX_FILE_BYTES},
    signals::Stop,
};

#[derive(Serialize)]
struct Report {
    version: u64,
    scenario: String,
    description: String,
    passed: bool,
    /// Why the run itself failed, if it did.
    error: Option<String>,
    checks: Vec<Check>,
    /// The nodes' homes, kept after a failure.
    logs: Option<String>,
}

#[derive(Serialize)]
struct Check {
    /// Null for the checks that every scenario has.
    line: Option<usize>,
    expected: String,
    round: u64,
    passed: bool,
    found: Option<String>,
}

pub async fn run(path: &Path, report_file: Option<PathBuf>) -> Result<()> {
    let scenario = compile::compile(&text::read(path, MAX_FILE_BYTES)?)
        .with_context(|| format!("{} is not a valid scenario", path.display()))?;
    let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let report_file = report_file.unwrap_or_else(|| format!("{name}.report.json").into());

    let mut stop = Stop::listen()?;
    let folder = tempfile::Builder::new().prefix("fpcd-scenario-").tempdir()?;
    let mut runner =
        Runner::new(Testnet::create(&std::env::current_exe()?, folder.path(), &scenario.plan)?);
    eprintln!("Starting {} nodes ...", scenario.plan.nodes);
    let error =
        stop.unless_stopped(runner.run(&scenario)).await.err().map(|error| format!("{error:#}"));
    runner.testnet.stop().await;

    let passed = error.is_none() && runner.checks.iter().all(|check| check.passed);
    let logs = (!passed).then(|| folder.keep().display().to_string());
    let report = Report {
        version: 1,
        scenario: name,
        description: scenario.description,
        passed,
        error,
        checks: runner.checks,
        logs,
    };
    say!("{} {}", if passed { "PASSED" } else { "FAILED" }, report.scenario.escape_debug());
    text::write_json(&report_file, &report, Access::Public)?;
    eprintln!("The report is in {}.", report_file.display());
    if let Some(logs) = report.logs {
        bail!(
            "{}; the logs are in {logs}",
            report.error.as_deref().unwrap_or("an expectation did not hold")
        );
    }
    Ok(())
}
