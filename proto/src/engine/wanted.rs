//! Tells the ledger about votes that holders ask about and that it has not submitted.
//!
//! It owns the ids that were asked about lately, and bounds both those and its reports.

use std::collections::BTreeMap;

use super::bucket::{Bucket, Rate};
use crate::{
    Round, VoteId,
    statement::{Statement, spread},
};

const MAX_TRACKED: usize = 1024;
/// Of one query, so that one holder cannot take all the room at once.
const MAX_NEW_PER_QUERY: usize = 32;
const MAX_SEEN_PER_QUERY: usize = 256;
/// The search moves on through the list after this many rounds, so that votes which the ledger
/// cannot get do not hide the others. It outlasts the grace.
const ROUNDS_PER_START: Round = 4;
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

    /// Looks through what this node has just answered. Returns the votes to report.
    pub fn notice(
        &mut self,
        answer: &Statement,
        now_ms: u64,
        is_in_memory: impl Fn(&VoteId) -> bool,
    ) -> Vec<VoteId> {
        let (ids, round) = (answer.list.ids(), answer.round);
        let (turn, mut news) = (round / ROUNDS_PER_START, Vec::new());
        let start = spread(turn, ids.len());
        let unknown =
            (start..ids.len()).chain(0..start).filter(|&i| answer.opinions.get(i).is_none());
        let votes = &mut self.votes;
        let full = MAX_TRACKED.min(votes.len() + MAX_NEW_PER_QUERY);
        for id in unknown.take(MAX_SEEN_PER_QUERY).map(|index| &ids[index]) {
            if (votes.len() >= full && !votes.contains_key(id)) || is_in_memory(id) {
                continue;
            }
            let (first, reported) = votes.entry(*id).or_insert((round, false));
            if !*reported && round >= *first + GRACE_ROUNDS && self.reports.take(1, REPORTS, now_ms)
            {
                *reported = true;
                news.push(*id);
            }
        }
        news
    }
}
