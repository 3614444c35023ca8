//! A vote's life on one node, and every step that it can take.

use super::{Status, Ticket, VoteRecord};
use crate::Round;

/// `V` is what the rule set keeps of a vote that has not ended.
#[derive(Debug, Default)]
pub(super) enum Life<V> {
    /// Not in memory: never submitted, or ended and on disk.
    #[default]
    Absent,
    /// Submitted in this round. It opens with the next, so that no answer changes within a round.
    Waiting {
        vote: V,
        /// Whether it began the round as an ended vote, and so is still in this round's answers.
        is_listed: bool,
    },
    Open(V),
    /// It stays in memory until it is on disk, so that its answer never has two sources.
    Ended(Ended),
}

#[derive(Debug)]
pub(super) struct Ended {
    pub record: VoteRecord,
    pub round: Round,
    /// The batch that stores the record.
    pub ticket: Ticket,
}

pub(super) enum Event<V> {
    Submitted(V),
    RoundBegan,
    Ended(Ended),
    /// Its rule set takes it back, to end it or to give it other spends.
    Withdrawn,
    /// It has been on disk for a while.
    Expired,
}

impl<V> Life<V> {
    /// Also returns the vote, if it is withdrawn.
    pub fn after(self, event: Event<V>) -> (Self, Option<V>) {
        let life = match (self, event) {
            (Self::Ended(_), Event::Expired) => Self::Absent,
            (Self::Ended(ended), _) if ended.record.status == Status::Final => Self::Ended(ended),
            (Self::Absent, Event::Submitted(vote)) => Self::Waiting { vote, is_listed: false },
            (Self::Ended(_), Event::Submitted(vote)) => Self::Waiting { vote, is_listed: true },
            (Self::Waiting { vote, .. }, Event::RoundBegan) => Self::Open(vote),
            (Self::Waiting { vote, .. } | Self::Open(vote), Event::Withdrawn) => {
                return (Self::Absent, Some(vote));
            }
            // A rival's win also ends a vote that is still waiting, or undecided and on disk.
            (_, Event::Ended(ended)) => Self::Ended(ended),
            (life, Event::Submitted(_) | Event::RoundBegan | Event::Withdrawn | Event::Expired) => {
                life
            }
        };
        (life, None)
    }

    pub fn unfinished(&self) -> Option<&V> {
        match self {
            Self::Waiting { vote, .. } | Self::Open(vote) => Some(vote),
            Self::Absent | Self::Ended(_) => None,
        }
    }

    pub fn ended(&self) -> Option<&VoteRecord> {
        match self {
            Self::Ended(ended) => Some(&ended.record),
            _ => None,
        }
    }
}
