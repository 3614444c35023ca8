//! What this node still has to push in the present round, and how much it takes on.
//!
//! The heaviest holders, the speakers, push a brief as soon as they have a new vote or a new mark.
//! So an uncontested vote waits for no round. Whatever briefs do not finish, the rounds do.

use std::collections::VecDeque;

use foldhash::HashSet;

use super::{register::Update, round::RoundState};
use crate::{
    Backing, Digest, NodeId, VoteId,
    mana::Electorate,
    statement::{Draft, VoteList},
    wire::MAX_BRIEF_LEN,
};

/// Fewer votes are cheaper among others than under a signature of their own.
pub(super) const MIN_BATCH_LEN: usize = 64;
/// Each vote in a brief travels to every speaker. So the window, which is the work that briefs finish
/// in a fraction of a second, is this many votes divided by the speakers.
const WINDOW: usize = 32_768;
const MIN_WINDOW: usize = 2048;
/// The backlog is cut into batches at ids whose last two bytes are a multiple of this. Nodes with
/// the same backlog then sign the same lists, wherever they begin.
const BACKLOG_BATCH_LEN: u16 = 512;
/// Past this many votes in one round, the rest wait for the next.
const MAX_VOTES_PER_ROUND: usize = 1 << 18;
/// The bytes of unchecked briefs that are kept: of one speaker, and of all together.
const BUDGET_BYTES: (usize, usize) = (2 << 20, 64 << 20);
/// The time that votes take is a moving mean over about this many, each counted up to a limit.
const SMOOTHING: u64 = 64;
const MAX_TOOK_MS: u64 = 500;

/// Whether a statement on the whole list is worth it. Peers count none that is less than half news.
pub(super) fn is_most(count: usize, list: &VoteList) -> bool {
    3 * count >= 2 * list.len()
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
    /// The other votes and marks, which share the next brief.
    pub votes: Vec<VoteId>,
    pub marks: Vec<Update>,
    /// Uncontested pending votes, by id, for when the window has room.
    pub backlog: VecDeque<VoteId>,
    /// Whether the node has turned out to be unable to sign in this round.
    pub is_muted: bool,
    pub began_ms: u64,
    /// The votes of this round's briefs that have not ended.
    pub in_flight: usize,
    /// The votes of the round before.
    last: usize,
    took_us: u64,
    /// How many votes of a kind the rounds can bear. It falls when one hears no quorum, and is 0 at first.
    pub pace: usize,
    /// Votes that missed the fast path. They count against admission.
    pub overdue: HashSet<VoteId>,
}

impl FastPath {
    /// `last` is the number of votes in the round before.
    pub fn begin_round(&mut self, own: &NodeId, electorate: &Electorate, last: usize, now_ms: u64) {
        let (speakers, rank) = (electorate.table().speakers().len(), electorate.table().rank(own));
        *self = Self {
            speakers,
            is_speaker: rank.is_some_and(|rank| rank < speakers),
            is_on: rank.is_some() && speakers > 0,
            last,
            began_ms: now_ms,
            took_us: self.took_us,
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

    pub fn under_way(&self) -> usize {
        let len = |(_, due): &(_, Due)| if let Due::Opinions(it) = due { it.len() } else { 0 };
        self.in_flight + self.votes.len() + self.batches.iter().map(len).sum::<usize>()
    }

    pub fn window(&self) -> usize {
        (WINDOW / self.speakers.max(1)).max(MIN_WINDOW)
    }

    /// For votes that should not wait behind the backlog: new ones, and those that a peer has begun on.
    pub fn has_room(&self, votes: usize, is_shared: bool, round: &RoundState) -> bool {
        let most = match self.backlog.is_empty() || votes < MIN_BATCH_LEN {
            _ if is_shared => (2 * self.window()).max(votes),
            true => self.last.max(4 * self.window()),
            false => 2 * self.window().min(self.pace),
        };
        (self.is_on && votes <= (2 * self.window()).max(MAX_BRIEF_LEN))
            && self.under_way() + votes <= most
            && round.len() < MAX_VOTES_PER_ROUND
    }

    pub fn add_to_backlog(&mut self, ids: impl Iterator<Item = VoteId>) {
        if self.is_speaker {
            self.backlog.extend(ids);
            self.backlog.make_contiguous().sort();
        }
    }

    /// Shared batches take turns, so that each ends well within a round.
    pub fn has_turn_for(&self, batch_len: usize) -> bool {
        self.under_way() + batch_len <= self.window().max(batch_len + MIN_WINDOW / 4)
    }

    /// `next_len` is that of the oldest shared batch, or 0.
    pub fn may_take_backlog(&self, next_len: usize, round: &RoundState) -> bool {
        (!self.backlog.is_empty() && !self.is_muted && round.len() < MAX_VOTES_PER_ROUND)
            && (self.under_way() < self.window().min(self.pace) && self.has_turn_for(next_len))
    }

    pub fn take_backlog(&mut self) -> Vec<VoteId> {
        let ends_batch = |id: &VoteId| {
            u16::from_be_bytes([id.0[30], id.0[31]]).is_multiple_of(BACKLOG_BATCH_LEN)
        };
        let ids = self.backlog.iter().take(MIN_WINDOW);
        let len = ids.clone().position(ends_batch).map_or(ids.len(), |last| last + 1);
        self.backlog.drain(..len).collect()
    }

    pub fn has_brief(&self) -> bool {
        !self.batches.is_empty() || !self.votes.is_empty() || !self.marks.is_empty()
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
        self.votes.extend(self.is_speaker.then_some(vote.0));
    }

    /// Queues the new marks. Returns whether one is on the round's list.
    pub fn note_updates(
        &mut self,
        updates: Vec<Update>,
        (own, now_ms): (NodeId, u64),
        round: &mut RoundState,
    ) -> bool {
        let (seat, mut is_listed) = (round.seat(own).index, false);
        for update in updates {
            let Update { vote, stance, has_ended, .. } = update;
            if has_ended {
                self.overdue.remove(&vote.0);
            }
            let Some(number) = round.number(&vote) else { continue };
            is_listed |= round.is_listed(number);
            let entry = round.entry_mut(number);
            entry.is_unfinished = Some(!has_ended);
            if let Some(since_ms) = entry.briefed_ms.take_if(|_| has_ended) {
                let took_us = 1000 * now_ms.saturating_sub(since_ms).min(MAX_TOOK_MS);
                self.took_us = (self.took_us * (SMOOTHING - 1) + took_us) / SMOOTHING;
                self.in_flight = self.in_flight.saturating_sub(1);
            }
            // Released nodes do not end an epoch by a brief.
            let is_due = (self.is_speaker && !vote.0.is_amendment())
                && stance.backing() == Backing::Mark
                && entry.tally.stance(seat).leaning() == stance.leaning()
                && entry.tally.news(seat, stance).1;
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
