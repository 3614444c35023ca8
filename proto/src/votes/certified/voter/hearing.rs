//! Decides which of the speakers' briefs are worth a signature check.
//!
//! A brief is checked and counted once it could bring a vote nearer to its end, also one that the
//! ledger has yet to submit. If it is too far ahead for that, it waits in the inbox. Any other is only compared.

use std::sync::Arc;

use super::CertifiedVoter;
use crate::{
    Backing, Digest, NodeId, Stance, VoteId,
    rules::certified::{Counts, LockTime},
    statement::VoteList,
    votes::{
        Context, Submission,
        certified::{
            fast_path::MIN_BATCH_LEN,
            inbox::Early,
            round::{Batch, Entry, Origin, Phase, RoundState, Source, Unchecked},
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
    /// The same for a vote that the node lacks.
    is_ahead: bool,
}

impl CertifiedVoter {
    /// Whether another holder has begun on this vote.
    pub fn is_awaited(&self, vote: &Submission) -> bool {
        let sealed = (vote.id, vote.spends.seal());
        self.rounds.iter().any(|round| round.number(&sealed).is_some())
            || self.inbox.briefs().any(|it| it.brief.position(&vote.id).is_some())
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
        let Batch { list, origin, .. } = self.rounds.iter().find_map(|it| it.batches.get(&root))?;
        let (list, is_copy) = (list.clone(), *origin == Origin::Copy);
        // The sender has paid for this length.
        (list.len() == early.brief.stances.0.len()).then_some(())?;
        (list.scope() == self.rounds.now.list.scope()).then_some(())?;
        // A batch is copied only while it is needed, and a copy only to a past round: a peer could pin it in memory.
        let sample = || list.votes().step_by(list.len() / SAMPLE_LEN + 1);
        let is_needed = (!is_copy || time != self.rounds.now.time)
            && sample().any(|it| self.is_unfinished(&it) == Some(true));
        (is_needed || self.rounds.get(time)?.batches.contains_key(&root)).then_some(())?;
        let round = self.rounds.get_mut(time)?;
        let index = round.add_batch(list.clone(), Origin::Copy);
        round.batches[index].named_by.insert(early.signer);
        Some((list, round.batches[index].numbers.clone()))
    }

    /// The number of each vote that the round or the table has.
    fn number_votes(&mut self, brief: &Brief) -> Vec<Option<u32>> {
        let mut sample = brief.votes().step_by(brief.stances.0.len() / SAMPLE_LEN + 1);
        let round = self.rounds.get(brief.time).filter(|_| {
            brief.time.1 + 1 >= self.rounds.now.time.1
                || sample.any(|(id, _)| self.register.table().unfinished(&id).is_some())
        });
        let mut numbers = round.map(|it| it.numbers_of(brief.votes())).unwrap_or_default();
        for (number, vote) in numbers.iter_mut().zip(brief.votes()) {
            if number.is_none()
                && let Some(is_unfinished) = self.is_unfinished(&vote)
                && let Some(round) = self.rounds.get_mut(brief.time)
            {
                let entered = round.enter(vote);
                round.entry_mut(entered).is_unfinished = Some(is_unfinished);
                *number = Some(entered);
            }
        }
        numbers.resize(brief.stances.0.len(), None);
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
            let Some(number) = number else {
                worth.unknown += 1;
                worth.is_ahead |= phase != Phase::MarksOnly || stance.backing() == Backing::Mark;
                continue;
            };
            let Entry { tally, is_unfinished, .. } = round.entry(number);
            let (is_first, is_mark) = tally.news(seat, stance);
            let helps = || {
                (is_first || is_mark)
                    && match tally.reached(total) {
                        Some(reached) => is_mark && !reached.is_final,
                        None => is_mark || round.counts(number, phase) == Counts::All,
                    }
            };
            // A past round does not hear that a vote has ended.
            let cached = is_unfinished.filter(|it| is_present || !it);
            match cached.or_else(|| self.is_unfinished(round.vote(number))) {
                Some(is_unfinished) => {
                    worth.news += usize::from(is_first || is_mark);
                    worth.is_needed = worth.is_needed || (is_unfinished && helps());
                }
                None => {
                    worth.unknown += 1;
                    worth.is_ahead = worth.is_ahead || helps();
                }
            }
        }
        worth
    }

    /// Whether a brief is to be checked and counted.
    ///
    /// What is counted goes to the disk. So at least half of it must be news on votes that the node
    /// has, or its signer must have credit for the rest.
    fn is_to_count(
        &mut self,
        early: &Early,
        (worth, seat): (&Worth, usize),
        at: Context<'_>,
    ) -> bool {
        let (time, len) = (early.brief.time, early.brief.stances.0.len());
        let may_borrow = (worth.is_needed || worth.is_ahead) && time.1 + 1 >= at.round;
        let submitted = self.inbox.submitted_lately();
        let borrows = |round: &mut RoundState| round.take_credit(seat, len - worth.news, submitted);
        let is_paid = (worth.is_needed && 2 * worth.news >= len)
            || (may_borrow && self.rounds.get_mut(time).is_some_and(borrows));
        // A vote that was decided in a forgotten round may have expired, and be a new one now.
        is_paid && !(time.1 < at.round && is_forgotten(time, at.archive))
    }

    fn weigh_brief(&mut self, early: Early, at: Context<'_>) -> Result<(), BadBrief> {
        let (time, budget): (LockTime, _) = (early.brief.time, self.fast.budget());
        let (signer, rank) = (early.signer, self.electorate.table().rank(&early.signer));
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
        let seat = self.rounds.get_mut(time).map(|round| round.seat(signer).index);
        let Some((round, seat)) = self.rounds.get(time).zip(seat) else { return Ok(()) };
        let stances = early.brief.stances.0.iter().filter_map(|byte| Stance::from_byte(*byte));
        let mut worth = self.worth(round, (seat, needed), numbers.iter().copied().zip(stances));
        // Without the list, the node could not read the marks that come by its root.
        let is_offer = (self.fast.is_speaker && list.is_none() && early.offers_list())
            && numbers.len() >= self.fast.min_offer_len(round);
        worth.is_needed |= is_offer;
        worth.is_ahead |= is_offer;

        let is_readable = list.is_some() || !early.brief.votes.0.is_empty();
        let counts = is_readable && self.is_to_count(&early, (&worth, seat), at);
        let lacking = numbers.len().div_ceil(2).saturating_sub(worth.news).max(1);
        if !counts && worth.is_ahead && worth.unknown >= lacking {
            let (due, brief) = (self.inbox.submitted + lacking, early.brief.clone());
            let retries = early.retries.saturating_add(1);
            self.inbox.keep(Early { retries, due, brief, ..early }, budget);
        }
        let Some(round) = self.rounds.get_mut(time) else { return Ok(()) };
        let votes = if list.is_some() { Default::default() } else { early.brief.votes };
        let unchecked = Unchecked { signer, brief: Brief { votes, ..early.brief }, list };
        if !counts {
            if numbers.iter().any(Option::is_some) {
                self.register.changes().proofs.extend(round.compare(
                    unchecked,
                    numbers.into_iter(),
                    budget,
                ));
            }
            return if round.is_forger(&signer) { Err(BadBrief) } else { Ok(()) };
        }
        let statement = unchecked.statement(self.electorate.scope());
        let statement = statement.filter(|it| it.is_signed(self.electorate.network()));
        let statement = Arc::new(statement.ok_or(BadBrief)?);
        let root = statement.list.root();
        if is_offer && early.root == Some(root) {
            round.add_batch(statement.list.clone(), Origin::Offered);
            self.inbox.note_batch(root, time.1);
        }
        round.batches.get_mut(&root).into_iter().for_each(|it| _ = it.named_by.insert(signer));
        self.count_statement(&statement, (Source::Brief(&numbers), phase), at);
        if needed != Phase::MarksOnly {
            self.follow_peer(&root, &numbers);
        }
        Ok(())
    }
}
