//! Checks a batch of submissions against what the node holds. It changes nothing.

use std::sync::Arc;

use foldhash::{HashMap, HashMapExt as _};

use super::{
    Archive, Status, Submission, VoteRecord,
    table::{Unfinished, VoteTable, load},
};
use crate::{
    SpendId, VoteId,
    codec::MAX_LIST_LEN,
    prefetch::{PREFETCH_LEN, group_at, prefetch_all},
};

/// The most spends that the open votes may have together.
pub const MAX_OPEN_SPENDS: usize = 1 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum SubmitError {
    #[error(
        "vote {0} was already submitted with other spends or parents; if those were wrong, add correct=true"
    )]
    OtherSpends(VoteId),
    #[error(
        "vote {0} has other spends, and it is too late to correct them: a quorum has signed them"
    )]
    TooLateToCorrect(VoteId),
    #[error("the id {0} is of a kind that is reserved for amendments and checkpoints")]
    ReservedId(VoteId),
    #[error(
        "this network has no parents and no log yet; its operators turn them on with `fpcd amend --checkpoints`"
    )]
    NoCheckpoints,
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
    /// Those of the fresh votes that get other spends, each with the ones that it has.
    pub corrected: Vec<(VoteId, Arc<[SpendId]>)>,
    /// What the fresh votes count toward [`MAX_OPEN_SPENDS`].
    spends: usize,
}

fn prefetch<V: Unfinished>(votes: &[Submission], table: &VoteTable<V>, archive: &dyn Archive) {
    prefetch_all(votes.iter().map(|it| &it.spends));
    let ids = Vec::from_iter(votes.iter().map(|it| it.id));
    let spends = Vec::from_iter(votes.iter().filter_map(|it| it.spends.ids().first().copied()));
    table.prefetch(ids.iter().copied());
    archive.prefetch(&ids, &spends);
}

impl Intake {
    /// Takes all of the submissions or none.
    pub fn of<V: Unfinished>(
        submissions: Vec<Submission>,
        table: &VoteTable<V>,
        archive: &dyn Archive,
    ) -> Result<Self, SubmitError> {
        let (marked, corrected) = Default::default();
        let mut intake =
            Self { fresh: Vec::with_capacity(submissions.len()), marked, corrected, spends: 0 };
        let mut places = HashMap::with_capacity(submissions.len());
        let mut submissions = submissions.into_iter();
        for index in 0.. {
            if index % PREFETCH_LEN == 0 {
                prefetch(group_at(submissions.as_slice(), 0), table, archive);
            }
            let Some(given) = submissions.next() else { break };
            intake.add(given, &mut places, table, archive)?;
            // It is too large already, and each further vote could be a wide record to read.
            if intake.spends > MAX_OPEN_SPENDS {
                break;
            }
        }
        intake.fresh.sort_by_cached_key(|(given, _)| given.id);
        Ok(intake)
    }

    pub fn check_room<V: Unfinished>(
        &self,
        table: &VoteTable<V>,
        max_open_votes: usize,
    ) -> Result<(), SubmitError> {
        let (fresh, max_open) = (self.fresh.len(), MAX_LIST_LEN.min(max_open_votes));
        let replaced = self.corrected.iter().filter_map(|(id, _)| table.unfinished(id));
        let (votes, spends) = replaced
            .fold((table.len(), table.spends()), |(votes, spends), it| {
                (votes - 1, spends - load(it.spends(), it.texts()))
            });
        if fresh > max_open || self.spends > MAX_OPEN_SPENDS {
            Err(SubmitError::TooLarge(max_open))
        } else if fresh > 0 && votes + fresh > max_open {
            Err(SubmitError::TooManyVotes(max_open))
        } else if self.spends > 0 && spends + self.spends > MAX_OPEN_SPENDS {
            Err(SubmitError::TooManySpends)
        } else {
            Ok(())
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
        if let Some((first, undecided)) = places.get(&id).map(|place| &mut self.fresh[*place]) {
            agree(undecided.as_ref().map_or(first.spends.ids(), |record| &record.spends))?;
            first.invalid |= given.invalid;
            return Ok(());
        }
        let is_bare_repeat = || given.spends.ids().is_empty() && archive.is_settled(&id);
        let known = match table.unfinished(&id) {
            Some(vote) => Some(vote.record()),
            None if let Some(slot) = table.slot(&id) => slot.ended().cloned(),
            None if is_bare_repeat() => return Ok(()),
            None => archive.ended_vote(&id),
        };
        let undecided = match known {
            Some(known)
                if (given.corrects && V::KEEPS_TEXTS)
                    && (*known.spends != *given.spends.ids() || known.lost_parent().is_some()) =>
            {
                // A vote without spends expires, and the loss would then show again.
                let hides_loss = known.status == Status::Final && given.spends.ids().is_empty();
                if !known.may_be_corrected() || hides_loss {
                    return Err(SubmitError::TooLateToCorrect(id));
                }
                self.corrected.push((id, known.spends));
                None
            }
            Some(known) => {
                agree(&known.spends)?;
                let is_marked = known.status == Status::Voting && given.invalid && !known.invalid;
                self.marked.extend(is_marked.then_some(id));
                if known.status != Status::Undecided {
                    return Ok(());
                }
                given.invalid |= known.invalid;
                Some(known)
            }
            None => None,
        };
        let spends = undecided.as_ref().map_or(given.spends.ids(), |record| &record.spends);
        let stored = undecided.as_ref().and_then(|it| it.certified.as_ref()).map(|it| &*it.texts);
        self.spends +=
            load(spends, stored.unwrap_or(if V::KEEPS_TEXTS { given.spends.texts() } else { &[] }));
        places.insert(id, self.fresh.len());
        self.fresh.push((given, undecided));
        Ok(())
    }
}
