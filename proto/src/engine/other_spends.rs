//! Which holders have asked about an open vote with other spends than it has here.
//!
//! It only explains why a vote waits. Nothing that a node decides depends on it.

use std::collections::BTreeMap;

use crate::{NodeId, Round, VoteId};

const MAX_ENTRIES: usize = 4096;
/// A large network asks everybody only every few rounds.
const KEPT_ROUNDS: Round = 32;

#[derive(Debug, Default)]
pub(super) struct OtherSpends(BTreeMap<(VoteId, NodeId), Round>);

impl OtherSpends {
    pub fn note(&mut self, id: VoteId, holder: NodeId, round: Round) {
        if self.0.len() < MAX_ENTRIES || self.0.contains_key(&(id, holder)) {
            self.0.insert((id, holder), round);
        }
    }

    pub fn has(&self, id: VoteId, holder: NodeId) -> bool {
        self.0.contains_key(&(id, holder))
    }

    pub fn begin_round(&mut self, round: Round) {
        self.0.retain(|_, noted| noted.abs_diff(round) <= KEPT_ROUNDS);
    }
}
