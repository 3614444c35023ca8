//! An unfinished vote under the classic rules.

use std::sync::Arc;

use crate::{
    SpendId,
    rules::{RoundResult, Rules, classic::Ballot},
    votes::{Status, Submission, VoteRecord, table::Unfinished},
};

#[derive(Debug, Clone)]
pub(super) struct Vote {
    pub ballot: Ballot,
    pub spends: Arc<[SpendId]>,
    pub last_step: Option<RoundResult>,
    pub submitted_ms: u64,
}

impl Vote {
    pub fn resumed(record: VoteRecord, now_ms: u64) -> Self {
        let ballot = Ballot::new(record.opinion, record.rounds, record.invalid);
        Self { ballot, spends: record.spends, last_step: None, submitted_ms: now_ms }
    }

    pub fn submitted(
        Submission { opinion, invalid, spends, .. }: Submission,
        undecided: Option<VoteRecord>,
        rules: &Rules,
        now_ms: u64,
    ) -> Self {
        let ballot = match &undecided {
            None => Ballot::new(opinion, 0, invalid),
            // Other nodes may have finalized the opinion that the rounds had reached. One round on
            // its account spares it tau, if that leaves room for a streak.
            Some(record) => {
                let rounds = u16::from(record.rounds > 0 && rules.max_rounds > rules.l);
                Ballot::reopened(record.opinion, rounds, invalid)
            }
        };
        let spends = undecided.map_or_else(|| spends.into_parts().1, |record| record.spends);
        Self { ballot, spends, last_step: None, submitted_ms: now_ms }
    }
}

impl Unfinished for Vote {
    const KEEPS_TEXTS: bool = false;

    fn texts(&self) -> &[String] {
        &[]
    }

    fn spends(&self) -> &[SpendId] {
        &self.spends
    }

    fn record(&self) -> VoteRecord {
        VoteRecord {
            opinion: self.ballot.opinion(),
            status: Status::Voting,
            rounds: self.ballot.progress().rounds(),
            invalid: self.ballot.invalid,
            spends: self.spends.clone(),
            certified: None,
        }
    }
}
