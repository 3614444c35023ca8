//! Notices that the database is not the one that the last run left behind.
//!
//! Each run writes a random number both into the database and beside it. An older copy would
//! give out the numbers of lost events again, so it skips far ahead of them. A new database may stand
//! for a lost one too, so its numbers begin there.

use std::{os::unix::fs::MetadataExt, path::Path};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::*;
use crate::files::text::Access;

/// Above any rate of events. Their numbers stay below 2^53, which JSON keeps exact, until 2255.
pub(super) const EVENTS_PER_MS: u64 = 1000;

const MAX_JUMPS: usize = 64;

/// What a home remembers beyond its database.
#[derive(Default, Serialize, Deserialize)]
struct RunFile {
    version: u64,
    /// Two during a start, so that a crash then is not taken for a restore.
    runs: Vec<u32>,
    /// The number of each `Restored` event, oldest first.
    jumps: Vec<u64>,
    epoch: Epoch,
    handed_over: Epoch,
}

impl RunFile {
    fn read(database: &Path) -> Result<Option<Self>> {
        let path = database.with_extension("run");
        let advice = "it keeps a restored node out of the epochs that it has left; delete it only if the database is the newest";
        path.exists().then(|| text::read_json(&path, "run file")).transpose().context(advice)
    }

    fn write(&mut self, database: &Path) -> Result<()> {
        self.version = 1;
        text::write_json(&database.with_extension("run"), self, Access::Public)
    }
}

/// So that an older database cannot take the node back to an epoch that it has left.
pub fn note_reached(database: &Path, (epoch, handed_over): (Epoch, Epoch)) -> Result<()> {
    let mut file = RunFile::read(database)?.unwrap_or_default();
    (file.epoch, file.handed_over) = (file.epoch.max(epoch), file.handed_over.max(handed_over));
    file.write(database)
}

/// No file has inode 0, so a database with this last run counts as restored wherever it is put.
pub(super) const RUN_OF_A_BACKUP: (u32, u64) = (0, 0);

impl Store {
    /// Returns whether the database was replaced since the last run, and the epoch and the handover
    /// that this home has reached.
    pub fn begin_run(&self, path: &Path, now_ms: u64) -> Result<(bool, (Epoch, Epoch))> {
        let (run, inode) = (rand::random(), path.metadata()?.ino());
        let last: Option<(u32, u64)> =
            get_meta(&self.file.begin_read()?.open_table(META)?, meta::RUN)?;
        // Run 0 stands for a database that has had none.
        let ((last_run, last_inode), beside) = (last.unwrap_or((0, inode)), RunFile::read(path)?);
        let is_same = last_inode == inode
            && beside.as_ref().map_or(last.is_none(), |file| file.runs.contains(&last_run));

        let (mut file, last_event) = (beside.unwrap_or_default(), self.memory().last_event());
        let is_new = is_same && last.is_none() && last_event == 0;
        // The run file may be lost or old. But any other database began after this one's last event.
        let last_ms = self.snapshot()?.events()?.get(last_event)?.map_or(0, |event| event.time_ms);
        let later_jumps = file.jumps.iter().copied().filter(|jump| *jump > last_event);
        let foreign_from = later_jumps.fold(last_ms.saturating_mul(EVENTS_PER_MS), u64::min);
        let before_jump = file
            .jumps
            .iter()
            .copied()
            .fold(last_event.max(now_ms.saturating_mul(EVENTS_PER_MS)), u64::max);
        file.jumps.extend((!is_same).then_some(before_jump + 1));
        file.jumps.drain(..file.jumps.len().saturating_sub(MAX_JUMPS));
        file.runs = [run].into_iter().chain(is_same.then_some(last_run)).collect();
        file.write(path)?;
        self.memory_mut().newest = Default::default();
        self.memory_mut().stored_event = self.change(|tables| {
            if !is_same {
                tables.last_event = before_jump;
                tables.append_events(&[StoredEvent::new(
                    now_ms,
                    EventData::Restored { foreign_from },
                )])?;
            } else if is_new {
                tables.last_event = before_jump;
                tables.append_events(&[])?;
                tables.set_meta(meta::ORIGIN, &before_jump)?;
            }
            tables.set_meta(meta::RUN, &(run, inode))?;
            Ok(tables.last_event)
        })?;
        if is_new {
            self.memory_mut().origin = before_jump;
        }
        file.runs = vec![run];
        file.write(path)?;
        Ok((!is_same, (file.epoch, file.handed_over)))
    }
}
