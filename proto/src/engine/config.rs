//! What an engine starts from.

use std::sync::Arc;

use crate::{
    Epoch, NetworkId, NodeId, Round, Schedule, VoteId,
    mana::{Gossipers, ManaTable},
    rules::{Ratio, Rules},
    statement::{Certificate, Contradiction, Proof},
    votes::{LogHead, VoteRecord},
    wire::Cursor,
};

pub const DEFAULT_VLIST_PROBABILITY: Ratio = Ratio::from_millionths(100_000);

#[derive(Debug, Clone, Copy)]
pub struct Config {
    pub network: NetworkId,
    pub schedule: Schedule,
    /// A round is skipped if its beacon value is this late, to leave time for the next.
    pub beacon_patience_ms: u64,
    /// Validated.
    pub rules: Rules,
    pub gossipers: Gossipers,
    /// The paper's p_B.
    pub vlist_probability: Ratio,
    pub max_open_votes: usize,
    /// A vote is undecided after this many rounds with a beacon value that did not count for it.
    pub max_idle_rounds: u64,
    /// For processors that are too slow for the speakers' waves, whose messages grow with the square of their number.
    pub sparse_briefs: bool,
}

/// What a node finds on its disk when it starts.
#[derive(Debug, Clone)]
pub struct Saved {
    pub guard: Round,
    pub open_votes: Vec<(VoteId, VoteRecord)>,
    pub proofs: Vec<Arc<Proof>>,
    pub mana: Arc<ManaTable>,
    /// Whether that table was given for the present epoch only.
    pub mana_expires: bool,
    /// `None` if the network has no checkpoints.
    pub log: Option<LogHead>,
    /// The table that the network began with.
    pub founding_table: Arc<ManaTable>,
    /// The last two, oldest first.
    pub amendments: Vec<Arc<Certificate>>,
    pub handed_over: Epoch,
    /// The epoch and the handover that an earlier database of this node had reached.
    pub reached: (Epoch, Epoch),
    pub cursors: Vec<(NodeId, Cursor)>,
    /// If the network began under the older rules: how far their decisions in the log are proven,
    /// and where they end.
    pub backfill: Option<(Cursor, u64)>,
    pub contradictions: Vec<Arc<Contradiction>>,
}
