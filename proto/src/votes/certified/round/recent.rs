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
const MAX_PAST_ENTRIES: usize = 40_000;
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
        let expired =
            std::iter::from_fn(|| self.next_to_leave(stored).map(|it| self.past.remove(it)));
        if let Some(largest) = expired.max_by_key(RoundState::len) {
            self.now.reuse_memory(largest);
        }
        self.borrowed.retain(|(ticket, ..)| *ticket > stored);
    }

    /// Age comes before size, so that a peer cannot push evidence out by filling an old round.
    fn next_to_leave(&self, stored: Ticket) -> Option<usize> {
        let age = |it: &RoundState| it.time.1.abs_diff(self.now.time.1);
        let is_old = |it: &RoundState| {
            age(it) >= if it.has_early_certificate() { WAITING_ROUNDS } else { EVIDENCE_ROUNDS }
        };
        // The log is read by the later of two rounds with one number, so the earlier must not outlast it.
        let free = self.past.iter().enumerate().filter(|(index, it)| {
            it.ticket <= stored && self.past[..*index].iter().all(|earlier| earlier.time != it.time)
        });
        let is_full = self.past.iter().map(RoundState::len).sum::<usize>() > MAX_PAST_ENTRIES;
        let old = free.clone().find(|(_, it)| is_old(it));
        let spare = free.filter(|(_, it)| is_full && age(it) >= MIN_ROUNDS);
        old.or_else(|| spare.max_by_key(|(_, it)| age(it))).map(|(index, _)| index)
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

    fn fill(round: &mut RoundState, votes: usize) {
        for number in 0..votes as u64 {
            let mut id = VoteId::default();
            id.0[..8].copy_from_slice(&number.to_le_bytes());
            round.enter((id, Digest::default()));
        }
    }

    fn electorate() -> Electorate {
        let table = ManaTable::new(vec![(NodeId::default(), 1)]).unwrap();
        Electorate::founding(NetworkId::default(), table.into())
    }

    /// The rounds in memory as the sixth begins. Each has so many `votes`, and its number as its
    /// ticket. Just before, a peer reopens round 0 with `late` votes.
    fn kept((votes, late): (usize, usize), stored: Ticket) -> Vec<Round> {
        let electorate = electorate();
        let mut rounds = Rounds::new(&electorate);
        for round in 1..=5 {
            rounds.begin(RoundState::idle(&electorate, round), stored);
            fill(&mut rounds.now, votes);
            rounds.now.write(false, round);
        }
        rounds.reopen(&electorate, 0);
        fill(rounds.get_mut((0, 0)).unwrap(), late);
        rounds.begin(RoundState::idle(&electorate, 6), stored);
        assert_eq!(rounds.now.len(), 0, "reused memory brings no votes along");
        rounds.iter().map(|it| it.time.1).collect()
    }

    #[test]
    fn large_rounds_leave_early_but_not_the_last_one_nor_one_that_the_disk_lacks() {
        assert_eq!(kept((MAX_PAST_ENTRIES / 2, 0), 6), [6, 5, 4]);
        assert_eq!(kept((MAX_PAST_ENTRIES / 2 + 1, 0), 6), [6, 5]);
        assert_eq!(kept((MAX_PAST_ENTRIES + 1, 0), 6), [6, 5]);
        assert_eq!(kept((MAX_PAST_ENTRIES + 1, 0), 2), [6, 5, 4, 3]);
    }

    #[test]
    fn of_two_rounds_with_one_number_the_earlier_leaves_first() {
        let (electorate, half) = (electorate(), MAX_PAST_ENTRIES / 2);
        let mut rounds = Rounds::new(&electorate);
        for (round, votes) in [(1, half), (1, half + 1), (2, 0), (3, 0)] {
            rounds.begin(RoundState::idle(&electorate, round), 0);
            fill(&mut rounds.now, votes);
        }
        let twins = rounds.iter().filter(|it| it.time.1 == 1).map(RoundState::len);
        assert_eq!(Vec::from_iter(twins), [half + 1]);
    }

    #[test]
    fn a_peer_cannot_push_evidence_out_by_filling_an_old_round() {
        assert_eq!(kept((10, 2 * MAX_PAST_ENTRIES), 6), [6, 5, 4]);
    }
}
