//! The present round, and the past ones that are still in memory.
//!
//! A round stays a while as evidence, and in any case until all that it wrote is on disk. So the
//! quorum behind a lock or a decision can always be cut from here or from the archive.

use super::RoundState;
use crate::{
    NodeId, Round,
    mana::Electorate,
    rules::certified::LockTime,
    votes::{EVIDENCE_ROUNDS, Ticket},
    wire::StatementRecord,
};

/// So long a certificate waits for a ledger that is behind.
const WAITING_ROUNDS: Round = 6;
/// Past rounds with more votes in all leave early, oldest first: they are a busy node's largest part.
const MAX_PAST_ENTRIES: usize = 1 << 16;
/// The last round stays in any case. Its briefs are still under way, and v-lists are about it.
const MIN_ROUNDS: Round = 2;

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

    pub fn begin(&mut self, next: RoundState, stored: Ticket) {
        self.now.close();
        self.past.push(std::mem::replace(&mut self.now, next));
        let round = self.now.time.1;
        let mut entries: usize = self.past.iter().map(RoundState::len).sum();
        let expired = self.past.extract_if(.., |it| {
            let stay = match () {
                () if entries > MAX_PAST_ENTRIES => MIN_ROUNDS,
                () if it.has_early_certificate() => WAITING_ROUNDS,
                () => EVIDENCE_ROUNDS,
            };
            let is_expired = it.ticket <= stored && it.time.1.abs_diff(round) >= stay;
            entries -= if is_expired { it.len() } else { 0 };
            is_expired
        });
        if let Some(expired) = expired.max_by_key(RoundState::len) {
            self.now.reuse_memory(expired);
        }
        self.borrowed.retain(|(ticket, ..)| *ticket > stored);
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Digest, NetworkId, VoteId, mana::ManaTable};

    /// The rounds in memory as the sixth begins. Each has so many votes, and its number as its ticket.
    fn kept(votes: usize, stored: Ticket) -> Vec<Round> {
        let table = ManaTable::new(vec![(NodeId::default(), 1)]).unwrap();
        let electorate = Electorate::founding(NetworkId::default(), table.into());
        let mut rounds = Rounds::new(&electorate);
        for round in 1..=6 {
            rounds.begin(RoundState::idle(&electorate, round), stored);
            assert_eq!(rounds.now.len(), 0, "reused memory brings no votes along");
            for number in 0..votes {
                let mut id = VoteId::default();
                id.0[..8].copy_from_slice(&(number as u64).to_le_bytes());
                rounds.now.enter((id, Digest::default()));
            }
            rounds.now.write(false, round);
        }
        rounds.iter().map(|it| it.time.1).collect()
    }

    #[test]
    fn large_rounds_leave_early_but_not_the_last_one_nor_one_that_the_disk_lacks() {
        assert_eq!(kept(MAX_PAST_ENTRIES / 2, 6), [6, 5, 4]);
        assert_eq!(kept(MAX_PAST_ENTRIES / 2 + 1, 6), [6, 5]);
        assert_eq!(kept(MAX_PAST_ENTRIES + 1, 6), [6, 5]);
        assert_eq!(kept(MAX_PAST_ENTRIES + 1, 2), [6, 5, 4, 3]);
    }
}
