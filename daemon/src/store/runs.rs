//! Notices that the database is not the one that the last run left behind.
//!
//! Each run writes a random number both into the database and beside it. An older copy, or a new
//! database, would give out the numbers of lost events again, so it skips far ahead of them.

use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::*;
use crate::files::text::Access;

/// Above any rate of events. Their numbers stay below 2^53, which JSON keeps exact, until 2255.
const EVENTS_PER_MS: u64 = 1000;

#[derive(Serialize, Deserialize)]
struct RunFile {
    version: u64,
    /// Two during a start, so that a crash then is not taken for a restore.
    runs: Vec<u32>,
}

fn run_file(database: &Path) -> PathBuf {
    database.with_extension("run")
}

/// With no runs, whichever database comes next counts as restored.
pub(super) fn write_runs(database: &Path, runs: Vec<u32>) -> Result<()> {
    text::write_json(&run_file(database), &RunFile { version: 1, runs }, Access::Public)
}

impl Store {
    /// Returns whether the database was replaced since the last run.
    pub fn begin_run(&self, path: &Path, now_ms: u64) -> Result<bool> {
        let (run, inode) = (rand::random(), path.metadata()?.ino());
        let last: Option<(u32, u64)> =
            get_meta(&self.file.begin_read()?.open_table(META)?, meta::RUN)?;
        // Run 0 stands for a database that has had none.
        let (last_run, last_inode) = last.unwrap_or((0, inode));
        let beside = text::read_json::<RunFile>(&run_file(path), "run file");
        let is_same = last_inode == inode
            && beside.map_or(last.is_none(), |file| file.runs.contains(&last_run));
        write_runs(path, [run].into_iter().chain(is_same.then_some(last_run)).collect())?;
        self.recent_mut().now.event = self.change(|tables| {
            if !is_same {
                tables.last_event = tables.last_event.max(now_ms.saturating_mul(EVENTS_PER_MS));
                let last_event = tables.add_event(Happening::Restored, now_ms)?;
                tables.set_meta(meta::LAST_EVENT, &last_event)?;
                tables.set_meta(meta::VERSION, &VERSION)?;
            }
            tables.set_meta(meta::RUN, &(run, inode))?;
            Ok(tables.last_event)
        })?;
        write_runs(path, vec![run])?;
        Ok(!is_same)
    }
}
