//! The present round, and the past ones that are still in memory.
//!
//! A round stays while it can serve as evidence, and until all that it wrote is on disk. So the
//! quorum behind a lock or a decision can always be cut from here or from the archive.

use super::RoundState;
use crate::{
    NodeId, Round,
    mana::Electorate,
    rules::certified::LockTime,
    votes::{Context, EVIDENCE_ROUNDS, Ticket},
    wire::StatementRecord,
};

/// So long a certificate waits for a ledger that is behind.
const WAITING_ROUNDS: Round = 6;

#[derive(Debug)]
pub(in crate::votes::certified) struct Rounds {
    pub now: RoundState,
    /// In the order of their making. A number can come twice, after a clock was set back.
    past: Vec<RoundState>,
    /// Statements from peers' logs, on their way to the disk.
    borrowed: Vec<(Ticket, Round, Vec<StatementRecord>)>,
}

impl Rounds {
    pub fn new(electorate: &Electorate) -> Self {
        Self { now: RoundState::idle(electorate, 0), past: Vec::new(), borrowed: Vec::new() }
    }

    pub fn begin(&mut self, next: RoundState, at: Context<'_>) {
        self.now.close();
        self.past.push(std::mem::replace(&mut self.now, next));
        let expired = self.past.extract_if(.., |it| {
            let stay = if it.has_early_certificate() { WAITING_ROUNDS } else { EVIDENCE_ROUNDS };
            it.ticket <= at.stored && it.time.1.abs_diff(at.round) >= stay
        });
        if let Some(expired) = expired.max_by_key(RoundState::len) {
            self.now.reuse_memory(expired);
        }
        self.borrowed.retain(|(ticket, ..)| *ticket > at.stored);
    }

    /// Newest first.
    pub fn iter(&self) -> impl Iterator<Item = &RoundState> {
        [&self.now].into_iter().chain(self.past.iter().rev())
    }

    pub fn get(&self, time: LockTime) -> Option<&RoundState> {
        self.iter().find(|it| it.time == time)
    }

    pub fn get_mut(&mut self, time: LockTime) -> Option<&mut RoundState> {
        [&mut self.now].into_iter().chain(self.past.iter_mut().rev()).find(|it| it.time == time)
    }

    /// Whether each of the last rounds has briefs of a third of the mana, and none has one of this node.
    pub fn was_silent(&self, node: &NodeId) -> bool {
        let last = || self.iter().filter(|it| it.time.1 + EVIDENCE_ROUNDS > self.now.time.1);
        !last().any(|it| it.has_brief_of(node)) && last().all(|it| 3 * it.briefed > it.total())
    }

    /// Makes room for the late marks of a round that has left memory.
    pub fn reopen(&mut self, electorate: &Electorate, round: Round) {
        if self.get((electorate.epoch(), round)).is_none() {
            self.past.push(RoundState::idle(electorate, round));
        }
    }

    pub fn note_borrowed(&mut self, round: Round, records: Vec<StatementRecord>, ticket: Ticket) {
        self.borrowed.push((ticket, round, records));
    }

    pub fn borrowed(&self, round: Round) -> impl Iterator<Item = &StatementRecord> {
        self.borrowed.iter().filter(move |(_, of, _)| *of == round).flat_map(|(.., it)| it)
    }

    /// Whether the disk has all that was written of this round.
    pub fn is_stored(&self, round: Round, stored: Ticket) -> bool {
        let own = self.iter().map(|it| (it.ticket, it.time.1));
        let mut all = own.chain(self.borrowed.iter().map(|(ticket, of, _)| (*ticket, *of)));
        all.all(|(ticket, of)| of != round || ticket <= stored)
    }
}
