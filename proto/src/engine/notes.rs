//! What the engine reports for logs and metrics.

use std::sync::Arc;

use crate::{
    NodeId, Round, VoteId,
    rules::RoundResult,
    statement::{Certificate, Statement},
};

/// Something to log or count. It asks for nothing.
#[derive(Debug, Clone, PartialEq)]
pub enum Note {
    RoundEnded {
        round: Round,
        outcome: RoundOutcome,
    },
    Finalized {
        took_ms: u64,
    },
    Signed(Arc<Statement>),
    /// The signer has refused to contradict itself on this vote. That is always a bug.
    SignerRefused(VoteId),
    /// A certificate with other spends has replaced a loss that this node had reported.
    Overruled(VoteId),
    Heard(Arc<Statement>),
    /// Answers [`super::Input::Recertify`].
    Certified(Arc<Certificate>),
    Traffic(Traffic),
    Refused {
        from: NodeId,
        reason: Refusal,
    },
}

/// The furthest that any vote got in a round.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum RoundOutcome {
    Idle,
    NoBeacon,
    NoQuorum,
    LowAttendance,
    Counted,
}

impl RoundOutcome {
    pub const ALL: [Self; 5] =
        [Self::Idle, Self::NoBeacon, Self::NoQuorum, Self::LowAttendance, Self::Counted];

    pub fn of(step: RoundResult) -> Self {
        match step {
            RoundResult::NoQuorum => Self::NoQuorum,
            RoundResult::LowAttendance => Self::LowAttendance,
            RoundResult::Counted | RoundResult::Final | RoundResult::Undecided => Self::Counted,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Idle => "idle",
            Self::NoBeacon => "no_beacon",
            Self::NoQuorum => "no_quorum",
            Self::LowAttendance => "low_attendance",
            Self::Counted => "counted",
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Traffic {
    QuerySent,
    QueryAnswered,
    AnswerReceived,
    StatementPublished,
    StatementReceived,
    /// A gossiped statement took the place of a query.
    StatementUsed,
    VListServed,
    VListReceived,
    VListMismatch,
    ProofMade,
    ProofReceived,
}

/// Why a message was dropped.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Refusal {
    Malformed,
    Oversized,
    BadSignature,
    Replayed,
    Late,
    Early,
    NotGossiper,
    Blacklisted,
    BadProof,
    Rate,
    VListRate,
}

impl Refusal {
    pub const ALL: [Self; 11] = [
        Self::Malformed,
        Self::Oversized,
        Self::BadSignature,
        Self::Replayed,
        Self::Late,
        Self::Early,
        Self::NotGossiper,
        Self::Blacklisted,
        Self::BadProof,
        Self::Rate,
        Self::VListRate,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::Oversized => "oversized",
            Self::BadSignature => "bad_signature",
            Self::Replayed => "replayed",
            Self::Late => "late",
            Self::Early => "early",
            Self::NotGossiper => "not_gossiper",
            Self::Blacklisted => "blacklisted",
            Self::BadProof => "bad_proof",
            Self::Rate => "rate",
            Self::VListRate => "vlist_rate",
        }
    }
}

impl From<crate::wire::DecodeError> for Refusal {
    fn from(error: crate::wire::DecodeError) -> Self {
        match error {
            crate::wire::DecodeError::Oversized => Self::Oversized,
            _ => Self::Malformed,
        }
    }
}
