//! What this node says of a vote, in answers, gossip and briefs alike.
//!
//! [`CertifiedVoter::stance`] is the one source. An open vote keeps its leaning all round. Any other
//! vote is left out if it would go against what the node has signed in the round.

use std::sync::Arc;

use super::CertifiedVoter;
use crate::{
    Digest, NodeId, SpendId, Stance, VoteId,
    prefetch::{group_at, prefetch},
    statement::{Draft, OwnVotes, Statement, VoteList},
    votes::{
        Context,
        certified::{
            fast_path::{Due, is_most},
            register::Update,
            round::{Origin, Source},
            vote::{Path, Vote},
        },
        slot::Slot,
    },
    wire::MAX_BRIEF_LEN,
};

/// Fewer marks on a batch are not worth a message, and join the next wave. A crowd has one in four.
const MAX_ENTRIES_PER_MARK: usize = 6;

/// A brief that the caller must sign.
pub(crate) struct NextBrief {
    pub draft: Draft,
    /// The votes that have had no round.
    pub new: Vec<VoteId>,
    pub is_batch: bool,
    /// Whether no peer can have its list.
    pub is_new_list: bool,
    /// Of its votes in the round, unless it is on a batch.
    pub numbers: Vec<Option<u32>>,
}

impl CertifiedVoter {
    /// With the vote's spends. A pending vote is signed only if `is_briefed` says so.
    pub(super) fn stance<'a>(
        &self,
        (id, seal): (VoteId, Digest),
        slot: &'a Slot<Vote>,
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

    /// Queues the new marks. Returns whether statements on the round's list could now say more.
    pub fn note_updates(&mut self, now_ms: u64) -> bool {
        let updates = self.register.take_updates();
        !updates.is_empty()
            && self.fast.note_updates(updates, (self.own, now_ms), &mut self.rounds.now)
    }

    pub fn has_batch_brief(&self) -> bool {
        !self.fast.batches.is_empty()
    }

    /// For the votes and marks that are on no batch.
    pub fn has_loose_brief(&self) -> bool {
        self.fast.has_loose_brief()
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
        number: u32,
        (own, now_ms): (&OwnVotes, u64),
        new: &mut Vec<VoteId>,
    ) -> Option<Update> {
        let vote @ (id, _) = *self.rounds.now.vote(number);
        let slot = self.register.table().slot(&id)?;
        slot.unfinished()?;
        let (stance, spends) = self.stance(vote, slot, |_| true, own)?;
        let update =
            Update { vote, stance, spends: spends.clone(), has_ended: false, number: Some(number) };
        new.extend(matches!(slot, Slot::Pending { .. }).then_some(id));
        // A vote that may have to wait for the rounds must not hold up the others.
        let is_slow = |it: &Vote| {
            matches!(it.path, Path::HeldOver(3..)) || self.register.is_in_conflict(id, it)
        };
        let takes_room = !slot.unfinished().is_some_and(is_slow);
        self.register.edit(id, |vote| {
            vote.is_briefed = true;
            false
        });
        let briefed_ms = &mut self.rounds.now.entry_mut(number).briefed_ms;
        self.fast.in_flight += usize::from(takes_room && briefed_ms.replace(now_ms).is_none());
        Some(update)
    }

    /// `take` gets each with its place among the numbers.
    fn first_stances(
        &mut self,
        numbers: &[u32],
        (own, now_ms): (&OwnVotes, u64),
        new: &mut Vec<VoteId>,
        mut take: impl FnMut(usize, Update),
    ) {
        for (place, number) in numbers.iter().enumerate() {
            let group = group_at(numbers, place).iter().map(|it| self.rounds.now.vote(*it).0);
            self.register.prefetch(group.clone());
            own.prefetch(
                group.filter_map(|id| {
                    Some((id, self.register.table().unfinished(&id)?.spends.ids()))
                }),
            );
            if let Some(update) = self.first_stance(*number, (own, now_ms), new) {
                take(place, update);
            }
        }
    }

    /// `None` if this turn had nothing to say. Batches come first.
    pub fn next_brief(&mut self, own: &OwnVotes, now_ms: u64) -> Option<NextBrief> {
        let mut new = Vec::new();
        let Some((batch, due)) = self.fast.batches.pop_front() else {
            let marks = self.fast.marks.len().min(MAX_BRIEF_LEN);
            let mut entries: Vec<_> = self.fast.marks.drain(..marks).collect();
            let votes = self.fast.votes.len().min(MAX_BRIEF_LEN - marks);
            let numbers = Vec::from_iter(self.fast.votes.drain(..votes));
            self.first_stances(&numbers, (own, now_ms), &mut new, |_, it| entries.push(it));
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
                let indexes = Vec::from_iter((0..list.len()).filter(|index| is_due[*index]));
                let due = Vec::from_iter(indexes.iter().map(|index| numbers[*index]));
                self.first_stances(&due, (own, now_ms), &mut new, |place, it| {
                    draft.set(indexes[place], it.stance, &it.spends)
                });
                (draft, true)
            }
        };
        let count = draft.entries().count();
        let is_new_list = is_first && self.rounds.now.batches[batch].origin == Origin::Backlog;
        // A node that is too late for a whole batch still names it, or it would get the next one whole.
        let is_enough = match is_first {
            true => count == 0 || is_most(count, &list),
            false => count * MAX_ENTRIES_PER_MARK >= list.len(),
        };
        if is_enough {
            return Some(NextBrief {
                draft,
                new,
                is_batch: true,
                is_new_list,
                numbers: Vec::new(),
            });
        }
        let entries = draft.entries().map(|(index, stance, spends)| Update {
            vote: *self.rounds.now.vote(numbers[index]),
            stance,
            spends: spends.cloned().unwrap_or_default(),
            has_ended: false,
            number: Some(numbers[index]),
        });
        if is_first {
            return self.loose_brief(entries.collect(), new);
        }
        self.fast.marks.extend(entries);
        None
    }

    fn loose_brief(&self, entries: Vec<Update>, new: Vec<VoteId>) -> Option<NextBrief> {
        let mut entries = Vec::from_iter(&entries);
        entries.sort_unstable_by_key(|it| it.vote.0);
        entries.dedup_by_key(|it| it.vote.0);
        let list = VoteList::sealed(entries.iter().map(|it| it.vote), self.electorate.scope());
        let mut draft = Draft::blank(list.filter(|list| !list.is_empty())?.into());
        for (index, update) in entries.iter().enumerate() {
            group_at(&entries, index).iter().for_each(|it| prefetch(&*it.spends));
            draft.set(index, update.stance, &update.spends);
        }
        Some(NextBrief {
            draft,
            new,
            is_batch: false,
            is_new_list: true,
            numbers: entries.iter().map(|it| it.number).collect(),
        })
    }

    pub fn count_own_brief(
        &mut self,
        statement: &Arc<Statement>,
        numbers: &[Option<u32>],
        at: Context<'_>,
    ) {
        self.count_statement(
            statement,
            (Source::Brief(numbers), self.phase(self.rounds.now.time, at)),
            at,
        );
    }
}
