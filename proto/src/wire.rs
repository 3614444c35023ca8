//! The messages that nodes exchange.
//!
//! Variants and fields are encoded by position: add variants at the end, and change nothing else.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{
    Digest, Epoch, NodeId, Opinion, Round, SpendId, Spends, VoteId, codec,
    rules::certified::{Lock, LockTime},
    statement::{Certificate, Checkpoint, Excerpt, Proof, Quorum, Statement},
};
pub use crate::{
    codec::{
        Bytes, DecodeError, MAX_LIST_LEN, MAX_MESSAGE_BYTES, VERSION, decode, decode_stored,
        encode, encode_into, encode_sized,
    },
    statement::ListBody,
};

/// Gossip carries no more new ids than this, or three eighths of it with seals. Whoever lacks a longer list asks for it.
pub const MAX_GOSSIP_IDS: usize = 4096;
pub const MAX_GOSSIP_BYTES: usize = 256 * 1024;
pub const MAX_VLIST_VOTES: usize = 64;
pub const MAX_VLIST_ROWS: usize = 128;
pub const MAX_PROOFS_PER_REPLY: usize = 16;
/// The most votes in a [`Request::Show`], and the most quorums in its reply.
pub const MAX_SHOWN: usize = 256;
/// The spends of those votes together.
pub const MAX_ASKED_SPENDS: usize = 8192;
/// The most entries in a [`SyncRequest`] or a [`SyncPage`].
pub const MAX_PAGE_LEN: usize = 16_384;
pub const MAX_KNOWN_RUNS: usize = 1024;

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
    /// Quorums and certificates that bear on these votes, and that the asker lacks.
    Show(Vec<Ask>),
    /// A part of what the receiver has locked and decided.
    CatchUp(Position, SyncRequest),
    Brief(Brief),
    /// A brief on the list with this root. It has no `votes` if the receiver probably has that list.
    Batch(Digest, Brief),
    /// Only in a network with checkpoints.
    Propose(Proposal),
}

/// The next checkpoint, as the proposer of this turn would have it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proposal {
    pub turn: u64,
    pub checkpoint: Checkpoint,
    #[serde(with = "codec::packed_ids")]
    pub list: Vec<VoteId>,
}

impl Proposal {
    /// Whether these are the bytes of such a request. They count toward the rate of briefs.
    pub fn is_in(request: &[u8]) -> bool {
        matches!(request, [VERSION, 10, 0, 0, 0, ..])
    }
}

/// The most votes in a [`Brief`].
pub const MAX_BRIEF_LEN: usize = 8192;
pub const MAX_BRIEF_BYTES: usize = 65 * MAX_BRIEF_LEN + 1024;

/// A statement on the sender's newest opinions and marks, which it pushes to the other holders.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Brief {
    pub time: LockTime,
    /// Each id with its seal, in the order of the ids.
    pub votes: Bytes,
    pub stances: Bytes,
    pub signature: Bytes,
}

impl Brief {
    pub fn of(statement: &Statement, epoch: Epoch) -> Self {
        let votes = statement.list.votes().map(|(id, seal)| [id.0, seal.0]);
        let votes = Bytes(votes.collect::<Vec<_>>().into_flattened().into_flattened());
        Self {
            time: (epoch, statement.round),
            votes,
            stances: statement.opinions.to_bytes(),
            signature: statement.signature.clone(),
        }
    }

    pub fn votes(&self) -> impl ExactSizeIterator<Item = (VoteId, Digest)> + Clone + '_ {
        self.votes
            .0
            .as_chunks()
            .0
            .as_chunks()
            .0
            .iter()
            .map(|&[id, seal]| (VoteId(id), Digest(seal)))
    }

    /// The index of a vote, if the brief came with its list.
    pub fn position(&self, id: &VoteId) -> Option<usize> {
        self.votes.0.as_chunks::<64>().0.binary_search_by(|vote| vote[..32].cmp(&id.0)).ok()
    }

    /// About what it takes in memory.
    pub fn size(&self) -> usize {
        256 + self.votes.0.len() + self.stances.0.len()
    }

    /// Whether these are the bytes of such a request. They have a rate of their own.
    pub fn is_in(request: &[u8]) -> bool {
        matches!(request, [VERSION, 8 | 9, 0, 0, 0, ..])
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ask {
    pub id: VoteId,
    /// Sorted. They lead to rivals that the asker has never heard of.
    pub spends: Vec<SpendId>,
    pub knows: Knows,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Knows {
    /// That of its latest lock on the vote or a rival, or zeros.
    Lock(LockTime),
    /// Only a certificate that contradicts this is of interest.
    Decision(Opinion),
}

/// A quorum, or with `is_final` a certificate, on a vote that was asked about or on a rival.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shown {
    pub id: VoteId,
    /// Left out where they are the asker's.
    pub spends: Option<Spends>,
    pub opinion: Opinion,
    pub is_final: bool,
    pub quorum: Quorum,
}

impl Shown {
    pub fn lock(&self) -> Lock {
        Lock { opinion: self.opinion, epoch: self.quorum.epoch, round: self.quorum.round }
    }
}

/// Where a node stands among the epochs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// It signs in no earlier one.
    pub epoch: Epoch,
    /// It holds a lock or a decision for whatever may be final from before this epoch.
    pub handed_over: Epoch,
    /// The digest of the table that it was last given.
    pub table: Digest,
}

/// A place in one node's log of decisions.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    pub seq: u64,
    /// Of the entry there, so that a node whose log was replaced notices, and starts over.
    pub check: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum SyncRequest {
    Epochs,
    /// The locks, and the decisions that are not in the log yet, after this id.
    Locks(Option<VoteId>),
    Log(Cursor),
    /// The certificate or the lock's quorum of each.
    Quorums(#[serde(with = "codec::packed_ids")] Vec<VoteId>),
    /// The log without the runs of ascending ids that have these hashes.
    LogExcept(Cursor, Vec<Digest>),
    /// The winners of the checkpoints after this one.
    Checkpoints(u64),
}

/// A vote, with the time of its lock unless it is decided.
pub type SyncEntry = (VoteId, Option<LockTime>);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum SyncPage {
    /// The next amendments. A node that is in a later epoch than the asker sends only these.
    Epochs(Vec<Shown>),
    Locks {
        entries: Vec<SyncEntry>,
        is_last: bool,
    },
    Log {
        #[serde(with = "codec::packed_ids")]
        ids: Vec<VoteId>,
        next: Cursor,
        is_last: bool,
    },
    /// It has looked at the first `handled` of the ids.
    Quorums {
        shown: Vec<Shown>,
        handled: u32,
    },
    /// The same, where many of the certificates are of few rounds.
    Bundles {
        bundles: Vec<Bundle>,
        shown: Vec<Shown>,
        handled: u32,
    },
    /// `None` if the node has no certificate of that checkpoint or a later one.
    Checkpoints(Option<LogPage>),
}

/// A stretch of the log of winners, with its proof.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogPage {
    /// The checkpoint before it.
    pub after: u64,
    /// The winners of each, with their spends.
    pub checkpoints: Vec<Vec<(VoteId, Vec<String>)>>,
    /// The hashes that cover the log from there to the certificate's checkpoint.
    pub rest: Vec<Digest>,
    pub certificate: Arc<Certificate>,
}

/// A round's statements, and decisions whose certificates can be cut from them.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bundle {
    pub time: LockTime,
    pub statements: Vec<StatementRecord>,
    pub decisions: Vec<(VoteId, Opinion, Spends)>,
}

/// One piece of a round's statements. It is also stored.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum StatementRecord {
    List(ListBody),
    Statement {
        signer: NodeId,
        root: Digest,
        /// Left out if they are those of the statement before.
        stances: Option<Bytes>,
        signature: Bytes,
    },
    /// A peer's encoded statements, which refer only to each other. They were checked for this epoch.
    Borrowed(Epoch, Bytes),
    /// Ids, each with its seal, for briefs to pick from. They are numbered on from `first`.
    Votes {
        first: u32,
        entries: Bytes,
    },
    Brief {
        /// Nodes change epochs in different rounds, so one round's statements can be of two.
        epoch: Epoch,
        signer: NodeId,
        /// The number of each vote, in four bytes.
        picks: Bytes,
        stances: Bytes,
        signature: Bytes,
    },
    /// A brief whose votes have the `len` numbers from `first`.
    Span {
        epoch: Epoch,
        signer: NodeId,
        first: u32,
        len: u16,
        /// Only one, if all are equal.
        stances: Bytes,
        signature: Bytes,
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
    /// Stands for `List` where lists have seals.
    WholeList(ListBody),
    Shown(Vec<Shown>),
    Sync(Position, SyncPage),
    /// To a brief.
    Noted,
    /// Stands for `Sync` once the node has a checkpoint. The page leaves out all winners up to this one.
    SyncBeyond(u64, Position, SyncPage),
}

/// What a node heard in the previous round, without signatures.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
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
