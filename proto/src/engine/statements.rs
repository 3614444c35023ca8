//! What this node says in a round, on any list that it is asked about.
//!
//! It owns the statements of this round and the one before, so that peers with the same votes
//! share one signature and one look into the archive. The asker pays for any other work.

use std::{collections::BTreeMap, sync::Arc};

use super::{Refusal, peers::ReadMeter};
use crate::{
    Digest,
    statement::{Draft, OwnVotes, Statement, Version, VoteList, spread},
    votes::{Archive, Voter},
};

/// Statements that are kept for reuse in a round hold at most this many ids.
const MAX_SIGNED_IDS: usize = 1 << 19;

#[derive(Debug, Default)]
pub(super) struct Statements {
    /// By list root.
    signed: BTreeMap<Digest, Arc<Statement>>,
    signed_before: BTreeMap<Digest, Arc<Statement>>,
    turns: u64,
}

impl Statements {
    pub fn begin_round(&mut self, is_consecutive: bool) {
        self.signed_before = std::mem::take(&mut self.signed);
        self.signed_before.retain(|_, _| is_consecutive);
        self.turns += 1;
    }

    /// For when the voter has gained marks.
    pub fn forget_this_round(&mut self) {
        self.signed.clear();
    }

    pub fn signed(&self, root: &Digest) -> Option<Arc<Statement>> {
        self.signed.get(root).cloned()
    }

    /// What to sign on `list`. Without an asker, the list is this node's own.
    pub fn draft(
        &self,
        (list, mut asker): (Arc<VoteList>, Option<ReadMeter<'_>>),
        (voter, own): (&dyn Voter, &OwnVotes),
        archive: &dyn Archive,
    ) -> Result<Draft, Refusal> {
        asker.take_if(|_| list.root() == voter.list().root());
        asker.iter_mut().try_for_each(|asker| asker.meter.ids(list.len()))?;
        let (mut draft, mut elsewhere) = voter.draft(list.clone(), own);
        // A vote that is not in memory now has not changed since the round before. Version 2 must
        // read it all the same, as the signer needs its spends.
        let before = self.signed_before.get(&list.root()).filter(|_| list.version() == Version::V1);
        if before.is_none() && !elsewhere.is_empty() {
            asker.iter_mut().try_for_each(|asker| asker.reads(elsewhere.len()))?;
        }
        // Wide records can end the reading early, so each round begins at another vote.
        let start = spread(self.turns, elsewhere.len());
        elsewhere.rotate_left(start);
        for index in
            elsewhere.into_iter().take_while(|_| asker.as_ref().is_none_or(ReadMeter::may_read))
        {
            let id = &list.ids()[index];
            let said = match before {
                Some(before) => Some((before.opinions.stance(index), Arc::default())),
                None => archive.vote(id).map(|it| (it.stance_under(list.seal(index)), it.spends)),
            };
            if let Some((stance, spends)) = said.filter(|(it, spends)| own.allows(id, *it, spends))
            {
                draft.set(index, stance, &spends);
            }
        }
        Ok(draft)
    }

    pub fn keep(&mut self, statement: &Arc<Statement>) {
        let kept: usize = self.signed.values().map(|kept| kept.list.len()).sum();
        if kept + statement.list.len() <= MAX_SIGNED_IDS {
            self.signed.insert(statement.list.root(), statement.clone());
        }
    }
}
