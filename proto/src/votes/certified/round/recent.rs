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
        if let Some(expired) = self.expire(stored).into_iter().max_by_key(RoundState::len) {
            self.now.reuse_memory(expired);
        }
        self.borrowed.retain(|(ticket, ..)| *ticket > stored);
    }

    fn expire(&mut self, stored: Ticket) -> Vec<RoundState> {
        let now = self.now.time.1;
        let age = |it: &RoundState| it.time.1.abs_diff(now);
        let may_leave = |it: &RoundState, stay| it.ticket <= stored && age(it) >= stay;
        let mut expired = Vec::from_iter(self.past.extract_if(.., |it| {
            may_leave(it, if it.has_early_certificate() { WAITING_ROUNDS } else { EVIDENCE_ROUNDS })
        }));
        while self.past.iter().map(RoundState::len).sum::<usize>() > MAX_PAST_ENTRIES {
            let spare = self.past.iter().enumerate().filter(|(_, it)| may_leave(it, MIN_ROUNDS));
            let Some((oldest, _)) = spare.max_by_key(|(_, it)| age(it)) else { break };
            expired.push(self.past.remove(oldest));
        }
        expired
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

    /// The rounds in memory as the sixth begins. Each has so many `votes`, and its number as its
    /// ticket. Just before, a peer reopens round 0 with `late` votes.
    fn kept((votes, late): (usize, usize), stored: Ticket) -> Vec<Round> {
        let table = ManaTable::new(vec![(NodeId::default(), 1)]).unwrap();
        let electorate = Electorate::founding(NetworkId::default(), table.into());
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
    fn a_peer_cannot_push_evidence_out_by_filling_an_old_round() {
        assert_eq!(kept((10, 2 * MAX_PAST_ENTRIES), 6), [6, 5, 4]);
    }
}
