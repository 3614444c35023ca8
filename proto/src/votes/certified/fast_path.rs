//! What this node still has to push in the present round, and how much it takes on.
//!
//! The heaviest holders, the speakers, push a brief as soon as they have a new vote or a new mark.
//! So an uncontested vote waits for no round. Whatever briefs do not finish, the rounds do.

use std::collections::VecDeque;

use foldhash::HashSet;

use super::{
    backlog::{Backlog, min_list_len},
    crowd::Crowd,
    register::Update,
    round::{RoundState, Rounds},
};
use crate::{
    Backing, Digest, NodeId, VoteId,
    mana::Electorate,
    statement::{Draft, VoteList},
};

/// Fewer votes are cheaper among others than under a signature of their own.
pub(super) const MIN_BATCH_LEN: usize = 64;
/// Each vote in a brief travels to every speaker. So the window, which is the work that briefs finish
/// in a fraction of a second, is this many votes divided by the speakers.
const WINDOW: usize = 32_768;
const MIN_WINDOW: usize = 2048;
/// No list of a peer and no small request takes a node past so many windows.
const MAX_WINDOWS: usize = 4;
/// The end of a round interrupts the votes in briefs, so they may be only this share of a round's.
const ROOMS_PER_ROUND: usize = 4;
const MIN_STEADY_VOTES: usize = 16;
/// Requests get lists of their own for this many rounds after a peer has named one. Else only a
/// round's first few do, which shows when the ledgers begin to give equal ones.
const ALIKE_ROUNDS: u8 = 2;
const TRIALS_PER_ROUND: usize = 2;
/// Past this many votes in one round, the rest wait for the next.
const MAX_VOTES_PER_ROUND: usize = 1 << 18;
/// The bytes of unchecked briefs that are kept: of one speaker, and of all together.
const BUDGET_BYTES: (usize, usize) = (2 << 20, 64 << 20);
/// The time that votes take is a moving mean over half a round's, or this many. Each counts up to a limit.
const MIN_SMOOTHING: usize = 64;
const MAX_TOOK_MS: u64 = 400;
const MAX_TOOK_MS_PER_SPEAKER: u64 = 20;

/// Whether a statement on the whole list is worth it. Peers count none that is less than half news.
pub(super) fn is_most(count: usize, list: &VoteList) -> bool {
    3 * count >= 2 * list.len()
}

/// Whether the heavier speakers have 3/4 of the mana, without those that have lately been silent.
fn is_dispensable(own: &NodeId, electorate: &Electorate, rounds: &Rounds) -> bool {
    let heavier = electorate.table().speakers().iter().take_while(|it| *it != own);
    let mana = heavier.filter(|it| !rounds.was_silent(it)).map(|it| electorate.mana(it));
    4 * mana.sum::<u128>() >= 3 * electorate.total()
}

/// The unfinished votes that take a node's time.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Workload {
    pub in_briefs: usize,
    /// All but those that too few holders have been given.
    pub active: usize,
    /// Those that wait for room in the briefs. They are in neither of the others.
    pub backlog: usize,
    /// How many votes briefs finish in a fraction of a second.
    pub window: usize,
}

/// A brief that is due on a batch.
#[derive(Debug)]
pub(super) enum Due {
    /// Says for each vote whether it is to be signed.
    Opinions(Vec<bool>),
    Marks(Draft),
}

#[derive(Debug, Default)]
pub(super) struct FastPath {
    /// How many of the top holders push. None do before the first round.
    pub speakers: usize,
    pub is_speaker: bool,
    /// Whether the speakers push to this node.
    pub is_on: bool,
    /// By the index of the batch.
    pub batches: VecDeque<(usize, Due)>,
    /// The other votes, by their numbers, and the other marks. They share the next brief.
    pub votes: Vec<u32>,
    pub marks: Vec<Update>,
    pub backlog: Backlog,
    pub crowd: Crowd,
    /// Whether the node has turned out to be unable to sign in this round.
    pub is_muted: bool,
    pub began_ms: u64,
    /// The votes of this round's briefs that have not ended, and those that have.
    pub in_flight: usize,
    finished: usize,
    /// About the most that have ended in a round, lately.
    capacity: usize,
    took_us: u64,
    alike_rounds: u8,
    /// How many votes of a kind the rounds can bear. It falls when one hears no quorum, and is 0 at first.
    pub pace: usize,
    /// Votes that missed the fast path. They count against admission.
    pub overdue: HashSet<VoteId>,
}

impl FastPath {
    pub fn begin_round(
        &mut self,
        (own, is_sparse): (&NodeId, bool),
        electorate: &Electorate,
        rounds: &Rounds,
        now_ms: u64,
    ) {
        let last = &rounds.now;
        let (speakers, rank) = (electorate.table().speakers().len(), electorate.table().rank(own));
        // Without this, waves that are too many for any vote to end would never slow down.
        if self.in_flight > self.finished {
            self.took_us = (2 * self.took_us).max(1000 * speakers as u64).min(self.max_took_us());
        }
        let alike_rounds = match last.requests().next() {
            Some(_) if last.has_named_request() => ALIKE_ROUNDS,
            Some(_) => self.alike_rounds.saturating_sub(1),
            None => self.alike_rounds,
        };
        *self = Self {
            speakers,
            is_speaker: rank.is_some_and(|rank| rank < speakers)
                && !(is_sparse && is_dispensable(own, electorate, rounds)),
            is_on: rank.is_some() && speakers > 0,
            began_ms: now_ms,
            capacity: self.finished.max(self.capacity * 2 / 3),
            took_us: self.took_us,
            alike_rounds,
            pace: self.pace,
            ..Self::default()
        };
    }

    pub fn budget(&self) -> usize {
        BUDGET_BYTES.0.min(BUDGET_BYTES.1 / self.speakers.max(1))
    }

    /// From a vote's first brief in a round to its end, lately.
    pub fn took_ms(&self) -> u64 {
        self.took_us / 1000
    }

    fn max_took_us(&self) -> u64 {
        1000 * MAX_TOOK_MS.max(MAX_TOOK_MS_PER_SPEAKER * self.speakers as u64)
    }

    /// Whether briefs have lately ended so many votes in a round, and more than a few.
    pub fn keeps_up_with(&self, votes: usize) -> bool {
        self.capacity >= votes.max(MIN_STEADY_VOTES)
    }

    pub fn under_way(&self) -> usize {
        let len = |(_, due): &(_, Due)| if let Due::Opinions(it) = due { it.len() } else { 0 };
        self.in_flight + self.votes.len() + self.batches.iter().map(len).sum::<usize>()
    }

    pub fn window(&self) -> usize {
        (WINDOW / self.speakers.max(1)).max(MIN_WINDOW)
    }

    /// How many votes may be in briefs on lists that differ from node to node.
    fn room(&self) -> usize {
        self.window().max(self.capacity / ROOMS_PER_ROUND)
    }

    pub fn are_requests_alike(&self, round: &RoundState) -> bool {
        self.alike_rounds > 0 || round.has_named_request()
    }

    pub fn is_worth_a_list(&self, request_len: usize, round: &RoundState) -> bool {
        request_len >= MIN_BATCH_LEN
            && (self.are_requests_alike(round) || round.requests().count() < TRIALS_PER_ROUND)
    }

    /// A leader's list must have so many votes. Fewer will do where they spare queries.
    pub fn min_offer_len(&self, round: &RoundState) -> usize {
        if round.has_open_votes() { MIN_BATCH_LEN } else { min_list_len(self.window()) }
    }

    /// Whether new votes go into briefs at once. Else they join the backlog.
    pub fn takes_at_once(&self, votes: usize, round: &RoundState) -> bool {
        let (waiting, is_small) = (self.backlog.ids.len(), votes < MIN_BATCH_LEN);
        let has_room = match () {
            // A small request passes a long backlog. In a short one it fills the next list.
            () if is_small => waiting == 0 || waiting > 2 * self.window(),
            () if waiting > 0 => false,
            () if self.under_way() == 0 || self.are_requests_alike(round) => {
                self.under_way() + votes <= 2 * self.window()
            }
            () => self.under_way() + votes <= self.room(),
        };
        has_room && self.may_take(votes, round)
    }

    pub fn may_take(&self, votes: usize, round: &RoundState) -> bool {
        self.is_on
            && self.under_way() + votes <= MAX_WINDOWS * self.room()
            && round.len() < MAX_VOTES_PER_ROUND
    }

    pub fn may_lead(&self, round: &RoundState) -> bool {
        !self.is_muted
            && self.under_way() < (self.room() / 2).min(self.pace)
            && self.may_take(0, round)
    }

    pub fn has_loose_brief(&self) -> bool {
        !self.votes.is_empty() || !self.marks.is_empty()
    }

    pub fn drop_briefs(&mut self) {
        (self.batches, self.votes, self.marks) = Default::default();
        self.is_muted = true;
    }

    /// `is_due` says for each vote of the round's batch whether to sign it.
    pub fn push_batch(&mut self, batch: usize, is_due: Vec<bool>, round: &mut RoundState) {
        let numbers = round.batches[batch].numbers.clone();
        for (index, number) in numbers.iter().enumerate().filter(|(index, _)| is_due[*index]) {
            let entry = round.entry_mut(*number);
            (entry.is_unfinished, entry.is_queued) = (Some(true), true);
            entry.place = Some((batch as u32, index as u32));
        }
        self.batches.extend(self.is_speaker.then_some((batch, Due::Opinions(is_due))));
    }

    pub fn push_vote(&mut self, vote: (VoteId, Digest), round: &mut RoundState) {
        let number = round.enter(vote);
        let entry = round.entry_mut(number);
        (entry.is_unfinished, entry.is_queued) = (Some(true), true);
        self.votes.extend(self.is_speaker.then_some(number));
    }

    /// Queues the new marks. Returns whether one is on the round's list.
    pub fn note_updates(
        &mut self,
        updates: Vec<Update>,
        (own, now_ms): (NodeId, u64),
        round: &mut RoundState,
    ) -> bool {
        let (seat, mut is_listed) = (round.seat(own).index, false);
        let numbers = round.numbers_of(updates.iter().map(|it| it.vote));
        for (update, number) in updates.into_iter().zip(numbers) {
            let Update { vote, stance, has_ended, .. } = update;
            if has_ended && !self.overdue.is_empty() {
                self.overdue.remove(&vote.0);
            }
            let Some(number) = number else { continue };
            is_listed |= round.is_listed(number);
            let entry = round.entry_mut(number);
            entry.is_unfinished = Some(!has_ended);
            if let Some(since_ms) = entry.briefed_ms.take_if(|_| has_ended) {
                let took_us = (1000 * now_ms.saturating_sub(since_ms)).min(self.max_took_us());
                self.finished += 1;
                let span = MIN_SMOOTHING.max(self.capacity.max(self.finished) / 2) as u64;
                self.took_us = (self.took_us * (span - 1) + took_us + span / 2) / span;
                self.in_flight = self.in_flight.saturating_sub(1);
            }
            // Released nodes do not end an epoch by a brief.
            let is_due = (self.is_speaker && !vote.0.is_amendment())
                && stance.backing() == Backing::Mark
                && entry.tally.stance(seat).leaning() == stance.leaning()
                && entry.tally.news(seat, stance).1;
            let update = Update { number: Some(number), ..update };
            match entry.place {
                _ if !is_due => {}
                Some(place) => self.push_mark(place, &update, round),
                None => self.marks.push(update),
            }
        }
        is_listed
    }

    fn push_mark(&mut self, (batch, index): (u32, u32), update: &Update, round: &RoundState) {
        let is_own =
            |(of, due): &(usize, Due)| *of == batch as usize && matches!(due, Due::Marks(_));
        let place = self.batches.iter().rposition(is_own).unwrap_or_else(|| {
            let draft = Draft::blank(round.batches[batch as usize].list.clone());
            self.batches.push_back((batch as usize, Due::Marks(draft)));
            self.batches.len() - 1
        });
        if let (_, Due::Marks(draft)) = &mut self.batches[place] {
            draft.set(index as usize, update.stance, &update.spends);
        }
    }
}
