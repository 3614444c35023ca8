//! One pass through what one peer has locked and decided.
//!
//! It promises to read the locks before the log, and to move the cursor only past decisions that
//! this node has, or that the peer has been asked to prove. A peer leaves out the winners of its
//! checkpoints, so a session stands still while this node lacks one of those.

use rand::{Rng, RngExt};

use crate::{
    VoteId,
    engine::Refusal,
    wire::{Cursor, Position, SyncEntry, SyncPage, SyncRequest},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Epochs,
    Locks(Option<VoteId>),
    Log,
    Done,
}

#[derive(Debug)]
pub(super) struct Session {
    /// What follows once nothing is wanted.
    stage: Stage,
    /// Where the peer stood as it gave its first page of locks.
    pub position: Option<Position>,
    /// The end of the last page of the log.
    cursor: Cursor,
    /// The entries of the last page. The first `asked` are in the request that is under way.
    wanted: Vec<SyncEntry>,
    asked: usize,
    /// Whether many of them were lacking at the last look.
    pub is_bulky: bool,
    /// The last checkpoint that the peer has said it has, and the rounds for which this node has lacked it.
    pub checkpoint: u64,
    pub rounds_behind: u64,
    /// Since the end of the log was read.
    pub rounds_at_end: Option<u64>,
    is_page_due: bool,
    /// Whether a request has ever been left without a page.
    pub has_failed: bool,
}

impl Session {
    pub fn new(stage: Stage, cursor: Cursor) -> Self {
        Self {
            stage,
            position: None,
            cursor,
            wanted: Vec::new(),
            asked: 0,
            is_bulky: false,
            checkpoint: 0,
            rounds_behind: 0,
            rounds_at_end: None,
            is_page_due: false,
            has_failed: false,
        }
    }

    /// `None` once it is complete.
    pub fn next_part(
        &mut self,
        most: usize,
        mut lacks: impl FnMut(&SyncEntry) -> bool,
    ) -> Option<SyncRequest> {
        // Another peer may have shown them meanwhile.
        let mut kept = 0;
        self.wanted.retain(|entry| {
            let stays = kept >= most || lacks(entry);
            kept += usize::from(stays);
            stays
        });
        self.asked = most.min(self.wanted.len());
        match self.stage {
            _ if self.asked > 0 => Some(SyncRequest::Quorums(
                self.wanted[..self.asked].iter().map(|(id, _)| *id).collect(),
            )),
            Stage::Epochs => Some(SyncRequest::Epochs),
            Stage::Locks(after) => Some(SyncRequest::Locks(after)),
            Stage::Log => Some(SyncRequest::Log(self.cursor)),
            Stage::Done => None,
        }
    }

    pub fn note_asked(&mut self) {
        self.has_failed |= std::mem::replace(&mut self.is_page_due, true);
    }

    pub fn note_page(&mut self) {
        self.is_page_due = false;
    }

    pub fn has_asked_for_quorums(&self) -> bool {
        self.asked > 0
    }

    /// At most this many entries are still to fetch.
    pub fn wanted(&self) -> usize {
        self.wanted.len()
    }

    /// The cursor, unless entries before it are still wanted.
    pub fn settled_cursor(&self) -> Option<Cursor> {
        self.wanted.is_empty().then_some(self.cursor)
    }

    /// Call once the page's quorums are taken.
    pub fn take(
        &mut self,
        position: Position,
        page: SyncPage,
        rng: &mut impl Rng,
    ) -> Result<(), Refusal> {
        self.note_page();
        let entries = match (self.stage, page, self.asked) {
            (Stage::Epochs, SyncPage::Epochs(amendments), _) if amendments.is_empty() => {
                self.stage = Stage::Done;
                return Ok(());
            }
            (_, SyncPage::Epochs(_), _) => return Ok(()),
            (_, SyncPage::Quorums { handled, .. } | SyncPage::Bundles { handled, .. }, asked)
                if (1..=asked).contains(&(handled as usize)) =>
            {
                self.wanted.drain(..handled as usize);
                return Ok(());
            }
            (Stage::Locks(_), SyncPage::Locks { entries, is_last }, 0) => {
                self.position.get_or_insert(position);
                self.stage = if is_last {
                    Stage::Log
                } else {
                    Stage::Locks(entries.last().map(|(id, _)| *id))
                };
                entries
            }
            (Stage::Log, SyncPage::Log { ids, next, is_last }, 0) => {
                (self.stage, self.cursor) = (if is_last { Stage::Done } else { Stage::Log }, next);
                self.rounds_at_end = is_last.then_some(0);
                ids.into_iter().map(|id| (id, None)).collect()
            }
            _ => return Err(Refusal::Malformed),
        };
        // Peers list much the same, so each is asked for another stretch first.
        let start = rng.random_range(0..entries.len().max(1));
        self.wanted = entries;
        self.wanted.rotate_left(start);
        Ok(())
    }
}
