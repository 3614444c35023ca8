//! Decides uncontested votes within a round, by briefs that the holders send as soon as they have news.
//!
//! It owns the tallies and batches of the last rounds, and the briefs that came before their votes. Briefs are
//! statements like any other, so only one promise is new: a vote is signed early only if no rival
//! can be liked in the same round. Whatever it does not finish, the rounds do.

mod hearing;
mod speaking;

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use self::hearing::Early;
pub(crate) use self::speaking::Draft;
use super::CertifiedVoter;
use crate::{
    Digest, Leaning, Round, Stance, VoteId,
    rules::certified::LockTime,
    statement::VoteList,
    votes::{
        Context,
        certified::{
            batches::{Batches, MIN_BATCH_LEN, is_most},
            register::Touched,
            tallies::Tallies,
            vote::Vote,
        },
        table::Unfinished,
    },
    wire::MAX_BRIEF_LEN,
};

/// Each vote in a brief travels to every holder, so the rounds carry a crowd more cheaply. Briefs
/// take this many votes divided by the holders, or as many as the last round had in them.
const CAPACITY: usize = 131_072;
/// Past this many votes in one round, the rest wait for the next.
const MAX_TALLIES: usize = 1 << 18;
/// The time that votes take is a moving mean over about this many, each counted up to a limit.
const SMOOTHING: u64 = 64;
const MAX_TOOK_MS: u64 = 500;

/// Marks make a certificate for this many rounds. So a node whose ledger is behind needs nothing
/// else, has less to do than its peers, and gains on them.
const LATE_ROUNDS: Round = 12;

/// The briefs of one round.
#[derive(Debug)]
struct Sitting {
    time: LockTime,
    tallies: Tallies,
    batches: Batches,
}

impl Sitting {
    fn add_batch(&mut self, list: Arc<VoteList>, unsaid: Vec<bool>) {
        let numbers: Arc<[u32]> = list.votes().map(|vote| self.tallies.enter(vote)).collect();
        for (place, _) in (0..).zip(&unsaid).filter(|(_, is_unsaid)| **is_unsaid) {
            self.tallies[numbers[place as usize]].place = Some((self.batches.len() as u32, place));
        }
        self.batches.add(list, numbers, unsaid);
    }
}

#[derive(Debug, Default)]
pub(super) struct Express {
    /// `None` where the holders are too many.
    now: Option<Sitting>,
    /// The round before, and earlier ones whose marks have come into use in this round.
    before: Vec<Sitting>,
    /// This node's batches of all those rounds.
    roots: HashMap<Digest, Round>,
    /// The other votes and marks, which share this node's next brief.
    unsaid: Vec<VoteId>,
    marks: Vec<(VoteId, Digest, Stance)>,
    early: Vec<Early>,
    submitted: usize,
    reviewed: Option<usize>,
    /// The votes of this round's briefs that have not ended, and the most that there may be.
    in_hand: usize,
    capacity: usize,
    took_us: u64,
    /// Those that briefs have failed to end. Until the rounds do, more would fare no better.
    overdue: HashSet<VoteId>,
}

/// The unfinished votes that take a node's time.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Workload {
    pub in_briefs: usize,
    /// All but those that too few holders have been given.
    pub active: usize,
}

impl Express {
    fn under_way(&self) -> usize {
        self.in_hand + self.unsaid.len() + self.now.as_ref().map_or(0, |it| it.batches.unsaid())
    }

    fn sittings(&self) -> impl Iterator<Item = &Sitting> {
        self.now.iter().chain(&self.before)
    }

    fn sitting_mut(&mut self, time: LockTime) -> Option<&mut Sitting> {
        self.now.iter_mut().chain(&mut self.before).find(|it| it.time == time)
    }

    /// Returns whether these sorted votes will be in a brief, unless a rival is in the way.
    pub fn take_on(&mut self, votes: &[(VoteId, Digest)], scope: Digest) -> bool {
        self.submitted += votes.len();
        let has_room = self.under_way() + votes.len() <= self.capacity;
        let now = self.now.as_mut().filter(|now| has_room && now.tallies.len() < MAX_TALLIES);
        let Some(now) = now else { return false };
        for part in votes.chunks(MAX_BRIEF_LEN) {
            let is_batch = part.len() >= MIN_BATCH_LEN;
            match is_batch.then(|| VoteList::sealed(part.iter().copied(), scope)).flatten() {
                Some(list) => {
                    self.roots.insert(list.root(), now.time.1);
                    now.add_batch(list.into(), vec![true; part.len()]);
                }
                None => self.unsaid.extend(part.iter().map(|(id, _)| id)),
            }
        }
        true
    }

    /// `rank` is this node's.
    pub fn note_stances(&mut self, touched: &[Touched], rank: usize, now_ms: u64) {
        let mut last = 0;
        for &Touched { vote, stance, has_ended } in touched {
            if has_ended {
                self.overdue.remove(&vote.0);
            }
            let Some(Sitting { tallies, batches, .. }) = &mut self.now else { continue };
            let Some(number) = tallies.number_after(last, &vote) else { continue };
            let tally = &mut tallies[number];
            last = number;
            if has_ended
                && !std::mem::replace(&mut tally.has_ended, true)
                && let Some(since_ms) = tally.own_ms
            {
                let took_us = 1000 * now_ms.saturating_sub(since_ms).min(MAX_TOOK_MS);
                self.took_us = (self.took_us * (SMOOTHING - 1) + took_us) / SMOOTHING;
                self.in_hand = self.in_hand.saturating_sub(1);
            }
            let is_mark =
                |opinion| stance == Stance::marked(opinion) && tally.has_said(rank, opinion);
            if stance.opinion().is_some_and(is_mark) && tally.lacks(rank, stance) {
                match tally.place {
                    Some(place) => batches.note_mark(place, stance),
                    None => self.marks.push((vote.0, vote.1, stance)),
                }
            }
        }
    }

    pub fn is_on(&self) -> bool {
        self.now.is_some()
    }
}

impl CertifiedVoter {
    /// Parts the waiting votes into those that open with this round, and those that wait for one more.
    ///
    /// Under load, each round's end finds many votes that briefs are about to finish. To ask about
    /// them as well would delay the next ones in turn. They have no rival, so to the rules they are
    /// as if submitted now.
    pub(super) fn hold_over(&mut self, at: Context<'_>) -> (Vec<VoteId>, Vec<VoteId>) {
        let (waiting, before) =
            (self.register.table.waiting(), self.time(at.round.wrapping_sub(1)));
        let may_wait = |id: &VoteId| {
            self.register.table.unfinished(id).is_some_and(|vote| {
                let leaning = vote.ballot.leaning();
                (vote.is_express && !vote.is_held_over)
                    && (vote.is_briefed || leaning == Leaning::Like)
                    && vote.ballot.lock().is_none_or(|lock| Leaning::of(lock.opinion) == leaning)
                    && !self.register.has_rival(*id, vote.spends())
            })
        };
        let (held, admitted): (Vec<_>, _) = waiting.iter().copied().partition(may_wait);
        if held.len() < MIN_BATCH_LEN
            || self.express.now.as_ref().is_none_or(|it| it.time != before)
        {
            return (waiting, Vec::new());
        }
        for id in &held {
            self.register
                .table
                .unfinished_mut(id)
                .into_iter()
                .for_each(|it| it.is_held_over = true);
        }
        (admitted, held)
    }

    /// Call once the round's leanings are fixed.
    pub(super) fn begin_express_round(&mut self, held_over: Vec<VoteId>, at: Context<'_>) {
        let (time, before) = (self.time(at.round), self.time(at.round.wrapping_sub(1)));
        let (holders, express) = (self.electorate.table().ids().len(), &mut self.express);
        let expected = express.now.as_ref().map_or(0, |it| it.tallies.len());
        let is_on = self.rules.has_briefs(holders) && self.electorate.mana(&self.own) > 0;
        let tallies = is_on.then(|| Tallies::new(&self.electorate, expected));
        express.before = express.now.take().filter(|it| it.time == before).into_iter().collect();
        express.now = tallies.map(|tallies| Sitting { time, tallies, batches: Batches::default() });
        (express.unsaid, express.marks, express.in_hand, express.reviewed) = Default::default();
        express.early.retain(|early| early.is_of_use(time));
        express.roots.retain(|_, round| at.round.abs_diff(*round) <= LATE_ROUNDS);
        self.register.vacated.clear();
        express.capacity = expected.max(CAPACITY / holders);
        let is_uncontested = |(id, vote): &(VoteId, &Vote)| {
            vote.is_express
                && vote.ballot.idle_rounds == 0
                && !vote.ballot.is_contested
                && !self.register.has_rival(*id, vote.spends())
        };
        let votes = self.register.table.open_votes().filter(is_uncontested);
        // The round's end has interrupted the first kind.
        let (interrupted, overdue): (Vec<_>, Vec<_>) =
            votes.partition(|(_, vote)| vote.last_step.is_none());
        express.overdue = overdue.into_iter().map(|(id, _)| id).collect();
        let again: Vec<_> = interrupted.into_iter().map(|(id, _)| id).chain(held_over).collect();
        express.submitted += again.len();

        let Some(now) = &mut express.now else { return };
        let mut left: HashSet<_> = again.iter().copied().collect();
        for list in express.before.iter().flat_map(|it| it.batches.lists()) {
            if is_most(list.ids().iter().filter(|id| left.contains(id)).count(), list) {
                now.add_batch(list.clone(), list.ids().iter().map(|id| left.remove(id)).collect());
            }
        }
        express.unsaid.extend(again.into_iter().filter(|id| left.contains(id)));
    }

    pub fn workload(&self) -> Workload {
        Workload {
            in_briefs: self.express.under_way() + self.express.overdue.len(),
            active: self.register.table.len().saturating_sub(self.idle_votes),
        }
    }
}
