//! Tells the ledger about votes that holders ask about and that it has not submitted.

use std::collections::BTreeMap;

use super::{
    Engine, Write,
    budgets::{Bucket, Rate},
};
use crate::{Round, VoteId, statement::Statement};

const MAX_TRACKED: usize = 1024;
/// Of one query, so that one holder cannot take all the room at once.
const MAX_PER_QUERY: usize = 32;
/// Ledgers submit at slightly different times, which is no news.
const GRACE_ROUNDS: Round = 2;
/// A vote is reported again after this long, if it is still asked about.
const FORGET_ROUNDS: Round = 32;
const REPORTS: Rate = Rate { amount: 10, interval_ms: 1000, burst: 5 };

#[derive(Debug, Default)]
pub(super) struct Wanted {
    /// The round of the first question, and whether it was reported.
    votes: BTreeMap<VoteId, (Round, bool)>,
    reports: Bucket,
}

impl Wanted {
    pub fn expire(&mut self, now: Round) {
        self.votes.retain(|_, (first, _)| now < *first + FORGET_ROUNDS);
    }
}

impl Engine {
    pub(super) fn notice_unknown_votes(&mut self, answer: &Statement) {
        let unknown =
            answer.opinions.iter().zip(answer.list.ids()).filter(|(said, _)| said.is_none());
        for (_, id) in unknown.take(MAX_PER_QUERY).filter(|(_, id)| self.book.live(id).is_none()) {
            let votes = &mut self.wanted.votes;
            if votes.len() >= MAX_TRACKED && !votes.contains_key(id) {
                continue;
            }
            let (first, reported) = votes.entry(*id).or_insert((self.round, false));
            if !*reported
                && self.round >= *first + GRACE_ROUNDS
                && self.wanted.reports.take(1, REPORTS, self.now_ms)
            {
                *reported = true;
                self.out.write(Write::Wanted(*id));
            }
        }
    }
}
