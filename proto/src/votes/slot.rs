//! A vote's place in the table, and every step that it can take.

use std::cell::OnceCell;

use super::{Status, Ticket, VoteRecord};
use crate::{Digest, Round, spends::seal};

/// `V` is what the rule set keeps of a vote that has not ended.
#[derive(Debug, Default)]
pub(super) enum Slot<V> {
    /// Withdrawn, until the next round clears the slot away.
    #[default]
    Absent,
    /// It waits for its parents. It has no opinion, and is no vote's rival.
    Blocked(V),
    /// Submitted in this round. It opens with the next, so that no answer changes within a round.
    Pending {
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
    seal: OnceCell<Digest>,
}

impl Ended {
    pub fn new(record: VoteRecord, seal: Option<Digest>, round: Round, ticket: Ticket) -> Self {
        Self { record, round, ticket, seal: seal.map_or_else(OnceCell::new, OnceCell::from) }
    }

    pub fn seal(&self) -> Digest {
        *self.seal.get_or_init(|| seal(&self.record.spends))
    }
}

pub(super) enum Event<V> {
    Submitted(V),
    Blocked(V),
    RoundBegan,
    Ended(Ended),
    /// Its rule set takes it back, to end it or to give it other spends. A final vote stays, unless
    /// it has only lost through a rival or a parent.
    Withdrawn,
}

impl<V> Slot<V> {
    /// Also returns the vote, if it is withdrawn.
    pub fn after(self, event: Event<V>) -> (Self, Option<V>) {
        let slot = match (self, event) {
            (Self::Ended(ended), Event::Withdrawn) if ended.record.is_derived() => Self::Absent,
            (Self::Ended(ended), _) if ended.record.status == Status::Final => Self::Ended(ended),
            (Self::Absent, Event::Submitted(vote)) => Self::Pending { vote, is_listed: false },
            (Self::Ended(_), Event::Submitted(vote)) => Self::Pending { vote, is_listed: true },
            (Self::Absent | Self::Ended(_), Event::Blocked(vote)) => Self::Blocked(vote),
            (Self::Pending { vote, .. }, Event::RoundBegan) => Self::Open(vote),
            (
                Self::Blocked(vote) | Self::Pending { vote, .. } | Self::Open(vote),
                Event::Withdrawn,
            ) => {
                return (Self::Absent, Some(vote));
            }
            // A rival's win also ends a vote that is still waiting, or undecided and on disk.
            (_, Event::Ended(ended)) => Self::Ended(ended),
            (
                slot,
                Event::Submitted(_) | Event::Blocked(_) | Event::RoundBegan | Event::Withdrawn,
            ) => slot,
        };
        (slot, None)
    }

    pub fn unfinished(&self) -> Option<&V> {
        match self {
            Self::Blocked(vote) | Self::Pending { vote, .. } | Self::Open(vote) => Some(vote),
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
