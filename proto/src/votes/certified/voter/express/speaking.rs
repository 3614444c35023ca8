//! What this node says in its briefs.

use std::sync::Arc;

use crate::{
    Digest, Leaning, Round, Stance, VoteId,
    statement::{Opinions, VoteList},
    votes::{
        certified::{batches::is_most, tallies::Holders, vote::Vote, voter::CertifiedVoter},
        slot::Slot,
    },
    wire::MAX_BRIEF_LEN,
};

/// A brief that the caller must sign.
pub(crate) struct Draft {
    pub list: Arc<VoteList>,
    pub stances: Opinions,
    /// The votes that have had no round.
    pub new: Vec<VoteId>,
    /// For a batch: by rank, the holders that have its list.
    pub named_by: Option<Holders>,
}

impl CertifiedVoter {
    fn has_due_batch(&self) -> bool {
        self.express.now.as_ref().is_some_and(|now| now.batches.has_due())
    }

    pub fn has_brief(&self) -> bool {
        self.has_due_batch() || !self.express.unsaid.is_empty() || !self.express.marks.is_empty()
    }

    pub fn has_batch(&self, root: &Digest) -> bool {
        self.express.roots.contains_key(root)
    }

    /// By rank, the holders that may lack this batch while most of its votes are unfinished.
    pub fn strangers_to(&self, root: &Digest) -> Holders {
        let strangers = self.express.now.as_ref().and_then(|now| {
            let batch = now.batches.get(root)?;
            let ended = batch.numbers.iter().filter(|number| now.tallies[**number].has_ended);
            (!is_most(ended.count(), &batch.list)).then_some(!batch.named_by)
        });
        strangers.unwrap_or(0)
    }

    /// From a vote's first brief in a round to its end, lately.
    pub fn took_ms(&self) -> u64 {
        self.express.took_us / 1000
    }

    /// For when the node may not sign in this round.
    pub fn drop_briefs(&mut self) {
        (self.express.unsaid, self.express.marks) = Default::default();
        while let Some(batch) = self.express.now.as_mut().and_then(|now| now.batches.next_due()) {
            (batch.unsaid, batch.marks) = Default::default();
        }
    }

    /// The vote's seal and stance, if it can go into a brief now. From here on it counts as signed.
    fn first_opinion(
        &mut self,
        (id, seal): (VoteId, Option<Digest>),
        (round, was_answered): (Round, &impl Fn(&VoteId) -> bool),
        new: &mut Vec<VoteId>,
    ) -> Option<(Digest, Stance)> {
        let (vote, is_new) = match self.register.table.slot(&id)? {
            Slot::Open(vote) => (vote, false),
            Slot::Pending { vote, .. } => (vote, true),
            _ => return None,
        };
        let may_be_signed = || {
            !self.sheet.has(&id)
                && !was_answered(&id)
                && self.register.may_be_signed_at_once(id, vote)
        };
        let is_due = vote.is_express
            && seal.is_none_or(|seal| seal == vote.seal)
            && vote.ballot.leaning() != Leaning::Defer
            && (!is_new || may_be_signed());
        let said = is_due.then(|| (vote.seal, vote.ballot.stance(self.time(round), false)))?;
        self.register.table.unfinished_mut(&id)?.is_briefed = true;
        self.express.in_hand += 1;
        new.extend(is_new.then_some(id));
        Some(said)
    }

    fn draft(&self, mut entries: Vec<(VoteId, Digest, Stance)>, new: Vec<VoteId>) -> Option<Draft> {
        entries.sort_unstable_by_key(|(id, ..)| *id);
        entries.dedup_by_key(|(id, ..)| *id);
        let votes = entries.iter().map(|(id, seal, _)| (*id, *seal));
        let list = VoteList::sealed(votes, self.electorate.scope()).filter(|it| !it.is_empty())?;
        let stances = entries.into_iter().map(|(.., stance)| stance).collect();
        Some(Draft { list: list.into(), stances, new, named_by: None })
    }

    /// `was_answered` says whether this round has repeated an expired decision on a vote.
    pub fn next_brief(
        &mut self,
        round: Round,
        was_answered: impl Fn(&VoteId) -> bool,
    ) -> Option<Draft> {
        if self.has_due_batch() {
            return self.next_batch(round, was_answered);
        }
        let marks = self.express.marks.len().min(MAX_BRIEF_LEN);
        let mut entries: Vec<_> = self.express.marks.drain(..marks).collect();
        let (count, mut new) = (self.express.unsaid.len().min(MAX_BRIEF_LEN - marks), Vec::new());
        for id in self.express.unsaid.drain(..count).collect::<Vec<_>>() {
            let said = self.first_opinion((id, None), (round, &was_answered), &mut new);
            entries.extend(said.map(|(seal, stance)| (id, seal, stance)));
        }
        self.draft(entries, new)
    }

    /// What it has no news on stands as `unknown`.
    fn next_batch(
        &mut self,
        round: Round,
        was_answered: impl Fn(&VoteId) -> bool,
    ) -> Option<Draft> {
        let batch = self.express.now.as_mut()?.batches.next_due()?;
        let (list, named_by, mut new) = (batch.list.clone(), Some(batch.named_by), Vec::new());
        let unsaid = std::mem::take(&mut batch.unsaid);
        let stances = if unsaid.is_empty() {
            std::mem::take(&mut batch.marks)
        } else {
            self.register.table.prefetch(list.ids().iter(), Vote::touch);
            let first = list.votes().zip(&unsaid).map(|((id, seal), is_unsaid)| {
                let say = || self.first_opinion((id, Some(seal)), (round, &was_answered), &mut new);
                is_unsaid.then(say).flatten().map_or(Stance::Unknown, |(_, stance)| stance)
            });
            first.collect()
        };
        let count = stances.iter().filter(|it| **it != Stance::Unknown).count();
        // A node that comes too late for all of them still names the list, or it would get the next one whole.
        if is_most(count, &list) || (count == 0 && !unsaid.is_empty()) {
            return Some(Draft { list, stances: stances.into_iter().collect(), new, named_by });
        }
        let said = list.votes().zip(stances).filter(|(_, stance)| *stance != Stance::Unknown);
        let entries = said.map(|((id, seal), stance)| (id, seal, stance));
        if unsaid.is_empty() {
            self.express.marks.extend(entries);
            return None;
        }
        self.draft(entries.collect(), new)
    }
}
