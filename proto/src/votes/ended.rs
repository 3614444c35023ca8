use std::collections::{BTreeMap, BTreeSet};

use super::{Archive, VoteRecord};
use crate::{Round, SpendId, VoteId, engine::Ticket};

/// Ended votes stay at least this many rounds, which reusing a round's answers relies on.
const MIN_STAY_ROUNDS: Round = 3;
/// Up to this many stay longer, so that a gossiper's statement also covers nodes that lag.
const LONG_STAY_VOTES: usize = 4096;

/// Votes that ended lately. Each stays until it is on disk, so that a vote's answer never comes
/// from two sources that could differ within a round.
#[derive(Debug, Default)]
pub(super) struct Ended {
    votes: BTreeMap<VoteId, (VoteRecord, Round, Ticket)>,
    won: BTreeSet<SpendId>,
}

impl Ended {
    pub fn insert(&mut self, id: VoteId, record: VoteRecord, round: Round, ticket: Ticket) {
        if record.has_won() {
            self.won.extend(&record.spends);
        }
        self.votes.insert(id, (record, round, ticket));
    }

    pub fn get(&self, id: &VoteId) -> Option<&VoteRecord> {
        self.votes.get(id).map(|(record, ..)| record)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&VoteId, &VoteRecord)> {
        self.votes.iter().map(|(id, (record, ..))| (id, record))
    }

    pub fn reopen(&mut self, id: &VoteId) {
        self.votes.remove(id);
    }

    pub fn is_won(&self, spend: &SpendId, archive: &dyn Archive) -> bool {
        self.won.contains(spend) || archive.is_won(spend)
    }

    pub fn expire(&mut self, now: Round, long_stay_rounds: Round, stored: Ticket) {
        let crowded = self.votes.len() > LONG_STAY_VOTES;
        let stay = if crowded { MIN_STAY_ROUNDS } else { long_stay_rounds.max(MIN_STAY_ROUNDS) };
        self.votes.retain(|_, (record, round, ticket)| {
            let keep = *ticket > stored || now < *round + stay;
            if !keep && record.has_won() {
                record.spends.iter().for_each(|spend| _ = self.won.remove(spend));
            }
            keep
        });
    }
}
