//! An unfinished vote under the certified rules.

use crate::{
    Digest, Leaning, Opinion, SpendId, Spends,
    rules::{RoundResult, certified::Ballot},
    votes::{CertifiedState, Justification, Status, VoteRecord, table::Unfinished},
};

/// How far a pending vote has come on the fast path.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Path {
    /// It waits for room in the briefs.
    Backlog,
    /// It was given to this round's briefs.
    Queued,
    /// It is in the briefs again, after so many ends of a round.
    HeldOver(u8),
    /// Its spends were corrected. It must not be signed before a new round has opened it.
    Rounds,
}

#[derive(Debug, Clone)]
pub(super) struct Vote {
    pub ballot: Ballot,
    pub spends: Spends,
    pub seal: Digest,
    /// The quorum behind its lock.
    pub justification: Option<Justification>,
    /// A certificate that waits until the vote's parents have won. It is only in memory, but its
    /// quorum is also the vote's lock.
    pub early_certificate: Option<Box<Justification>>,
    /// Whether it began this round with a lock of its own or on a rival.
    pub was_backed: bool,
    pub last_step: Option<RoundResult>,
    /// `None` if the node has spent no time on the vote.
    pub submitted_ms: Option<u64>,
    pub path: Path,
    /// Whether this node has signed the vote in a brief.
    pub is_briefed: bool,
    /// The rounds in which it was left to a leader's list: see `crowd`.
    pub rounds_in_crowd: u8,
}

impl Vote {
    pub fn new(ballot: Ballot, spends: Spends, now_ms: u64) -> Self {
        let seal = spends.seal();
        Self {
            ballot,
            spends,
            seal,
            justification: None,
            early_certificate: None,
            was_backed: false,
            last_step: None,
            submitted_ms: Some(now_ms),
            path: Path::Backlog,
            is_briefed: false,
            rounds_in_crowd: 0,
        }
    }

    pub fn resumed(record: VoteRecord, now_ms: u64) -> Self {
        let spends = record.named_spends();
        let CertifiedState { leaning, lock, justification, .. } =
            record.certified.unwrap_or_else(|| CertifiedState {
                texts: Default::default(),
                leaning: Leaning::of(record.opinion),
                lock: None,
                justification: None,
            });
        let ballot = Ballot::resumed(leaning, record.invalid, lock, record.rounds);
        Self { justification, ..Self::new(ballot, spends, now_ms) }
    }

    /// An undecided vote has no lock, so it goes on like a new one with its last leaning.
    pub fn revived(record: &VoteRecord, invalid: bool, now_ms: u64) -> Self {
        let leaning =
            record.certified.as_ref().map_or(Leaning::of(record.opinion), |it| it.leaning);
        Self::new(Ballot::new(leaning, invalid || record.invalid), record.named_spends(), now_ms)
    }

    pub fn into_decision(self, opinion: Opinion, justification: Justification) -> VoteRecord {
        let (leaning, (texts, spends)) = (Leaning::of(opinion), self.spends.into_parts());
        // The round in which it ends is not counted yet. A loser that had a lock must not show 0
        // rounds, or its spends could be corrected.
        let rounds = match justification {
            Justification::Round(_) | Justification::Quorum(_) => {
                self.ballot.rounds.saturating_add(1)
            }
            _ => self.ballot.rounds.max(self.ballot.lock().is_some().into()),
        };
        VoteRecord {
            opinion,
            status: Status::Final,
            rounds,
            invalid: self.ballot.is_invalid(),
            spends,
            certified: Some(CertifiedState {
                texts,
                leaning,
                lock: None,
                justification: Some(justification),
            }),
        }
    }
}

impl Unfinished for Vote {
    const KEEPS_TEXTS: bool = true;

    fn spends(&self) -> &[SpendId] {
        self.spends.ids()
    }

    fn texts(&self) -> &[String] {
        self.spends.texts()
    }

    fn record(&self) -> VoteRecord {
        let (leaning, lock) = (self.ballot.leaning(), self.ballot.lock());
        let (texts, spends) = self.spends.clone().into_parts();
        let certified =
            CertifiedState { texts, leaning, lock, justification: self.justification.clone() };
        VoteRecord {
            opinion: leaning.opinion(),
            status: Status::Voting,
            rounds: self.ballot.rounds,
            invalid: self.ballot.is_invalid(),
            spends,
            certified: Some(certified),
        }
    }
}
