//! What this node says in a round, on any list that it is asked about.
//!
//! It owns the statements of this round and the one before, so that peers with the same votes
//! share one signature and one look into the archive. The asker pays for any other work.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use super::{Refusal, peers::Meter};
use crate::{
    Digest, Stance, VoteId,
    statement::{Opinions, Statement, VoteList},
    votes::{Archive, Voter},
};

/// Statements that are kept for reuse in a round hold at most this many ids.
const MAX_SIGNED_IDS: usize = 1 << 19;

#[derive(Debug, Default)]
pub(super) struct Statements {
    /// By list root.
    signed: BTreeMap<Digest, Arc<Statement>>,
    signed_before: BTreeMap<Digest, Arc<Statement>>,
    /// The decisions that this round has repeated from the archive. One may expire and be submitted anew.
    repeated: HashSet<VoteId>,
}

impl Statements {
    pub fn begin_round(&mut self, is_consecutive: bool) {
        let signed_before = std::mem::take(&mut self.signed);
        *self = if is_consecutive {
            Self { signed_before, ..Self::default() }
        } else {
            Self::default()
        };
    }

    /// For when the voter has gained marks.
    pub fn forget_this_round(&mut self) {
        self.signed.clear();
    }

    pub fn signed(&self, root: &Digest) -> Option<Arc<Statement>> {
        self.signed.get(root).cloned()
    }

    /// Errs on the side of yes.
    pub fn has_repeated(&self, id: &VoteId) -> bool {
        self.repeated.len() >= MAX_SIGNED_IDS || self.repeated.contains(id)
    }

    /// The opinions to sign on `list`. Without an asker, the list holds only votes in memory.
    pub fn opinions(
        &mut self,
        list: &VoteList,
        mut asker: Option<Meter<'_>>,
        voter: &dyn Voter,
        archive: &dyn Archive,
    ) -> Result<Opinions, Refusal> {
        if let Some(asker) = asker.as_mut().filter(|_| list.root() != voter.list().root()) {
            asker.ids(list.len())?;
        }
        let (mut opinions, elsewhere) = voter.opinions_on(list);
        // A vote that is not in memory now has not changed since the round before.
        if let Some(before) = self.signed_before.get(&list.root()) {
            elsewhere
                .iter()
                .for_each(|&index| opinions.set_stance(index, before.opinions.stance(index)));
        } else if let Some(mut asker) = asker.filter(|_| !elsewhere.is_empty()) {
            asker.reads(elsewhere.len())?;
            for &index in &elsewhere {
                let stance =
                    archive.vote(&list.ids()[index]).map(|it| it.stance_under(list.seal(index)));
                opinions.set_stance(index, stance.unwrap_or(Stance::Unknown));
            }
        }
        let repeated = elsewhere.into_iter().filter(|index| opinions.get(*index).is_some());

        for id in repeated.map(|index| list.ids()[index]) {
            if self.repeated.len() < MAX_SIGNED_IDS {
                self.repeated.insert(id);
            }
        }
        Ok(opinions)
    }

    pub fn keep(&mut self, statement: &Arc<Statement>) {
        let kept: usize = self.signed.values().map(|kept| kept.list.len()).sum();
        if kept + statement.list.len() <= MAX_SIGNED_IDS {
            self.signed.insert(statement.list.root(), statement.clone());
        }
    }
}
