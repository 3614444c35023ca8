//! The table of each epoch.
//!
//! It owns the last two, and any that are not on disk yet. It reads older ones from the archive.

use std::{cell::RefCell, collections::VecDeque, sync::Arc};

use crate::{
    Epoch,
    mana::Electorate,
    statement::Certificate,
    votes::{Archive, Ticket},
};

#[derive(Debug)]
pub(crate) struct Epochs {
    pub founders: Electorate,
    /// Oldest first, each with the batch that stores it.
    recent: VecDeque<(Electorate, Ticket)>,
    /// Quorums mostly come in the order of their epochs.
    last_read: RefCell<Option<Electorate>>,
}

impl Epochs {
    /// `amendments` are the last two, or all if there are fewer.
    pub fn resume(founders: Electorate, amendments: &[Arc<Certificate>]) -> Self {
        let recent = amendments.iter().filter_map(|it| Some((it.successor()?, 0))).collect();
        Self { founders, recent, last_read: RefCell::default() }
    }

    pub fn latest(&self) -> &Electorate {
        self.recent.back().map_or(&self.founders, |(latest, _)| latest)
    }

    pub fn previous(&self) -> Option<&Electorate> {
        self.in_memory(self.latest().epoch().checked_sub(1)?)
    }

    pub fn in_memory(&self, epoch: Epoch) -> Option<&Electorate> {
        let mut all = self.recent.iter().map(|(it, _)| it).chain([&self.founders]);
        all.find(|it| it.epoch() == epoch)
    }

    /// With the number of rows that had to be read.
    pub fn get(&self, epoch: Epoch, archive: &dyn Archive) -> Option<(Electorate, usize)> {
        let mut last_read = self.last_read.borrow_mut();
        if let Some(known) =
            self.in_memory(epoch).or(last_read.as_ref().filter(|it| it.epoch() == epoch))
        {
            return Some((known.clone(), 0));
        }
        let read = last_read.insert(archive.amendment(epoch.checked_sub(1)?)?.successor()?);
        Some((read.clone(), read.table().ids().len()))
    }

    pub fn begin(&mut self, next: Electorate, ticket: Ticket, stored: Ticket) {
        self.recent.push_back((next, ticket));
        while self.recent.len() > 2 && self.recent[0].1 <= stored {
            self.recent.pop_front();
        }
    }
}
