//! The votes that wait for room in the briefs, and when this node cuts a list from them.
//!
//! A brief on a list that all speakers have costs a fraction of any other. So one of them, the
//! round's leader, sends a list, and the others sign that. Each cuts a list itself if those before
//! it in the round's order have not. A leader can therefore only cost time.

use std::collections::VecDeque;

use crate::{VoteId, statement::VoteList};

/// A vote is listed once it is this old, by when the other ledgers have it too.
const MIN_AGE_MS: u64 = 200;
/// A list gathers the votes of this long, unless it is full sooner.
const GATHER_MS: u64 = 200;
/// A node gives each speaker before it this long, but no more than a few of them.
pub(super) const PATIENCE_MS: u64 = 400;
const MAX_TURN: usize = 4;
/// A list must have this share of the window. Fewer votes go into each node's own briefs.
const LISTS_PER_WINDOW: usize = 8;

pub(super) fn min_list_len(window: usize) -> usize {
    window / LISTS_PER_WINDOW
}

#[derive(Debug, Default)]
pub(super) struct Backlog {
    /// In the order of their coming. Some may have left since, by a peer's list or by ending.
    pub ids: VecDeque<VoteId>,
    /// The speakers before this one in the round's order.
    turn: u64,
    /// Whether the last list was its own. The speakers before it then get no more time.
    is_leading: bool,
    room_since_ms: Option<u64>,
}

impl Backlog {
    pub fn new(ids: VecDeque<VoteId>, turn: usize) -> Self {
        Self { ids, turn: turn.min(MAX_TURN) as u64, ..Self::default() }
    }

    /// Lists are of the oldest votes, so only the first `window`s are searched for those of this one.
    pub fn note_followed(&mut self, list: &VoteList, window: usize) {
        let first = Vec::from_iter(self.ids.drain(..self.ids.len().min(2 * window)));
        first
            .into_iter()
            .rev()
            .filter(|id| list.position(id).is_none())
            .for_each(|id| self.ids.push_front(id));
        self.is_leading = false;
    }

    /// The votes to brief now, up to a `window` of them. Else when some will be due, if time is all that they wait for.
    ///
    /// `came_ms` says when a vote was submitted, if it still waits.
    pub fn take_due(
        &mut self,
        (has_room, window): (bool, usize),
        came_ms: impl Fn(&VoteId) -> Option<u64>,
        now_ms: u64,
    ) -> Result<Vec<VoteId>, Option<u64>> {
        while self.ids.pop_front_if(|id| came_ms(id).is_none()).is_some() {}
        // The clock may have stepped back.
        let came_ms = |id: &VoteId| came_ms(id).filter(|ms| *ms <= now_ms).unwrap_or(0);
        let Some(first_ms) = self.ids.front().filter(|_| has_room).map(came_ms) else {
            self.room_since_ms = None;
            return Err(None);
        };
        let (len, least) = (self.ids.len(), min_list_len(window));
        let gathered_ms = first_ms + MIN_AGE_MS + if len < window { GATHER_MS } else { 0 };
        let turn = if len < least || self.is_leading { 0 } else { self.turn };
        let since_ms = self.room_since_ms.get_or_insert(now_ms);
        let due_ms = gathered_ms.max(now_ms.min(*since_ms)) + turn * PATIENCE_MS;
        if now_ms < due_ms {
            return Err(Some(due_ms));
        }
        (self.room_since_ms, self.is_leading) = (None, len >= least);
        let aged = self.ids.partition_point(|id| came_ms(id) + MIN_AGE_MS <= now_ms);
        Ok(self.ids.drain(..aged.clamp(least, window).min(len)).collect())
    }
}
