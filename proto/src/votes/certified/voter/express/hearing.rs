//! Which of the holders' briefs are checked and counted, and what follows from them.

use std::sync::Arc;

use super::{LATE_ROUNDS, Sitting};
use crate::{
    Backing, Digest, NodeId, Stance, VoteId,
    prefetch::PREFETCH_LEN,
    rules::certified::{Lock, LockTime},
    spends::seal,
    statement::{Opinions, Statement, Version, VoteList},
    votes::{
        Context, Justification,
        certified::{
            showing,
            tallies::{DrawSums, Tallies, opinion_of},
            voter::CertifiedVoter,
        },
        slot::Slot,
    },
    wire::{Brief, MAX_BRIEF_LEN},
};

/// Of one holder's briefs that wait for their votes or their round.
const MAX_EARLY_BRIEFS: usize = 256;
const MAX_EARLY_BYTES: usize = 2 << 20;
/// After this many, only its batch brings a brief up again.
const MAX_LOOKS: u8 = 16;
/// If the node has none of this many votes of a brief, it does not look at the rest yet.
const SAMPLE_LEN: usize = 16;

#[derive(Debug)]
pub(super) struct Early {
    signer: NodeId,
    /// That of its list, if it is on a batch.
    root: Option<Digest>,
    brief: Brief,
    looks: u8,
    /// It cannot count before this many votes have been submitted.
    due: usize,
}

impl Early {
    /// Whether it can count in this round.
    pub fn is_of_use(&self, (epoch, round): LockTime) -> bool {
        let age = round.checked_sub(self.brief.time.1).filter(|_| self.brief.time.0 == epoch);
        age.is_some_and(|age| age == 0 || (age <= LATE_ROUNDS && self.has_marks()))
    }

    fn bytes(&self) -> usize {
        self.brief.votes.0.len() + self.brief.stances.0.len()
    }

    fn has_marks(&self) -> bool {
        let stances = self.brief.stances.0.iter().filter_map(|byte| Stance::from_byte(*byte));
        stances.map(Stance::backing).any(|backing| backing == Backing::Mark)
    }
}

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
    /// Whether another holder has begun on a submission with this vote and this length.
    pub fn is_awaited(&self, id: &VoteId, len: usize) -> bool {
        self.express.early.iter().any(|early| {
            let votes = early.brief.votes.0.as_chunks::<64>().0;
            votes.binary_search_by(|vote| vote[..32].cmp(&id.0)).is_ok()
                || (votes.is_empty() && early.brief.stances.0.len() == len)
        })
    }

    /// Counts a brief whose signature is good. `is_open` is false once the round's threshold may be known.
    pub fn count_brief(&mut self, statement: &Statement, is_open: bool, at: Context<'_>) {
        let (rank, time) =
            (self.electorate.table().rank(&statement.signer), self.time(statement.round));
        let Some((Sitting { tallies, batches, .. }, rank)) =
            self.express.sitting_mut(time).zip(rank)
        else {
            return;
        };
        let numbers = match batches.get(&statement.list.root()) {
            Some(batch) => batch.numbers.clone(),
            None => statement.list.votes().map(|vote| tallies.enter(vote)).collect(),
        };
        let mut is_used = false;
        let own_ms = (statement.signer == self.own).then_some(at.now_ms);
        let reached = tallies.add(statement, &numbers, (rank, own_ms));

        self.register.table.changes.records.reserve(reached.len());
        for (turn, &(number, opinion, is_final)) in reached.iter().enumerate() {
            if turn.is_multiple_of(PREFETCH_LEN) {
                let next = reached[turn..].iter().take(PREFETCH_LEN);
                self.register.prefetch(next.map(|(number, ..)| &tallies.get(*number).0.0));
            }
            let (id, seal) = *tallies.get(number).0;
            // No threshold applies to a vote in the round of its submission.
            let may_lock = match self.register.table.slot(&id) {
                Some(Slot::Pending { vote, .. }) if vote.seal == seal => true,
                Some(Slot::Open(vote)) if vote.seal == seal => is_open,
                _ => continue,
            } && statement.round == at.round;
            if is_final {
                self.register.decide(id, opinion, Justification::Round(time), at);
                tallies[number].has_ended |= statement.round != at.round;
            } else if may_lock {
                let lock = Lock { opinion, epoch: time.0, round: time.1 };
                self.register.lock(id, lock, Justification::Round(time), at);
                tallies[number].is_locked = true;
            }
            is_used |= is_final || may_lock;
        }
        if is_used {
            let statements = tallies.take_minutes();
            self.statements.keep(statement.round, &statements, at);
            self.register.table.changes.statements.push((statement.round, statements));
        }
    }

    /// Takes a holder's brief. It is checked only once it could bring a vote nearer to its end.
    pub fn hear_brief(
        &mut self,
        (signer, root, brief): (NodeId, Option<Digest>, Brief),
        is_open: bool,
        at: Context<'_>,
    ) -> Result<Option<Statement>, BadBrief> {
        let (len, is_by_root) = (brief.stances.0.len(), root.is_some() && brief.votes.0.is_empty());
        // It may be kept for a while before its signature is checked.
        if len > MAX_BRIEF_LEN
            || brief.signature.0.len() != ed25519_dalek::SIGNATURE_LENGTH
            || (brief.votes.0.len() != 64 * len && !is_by_root)
        {
            return Err(BadBrief);
        }
        self.weigh_brief(Early { signer, root, brief, looks: 0, due: 0 }, is_open, at)
    }

    /// Looks again at the briefs whose votes or round may have come.
    pub fn review_briefs(&mut self, is_open: bool, at: Context<'_>) {
        let (submitted, time) = (self.express.submitted, self.time(at.round));
        if self.express.reviewed.replace(submitted) != Some(submitted) {
            let roots = &self.express.roots;
            let is_due = |early: &mut Early| {
                let has_list = !early.brief.votes.0.is_empty();
                let may_count = early.root.is_some_and(|root| roots.contains_key(&root))
                    || (has_list && early.due <= submitted && early.looks < MAX_LOOKS);
                may_count && early.brief.time <= time
            };
            let mut due: Vec<_> = self.express.early.extract_if(.., is_due).collect();
            // A node that is behind then needs neither the first opinions nor a lock.
            due.sort_by_cached_key(|early| !early.has_marks());
            for early in due {
                _ = self.weigh_brief(early, is_open, at);
            }
        }
    }

    fn keep_early(&mut self, early: Early) {
        let own = self.express.early.iter().filter(|other| other.signer == early.signer);
        let (briefs, bytes) =
            own.fold((0, 0), |(briefs, bytes), it| (briefs + 1, bytes + it.bytes()));
        let has_hope =
            early.looks < MAX_LOOKS || early.root.is_some_and(|root| !self.has_batch(&root));
        if has_hope && briefs < MAX_EARLY_BRIEFS && bytes < MAX_EARLY_BYTES {
            self.express.early.push(early);
        }
    }

    /// `None` if the node lacks the vote.
    fn is_unfinished(&self, vote: &(VoteId, Digest), tally: Option<&DrawSums>) -> Option<bool> {
        if let Some(tally) =
            tally.filter(|tally| tally.has_ended || tally.own_ms.is_some() || tally.place.is_some())
        {
            return Some(!tally.has_ended);
        }
        match self.register.table.slot(&vote.0)? {
            Slot::Ended(ended) => (seal(&ended.record.spends) == vote.1).then_some(false),
            slot => (slot.unfinished()?.seal == vote.1).then_some(true),
        }
    }

    fn worth<'a>(
        &self,
        (rank, is_late): (usize, bool),
        votes: impl Iterator<Item = (&'a (VoteId, Digest), Option<&'a DrawSums>)>,
        opinions: &Opinions,
    ) -> Worth {
        let mut worth = Worth::default();
        for ((vote, tally), stance) in votes.zip(opinions.stances()) {
            // The tallies of earlier rounds may not know that a vote has ended.
            let is_unfinished =
                self.is_unfinished(vote, tally.filter(|it| it.has_ended || !is_late));

            let is_news = tally.map_or(opinion_of(stance).is_some(), |it| it.lacks(rank, stance));
            let is_moot = (is_late || tally.is_some_and(|it| it.is_locked))
                && stance.backing() != Backing::Mark;
            worth.news += usize::from(is_news && is_unfinished.is_some());
            worth.unknown += usize::from(is_unfinished.is_none());
            worth.is_needed |= is_news && !is_moot && is_unfinished == Some(true);
        }
        worth
    }

    /// Notes that a holder has this batch. Returns its list and numbers, if this node has it too.
    fn name_batch(
        &mut self,
        (root, len): (Digest, usize),
        time: LockTime,
        rank: usize,
    ) -> Option<(Arc<VoteList>, Arc<[u32]>)> {
        let list = self.express.sittings().find_map(|it| it.batches.get(&root))?.list.clone();
        // The sender has paid for this length.
        (list.len() == len).then_some(())?;
        let is_current = self.express.now.as_ref().is_some_and(|now| now.time == time);
        let sitting = self.express.sitting_mut(time)?;
        if sitting.batches.get(&root).is_none() {
            // Or a peer could carry a finished one along from round to round.
            (!is_current).then_some(())?;
            sitting.add_batch(list.clone(), Vec::new());
        }
        let batch = sitting.batches.get_mut(&root)?;
        batch.named_by |= 1 << rank;
        Some((list, batch.numbers.clone()))
    }

    fn weigh_brief(
        &mut self,
        early: Early,
        is_open: bool,
        at: Context<'_>,
    ) -> Result<Option<Statement>, BadBrief> {
        let (Early { signer, brief, .. }, round) = (&early, early.brief.time.1);
        let rank = self.electorate.table().rank(signer).filter(|_| self.express.is_on());
        let (Some(rank), is_late) = (rank, round < at.round) else { return Ok(None) };
        if brief.time == self.time(at.round + 1) {
            self.keep_early(early);
            return Ok(None);
        } else if !early.is_of_use(self.time(at.round)) {
            return Ok(None);
        } else if self.express.sitting_mut(brief.time).is_none() {
            let (time, tallies) = (brief.time, Tallies::new(&self.electorate, 0));
            self.express.before.push(Sitting { time, tallies, batches: Default::default() });
        }
        let len = brief.stances.0.len();
        let opinions = Opinions::read(Version::V2, brief.stances.clone(), len).ok_or(BadBrief)?;
        let batch = early.root.and_then(|root| self.name_batch((root, len), brief.time, rank));
        let sitting = self.express.sittings().find(|it| it.time == brief.time);
        let Some(Sitting { tallies, .. }) = sitting else { return Ok(None) };
        let is_strange = |(id, _): (VoteId, Digest)| self.register.table.slot(&id).is_none();
        let worth = match &batch {
            Some((_, numbers)) => {
                let votes = numbers.iter().map(|number| tallies.get(*number));
                self.worth(
                    (rank, is_late),
                    votes.map(|(vote, tally)| (vote, Some(tally))),
                    &opinions,
                )
            }
            None if brief.votes().step_by(len / SAMPLE_LEN + 1).all(is_strange) => {
                Worth { unknown: len, ..Worth::default() }
            }
            None => {
                let votes: Vec<_> = brief.votes().collect();
                let tally = |vote| tallies.number(vote).map(|number| &tallies[number]);
                self.worth((rank, is_late), votes.iter().map(|vote| (vote, tally(vote))), &opinions)
            }
        };
        // What is counted goes to the disk, so at most half of it may be made up.
        let lacking = len.div_ceil(2).saturating_sub(worth.news);
        if !worth.is_needed || lacking > 0 {
            if worth.unknown >= lacking.max(1) {
                let due = self.express.submitted + lacking.max(1);
                self.keep_early(Early { looks: early.looks.saturating_add(1), due, ..early });
            }
            return Ok(None);
        }
        // The vote may have been decided then, have expired, and now be a new one.
        if is_late && showing::is_forgotten(brief.time, at.archive) {
            return Ok(None);
        }
        let list: Arc<VoteList> = match batch {
            Some((list, _)) => list,
            None => {
                VoteList::sealed(brief.votes(), self.electorate.scope()).ok_or(BadBrief)?.into()
            }
        };
        let (signer, signature) = (early.signer, early.brief.signature);
        let statement = Statement { signer, round, list, opinions, signature };
        statement.is_signed(self.electorate.network()).then_some(()).ok_or(BadBrief)?;
        self.count_brief(&statement, is_open, at);
        Ok(Some(statement))
    }
}
