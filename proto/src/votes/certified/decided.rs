//! The ids of the newest decisions.
//!
//! Every peer's log names each decision again, and this spares a read of the archive for each.

use foldhash::HashSet;

use crate::VoteId;

const GENERATION: usize = 57_000;

#[derive(Debug, Default)]
pub(super) struct Decided([HashSet<VoteId>; 2]);

impl Decided {
    pub fn insert(&mut self, id: VoteId) {
        if self.0[0].len() == GENERATION {
            self.0.swap(0, 1);
            self.0[0].clear();
        }
        self.0[0].insert(id);
    }

    pub fn contains(&self, id: &VoteId) -> bool {
        self.0.iter().any(|generation| generation.contains(id))
    }
}
