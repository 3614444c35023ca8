use std::collections::{BTreeMap, btree_map::Entry};

use super::{
    Archive, Status, Submission, VoteRecord,
    book::{Book, Open},
};
use crate::{
    SpendId, VoteId,
    engine::{Outbox, Write},
};

/// The most spends that the open votes may have together.
pub const MAX_OPEN_SPENDS: usize = 1 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum SubmitError {
    #[error("vote {0} was already submitted with other spends")]
    OtherSpends(VoteId),
    #[error("the node holds at most {0} open votes; retry when some have ended")]
    TooManyVotes(usize),
    #[error("open votes may have {MAX_OPEN_SPENDS} spends in all; retry when some have ended")]
    TooManySpends,
}

impl Book {
    /// Takes all of the submissions or none. A repeat can only add the mark `invalid`.
    pub fn submit(
        &mut self,
        submissions: Vec<Submission>,
        max_open: usize,
        now_ms: u64,
        archive: &dyn Archive,
        out: &mut Outbox,
    ) -> Result<(), SubmitError> {
        let mut fresh = BTreeMap::<VoteId, VoteRecord>::new();
        let mut marked = Vec::new();
        for Submission { id, opinion, mut invalid, mut spends } in submissions {
            spends.sort_unstable();
            spends.dedup();
            let agree = |known: &[SpendId]| {
                (spends.is_empty() || spends == known)
                    .then_some(())
                    .ok_or(SubmitError::OtherSpends(id))
            };
            if let Some(vote) = self.unfinished(&id) {
                agree(&vote.spends)?;
                marked.extend((invalid && !vote.invalid).then_some(id));
                continue;
            }
            let slot = match fresh.entry(id) {
                Entry::Vacant(slot) => slot,
                Entry::Occupied(mut earlier) => {
                    agree(&earlier.get().spends)?;
                    earlier.get_mut().invalid |= invalid;
                    continue;
                }
            };
            if let Some(ended) = self.ended.get(&id).cloned().or_else(|| archive.vote(&id)) {
                agree(&ended.spends)?;
                if ended.status == Status::Final {
                    continue;
                }
                spends = ended.spends;
                invalid |= ended.invalid;
            }
            slot.insert(VoteRecord { opinion, status: Status::Voting, rounds: 0, invalid, spends });
        }

        let spends = self.spends + fresh.values().map(|vote| vote.spends.len()).sum::<usize>();
        if !fresh.is_empty() && self.len() + fresh.len() > max_open {
            return Err(SubmitError::TooManyVotes(max_open));
        } else if spends > MAX_OPEN_SPENDS {
            return Err(SubmitError::TooManySpends);
        }
        self.spends = spends;
        for (id, record) in fresh {
            out.write(Write::Vote(id, record.clone()));
            self.pending.insert(id, Open::new(id, record, now_ms));
        }
        for id in marked {
            let open = self.list().position(&id).map(|index| &mut self.open[index]);
            if let Some(vote) = open.or_else(|| self.pending.get_mut(&id)) {
                vote.invalid = true;
                out.write(Write::Vote(id, vote.record(Status::Voting)));
            }
        }
        Ok(())
    }
}
