//! The log. It owns the thread that writes it, and promises that no caller waits for standard error.

use std::{
    io::{IsTerminal, Write},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use tracing::level_filters::LevelFilter;
use tracing_appender::non_blocking::{ErrorCounter, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::{EnvFilter, Layer, Registry, fmt, prelude::*, reload};

use crate::{
    files::config::{Config, LogFormat},
    finishes_within,
};

/// Lines past this many are dropped and counted.
const MAX_WAITING_LINES: usize = 8192;
const LAST_LINES_WITHIN: Duration = Duration::from_millis(1500);

pub struct Log {
    filter: reload::Handle<EnvFilter, Registry>,
    dropped: ErrorCounter,
    worker: Option<WorkerGuard>,
}

pub fn filter(level: &str) -> Result<EnvFilter> {
    let level = level.to_lowercase();
    let is_bare = !level.contains([',', '=']);
    ensure!(
        !is_bare || level.parse::<LevelFilter>().is_ok(),
        "log_level must be error, warn, info, debug, trace or off, or a filter such as info,libp2p=debug"
    );
    // The libraries warn of things that are routine here, such as publishing without peers.
    let filter = if is_bare && level != "off" {
        format!("error,fpc_daemon={level}")
    } else {
        // The first release logged under the binary's name.
        level.replace("fpc_node", "fpc_daemon")
    };
    EnvFilter::try_new(filter).context("log_level is not a valid filter")
}

/// Writes to standard error, unless that is stuck.
pub fn last_words(line: String) {
    let (started, copy) = (std::time::Instant::now(), line.clone());
    let write = |line| _ = writeln!(std::io::stderr(), "{line}");
    // An early failure means that no thread could be started, which may be the very error.
    if !finishes_within(LAST_LINES_WITHIN, move || write(copy))
        && started.elapsed() < LAST_LINES_WITHIN
    {
        write(line);
    }
}

impl Log {
    pub fn start(config: &Config) -> Result<Self> {
        let (filter, handle) = reload::Layer::new(filter(&config.log_level)?);
        // The library would panic.
        ensure!(
            finishes_within(Duration::MAX, || ()),
            "cannot start a thread; raise the limit on processes (ulimit -u, TasksMax)"
        );
        let (writer, worker) = NonBlockingBuilder::default()
            .buffered_lines_limit(MAX_WAITING_LINES)
            .thread_name("log")
            .finish(std::io::stderr());
        let dropped = writer.error_counter();
        let lines = fmt::layer().with_writer(writer).log_internal_errors(false);
        let lines = match config.log_format {
            LogFormat::Text => {
                lines.with_ansi(std::io::stderr().is_terminal()).with_target(false).boxed()
            }
            LogFormat::Json => lines.json().flatten_event(true).boxed(),
        };
        tracing_subscriber::registry().with(filter).with(lines).try_init()?;
        Ok(Self { filter: handle, dropped, worker: Some(worker) })
    }

    pub fn set_filter(&self, filter: EnvFilter) -> Result<()> {
        Ok(self.filter.reload(filter)?)
    }

    pub fn dropped_lines(&self) -> usize {
        self.dropped.dropped_lines()
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        let worker = self.worker.take();
        finishes_within(LAST_LINES_WITHIN, move || drop(worker));
    }
}
