//! What this node says of a vote, in answers, gossip and briefs alike.
//!
//! [`CertifiedVoter::stance`] is the one source. An open vote keeps its leaning all round. Any other
//! vote is left out if it would go against what the node has signed in the round.

use std::sync::Arc;

use super::CertifiedVoter;
use crate::{
    Digest, Leaning, NodeId, SpendId, Stance, VoteId,
    statement::{Draft, OwnVotes, Statement, VoteList},
    votes::{
        Context,
        certified::{
            fast_path::{Due, MIN_BATCH_LEN, is_most},
            register::Update,
            round::Source,
            vote::{Path, Vote},
        },
        slot::Slot,
    },
    wire::MAX_BRIEF_LEN,
};

/// A brief that the caller must sign.
pub(crate) struct NextBrief {
    pub draft: Draft,
    /// The votes that have had no round.
    pub new: Vec<VoteId>,
    pub is_batch: bool,
}

impl CertifiedVoter {
    /// With the vote's spends. A pending vote is signed only if `is_briefed` says so.
    pub(super) fn stance<'a>(
        &self,
        (id, seal): (VoteId, Digest),
        slot: &'a Slot<Box<Vote>>,
        is_briefed: impl FnOnce(&Vote) -> bool,
        own: &OwnVotes,
    ) -> Option<(Stance, &'a Arc<[SpendId]>)> {
        let of = |vote: &'a Vote| {
            let stance = vote.ballot.stance(self.rounds.now.time, vote.was_backed);
            (vote.seal == seal).then(|| (stance, vote.spends.shared_ids()))
        };
        let (stance, spends) = match slot {
            Slot::Open(vote) => return of(vote),
            Slot::Pending { vote, .. }
                if is_briefed(vote) && self.register.may_be_signed_at_once(id, vote) =>
            {
                of(vote)?
            }
            Slot::Ended(ended) if ended.seal() == seal => {
                (ended.record.stance(), &ended.record.spends)
            }
            _ => return None,
        };
        own.allows(&id, stance, spends).then_some((stance, spends))
    }

    /// Queues a submission's sorted votes for briefs.
    pub(super) fn push_votes(&mut self, votes: &[(VoteId, Digest)]) {
        let (round, scope) = (&mut self.rounds.now, self.electorate.scope());
        for part in votes.chunks(MAX_BRIEF_LEN) {
            let is_batch = part.len() >= MIN_BATCH_LEN;
            match is_batch.then(|| VoteList::sealed(part.iter().copied(), scope)).flatten() {
                Some(list) => {
                    self.inbox.note_batch(list.root(), round.time.1);
                    self.fast.push_batch(
                        round.add_batch(list.into()),
                        vec![true; part.len()],
                        round,
                    );
                }
                None => part.iter().for_each(|vote| self.fast.push_vote(*vote, round)),
            }
        }
    }

    pub(super) fn add_to_backlog(&mut self, votes: &[(VoteId, Digest)]) {
        self.fast.add_to_backlog(votes.iter().map(|(id, _)| *id));
        for part in votes.chunks(MAX_BRIEF_LEN) {
            if (self.fast.is_speaker && self.shared.takes(part.len()))
                && let Some(list) = VoteList::sealed(part.iter().copied(), self.electorate.scope())
            {
                self.inbox.note_batch(list.root(), self.rounds.now.time.1);
                self.shared.add(list.into());
            }
        }
    }

    /// Queues the oldest shared batch that waits, or if the backlog's first vote is in none, the next votes by id.
    fn push_backlog(&mut self) {
        let table = self.register.table();
        let waiting =
            |id| Some((id, table.unfinished(&id).filter(|it| it.path == Path::Backlog)?.seal));
        while self.fast.backlog.pop_front_if(|id| waiting(*id).is_none()).is_some() {}
        let waits = |list: &&Arc<VoteList>| list.ids().iter().any(|id| waiting(*id).is_some());
        let holding = self.fast.backlog.front().and_then(|id| self.shared.holding(id));
        let batch = holding.and_then(|_| self.shared.lists().find(waits)).cloned();
        let votes: Vec<_> = match &batch {
            Some(list) => list.votes().filter(|vote| waiting(vote.0) == Some(*vote)).collect(),
            None => {
                let is_loose = |id: &VoteId| self.shared.holding(id).is_none();
                self.fast.take_backlog().into_iter().filter(is_loose).filter_map(waiting).collect()
            }
        };
        if let Some(list) = batch.as_ref().filter(|list| !is_most(votes.len(), list)) {
            return self.shared.remove(&list.root());
        }
        votes.iter().for_each(|(id, _)| self.register.set_path(*id, Path::Queued));
        self.inbox.submitted += votes.len();
        let Some(list) = batch else { return self.push_votes(&votes) };
        self.fast.backlog.retain(|id| list.position(id).is_none());
        let is_due = list.votes().map(|vote| votes.binary_search(&vote).is_ok()).collect();
        self.fast.push_batch(self.rounds.now.add_batch(list), is_due, &mut self.rounds.now);
    }

    /// Briefs those votes of a peer's list that wait here, in the backlog or for the rounds. So
    /// the speakers work on the same votes, whichever of them began.
    pub(super) fn follow_peer(&mut self, list: &Arc<VoteList>) {
        let round = &self.rounds.now;
        if self.fast.backlog.is_empty() && self.fast.overdue.is_empty() {
            return;
        }
        let waits = |(id, seal): (VoteId, Digest)| {
            round.number(&(id, seal)).is_some_and(|number| !round.entry(number).is_queued)
                && self.register.vote(&id, seal).is_some_and(|it| self.is_uncontested(id, it))
        };
        let is_due: Vec<_> = list.votes().map(waits).collect();
        let due: Vec<_> =
            list.votes().zip(&is_due).filter(|(_, it)| **it).map(|(vote, _)| vote).collect();
        if due.is_empty()
            || !self.fast.has_room(due.len(), self.shared.get(&list.root()).is_some(), round)
        {
            return;
        }
        due.iter().for_each(|(id, _)| self.register.set_path(*id, Path::Queued));
        let round = &mut self.rounds.now;
        if due.len() >= MIN_BATCH_LEN && is_most(due.len(), list) {
            self.inbox.note_batch(list.root(), round.time.1);
            self.fast.push_batch(round.add_batch(list.clone()), is_due, round);
        } else {
            due.into_iter().for_each(|vote| self.fast.push_vote(vote, round));
        }
    }

    /// Queues the new marks. Returns whether statements on the round's list could now say more.
    pub fn note_updates(&mut self, now_ms: u64) -> bool {
        let updates = self.register.take_updates();
        !updates.is_empty()
            && self.fast.note_updates(updates, (self.own, now_ms), &mut self.rounds.now)
    }

    pub fn has_brief(&self) -> bool {
        self.fast.has_brief() || self.may_take_backlog()
    }

    fn may_take_backlog(&self) -> bool {
        self.fast
            .may_take_backlog(self.shared.lists().next().map_or(0, |it| it.len()), &self.rounds.now)
    }

    /// For when the node may not sign in this round.
    pub fn drop_briefs(&mut self) {
        self.fast.drop_briefs();
    }

    /// From a vote's first brief in a round to its end, lately.
    pub fn took_ms(&self) -> u64 {
        self.fast.took_ms()
    }

    pub fn is_speaker(&self, node: &NodeId) -> bool {
        self.electorate.table().rank(node).is_some_and(|rank| rank < self.fast.speakers)
    }

    pub fn has_named(&self, peer: &NodeId, root: &Digest) -> bool {
        let (epoch, round) = self.rounds.now.time;
        let rounds = [round, round.wrapping_sub(1)]
            .into_iter()
            .filter_map(|it| self.rounds.get((epoch, it)));
        rounds.filter_map(|it| it.batches.get(root)).any(|batch| batch.named_by.contains(peer))
    }

    /// Whether the batch is still worth sending whole to a peer that may lack it.
    pub fn is_in_flight(&self, root: &Digest) -> bool {
        let round = &self.rounds.now;
        round.batches.get(root).is_some_and(|batch| {
            let has_ended = |it: &&u32| round.entry(**it).is_unfinished == Some(false);
            !is_most(batch.numbers.iter().filter(has_ended).count(), &batch.list)
        })
    }

    /// The first stance on a vote in this round's briefs. From here on the vote counts as signed.
    fn first_stance(
        &mut self,
        (id, number): (VoteId, Option<u32>),
        (own, now_ms): (&OwnVotes, u64),
        new: &mut Vec<VoteId>,
    ) -> Option<Update> {
        let slot = self.register.table().slot(&id)?;
        let vote = slot.unfinished().filter(|it| it.ballot.leaning() != Leaning::Defer)?;
        let number = number.or_else(|| self.rounds.now.number(&(id, vote.seal)))?;
        let vote = *self.rounds.now.vote(number);
        let (stance, spends) = self.stance(vote, slot, |_| true, own)?;
        let update = Update { vote, stance, spends: spends.clone(), has_ended: false };
        new.extend(matches!(slot, Slot::Pending { .. }).then_some(id));
        self.register.edit(id, |vote| {
            vote.is_briefed = true;
            false
        });
        let briefed_ms = &mut self.rounds.now.entry_mut(number).briefed_ms;
        self.fast.in_flight += usize::from(briefed_ms.replace(now_ms).is_none());
        Some(update)
    }

    /// `None` if this turn had nothing to say. Ask again while [`Self::has_brief`].
    pub fn next_brief(&mut self, own: &OwnVotes, now_ms: u64) -> Option<NextBrief> {
        if !self.fast.has_brief() && self.may_take_backlog() {
            self.push_backlog();
        }
        let mut new = Vec::new();
        let Some((batch, due)) = self.fast.batches.pop_front() else {
            let marks = self.fast.marks.len().min(MAX_BRIEF_LEN);
            let mut entries: Vec<_> = self.fast.marks.drain(..marks).collect();
            let votes = self.fast.votes.len().min(MAX_BRIEF_LEN - marks);
            for id in self.fast.votes.drain(..votes).collect::<Vec<_>>() {
                entries.extend(self.first_stance((id, None), (own, now_ms), &mut new));
            }
            return self.loose_brief(entries, new);
        };
        let (list, numbers) = {
            let batch = &self.rounds.now.batches[batch];
            (batch.list.clone(), batch.numbers.clone())
        };
        let (draft, is_first) = match due {
            Due::Marks(draft) => (draft, false),
            Due::Opinions(is_due) => {
                let mut draft = Draft::blank(list.clone());
                for index in (0..list.len()).filter(|index| is_due[*index]) {
                    let vote = (list.ids()[index], Some(numbers[index]));
                    if let Some(it) = self.first_stance(vote, (own, now_ms), &mut new) {
                        draft.set(index, it.stance, &it.spends);
                    }
                }
                (draft, true)
            }
        };
        let count = draft.entries().count();
        // A node that is too late for a whole batch still names it, or it would get the next one whole.
        if is_most(count, &list) || (count == 0 && is_first) {
            return Some(NextBrief { draft, new, is_batch: true });
        }
        let entries = draft.entries().map(|(index, stance, spends)| Update {
            vote: *self.rounds.now.vote(numbers[index]),
            stance,
            spends: spends.cloned().unwrap_or_default(),
            has_ended: false,
        });
        if is_first {
            return self.loose_brief(entries.collect(), new);
        }
        self.fast.marks.extend(entries);
        None
    }

    fn loose_brief(&self, mut entries: Vec<Update>, new: Vec<VoteId>) -> Option<NextBrief> {
        entries.sort_unstable_by_key(|it| it.vote.0);
        entries.dedup_by_key(|it| it.vote.0);
        let list = VoteList::sealed(entries.iter().map(|it| it.vote), self.electorate.scope());
        let mut draft = Draft::blank(list.filter(|list| !list.is_empty())?.into());
        entries.iter().enumerate().for_each(|(index, it)| draft.set(index, it.stance, &it.spends));
        Some(NextBrief { draft, new, is_batch: false })
    }

    pub fn count_own_brief(&mut self, statement: &Arc<Statement>, at: Context<'_>) {
        self.count_statement(statement, (Source::Brief, self.phase(self.rounds.now.time, at)), at);
    }
}
