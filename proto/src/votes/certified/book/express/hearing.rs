//! Which of the holders' briefs are checked and counted, and what follows from them.

use std::sync::Arc;

use crate::{
    Backing, Digest, Leaning, NodeId, Stance, VoteId,
    rules::certified::{Lock, LockTime},
    spends::seal,
    statement::{Opinions, Statement, Version, VoteList},
    votes::{
        Basis, Moment,
        certified::{book::CertifiedBook, tallies::Tally},
        life::Life,
    },
    wire::{Brief, MAX_BRIEF_LEN},
};

/// Of one holder's briefs that wait for their votes or their round.
const MAX_EARLY_BRIEFS: usize = 64;
const MAX_EARLY_VOTES: usize = 4 * MAX_BRIEF_LEN;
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
    pub fn time(&self) -> LockTime {
        self.brief.time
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

impl CertifiedBook {
    /// Whether another holder has begun on this vote.
    pub fn is_awaited(&self, id: &VoteId) -> bool {
        self.express.early.iter().any(|early| {
            let votes = early.brief.votes.0.as_chunks::<64>().0;
            votes.binary_search_by(|vote| vote[..32].cmp(&id.0)).is_ok()
        })
    }

    /// Counts a brief whose signature is good. `is_open` is false once the round's threshold may be known.
    pub fn count_brief(&mut self, statement: &Statement, is_open: bool, at: Moment<'_>) {
        let (rank, time) = (self.electorate.table().rank(&statement.signer), self.time(at.round));
        let Some((tallies, rank)) = self.express.tallies.as_mut().zip(rank) else { return };
        let numbers = match self.express.batches.find(&statement.list.root()) {
            Some(batch) => batch.numbers.clone(),
            None => statement.list.votes().map(|vote| tallies.enter(vote)).collect(),
        };
        let mut is_used = false;
        for (number, opinion, is_final) in
            tallies.add(statement, &numbers, (rank, statement.signer == self.own))
        {
            let (id, seal) = tallies[number].vote;
            // No threshold applies to a vote in the round of its submission.
            let may_lock = match self.register.shelf.life(&id) {
                Some(Life::Waiting { vote, .. }) if vote.seal == seal => true,
                Some(Life::Open(vote)) if vote.seal == seal => is_open,
                _ => continue,
            };
            if is_final {
                self.register.decide(id, opinion, Basis::Round(time), at);
            } else if may_lock {
                let lock = Lock { opinion, epoch: time.0, round: time.1 };
                self.register.lock(id, lock, Basis::Round(time), at);
                tallies[number].is_locked = true;
            }
            is_used |= is_final || may_lock;
        }
        if is_used {
            let minutes = tallies.take_minutes();
            self.minutes.keep(at.round, &minutes, at);
            self.register.shelf.changes.minutes.push((at.round, minutes));
        }
    }

    /// Takes a holder's brief. It is checked only once it could bring a vote nearer to its end.
    pub fn hear_brief(
        &mut self,
        (signer, root, brief): (NodeId, Option<Digest>, Brief),
        is_open: bool,
        at: Moment<'_>,
    ) -> Result<Option<Statement>, BadBrief> {
        let (len, is_by_root) = (brief.stances.0.len(), root.is_some() && brief.votes.0.is_empty());
        if len > MAX_BRIEF_LEN || (brief.votes.0.len() != 64 * len && !is_by_root) {
            return Err(BadBrief);
        }
        self.weigh_brief(Early { signer, root, brief, looks: 0, due: 0 }, is_open, at)
    }

    /// Looks again at the briefs whose votes or round may have come.
    pub fn review_briefs(&mut self, is_open: bool, at: Moment<'_>) {
        let (submitted, time) = (self.express.submitted, self.time(at.round));
        if self.express.reviewed.replace(submitted) != Some(submitted) {
            let is_due = |early: &mut Early| early.due <= submitted && early.brief.time == time;
            for early in self.express.early.extract_if(.., is_due).collect::<Vec<_>>() {
                _ = self.weigh_brief(early, is_open, at);
            }
        }
    }

    fn keep_early(&mut self, early: Early) {
        let own = self.express.early.iter().filter(|other| other.signer == early.signer);
        let (briefs, votes) =
            own.fold((0, 0), |(briefs, votes), it| (briefs + 1, votes + it.brief.stances.0.len()));
        if early.looks < MAX_LOOKS && briefs < MAX_EARLY_BRIEFS && votes < MAX_EARLY_VOTES {
            self.express.early.push(early);
        }
    }

    /// `None` if the node lacks the vote.
    fn is_unfinished(&self, vote: &(VoteId, Digest), tally: Option<&Tally>) -> Option<bool> {
        if let Some(tally) = tally.filter(|tally| tally.is_own || tally.place.is_some()) {
            return Some(!tally.has_ended);
        }
        match self.register.shelf.life(&vote.0)? {
            Life::Ended(ended) => (seal(&ended.record.spends) == vote.1).then_some(false),
            life => (life.unfinished()?.seal == vote.1).then_some(true),
        }
    }

    fn worth<'a>(
        &self,
        rank: usize,
        votes: impl Iterator<Item = (&'a (VoteId, Digest), Option<&'a Tally>)>,
        opinions: &Opinions,
    ) -> Worth {
        let mut worth = Worth::default();
        for ((vote, tally), stance) in votes.zip(opinions.stances()) {
            let is_unfinished = self.is_unfinished(vote, tally);
            let counts = |stance: Stance| stance.leaning().is_some_and(|it| it != Leaning::Defer);
            let is_news = tally.map_or(counts(stance), |it| it.lacks(rank, stance));
            let is_moot = tally.is_some_and(|it| it.is_locked) && stance.backing() != Backing::Mark;
            worth.news += usize::from(is_news && is_unfinished.is_some());
            worth.unknown += usize::from(is_unfinished.is_none());
            worth.is_needed |= is_news && !is_moot && is_unfinished == Some(true);
        }
        worth
    }

    fn weigh_brief(
        &mut self,
        early: Early,
        is_open: bool,
        at: Moment<'_>,
    ) -> Result<Option<Statement>, BadBrief> {
        let (Early { signer, brief, .. }, (epoch, round)) = (&early, self.time(at.round));
        let Some((tallies, rank)) =
            self.express.tallies.as_ref().zip(self.electorate.table().rank(signer))
        else {
            return Ok(None);
        };
        if brief.time != (epoch, round) {
            if brief.time == (epoch, round + 1) {
                self.keep_early(early);
            }
            return Ok(None);
        }
        let len = brief.stances.0.len();
        let opinions = Opinions::read(Version::V2, brief.stances.clone(), len).ok_or(BadBrief)?;
        let batch = early.root.and_then(|root| self.express.batches.find(&root)).map(|batch| {
            batch.named_by |= 1 << rank;
            (batch.list.clone(), batch.numbers.clone())
        });
        let is_strange = |(id, _): (VoteId, Digest)| self.register.shelf.life(&id).is_none();
        let worth = match &batch {
            Some((list, _)) if list.len() != len => return Err(BadBrief),
            Some((_, numbers)) => {
                let votes = numbers.iter().map(|number| &tallies[*number]);
                self.worth(rank, votes.map(|tally| (&tally.vote, Some(tally))), &opinions)
            }
            None if brief.votes().step_by(len / SAMPLE_LEN + 1).all(is_strange) => {
                Worth { unknown: brief.votes().len(), ..Worth::default() }
            }
            None => {
                let votes: Vec<_> = brief.votes().collect();
                let tally = |vote| tallies.number(vote).map(|number| &tallies[number]);
                self.worth(rank, votes.iter().map(|vote| (vote, tally(vote))), &opinions)
            }
        };
        // What is counted goes to the disk, so at most half of it may be made up.
        let lacking = len.div_ceil(2).saturating_sub(worth.news);
        if !worth.is_needed || lacking > 0 {
            if worth.unknown >= lacking.max(1) {
                let due = self.express.submitted + lacking.max(1);
                self.keep_early(Early { looks: early.looks + 1, due, ..early });
            }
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
