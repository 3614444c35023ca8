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
    files::{
        config::{Config, LogFormat},
        text::quoted,
    },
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

/// A directive as `EnvFilter` takes it.
fn directive(given: &str) -> Result<String> {
    let (target, level) = match given.rsplit_once('=') {
        // It names a module, or a span with its fields.
        _ if given.ends_with(']') || given.contains('{') != given.contains('}') => {
            return Ok(given.into());
        }
        None if given.contains(['_', ':']) || ["fpc", "libp2p"].contains(&given) => {
            (Some(given), "trace")
        }
        None => (None, given),
        Some((target, level)) => (Some(target.trim()), level.trim()),
    };
    let level = if level == "warning" { "warn" } else { level };
    ensure!(
        !level.is_empty() && level.parse::<LevelFilter>().is_ok(),
        "log_level has {}, but a level must be error, warn, info, debug, trace or off, as in info,libp2p=debug",
        quoted(level)
    );
    Ok(target.map_or(level.into(), |target| format!("{target}={level}")))
}

pub fn filter(text: &str) -> Result<EnvFilter> {
    // The first release logged under the binary's name.
    let text = text.to_lowercase().replace("fpc_node", "fpc_daemon");
    let parts = text.split(',').map(str::trim).filter(|part| !part.is_empty());
    let directives = parts.map(directive).collect::<Result<Vec<_>>>()?;
    // The libraries warn of things that are routine here, such as publishing without peers.
    let filter = match &directives[..] {
        [level] if !level.contains(['=', '[']) && level != "off" => {
            format!("error,fpc_daemon={level}")
        }
        all if all.iter().all(|it| it.contains(['=', '['])) => {
            format!("error,fpc_daemon=info,{}", all.join(","))
        }
        all => all.join(","),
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filter_as_people_write_it_keeps_the_log_on_or_names_its_mistake() {
        let read = |text| filter(text).unwrap().to_string();
        assert_eq!(read("Warning,libp2p=off"), "libp2p=off,warn");
        assert_eq!(read("info, libp2p = debug,"), "libp2p=debug,info");
        assert_eq!(read("libp2p=debug"), "fpc_daemon=info,libp2p=debug,error");
        assert_eq!(read("fpc_node=debug"), read("debug"));
        for text in ["verbose,libp2p=off", "info,libp2p=loud", "libp2p="] {
            assert!(filter(text).unwrap_err().to_string().contains("a level must be"), "{text}");
        }
    }
}
