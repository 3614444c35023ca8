//! The archive as it will be once all is stored.

use std::sync::Arc;

use super::{register::Register, vote::Vote};
use crate::{
    Epoch, Round, SpendId, VoteId,
    rules::certified::LockTime,
    statement::Certificate,
    votes::{
        Archive, LogArchive, VoteRecord,
        table::{Unfinished, VoteTable},
    },
    wire::{Cursor, StatementRecord},
};

impl Register {
    pub fn over<'a>(&'a self, archive: &'a dyn Archive) -> impl Archive + 'a {
        Overlay { table: self.table(), archive }
    }
}

struct Overlay<'a> {
    table: &'a VoteTable<Vote>,
    archive: &'a dyn Archive,
}

impl Archive for Overlay<'_> {
    fn vote(&self, id: &VoteId) -> Option<VoteRecord> {
        self.table.unfinished(id).map(Vote::record).or_else(|| self.table.record(id, self.archive))
    }

    fn winner(&self, spend: &SpendId) -> Option<VoteId> {
        self.table.winner(spend, self.archive)
    }

    fn undecided_spenders(&self, spend: &SpendId) -> Vec<VoteId> {
        let spenders = self.table.undecided_spenders(&[*spend], self.archive);
        spenders.into_iter().map(|(id, _)| id).collect()
    }

    fn log(&self) -> &dyn LogArchive {
        self.archive.log()
    }

    fn bytes_read(&self) -> usize {
        self.archive.bytes_read()
    }

    fn was_rejected(&self, spend: &SpendId) -> bool {
        self.archive.was_rejected(spend)
    }

    fn undecided(&self, after: Option<VoteId>, limit: usize) -> Vec<(VoteId, VoteRecord)> {
        self.archive.undecided(after, limit)
    }

    fn statements(&self, round: Round) -> Vec<StatementRecord> {
        self.archive.statements(round)
    }

    fn expired_until(&self) -> Option<LockTime> {
        self.archive.expired_until()
    }

    fn amendment(&self, ended: Epoch) -> Option<Arc<Certificate>> {
        self.archive.amendment(ended)
    }

    fn decisions(&self, after: Cursor, limit: usize) -> (Vec<VoteId>, Cursor, bool) {
        self.archive.decisions(after, limit)
    }
}
