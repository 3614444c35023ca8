//! Decides uncontested votes within a round, by briefs that the holders send as soon as they have news.
//!
//! It owns this round's tallies and batches, and the briefs that came before their votes. Briefs are
//! statements like any other, so only one promise is new: a vote is signed early only if no rival
//! can be liked in the same round. Whatever it does not finish, the rounds do.

mod hearing;
mod speaking;

use std::sync::Arc;

use foldhash::HashSet;

use self::hearing::Early;
pub(crate) use self::speaking::Draft;
use super::CertifiedBook;
use crate::{
    Digest, Stance, VoteId,
    statement::VoteList,
    votes::{
        Moment,
        certified::{
            batches::{Batches, MIN_BATCH_LEN, is_most},
            tallies::Tallies,
            vote::Vote,
        },
        shelf::Unfinished,
    },
    wire::MAX_BRIEF_LEN,
};

/// Each vote in a brief travels to every holder, so the rounds carry a crowd more cheaply. Briefs
/// take this many votes divided by the holders, or as many as the last round had in them.
const CAPACITY: usize = 65_536;
/// Past this many votes in one round, the rest wait for the next.
const MAX_TALLIES: usize = 1 << 18;

#[derive(Debug, Default)]
pub(super) struct Express {
    /// `None` where the holders are too many.
    tallies: Option<Tallies>,
    batches: Batches,
    /// The other votes and marks, which share this node's next brief.
    unsaid: Vec<VoteId>,
    marks: Vec<(VoteId, Digest, Stance)>,
    early: Vec<Early>,
    submitted: usize,
    reviewed: Option<usize>,
    /// The votes of this round's briefs that have not ended, and the most that there may be.
    in_hand: usize,
    capacity: usize,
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
        self.in_hand + self.unsaid.len() + self.batches.unsaid()
    }

    fn has_room(&self, count: usize) -> bool {
        self.tallies.as_ref().is_some_and(|it| it.len() < MAX_TALLIES)
            && self.under_way() + count <= self.capacity
    }

    /// Returns whether these sorted votes will be in a brief, unless a rival is in the way.
    pub fn take_on(&mut self, votes: &[(VoteId, Digest)], scope: Digest) -> bool {
        let has_room = self.has_room(votes.len());
        self.submitted += votes.len();
        for part in votes.chunks(MAX_BRIEF_LEN).filter(|_| has_room) {
            let is_batch = part.len() >= MIN_BATCH_LEN;
            match is_batch.then(|| VoteList::sealed(part.iter().copied(), scope)).flatten() {
                Some(list) => self.add_batch(list.into(), vec![true; part.len()]),
                None => self.unsaid.extend(part.iter().map(|(id, _)| id)),
            }
        }
        has_room
    }

    fn add_batch(&mut self, list: Arc<VoteList>, unsaid: Vec<bool>) {
        let Some(tallies) = &mut self.tallies else { return };
        let numbers: Arc<[u32]> = list.votes().map(|vote| tallies.enter(vote)).collect();
        for (place, number) in (0..).zip(&*numbers).filter(|(place, _)| unsaid[*place as usize]) {
            tallies[*number].place = Some((self.batches.len() as u32, place));
        }
        self.batches.add(list, numbers, unsaid);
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
        let Some(tallies) = &mut self.tallies else { return };
        let Some(tally) = tallies.number(&vote).map(|number| &mut tallies[number]) else { return };
        if has_ended && !std::mem::replace(&mut tally.has_ended, true) && tally.is_own {
            self.in_hand = self.in_hand.saturating_sub(1);
        }
        let is_mark = |opinion| stance == Stance::marked(opinion) && tally.has_said(rank, opinion);
        if tally.is_own && stance.opinion().is_some_and(is_mark) && tally.lacks(rank, stance) {
            match tally.place {
                Some(place) => self.batches.note_mark(place, stance),
                None => self.marks.push((vote.0, vote.1, stance)),
            }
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
        express.early.retain(|early| early.time() == (self.electorate.epoch(), at.round));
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
        express.submitted += interrupted.len();

        let lists = std::mem::take(&mut express.batches).into_lists();
        if express.has_room(interrupted.len()) {
            let mut left: HashSet<_> = interrupted.iter().map(|(id, _)| *id).collect();
            for list in lists.filter(|list| list.scope() == Some(self.electorate.scope())) {
                if is_most(list.ids().iter().filter(|id| left.contains(id)).count(), &list) {
                    let unsaid = list.ids().iter().map(|id| left.remove(id)).collect();
                    express.add_batch(list, unsaid);
                }
            }
            express
                .unsaid
                .extend(interrupted.iter().map(|(id, _)| id).filter(|id| left.contains(id)));
        }
    }

    pub fn workload(&self) -> Workload {
        Workload {
            in_briefs: self.express.under_way() + self.express.overdue.len(),
            active: self.register.shelf.len().saturating_sub(self.idle_votes),
        }
    }
}
