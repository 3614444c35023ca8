//! Checks a batch of submissions against what the node holds. It changes nothing.

use foldhash::{HashMap, HashMapExt as _};

use super::{
    Archive, Status, Submission, VoteRecord,
    table::{Unfinished, VoteTable, load},
};
use crate::{SpendId, VoteId, codec::MAX_LIST_LEN};

/// The most spends that the open votes may have together.
pub const MAX_OPEN_SPENDS: usize = 1 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum SubmitError {
    #[error("vote {0} was already submitted with other spends")]
    OtherSpends(VoteId),
    #[error("the id {0} is of a kind that is reserved for changes of the mana table")]
    ReservedId(VoteId),
    #[error("the node holds at most {0} open votes; retry when some have ended")]
    TooManyVotes(usize),
    #[error("open votes may have {MAX_OPEN_SPENDS} spends in all; retry when some have ended")]
    TooManySpends,
    #[error(
        "this request alone exceeds the node's {0} open votes or their {MAX_OPEN_SPENDS} spends; split it"
    )]
    TooLarge(usize),
}

/// What a batch adds.
pub(super) struct Intake {
    /// The votes to open, by id, each with its record if it is undecided so far.
    pub fresh: Vec<(Submission, Option<VoteRecord>)>,
    /// Unfinished votes that gain the mark `invalid`, which is all that a repeat can add.
    pub marked: Vec<VoteId>,
}

impl Intake {
    /// Takes all of the submissions or none.
    pub fn of<V: Unfinished>(
        submissions: Vec<Submission>,
        table: &VoteTable<V>,
        archive: &dyn Archive,
        max_open_votes: usize,
    ) -> Result<Self, SubmitError> {
        let mut intake = Self { fresh: Vec::with_capacity(submissions.len()), marked: Vec::new() };
        let mut places = HashMap::with_capacity(submissions.len());
        for given in submissions {
            intake.add(given, &mut places, table, archive)?;
        }
        intake.fresh.sort_by_cached_key(|(given, _)| given.id);
        let (fresh, max_open) = (intake.fresh.len(), MAX_LIST_LEN.min(max_open_votes));
        let load = |(given, undecided): &(Submission, Option<VoteRecord>)| {
            let spends = undecided.as_ref().map_or(given.spends.ids(), |record| &record.spends);
            load(spends, if V::KEEPS_TEXTS { given.spends.texts() } else { &[] })
        };
        let spends = intake.fresh.iter().map(load).sum::<usize>();
        if fresh > max_open || spends > MAX_OPEN_SPENDS {
            Err(SubmitError::TooLarge(max_open))
        } else if fresh > 0 && table.len() + fresh > max_open {
            Err(SubmitError::TooManyVotes(max_open))
        } else if table.spends() + spends > MAX_OPEN_SPENDS {
            Err(SubmitError::TooManySpends)
        } else {
            Ok(intake)
        }
    }

    fn add<V: Unfinished>(
        &mut self,
        mut given: Submission,
        places: &mut HashMap<VoteId, usize>,
        table: &VoteTable<V>,
        archive: &dyn Archive,
    ) -> Result<(), SubmitError> {
        let id = given.id;
        let agree = |known: &[SpendId]| {
            let agrees = given.spends.ids().is_empty() || given.spends.ids() == known;
            agrees.then_some(()).ok_or(SubmitError::OtherSpends(id))
        };
        if let Some(vote) = table.unfinished(&id) {
            agree(vote.spends())?;
            self.marked.extend((given.invalid && !vote.is_invalid()).then_some(id));
            return Ok(());
        }
        match places.get(&id).map(|place| &mut self.fresh[*place]) {
            Some((first, undecided)) => {
                agree(undecided.as_ref().map_or(first.spends.ids(), |record| &record.spends))?;
                first.invalid |= given.invalid;
            }
            None => {
                let ended = table.record(&id, archive);
                if let Some(ended) = &ended {
                    agree(&ended.spends)?;
                    if ended.status == Status::Final {
                        return Ok(());
                    }
                    given.invalid |= ended.invalid;
                }
                places.insert(id, self.fresh.len());
                self.fresh.push((given, ended));
            }
        }
        Ok(())
    }
}
