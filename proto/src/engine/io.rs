//! What goes into the engine and what comes out.

use std::sync::Arc;

use super::Note;
use crate::{
    Digest, Epoch, NodeId, Round, SpendId, VoteId,
    mana::ManaTable,
    statement::{Certificate, Contradiction, Motion, Proof},
    votes::{Extension, StatementRecord, Submission, SubmitError, Ticket, VoteRecord},
    wire::{Cursor, Topic},
};

/// Pairs an input with the action that answers it, or a request with its reply.
pub type Handle = u64;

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
    /// Guides the draws from the next round on, and is proposed for the next epoch. Gets one [`Action::Acknowledge`].
    SetMana {
        handle: Handle,
        table: Arc<ManaTable>,
        /// Whether to forget it once the epoch ends, whatever ends it.
        expires: bool,
    },
    /// Asks for a fresh certificate of a winner. It comes as [`Note::Certified`], if a quorum is up.
    Recertify(VoteId),
    /// The terms that this node asks for, if any. Once others are decided, the engine must be replaced.
    SetMotion(Option<Motion>),
    /// Whether to keep the table that was given out of the vote, since the network may halt under it.
    WithholdTable(bool),
    /// Whether to sign no statement, for a reason that only the daemon can see.
    Silence(bool),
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
    /// The vote no longer has these spends. Its new record follows, even if the old one was a loss.
    Corrected(VoteId, Arc<[SpendId]>),
    Proof(Arc<Proof>),
    Mana(Arc<ManaTable>),
    /// Holders keep asking about a vote that was not submitted here.
    Wanted(VoteId),
    /// Goes after what the round has already.
    Statements(Round, Vec<StatementRecord>),
    Contradiction(Arc<Contradiction>),
    /// The one amendment that the node is locked on. It is among the open votes of the next start.
    Amendment(Option<(VoteId, VoteRecord)>),
    /// The certificate that ends an epoch.
    Epoch(Arc<Certificate>),
    HandedOver(Epoch),
    /// The node has every decision of that peer's log up to here.
    Cursor(NodeId, Cursor),
    /// A decision again, now with its proof. It joins the log anew.
    Proven(VoteId, VoteRecord),
    /// The log's decisions up to here are proven, or cannot be.
    Backfilled(Cursor),
    /// The table that was just written goes with its epoch. Without this, a table stays.
    ManaExpires,
    /// The next checkpoint, which the node is locked on. It is among the open votes of the next start.
    LockedCheckpoint(VoteId, VoteRecord),
    /// All its winners were written before, and last.
    Log(Arc<Extension>),
}
