//! Decides uncontested votes within a round, by briefs that the holders send as soon as they have news.
//!
//! It owns this round's tallies, and the briefs that came before their votes. Briefs are statements
//! like any other, so only one promise is new: a vote is signed early only if no rival can be liked
//! in the same round. Whatever it does not finish, the rounds do.

use std::sync::Arc;

use super::CertifiedBook;
use crate::{
    Digest, Leaning, NodeId, Round, Stance, VoteId,
    rules::certified::Lock,
    spends::seal,
    statement::{Opinions, Statement, Version, VoteList},
    votes::{
        Basis, Moment,
        certified::{tallies::Tallies, vote::Vote},
        life::Life,
        shelf::Unfinished,
    },
    wire::{Brief, MAX_BRIEF_LEN},
};

/// Each vote in a brief travels to every holder, so the rounds carry a crowd more cheaply. Briefs
/// take this many votes divided by the holders, or as many as the last round had in them.
const CAPACITY: usize = 32_768;
/// Of one holder's briefs that wait for their votes or their round.
const MAX_EARLY_BRIEFS: usize = 64;
const MAX_EARLY_VOTES: usize = 4 * MAX_BRIEF_LEN;
const MAX_LOOKS: u8 = 16;
/// Past this many votes in one round, the rest wait for the next.
const MAX_TALLIES: usize = 1 << 18;

#[derive(Debug)]
struct Early {
    signer: NodeId,
    brief: Brief,
    looks: u8,
    /// It cannot count before this many votes have been submitted.
    due: usize,
}

#[derive(Debug, Default)]
pub(super) struct Express {
    /// `None` where the holders are too many.
    tallies: Option<Tallies>,
    /// Votes and marks for this node's next brief.
    unsaid: Vec<VoteId>,
    marks: Vec<(VoteId, Digest, Stance)>,
    early: Vec<Early>,
    submitted: usize,
    reviewed: Option<usize>,
    /// The votes of this round's briefs that have not ended, and the most that there may be.
    in_hand: usize,
    capacity: usize,
    /// Those that briefs have failed to end. Until the rounds do, more would fare no better.
    overdue: foldhash::HashSet<VoteId>,
}

/// The unfinished votes that take a node's time.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Workload {
    pub in_briefs: usize,
    /// All but those that too few holders have been given.
    pub active: usize,
}

/// A brief that no honest holder sends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct BadBrief;

impl Express {
    /// Returns whether these votes will be in the next brief, unless a rival is in the way.
    pub fn take_on(&mut self, ids: impl ExactSizeIterator<Item = VoteId>) -> bool {
        let has_room = self.tallies.as_ref().is_some_and(|it| it.len() < MAX_TALLIES)
            && self.in_hand + self.unsaid.len() + ids.len() <= self.capacity;
        self.submitted += ids.len();
        self.unsaid.extend(ids.filter(|_| has_room));
        has_room
    }

    /// A vote's stance may have gained backing. `rank` is this node's.
    pub fn note_stance(
        &mut self,
        vote: (VoteId, Digest),
        (stance, has_ended): (Stance, bool),
        rank: usize,
    ) {
        if has_ended {
            self.overdue.remove(&vote.0);
        }
        let Some(tally) = self.tallies.as_mut().and_then(|it| it.get_mut(&vote)) else { return };
        if has_ended && !std::mem::replace(&mut tally.has_ended, true) && tally.is_own {
            self.in_hand = self.in_hand.saturating_sub(1);
        }
        let is_mark = |opinion| stance == Stance::marked(opinion) && tally.has_said(rank, opinion);
        if tally.is_own && stance.opinion().is_some_and(is_mark) && tally.lacks(rank, stance) {
            self.marks.push((vote.0, vote.1, stance));
        }
    }

    pub fn is_on(&self) -> bool {
        self.tallies.is_some()
    }
}

impl CertifiedBook {
    /// Call once the round's leanings are fixed.
    pub(super) fn begin_express_round(&mut self, at: Moment<'_>) {
        let (holders, express) = (self.electorate.table().ids().len(), &mut self.express);
        let expected = express.tallies.take().map_or(0, |it| it.len());
        let is_on = self.rules.has_briefs(holders) && self.electorate.mana(&self.own) > 0;
        express.tallies = is_on.then(|| Tallies::new(&self.electorate, expected));
        (express.unsaid, express.marks, express.in_hand, express.reviewed) = Default::default();
        express.early.retain(|early| early.brief.time == (self.electorate.epoch(), at.round));
        self.register.vacated.clear();
        express.capacity = expected.max(CAPACITY / holders);
        let is_uncontested = |(id, vote): &(VoteId, &Vote)| {
            vote.is_express
                && vote.ballot.idle_rounds == 0
                && !vote.ballot.is_contested
                && !self.register.has_rival(*id, vote.spends())
        };
        let votes = self.register.shelf.open_votes().filter(is_uncontested);
        // The round's end has interrupted the first kind.
        let (interrupted, overdue): (Vec<_>, Vec<_>) =
            votes.partition(|(_, vote)| vote.last_step.is_none());
        express.overdue = overdue.into_iter().map(|(id, _)| id).collect();
        express.take_on(interrupted.into_iter().map(|(id, _)| id));
    }

    pub fn has_brief(&self) -> bool {
        !self.express.unsaid.is_empty() || !self.express.marks.is_empty()
    }

    /// For when the node may not sign in this round.
    pub fn drop_brief(&mut self) {
        (self.express.unsaid, self.express.marks) = Default::default();
    }

    pub fn workload(&self) -> Workload {
        let in_briefs =
            self.express.in_hand + self.express.unsaid.len() + self.express.overdue.len();
        Workload { in_briefs, active: self.register.shelf.len().saturating_sub(self.idle_votes) }
    }

    /// Whether another holder has begun on this vote.
    pub fn is_awaited(&self, id: &VoteId) -> bool {
        let has = |early: &Early| {
            early
                .brief
                .votes
                .0
                .as_chunks::<64>()
                .0
                .binary_search_by(|vote| vote[..32].cmp(&id.0))
                .is_ok()
        };
        self.express.early.iter().any(has)
    }

    /// What to sign now, and the votes that have had no round. The caller must sign it.
    ///
    /// `was_answered` says whether this round has repeated an expired decision on a vote.
    pub fn next_brief(
        &mut self,
        round: Round,
        was_answered: impl Fn(&VoteId) -> bool,
    ) -> Option<(Arc<VoteList>, Opinions, Vec<VoteId>)> {
        let (marks, time) = (self.express.marks.len().min(MAX_BRIEF_LEN), self.time(round));
        let mut entries: Vec<_> = self.express.marks.drain(..marks).collect();
        let (count, mut new) = (self.express.unsaid.len().min(MAX_BRIEF_LEN - marks), Vec::new());
        for id in self.express.unsaid.drain(..count) {
            let (vote, is_new) = match self.register.shelf.life(&id) {
                Some(Life::Open(vote)) => (vote, false),
                Some(Life::Waiting { vote, .. }) => (vote, true),
                _ => continue,
            };
            let may_be_signed = || {
                !self.sheet.has(&id)
                    && !was_answered(&id)
                    && self.register.may_be_signed_at_once(id, vote)
            };
            if vote.is_express
                && vote.ballot.leaning() != Leaning::Defer
                && (!is_new || may_be_signed())
            {
                entries.push((id, vote.seal, vote.ballot.stance(time, false)));
                self.register
                    .shelf
                    .unfinished_mut(&id)
                    .into_iter()
                    .for_each(|vote| vote.is_briefed = true);
                self.express.in_hand += 1;
                new.extend(is_new.then_some(id));
            }
        }
        entries.sort_unstable_by_key(|(id, ..)| *id);
        entries.dedup_by_key(|(id, ..)| *id);
        let list = VoteList::sealed(
            entries.iter().map(|(id, seal, _)| (*id, *seal)),
            self.electorate.scope(),
        );
        let list = list.filter(|list| !list.is_empty())?;
        Some((list.into(), entries.into_iter().map(|(.., stance)| stance).collect(), new))
    }

    /// Counts a brief whose signature is good. `is_open` is false once the round's threshold may be known.
    pub fn count_brief(&mut self, statement: &Statement, is_open: bool, at: Moment<'_>) {
        let (rank, time) = (self.electorate.table().rank(&statement.signer), self.time(at.round));
        let Some((tallies, rank)) = self.express.tallies.as_mut().zip(rank) else { return };
        let mut is_used = false;
        for ((id, seal), opinion, is_final) in
            tallies.add(statement, (rank, statement.signer == self.own))
        {
            // No threshold applies to a vote in the round of its submission.
            let may_lock = match self.register.shelf.life(&id) {
                Some(Life::Waiting { vote, .. }) if vote.seal == seal => true,
                Some(Life::Open(vote)) if vote.seal == seal => is_open,
                _ => continue,
            };
            if is_final {
                self.register.decide(id, opinion, Basis::Round(time), at);
            } else if may_lock {
                self.register.lock(
                    id,
                    Lock { opinion, epoch: time.0, round: time.1 },
                    Basis::Round(time),
                    at,
                );
                tallies.get_mut(&(id, seal)).into_iter().for_each(|tally| tally.is_locked = true);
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
        signer: NodeId,
        brief: Brief,
        is_open: bool,
        at: Moment<'_>,
    ) -> Result<Option<Statement>, BadBrief> {
        let len = brief.stances.0.len();
        if len > MAX_BRIEF_LEN || brief.votes.0.len() != 64 * len {
            return Err(BadBrief);
        }
        self.weigh_brief(Early { signer, brief, looks: 0, due: 0 }, is_open, at)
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

    fn weigh_brief(
        &mut self,
        early: Early,
        is_open: bool,
        at: Moment<'_>,
    ) -> Result<Option<Statement>, BadBrief> {
        let (signer, brief, looks, (epoch, round)) =
            (early.signer, &early.brief, early.looks, self.time(at.round));
        let Some((tallies, rank)) =
            self.express.tallies.as_ref().zip(self.electorate.table().rank(&signer))
        else {
            return Ok(None);
        };
        if brief.time != (epoch, round) {
            if brief.time == (epoch, round + 1) {
                self.keep_early(early);
            }
            return Ok(None);
        }
        let opinions = Opinions::read(Version::V2, brief.stances.clone(), brief.stances.0.len())
            .ok_or(BadBrief)?;
        let (mut news, mut unknown, mut is_needed) = (0, 0, false);
        for (vote, stance) in brief.votes().zip(opinions.stances()) {
            let tally = tallies.get(&vote);
            let is_unfinished = match tally.filter(|tally| tally.is_own) {
                Some(tally) => Some(!tally.has_ended),
                None => match self.register.shelf.life(&vote.0) {
                    Some(Life::Ended(ended)) => {
                        (seal(&ended.record.spends) == vote.1).then_some(false)
                    }
                    life => {
                        life.and_then(Life::unfinished).filter(|it| it.seal == vote.1).map(|_| true)
                    }
                },
            };
            let is_news = tally
                .map_or(stance.leaning().is_some_and(|it| it != Leaning::Defer), |it| {
                    it.lacks(rank, stance)
                });
            let is_moot =
                tally.is_some_and(|it| it.is_locked) && stance.backing() != crate::Backing::Mark;
            news += usize::from(is_news && is_unfinished.is_some());
            unknown += usize::from(is_unfinished.is_none());
            is_needed |= is_news && !is_moot && is_unfinished == Some(true);
        }
        // What is counted goes to the disk, so at most half of it may be made up.
        let lacking = opinions.len().div_ceil(2).saturating_sub(news);
        if !is_needed || lacking > 0 {
            if unknown >= lacking.max(1) {
                let due = self.express.submitted + lacking.max(1);
                self.keep_early(Early { looks: looks + 1, due, ..early });
            }
            return Ok(None);
        }
        let list = VoteList::sealed(brief.votes(), self.electorate.scope()).ok_or(BadBrief)?.into();
        let statement =
            Statement { signer, round, list, opinions, signature: early.brief.signature };
        statement.is_signed(self.electorate.network()).then_some(()).ok_or(BadBrief)?;
        self.count_brief(&statement, is_open, at);
        Ok(Some(statement))
    }
}
