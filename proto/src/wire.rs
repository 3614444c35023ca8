//! The messages that nodes exchange.
//!
//! Variants and fields are encoded by position: add variants at the end, and change nothing else.

use serde::{Deserialize, Serialize};

use crate::{
    Digest, NodeId, Round, VoteId, codec,
    statement::{Excerpt, Proof, Statement},
};
pub use crate::{
    codec::{Bytes, DecodeError, MAX_LIST_LEN, MAX_MESSAGE_BYTES, VERSION, decode, encode},
    statement::ListBody,
};

/// Gossip carries no more new ids than this. Whoever lacks a longer list asks for it.
pub const MAX_GOSSIP_IDS: usize = 4096;
pub const MAX_GOSSIP_BYTES: usize = 256 * 1024;
pub const MAX_VLIST_VOTES: usize = 64;
pub const MAX_VLIST_ROWS: usize = 128;
pub const MAX_PROOFS_PER_REPLY: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    /// [`Published`] statements of the top holders.
    Statements,
    /// [`Proof`]s.
    Proofs,
    /// [`BeaconShare`]s, among the committee only.
    Shares,
    /// [`BeaconValue`]s.
    Beacon,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    Query(Query),
    /// The signed entry behind a line of a v-list.
    Evidence {
        signer: NodeId,
        round: Round,
        vote: VoteId,
    },
    /// Proofs against nodes other than these, which are sorted.
    Proofs {
        known: Vec<NodeId>,
    },
    /// The ids of a list that the receiver published.
    List {
        root: Digest,
    },
    Ping,
    /// The newest beacon value, if it ended this round or a later one.
    Beacon {
        round: Round,
    },
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Query {
    pub round: Round,
    pub root: Digest,
    pub list: ListBody,
    pub wants_vlist: bool,
    pub signature: Bytes,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    /// A statement whose signer, round and list the query already gave.
    Answer {
        opinions: Bytes,
        signature: Bytes,
        vlist: Option<VList>,
    },
    /// The query's list is not known here: send more of it.
    NeedList,
    Refused,
    Evidence(Excerpt),
    Proofs(Vec<Proof>),
    List(#[serde(with = "codec::packed_ids")] Vec<VoteId>),
    Pong {
        now_ms: u64,
    },
    /// An encoded [`BeaconValue`].
    Beacon(Bytes),
}

/// What a node heard in the previous round, without signatures.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct VList {
    pub votes: Vec<VoteId>,
    /// Each signer's opinions on `votes`.
    pub rows: Vec<(NodeId, Bytes)>,
}

/// A top holder's statement, as gossiped.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Published {
    pub signer: NodeId,
    pub round: Round,
    pub len: u32,
    pub root: Digest,
    pub list: ListBody,
    pub opinions: Bytes,
    pub signature: Bytes,
}

impl Published {
    pub fn of(statement: &Statement, list: ListBody) -> Self {
        Self {
            signer: statement.signer,
            round: statement.round,
            len: statement.list.len() as u32,
            root: statement.list.root(),
            list,
            opinions: statement.opinions.to_bytes(),
            signature: statement.signature.clone(),
        }
    }
}

/// One committee member's part of a round's beacon signature.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct BeaconShare {
    pub round: Round,
    /// The member's place in the genesis file.
    pub member: u32,
    pub signature: Bytes,
}

/// The beacon signature that ends `round`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct BeaconValue {
    pub round: Round,
    pub signature: Bytes,
    /// Empty unless the scheme is chained.
    pub previous_signature: Bytes,
}
