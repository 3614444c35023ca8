//! The limits that the operating system sets.

use anyhow::{Result, ensure};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::store::INDEX_FILES;

/// For the store, the listeners and the log, with a few connections.
const MIN_FILES: u64 = 64;

/// Raises the limit on open files as far as it goes, and returns it.
pub(super) fn open_files(peers: usize) -> Result<usize> {
    let files = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    ensure!(
        limit >= MIN_FILES,
        "the limit on open files is {limit}, and a node needs {MIN_FILES}; raise it (ulimit -n, LimitNOFILE)"
    );
    // The API may take half.
    let wanted = MIN_FILES + INDEX_FILES + 4 * peers as u64;
    if limit < wanted {
        tracing::warn!(
            "the limit on open files is {limit}, and this network needs {wanted}; raise it (ulimit -n, LimitNOFILE)"
        );
    }
    Ok(limit.try_into().unwrap_or(usize::MAX))
}

pub(super) fn problem() -> Option<String> {
    let error =
        rustix::io::dup(std::io::stderr()).err().filter(|it| *it == rustix::io::Errno::MFILE)?;
    Some(format!("it can open no connection: {error}; raise the limit (ulimit -n, LimitNOFILE)"))
}
