use std::collections::{BTreeMap, btree_map::Entry};

use super::{
    Archive, Status, Submission, VoteRecord,
    book::{Book, Open},
};
use crate::{
    SpendId, VoteId,
    engine::{Config, Outbox, Write},
    wire::MAX_LIST_LEN,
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
    #[error(
        "this request alone exceeds the node's {0} open votes or their {MAX_OPEN_SPENDS} spends; split it"
    )]
    TooLarge(usize),
}

impl Book {
    /// Takes all of the submissions or none. A repeat can only add the mark `invalid`.
    pub fn submit(
        &mut self,
        submissions: Vec<Submission>,
        Config { rules, max_open_votes, .. }: &Config,
        now_ms: u64,
        archive: &dyn Archive,
        out: &mut Outbox,
    ) -> Result<(), SubmitError> {
        let mut fresh = BTreeMap::<VoteId, Open>::new();
        let mut marked = Vec::new();
        for Submission { id, mut opinion, mut invalid, mut spends } in submissions {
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
            let ended = self.ended.get(&id).cloned().or_else(|| archive.vote(&id));
            let (is_reopened, mut rounds) = (ended.is_some(), 0);
            if let Some(ended) = ended {
                agree(&ended.spends)?;
                if ended.status == Status::Final {
                    continue;
                }
                // Other nodes may have finalized the opinion that the rounds had reached.
                (opinion, spends) = (ended.opinion, ended.spends);
                invalid |= ended.invalid;
                // One round on its account spares it tau, if that leaves room for a streak.
                rounds = u16::from(ended.rounds > 0 && rules.max_rounds > rules.l);
            }
            let record = VoteRecord { opinion, status: Status::Voting, rounds, invalid, spends };
            slot.insert(Open { is_reopened, ..Open::new(id, record, now_ms) });
        }

        let max_open = MAX_LIST_LEN.min(*max_open_votes);
        let spends = fresh.values().map(|vote| vote.spends.len()).sum::<usize>();
        if fresh.len() > max_open || spends > MAX_OPEN_SPENDS {
            return Err(SubmitError::TooLarge(max_open));
        } else if !fresh.is_empty() && self.len() + fresh.len() > max_open {
            return Err(SubmitError::TooManyVotes(max_open));
        } else if self.spends + spends > MAX_OPEN_SPENDS {
            return Err(SubmitError::TooManySpends);
        }
        self.spends += spends;
        for (id, vote) in fresh {
            out.write(Write::Vote(id, vote.record(Status::Voting)));
            self.pending.insert(id, vote);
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
