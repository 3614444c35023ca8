use std::{cell::OnceCell, collections::BTreeMap, sync::Arc};

use super::{Status, VoteRecord, ended::Ended};
use crate::{
    Opinion, Round, SpendId, VoteId,
    engine::{Outbox, Ticket, Write},
    rules::{Progress, Ratio, Rules, Step, Tally},
    statement::{Opinions, VoteList, positions},
    wire::MAX_LIST_LEN,
};

/// A vote that is being voted on.
#[derive(Debug, Clone)]
pub(super) struct Open {
    pub id: VoteId,
    /// What this node answers. In a conflict set it may differ from `progress.opinion()`, which
    /// follows the peers' answers only.
    pub stance: Opinion,
    pub progress: Progress,
    pub last_step: Option<Step>,
    /// Counted rounds in a row in which neither this vote nor a rival was above the threshold.
    pub refused_rounds: u16,
    /// Rounds in a row that brought it no counted round.
    pub idle_rounds: u64,
    pub invalid: bool,
    /// Whether it shares a spend with an undecided like.
    pub is_held: bool,
    /// Whether it was undecided, and has had no verdict since.
    pub is_reopened: bool,
    pub spends: Vec<SpendId>,
    pub submitted_ms: u64,
}

/// The present state of a vote that has not ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LiveVote {
    pub opinion: Opinion,
    pub rounds: u16,
    pub last_step: Option<Step>,
    /// Whether it waits for an undecided like on one of its spends.
    pub is_blocked: bool,
}

/// All votes in memory.
///
/// What it answers changes only between rounds, in [`Book::count`] and [`Book::admit`]. That is
/// why an honest node cannot contradict itself within a round.
#[derive(Debug, Default)]
pub(crate) struct Book {
    /// Sorted by id, in step with `list`.
    pub(super) open: Vec<Open>,
    /// Submitted in this round; they open in the next.
    pub(super) pending: BTreeMap<VoteId, Open>,
    pub(super) ended: Ended,
    /// Spends of the open and pending votes.
    pub(super) spends: usize,
    pub(super) list: Arc<VoteList>,
    /// The open votes and those that ended lately, made on first use in a round.
    pub(super) sheet: OnceCell<Sheet>,
}

/// What the book answers in one round, packed for comparing with the peers' lists.
#[derive(Debug)]
pub(super) struct Sheet {
    ids: Vec<VoteId>,
    opinions: Vec<Option<Opinion>>,
}

impl Open {
    pub fn new(id: VoteId, record: VoteRecord, now_ms: u64) -> Self {
        Self {
            id,
            stance: record.opinion,
            progress: Progress::resumed(record.opinion, record.rounds),
            last_step: None,
            refused_rounds: 0,
            idle_rounds: 0,
            invalid: record.invalid,
            is_held: false,
            is_reopened: false,
            spends: record.spends,
            submitted_ms: now_ms,
        }
    }

    pub fn record(&self, status: Status) -> VoteRecord {
        VoteRecord {
            opinion: self.stance,
            status,
            rounds: self.progress.rounds(),
            invalid: self.invalid,
            spends: self.spends.clone(),
        }
    }

    /// Whether it is disliked only for the sake of an undecided like.
    pub fn is_blocked(&self) -> bool {
        self.is_held && !self.invalid && !self.stance.is_like()
    }

    /// Peers would take a blocked vote's dislike for a refusal, and reject the vote for good.
    fn answer(&self) -> Option<Opinion> {
        (!self.is_blocked()).then_some(self.stance)
    }

    /// Ledgers reopen a vote one by one, and the adversary would outweigh the first of them. So
    /// its first verdict needs more than a quorum.
    pub fn judge(&mut self, rules: &Rules, tally: &Tally, random: Ratio) -> Option<Opinion> {
        self.is_reopened &= !tally.is_well_attended();
        self.progress.judge(rules, tally, random).filter(|_| !self.is_reopened)
    }

    /// Gives way to a rival.
    pub fn yield_stance(&mut self) {
        self.stance = Opinion::Dislike;
        self.progress = Progress::resumed(Opinion::Dislike, self.progress.rounds());
    }
}

impl Book {
    pub fn resume(votes: Vec<(VoteId, VoteRecord)>, now_ms: u64) -> Self {
        Self {
            spends: votes.iter().map(|(_, record)| record.spends.len()).sum(),
            pending: votes
                .into_iter()
                .map(|(id, vote)| (id, Open::new(id, vote, now_ms)))
                .collect(),
            ..Self::default()
        }
    }

    /// The votes of this round.
    pub fn list(&self) -> &Arc<VoteList> {
        &self.list
    }

    /// Open and pending votes.
    pub fn len(&self) -> usize {
        self.open.len() + self.pending.len()
    }

    pub fn is_contested(&self) -> bool {
        self.open.iter().any(|vote| vote.progress.is_contested())
    }

    pub(super) fn unfinished(&self, id: &VoteId) -> Option<&Open> {
        self.list.position(id).map(|index| &self.open[index]).or_else(|| self.pending.get(id))
    }

    pub fn live(&self, id: &VoteId) -> Option<LiveVote> {
        let Some(vote) = self.unfinished(id) else {
            let &VoteRecord { opinion, rounds, .. } = self.ended.get(id)?;
            return Some(LiveVote { opinion, rounds, last_step: None, is_blocked: false });
        };
        let (opinion, last_step) = (vote.stance, vote.last_step);
        Some(LiveVote {
            opinion,
            rounds: vote.progress.rounds(),
            last_step,
            is_blocked: vote.is_blocked(),
        })
    }

    fn sheet(&self) -> &Sheet {
        self.sheet.get_or_init(|| {
            let mut open = self.open.iter().map(|vote| (vote.id, vote.answer())).peekable();
            let mut ended = self.ended.iter().map(|(id, vote)| (*id, vote.decision())).peekable();
            let len = open.len() + ended.size_hint().0;
            let mut both = (Vec::with_capacity(len), Vec::with_capacity(len));
            both.extend(std::iter::from_fn(|| {
                let next_open = open.peek().map(|(id, _)| id);
                ended
                    .next_if(|(id, _)| next_open.is_none_or(|open| id < open))
                    .or_else(|| open.next())
            }));
            Sheet { ids: both.0, opinions: both.1 }
        })
    }

    /// This round's opinions on `list`, and the indices of the votes that only the archive can know.
    pub fn opinions_on(&self, list: &VoteList) -> (Opinions, Vec<usize>) {
        let (sheet, mut elsewhere) = (self.sheet(), Vec::new());
        let opinions = positions(list.ids(), &sheet.ids).enumerate().map(|(index, place)| {
            if place.is_none() && !self.pending.contains_key(&list.ids()[index]) {
                elsewhere.push(index);
            }
            sheet.opinions[place?]
        });
        (opinions.collect(), elsewhere)
    }

    /// The open votes, and as many of those that ended lately as fit.
    pub fn gossip_ids(&self) -> Vec<VoteId> {
        let mut ids = self.sheet().ids.clone();
        let mut surplus = ids.len().saturating_sub(MAX_LIST_LEN);
        ids.retain(|id| {
            let goes = surplus > 0 && self.ended.get(id).is_some();
            surplus -= usize::from(goes);
            !goes
        });
        ids
    }

    pub fn expire(&mut self, now: Round, stay_rounds: Round, stored: Ticket) {
        self.ended.expire(now, stay_rounds, stored);
    }

    pub(super) fn end(&mut self, vote: &Open, status: Status, round: Round, out: &mut Outbox) {
        self.spends -= vote.spends.len();
        self.conclude(vote.id, vote.record(status), round, out);
    }

    pub(super) fn conclude(
        &mut self,
        id: VoteId,
        vote: VoteRecord,
        round: Round,
        out: &mut Outbox,
    ) {
        out.write(Write::Vote(id, vote.clone()));
        self.ended.insert(id, vote, round, out.ticket());
    }
}
