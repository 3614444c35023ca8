//! What the engine shows of itself.

use std::{collections::BTreeMap, sync::Arc};

use super::{Config, Engine, TracePoint};
use crate::{Digest, NodeId, Round, VoteId, mana::ManaTable, statement::Proof, votes::LiveVote};

impl Engine {
    pub fn id(&self) -> NodeId {
        self.id
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn round(&self) -> Round {
        self.round
    }

    /// The newest beacon value, with the round that it ended.
    pub fn beacon(&self) -> Option<(Round, Digest)> {
        self.beacon
    }

    /// How many rounds in a row have ended without their value.
    pub fn rounds_without_beacon(&self) -> u64 {
        self.rounds_without_beacon
    }

    pub fn open_votes(&self) -> usize {
        self.book.len()
    }

    /// A vote that is open or ended lately. Only the store may call it final.
    pub fn live_vote(&self, id: &VoteId) -> Option<LiveVote> {
        self.book.live(id)
    }

    /// Empty unless the vote is among [`Self::traced_votes`].
    pub fn trace(&self, id: &VoteId) -> Vec<TracePoint> {
        self.traces.get(id)
    }

    /// The most recent votes, newest first.
    pub fn traced_votes(&self) -> Vec<VoteId> {
        self.traces.newest_first().collect()
    }

    /// The table of this round, without blacklisted holders.
    pub fn table(&self) -> &Arc<ManaTable> {
        &self.table
    }

    /// The table as last given.
    pub fn full_table(&self) -> &Arc<ManaTable> {
        &self.full_table
    }

    /// The blacklist.
    pub fn proofs(&self) -> &BTreeMap<NodeId, Arc<Proof>> {
        &self.proofs
    }

    pub fn last_statement(&self, node: &NodeId) -> Option<Round> {
        self.last_statements.get(node).copied()
    }
}
