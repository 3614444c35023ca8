//! Decides which of the speakers' briefs are worth a signature check.
//!
//! A brief is checked and counted once it could bring a vote nearer to its end. One that is mostly
//! about votes which this node lacks waits in the inbox. Any other is only compared.

use std::sync::Arc;

use super::CertifiedVoter;
use crate::{
    Digest, NodeId, Stance, VoteId,
    rules::certified::{Counts, LockTime},
    statement::VoteList,
    votes::{
        Context, Submission,
        certified::{
            fast_path::MIN_BATCH_LEN,
            inbox::Early,
            round::{Phase, RoundState, Source, Unchecked},
            shown::is_forgotten,
        },
        slot::Slot,
    },
    wire::{Brief, MAX_BRIEF_LEN},
};

/// If the node has none of this many votes of a brief, it does not look at the rest yet.
const SAMPLE_LEN: usize = 16;

/// A brief that no honest holder sends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct BadBrief;

/// What a brief would add.
#[derive(Default)]
struct Worth {
    news: usize,
    unknown: usize,
    /// Whether it could bring a vote nearer to its end.
    is_needed: bool,
}

impl CertifiedVoter {
    /// Whether another holder has begun on this vote.
    pub fn is_awaited(&self, id: &VoteId) -> bool {
        self.inbox.briefs().any(|it| it.brief.position(id).is_some())
    }

    pub fn is_batch_awaited(&self, root: Digest) -> bool {
        self.inbox.briefs().any(|it| it.root == Some(root))
    }

    pub fn batch_root(&self, votes: &[Submission]) -> Option<Digest> {
        let mut sorted: Vec<_> = votes.iter().filter(|_| votes.len() >= MIN_BATCH_LEN).collect();
        sorted.sort_unstable_by_key(|vote| vote.id);
        let sealed = sorted.iter().take(MAX_BRIEF_LEN).map(|vote| (vote.id, vote.spends.seal()));
        Some(VoteList::sealed(sealed, self.electorate.scope()).filter(|it| !it.is_empty())?.root())
    }

    pub fn has_batch(&self, root: &Digest) -> bool {
        self.inbox.has_batch(root)
    }

    pub fn hear_brief(
        &mut self,
        (signer, root, brief): (NodeId, Option<Digest>, Brief),
        at: Context<'_>,
    ) -> Result<(), BadBrief> {
        let (len, is_by_root) = (brief.stances.0.len(), root.is_some() && brief.votes.0.is_empty());
        if len > MAX_BRIEF_LEN
            || brief.signature.0.len() != ed25519_dalek::SIGNATURE_LENGTH
            || (brief.votes.0.len() != 64 * len && !is_by_root)
            || brief.stances.0.iter().any(|byte| Stance::from_byte(*byte).is_none())
        {
            return Err(BadBrief);
        }
        self.weigh_brief(Early { signer, root, brief, retries: 0, due: 0 }, at)
    }

    /// Retries the briefs whose votes or round may have come.
    pub fn review_briefs(&mut self, at: Context<'_>) {
        for early in self.inbox.take_due(self.time(at.round)) {
            _ = self.weigh_brief(early, at);
        }
    }

    /// `None` if the node lacks the vote.
    fn is_unfinished(&self, (id, seal): &(VoteId, Digest)) -> Option<bool> {
        match self.register.table().slot(id)? {
            Slot::Ended(ended) => (ended.seal() == *seal).then_some(false),
            slot => (slot.unfinished()?.seal == *seal).then_some(true),
        }
    }

    /// Notes that a holder has this batch. Returns its list and numbers, if this node has it too.
    fn name_batch(&mut self, early: &Early) -> Option<(Arc<VoteList>, Arc<[u32]>)> {
        let (root, time) = (early.root?, early.brief.time);
        let shared = self.shared.get(&root);
        let list = shared
            .or_else(|| Some(&self.rounds.iter().find_map(|it| it.batches.get(&root))?.list))?
            .clone();
        // The sender has paid for this length.
        (list.len() == early.brief.stances.0.len()).then_some(())?;
        (list.scope() == self.rounds.now.list.scope()).then_some(())?;
        // Another round's batch is copied only to a past one, and only while it is needed: a peer could pin it in memory.
        let sample = || list.votes().step_by(list.len() / SAMPLE_LEN + 1);
        let is_needed = (shared.is_some() || time != self.rounds.now.time)
            && sample().any(|it| self.is_unfinished(&it) == Some(true));
        (is_needed || self.rounds.get(time)?.batches.contains_key(&root)).then_some(())?;
        let round = self.rounds.get_mut(time)?;
        let index = round.add_batch(list.clone());
        round.batches[index].named_by.insert(early.signer);
        Some((list, round.batches[index].numbers.clone()))
    }

    /// The number of each vote that the round or the table has.
    fn number_votes(&mut self, brief: &Brief) -> Vec<Option<u32>> {
        let mut sample = brief.votes().step_by(brief.stances.0.len() / SAMPLE_LEN + 1);
        let is_present = brief.time == self.rounds.now.time;
        let is_of_use = |slot: &Slot<_>| {
            is_present || slot.unfinished().is_some() || brief.time.1 + 1 == self.rounds.now.time.1
        };
        if !sample.any(|(id, _)| self.register.table().slot(&id).is_some_and(is_of_use)) {
            return vec![None; brief.stances.0.len()];
        }
        let known = |vote| self.rounds.get(brief.time)?.number(&vote);
        let mut numbers: Vec<_> = brief.votes().map(known).collect();
        for (number, vote) in numbers.iter_mut().zip(brief.votes()) {
            if number.is_none() && self.is_unfinished(&vote).is_some() {
                *number = self.rounds.get_mut(brief.time).map(|round| round.enter(vote));
            }
        }
        numbers
    }

    fn worth(
        &self,
        round: &RoundState,
        (seat, phase): (usize, Phase),
        entries: impl Iterator<Item = (Option<u32>, Stance)>,
    ) -> Worth {
        let (mut worth, total) = (Worth::default(), round.total());
        let is_present = round.time == self.rounds.now.time;
        for (number, stance) in entries {
            // A past round does not hear that a vote has ended.
            let cached = |it: u32| round.entry(it).is_unfinished.filter(|_| is_present);
            let state = |it: u32| cached(it).or_else(|| self.is_unfinished(round.vote(it)));
            let Some((number, is_unfinished)) = number.and_then(|it| Some((it, state(it)?))) else {
                worth.unknown += 1;
                continue;
            };
            let tally = &round.entry(number).tally;
            let (is_first, is_mark) = tally.news(seat, stance);
            worth.news += usize::from(is_first || is_mark);
            worth.is_needed = worth.is_needed
                || (is_unfinished && (is_first || is_mark))
                    && match tally.reached(total) {
                        Some(reached) => is_mark && !reached.is_final,
                        None => is_mark || round.counts(number, phase) == Counts::All,
                    };
        }
        worth
    }

    fn weigh_brief(&mut self, early: Early, at: Context<'_>) -> Result<(), BadBrief> {
        let (time, budget): (LockTime, _) = (early.brief.time, self.fast.budget());
        let rank = self.electorate.table().rank(&early.signer);
        if !self.fast.is_on || rank.is_none_or(|rank| rank >= self.fast.speakers) {
            return Ok(());
        } else if time == self.time(at.round + 1) {
            self.inbox.keep(early, budget);
            return Ok(());
        } else if early.is_of_use(self.time(at.round)) {
            self.rounds.reopen(&self.electorate, time.1);
        } else if time.0 != self.electorate.epoch() || self.rounds.get(time).is_none() {
            return Ok(());
        }
        let phase = self.phase(time, at);
        // A holder that does not speak needs no lock of its own, so it checks briefs only for marks.
        let needed = if self.fast.is_speaker { phase } else { Phase::MarksOnly };
        let (list, numbers) = match self.name_batch(&early) {
            Some((list, numbers)) => (Some(list), numbers.iter().copied().map(Some).collect()),
            None => (None, self.number_votes(&early.brief)),
        };
        let seat = self.rounds.get_mut(time).map(|round| round.seat(early.signer).index);
        let Some((round, seat)) = self.rounds.get(time).zip(seat) else { return Ok(()) };
        let stances = early.brief.stances.0.iter().filter_map(|byte| Stance::from_byte(*byte));
        let worth = self.worth(round, (seat, needed), numbers.iter().copied().zip(stances));

        // What is counted goes to the disk, so at most half of a brief may be made up.
        let lacking = numbers.len().div_ceil(2).saturating_sub(worth.news);
        // A vote that was decided in a forgotten round may have expired, and be a new one now.
        let is_stale = || time.1 < at.round && is_forgotten(time, at.archive);
        let counts = worth.is_needed && lacking == 0 && !is_stale();
        let Early { signer, brief: Brief { ref votes, ref stances, ref signature, .. }, .. } =
            early;
        let votes = if list.is_some() { Default::default() } else { votes.clone() };
        let brief = Brief { time, votes, stances: stances.clone(), signature: signature.clone() };
        if !counts && worth.unknown >= lacking.max(1) {
            let due = self.inbox.submitted + lacking.max(1);
            self.inbox
                .keep(Early { retries: early.retries.saturating_add(1), due, ..early }, budget);
        }
        if worth.unknown == numbers.len() {
            return Ok(());
        }
        let unchecked = Unchecked { signer, brief, list };
        if !counts {
            let Some(round) = self.rounds.get_mut(time) else { return Ok(()) };
            self.register.changes().proofs.extend(round.compare(
                unchecked,
                numbers.into_iter(),
                budget,
            ));
            return if round.is_forger(&signer) { Err(BadBrief) } else { Ok(()) };
        }
        let statement = unchecked.statement(self.electorate.scope());
        let statement = statement.filter(|it| it.is_signed(self.electorate.network()));
        let statement = Arc::new(statement.ok_or(BadBrief)?);
        self.count_statement(&statement, (Source::Brief, phase), at);
        if needed != Phase::MarksOnly {
            self.follow_peer(&statement.list);
            let batch = self.rounds.now.batches.get_mut(&statement.list.root());
            batch.into_iter().for_each(|batch| _ = batch.named_by.insert(signer));
        }
        Ok(())
    }
}
