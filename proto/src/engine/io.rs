//! What goes into the engine and what comes out.

use std::sync::Arc;

use crate::{
    Digest, NodeId, Round, VoteId,
    mana::ManaTable,
    rules::Step,
    statement::{Proof, Statement},
    votes::{Submission, SubmitError, VoteRecord},
    wire::Topic,
};

/// Pairs an input with the action that answers it, or a request with its reply.
pub type Handle = u64;
/// Numbers the batches of writes, from 1.
pub type Ticket = u64;

#[derive(Debug, Clone)]
pub enum Input {
    /// The time that the engine asked to be woken at has come.
    Tick,
    /// The verified beacon value that ends `round`. Peers that miss it can ask for `encoded`.
    Beacon {
        round: Round,
        randomness: Digest,
        encoded: Vec<u8>,
    },
    /// Gets one [`Action::Reply`]. The transport has authenticated `from`.
    Request {
        handle: Handle,
        from: NodeId,
        bytes: Vec<u8>,
    },
    /// The outcome of an [`Action::Request`]; `None` if it failed.
    Reply {
        handle: Handle,
        bytes: Option<Vec<u8>>,
    },
    /// A statement or proof that `from` passed on. Gets one [`Action::Validate`].
    Gossip {
        handle: Handle,
        from: NodeId,
        topic: Topic,
        bytes: Vec<u8>,
    },
    /// A beacon share or value of this node. It passes through here so that wrappers see it.
    Announce {
        topic: Topic,
        bytes: Vec<u8>,
    },
    Connected(NodeId),
    Disconnected(NodeId),
    /// Gets one [`Action::Acknowledge`].
    Submit {
        handle: Handle,
        votes: Vec<Submission>,
    },
    /// Takes effect with the next round. Gets one [`Action::Acknowledge`].
    SetMana {
        handle: Handle,
        table: Arc<ManaTable>,
    },
    /// This batch and all before it are on disk.
    Stored(Ticket),
}

#[derive(Debug, Clone, PartialEq)]
pub enum Action {
    Request {
        handle: Handle,
        to: NodeId,
        bytes: Vec<u8>,
    },
    Reply {
        handle: Handle,
        bytes: Vec<u8>,
    },
    Publish {
        topic: Topic,
        bytes: Vec<u8>,
    },
    /// Whether gossip may be passed on.
    Validate {
        handle: Handle,
        forward: bool,
    },
    /// A peer sent this beacon value on request: verify it.
    CheckBeacon {
        from: NodeId,
        bytes: Vec<u8>,
    },
    /// Write atomically and in order, then send [`Input::Stored`].
    Store {
        ticket: Ticket,
        writes: Vec<Write>,
    },
    /// A success comes only once the change is on disk.
    Acknowledge {
        handle: Handle,
        result: Result<(), SubmitError>,
    },
    /// The connection looks dead: close it and dial again.
    Reconnect(NodeId),
    /// The peer is over its rate: refuse it for a while.
    Suspend(NodeId),
    /// The peer is blacklisted: refuse it for good.
    Ban(NodeId),
    Note(Note),
}

#[derive(Debug, Clone, PartialEq)]
pub enum Write {
    /// The node may sign in rounds up to this one.
    Guard(Round),
    Vote(VoteId, VoteRecord),
    Proof(Arc<Proof>),
    Mana(Arc<ManaTable>),
    /// Holders keep asking about a vote that was not submitted here.
    Wanted(VoteId),
}

/// Something to log or count. It asks for nothing.
#[derive(Debug, Clone, PartialEq)]
pub enum Note {
    RoundEnded { round: Round, outcome: RoundOutcome },
    Finalized { took_ms: u64 },
    Signed(Arc<Statement>),
    Heard(Arc<Statement>),
    Traffic(Traffic),
    Refused { from: NodeId, reason: Refusal },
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

    pub fn of(step: Step) -> Self {
        match step {
            Step::NoQuorum => Self::NoQuorum,
            Step::LowAttendance => Self::LowAttendance,
            Step::Counted | Step::Final | Step::Undecided => Self::Counted,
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
