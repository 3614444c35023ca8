//! The bodies of the HTTP API. Later releases may add fields, so none can be built or matched whole.

use std::fmt;

use serde::{Deserialize, Serialize};

macro_rules! bodies {
    ($($item:item)*) => {$(
        #[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
        #[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
        #[cfg_attr(not(feature = "server"), non_exhaustive)]
        $item
    )*};
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
pub enum Opinion {
    Like,
    Dislike,
}

bodies! {
    #[derive(Copy, Eq)]
    #[serde(rename_all = "lowercase")]
    pub enum VoteStatus {
        Voting,
        /// The opinion will never change on this node.
        Final,
        /// Too few nodes had it for too long. Submitting it again reopens it; so does a certified node.
        Undecided,
    }

    #[serde(deny_unknown_fields)]
    pub struct NewVote {
        /// 64 hex digits, in either case, with or without `0x`.
        pub id: String,
        /// This node's first opinion.
        pub opinion: Opinion,
        /// Votes that share an entry conflict, and at most one of them ends as a like.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub spends: Vec<String>,
        /// Votes that must win first. If one loses, so does this, and its spends stay free.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub parents: Vec<String>,
        /// This node never picks the vote as a conflict's winner of its own accord.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        pub invalid: bool,
    }

    pub struct Vote {
        pub id: String,
        pub opinion: Opinion,
        pub status: VoteStatus,
        /// Counted rounds.
        pub rounds: u32,
        /// Whether this node's ledger has marked it invalid.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        pub invalid: bool,
        /// What keeps an open vote from ending.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub waiting: Option<String>,
        /// Up to 32 holders that it waits for, which answered that they were not given it.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub lacking: Vec<String>,
        /// Up to 32 holders that it waits for, which have it with other spends.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub differing: Vec<String>,
        /// Up to 32 holders that it waits for, which did not answer.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub silent: Vec<String>,
        /// Empty under the older rules, which keep only hashes.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub spends: Vec<String>,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub parents: Vec<String>,
        /// Whether its spends would have made this answer too large. Ask for the vote alone.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        pub spends_omitted: bool,
        /// A winner's place in the log, once a checkpoint has it.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub position: Option<u64>,
        /// The parent that has lost, and taken it along. Its `reason` is then `rejected`.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub lost_parent: Option<String>,
        /// The step before an open vote is final.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub lock: Option<Lock>,
        /// The final like that has one of its spends.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub lost_to: Option<String>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub reason: Option<Reason>,
    }

    /// Why a vote is a final dislike.
    #[derive(Copy, Eq)]
    #[serde(rename_all = "lowercase")]
    pub enum Reason {
        /// A rival has won one of its spends.
        Lost,
        /// This node's ledger called it invalid, and the network rejected it.
        Invalid,
        /// The network rejected it or its parent, though this node's ledger did not call it invalid.
        Rejected,
    }

    pub struct Accepted {
        /// The number of votes in the request, repeats included.
        pub accepted: usize,
        /// With `wait`: each of them once, in the order of the request.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub votes: Option<Vec<Vote>>,
        /// In a request of up to 8 votes: each opinion that was ignored, since the vote had another.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub notices: Vec<String>,
    }

    pub struct Spend {
        pub spend: String,
        /// The final like that has it.
        pub winner: Option<String>,
        /// The first 10,000 votes that have it, by id.
        pub votes: Vec<String>,
        /// If there are more: the `after` for `/v1/votes?spends=`.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub next: Option<String>,
    }

    /// More than 2/3 of the mana signed this opinion in this round.
    pub struct Lock {
        pub opinion: Opinion,
        pub round: u64,
    }

    pub struct VotePage {
        pub votes: Vec<Vote>,
        /// The `after` of the next page, if there is one.
        pub next: Option<String>,
    }

    pub struct VoteRound {
        pub round: u64,
        /// The share of the answering weight that liked the vote.
        pub eta: Option<f64>,
        pub threshold: f64,
        pub counted: bool,
        /// What this node answered in the round.
        pub opinion: Opinion,
        pub next_opinion: Opinion,
        /// The opinion on which this node ended the round locked.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub lock: Option<Opinion>,
        /// Up to 32 of the drawn peers.
        pub answers: Vec<PeerAnswer>,
    }

    pub struct PeerAnswer {
        pub id: String,
        /// Null for silence and for `unknown`.
        pub opinion: Option<Opinion>,
    }

    #[derive(Copy, Eq)]
    #[serde(rename_all = "snake_case")]
    pub enum EventKind {
        Decision,
        Undecided,
        Blacklisted,
        /// Holders ask about a vote that was not submitted to this node.
        UnknownVote,
        /// The node holds two valid certificates that contradict each other.
        Contradiction,
        /// Quorums now count by another mana table.
        Epoch,
        /// The node's database was restored or replaced. Decisions may be reported again.
        Restored,
        /// A decision of the older rules has got its certificate.
        Certified,
        /// A kind that this client does not know.
        #[serde(other)]
        Other,
    }

    pub struct Event {
        /// Counts up, also across restarts, and stays below 2^53. It has a gap only before `restored`.
        pub seq: u64,
        #[serde(rename = "type")]
        pub kind: EventKind,
        /// The vote; for `blacklisted` the node, for `epoch` the table's digest, and else empty.
        pub id: String,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub opinion: Option<Opinion>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub rounds: Option<u32>,
        /// Those of the vote that has ended. Empty under the older rules, which keep only hashes.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub spends: Vec<String>,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub parents: Vec<String>,
        /// The parent that has lost, and taken it along. Its `reason` is then `rejected`.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub lost_parent: Option<String>,
        /// Whether spends and parents are left out, as they exceed 128 KiB. Ask for the vote.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        pub spends_omitted: bool,
        /// The final like that has one of its spends.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub lost_to: Option<String>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub reason: Option<Reason>,
        /// Whether this node's ledger has marked the vote invalid.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        pub invalid: bool,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub epoch: Option<u64>,
        /// Unix milliseconds.
        pub time_ms: u64,
    }

    pub struct EventPage {
        pub events: Vec<Event>,
        /// The `after` of the next request, also if this page is empty.
        pub next: u64,
        /// Whether events after the cursor have expired. Certified decisions with spends never do.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        pub gap: bool,
    }

    /// A winner at its place in the network's one order.
    pub struct LogEntry {
        /// From 1, with no gaps, and the same on every node.
        pub position: u64,
        pub id: String,
        pub spends: Vec<String>,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub parents: Vec<String>,
        /// Whether this node has only hashes of some spends or parents. Only in a network that began under the older rules.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        pub has_hashed_spends: bool,
        /// The number of the checkpoint that added it.
        pub checkpoint: u64,
        /// Whether it is that checkpoint's last entry.
        pub ends_checkpoint: bool,
    }

    pub struct LogPage {
        pub entries: Vec<LogEntry>,
        /// The `after` of the next request, to this node or any other.
        pub next: u64,
        /// The last position that this node has.
        pub size: u64,
    }

    pub struct Checkpoint {
        /// Of this format: 1.
        pub version: u64,
        pub number: u64,
        /// Its last position.
        pub size: u64,
        /// The Merkle root of all entries up to there.
        pub root: String,
        /// Null if the node has pruned it, or has caught up past it. The latest checkpoint has one.
        pub certificate: Option<serde_json::Value>,
    }

    pub struct Status {
        pub id: String,
        pub network: String,
        pub version: String,
        /// `certified`, or one of the older rules. Empty if the node is too old to say.
        #[serde(default)]
        pub rules: String,
        /// The epoch whose table the quorums count by. A new one shows once its handover is complete here.
        #[serde(default)]
        pub epoch: u64,
        /// The digest of that table.
        #[serde(default)]
        pub table: Option<String>,
        /// The digest of the table that this node was given, if that is another.
        #[serde(default)]
        pub proposed_table: Option<String>,
        /// What an operator should know, though the node may be ready.
        #[serde(default)]
        pub notices: Vec<String>,
        pub round: u64,
        pub period_ms: u64,
        pub open_votes: u64,
        /// This node's share of the mana, from 0 to 1.
        pub mana: f64,
        /// The share of the mana that answers, own included.
        pub reachable_mana: f64,
        /// Whether votes can become final now.
        pub ready: bool,
        /// Why not.
        pub reasons: Vec<String>,
        pub beacon: BeaconStatus,
        /// How far this clock is ahead of the peers' median.
        pub clock_offset_ms: Option<i64>,
        /// The sequence number of the newest event.
        pub last_event: u64,
        /// The number of the last checkpoint, and its last position. Null if the network has none.
        #[serde(default)]
        pub checkpoint: Option<u64>,
        #[serde(default)]
        pub position: Option<u64>,
        /// The votes whose rounds are on record, newest first.
        pub recent_votes: Vec<String>,
    }

    pub struct BeaconStatus {
        pub live: bool,
        /// The round that the newest value ended.
        pub round: Option<u64>,
        pub randomness: Option<String>,
        pub threshold: Option<f64>,
        /// How many more committee members may fail. Null with drand.
        pub margin: Option<i64>,
        /// The members' peer ids. Empty with drand.
        #[serde(default)]
        pub committee: Vec<String>,
    }

    pub struct Peer {
        pub id: String,
        /// Its share of the mana, from 0 to 1.
        pub mana: f64,
        pub reachable: bool,
        /// Whether it is a top holder, which publishes its opinions.
        pub gossiper: bool,
        /// A gossiper whose statements have stopped coming.
        pub quiet: bool,
        pub blacklisted: bool,
        /// The round of the last statement heard from it.
        pub last_statement: Option<u64>,
        /// The digest of the table that it says it was given, unless that is the epoch's.
        #[serde(default)]
        pub proposed_table: Option<String>,
        /// The release that it says it runs, while it is connected.
        #[serde(default)]
        pub version: Option<String>,
    }

    pub struct Blacklisted {
        pub id: String,
        /// The round in which it both liked and disliked `vote`.
        pub round: u64,
        pub vote: String,
    }

    pub struct ManaRow {
        /// A peer id.
        pub node: String,
        pub mana: u64,
    }

    /// The body of every error.
    pub struct Problem {
        pub error: String,
        /// With 410 from a restored node: the cursor to go on from.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub resume: Option<u64>,
    }
}

impl NewVote {
    pub fn new(id: impl Into<String>, opinion: Opinion) -> Self {
        Self { id: id.into(), opinion, spends: Vec::new(), parents: Vec::new(), invalid: false }
    }

    /// A dislike that completion never turns into a like.
    pub fn invalid(id: impl Into<String>) -> Self {
        Self { invalid: true, ..Self::new(id, Opinion::Dislike) }
    }

    #[must_use]
    pub fn spending(self, spends: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { spends: spends.into_iter().map(Into::into).collect(), ..self }
    }

    #[must_use]
    pub fn with_parents(self, parents: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { parents: parents.into_iter().map(Into::into).collect(), ..self }
    }
}

impl ManaRow {
    pub fn new(node: impl Into<String>, mana: u64) -> Self {
        Self { node: node.into(), mana }
    }
}

impl fmt::Display for Opinion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Like { "like" } else { "dislike" })
    }
}

impl fmt::Display for VoteStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Voting => "voting",
            Self::Final => "final",
            Self::Undecided => "undecided",
        })
    }
}

impl fmt::Display for EventKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(serde_json::json!(self).as_str().unwrap_or_default())
    }
}
