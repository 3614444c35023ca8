//! The one home of the votes in memory.
//!
//! It owns each vote's [`Slot`], and what must be stored of it. It promises that a decision is
//! known here until the archive shows it, so that [`VoteTable::record`] never misses one.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeBounds,
    sync::Arc,
};

use super::{
    Archive, Status, Ticket, VoteRecord,
    cellar::Cellar,
    porch::Porch,
    slot::{Ended, Event, Slot},
};
use crate::{
    Round, SpendId, VoteId, prefetch,
    statement::{Certificate, Contradiction},
    wire::{Cursor, StatementRecord},
};

/// Ended votes stay at least this many rounds, which reusing a round's answers relies on.
const MIN_STAY_ROUNDS: Round = 3;
/// Up to this many stay longer, so that a gossiper's statement also covers nodes that lag.
const LONG_STAY_VOTES: usize = 4096;

/// A vote that has not ended, as its rule set keeps it.
pub(super) trait Unfinished {
    const KEEPS_TEXTS: bool;

    fn spends(&self) -> &[SpendId];
    fn texts(&self) -> &[String];
    fn is_invalid(&self) -> bool;
    fn record(&self) -> VoteRecord;
}

/// What these spends count toward the limit. A long text counts once more for each 64 bytes.
pub(super) fn load(spends: &[SpendId], texts: &[String]) -> usize {
    spends.len() + texts.iter().map(|text| text.len().saturating_sub(1) / 64).sum::<usize>()
}

/// When something happens to a voter.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub now_ms: u64,
    pub round: Round,
    /// The batch that takes whatever is written now.
    pub ticket: Ticket,
    /// The last batch that is on disk.
    pub stored: Ticket,
    pub archive: &'a dyn Archive,
}

/// What has changed since the voter was last asked.
#[derive(Debug, Default)]
pub(crate) struct Changes {
    pub records: Vec<(VoteId, VoteRecord)>,
    /// How long each vote took that became final.
    pub took_ms: Vec<u64>,
    pub statements: Vec<(Round, Vec<StatementRecord>)>,
    /// Votes that a quorum has brought, and the ledger never gave.
    pub learned: Vec<VoteId>,
    pub contradictions: Vec<Arc<Contradiction>>,
    /// The amendment that the node is now locked on, if that may have changed.
    pub amendment: Option<Option<(VoteId, VoteRecord)>>,
    /// The amendments that have won.
    pub epochs: Vec<Arc<Certificate>>,
    /// Decisions of the older rules that now have a certificate.
    pub proven: Vec<(VoteId, VoteRecord)>,
    /// How far through the log that work has come.
    pub backfill: Option<Cursor>,
}

#[derive(Debug)]
pub(super) struct VoteTable<V> {
    votes: BTreeMap<VoteId, Slot<Box<V>>>,
    /// The waiting votes that were absent before, except amendments.
    porch: Porch<Slot<Box<V>>>,
    /// The certified decisions, except amendments. No event changes them until they expire.
    cellar: Cellar<Box<V>>,
    /// The spends of the other final likes.
    won: foldhash::HashMap<SpendId, VoteId>,
    /// And those of the undecided votes.
    undecided: BTreeSet<(SpendId, VoteId)>,
    unfinished: usize,
    spends: usize,
    pub changes: Changes,
}

fn is_for_cellar(id: VoteId, record: &VoteRecord) -> bool {
    record.status == Status::Final && record.certified.is_some() && !id.is_amendment()
}

impl<V: Unfinished> VoteTable<V> {
    /// The votes from before a restart wait for the next round.
    pub fn resume(votes: impl Iterator<Item = (VoteId, V)>) -> Self {
        let mut table = Self {
            votes: BTreeMap::new(),
            porch: Porch::default(),
            cellar: Cellar::default(),
            won: Default::default(),
            undecided: BTreeSet::new(),
            unfinished: 0,
            spends: 0,
            changes: Changes::default(),
        };
        votes.for_each(|(id, vote)| _ = table.apply(id, Event::Submitted(vote.into())));
        table
    }

    fn apply(&mut self, id: VoteId, event: Event<Box<V>>) -> Option<Box<V>> {
        let slot = match self.porch.remove(&id).or_else(|| self.votes.remove(&id)) {
            Some(slot) => slot,
            None if self.cellar.get(&id).is_some() => return None,
            None => Slot::Absent,
        };
        if let Some(vote) = slot.unfinished() {
            self.unfinished -= 1;
            self.spends -= load(vote.spends(), vote.texts());
        } else if let Some(record) = slot.ended() {
            for spend in &*record.spends {
                if record.has_won() {
                    self.won.remove(spend);
                }
                self.undecided.remove(&(*spend, id));
            }
        }
        let (slot, withdrawn) = slot.after(event);
        if let Some(vote) = slot.unfinished() {
            self.unfinished += 1;
            self.spends += load(vote.spends(), vote.texts());
        } else if let Some(record) = slot.ended() {
            let spends = record.spends.iter().map(|spend| (*spend, id));
            if record.status == Status::Undecided {
                self.undecided.extend(spends);
            } else if !is_for_cellar(id, record) {
                self.won.extend(spends.filter(|_| record.has_won()));
            }
        }
        match slot {
            Slot::Absent => {}
            Slot::Pending { is_listed: false, .. } if !id.is_amendment() => {
                self.porch.insert(id, slot)
            }
            Slot::Ended(ended) if is_for_cellar(id, &ended.record) => self.cellar.add(id, ended),
            slot => _ = self.votes.insert(id, slot),
        }
        withdrawn
    }

    /// The caller must put it back, ended or submitted anew.
    pub fn withdraw(&mut self, id: VoteId) -> Option<V> {
        self.apply(id, Event::Withdrawn).map(|vote| *vote)
    }

    pub fn submit(&mut self, id: VoteId, vote: V) {
        self.changes.records.push((id, vote.record()));
        self.apply(id, Event::Submitted(vote.into()));
    }

    pub fn open(&mut self, id: VoteId) {
        self.apply(id, Event::RoundBegan);
    }

    /// Writes an unfinished vote as it is now.
    pub fn store(&mut self, id: VoteId) {
        let record = self.unfinished(&id).map(V::record);
        self.changes.records.extend(record.map(|record| (id, record)));
    }

    pub fn end(&mut self, id: VoteId, record: VoteRecord, at: Context<'_>) {
        self.changes.records.push((id, record.clone()));
        self.apply(id, Event::Ended(Ended { record, round: at.round, ticket: at.ticket }));
    }

    /// Like [`Self::end`], for a decision that was reported long ago.
    pub fn prove(&mut self, id: VoteId, record: VoteRecord, at: Context<'_>) {
        self.changes.proven.push((id, record.clone()));
        self.apply(id, Event::Ended(Ended { record, round: at.round, ticket: at.ticket }));
    }

    /// Leaves to the archive the votes that ended long enough ago.
    pub fn expire(&mut self, long_stay_rounds: Round, at: Context<'_>) {
        let is_listed_as_ended = |slot: &&Slot<_>| {
            matches!(slot, Slot::Ended(_) | Slot::Pending { is_listed: true, .. })
        };
        let crowded = self.cellar.len() + self.votes.values().filter(is_listed_as_ended).count()
            > LONG_STAY_VOTES;
        let stay = if crowded { MIN_STAY_ROUNDS } else { long_stay_rounds.max(MIN_STAY_ROUNDS) };
        let is_due = |ended: &Ended| ended.ticket <= at.stored && at.round >= ended.round + stay;
        let due = self.lives().filter(|(_, slot)| matches!(slot, Slot::Ended(e) if is_due(e)));
        for id in due.map(|(id, _)| id).collect::<Vec<_>>() {
            self.apply(id, Event::Expired);
        }
        // After the round has gone back, one from the future must not keep all later ones.
        let is_due = |it: &Ended| it.ticket <= at.stored && at.round.abs_diff(it.round) >= stay;
        self.cellar.expire(is_due);
    }

    /// Pending and open votes.
    pub fn len(&self) -> usize {
        self.unfinished
    }

    /// The spends of those.
    pub fn spends(&self) -> usize {
        self.spends
    }

    /// By id. They leave out the porch and the cellar.
    pub fn lives(&self) -> impl Iterator<Item = (VoteId, &Slot<Box<V>>)> {
        self.lives_in(..)
    }

    pub fn lives_in(
        &self,
        ids: impl RangeBounds<VoteId>,
    ) -> impl Iterator<Item = (VoteId, &Slot<Box<V>>)> {
        self.votes.range(ids).map(|(id, slot)| (*id, slot))
    }

    /// The waiting votes that [`Self::lives`] leaves out, in no order.
    pub fn newcomers(&self) -> impl Iterator<Item = (VoteId, &Slot<Box<V>>)> {
        self.porch.iter()
    }

    /// By id, like the open ones.
    pub fn waiting(&self) -> Vec<VoteId> {
        let lives = self.lives().chain(self.newcomers());
        let mut ids: Vec<_> = lives
            .filter(|(_, slot)| matches!(slot, Slot::Pending { .. }))
            .map(|(id, _)| id)
            .collect();
        ids.sort_unstable();
        ids
    }

    pub fn open_votes(&self) -> impl Iterator<Item = (VoteId, &V)> {
        self.lives().filter_map(|(id, slot)| match slot {
            Slot::Open(vote) => Some((id, &**vote)),
            _ => None,
        })
    }

    pub fn open_votes_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.votes.values_mut().filter_map(|slot| match slot {
            Slot::Open(vote) => Some(&mut **vote),
            _ => None,
        })
    }

    /// All of them. Those of the cellar come last, and in no order.
    pub fn ended_votes(&self) -> impl Iterator<Item = (VoteId, &VoteRecord)> {
        self.lives().chain(self.cellar.lives()).filter_map(|(id, slot)| Some((id, slot.ended()?)))
    }

    /// The cellar's decisions that are not on disk yet.
    pub fn unstored(&self, stored: Ticket) -> impl Iterator<Item = VoteId> {
        self.cellar.newer_than(stored).map(|(id, _)| id)
    }

    pub fn slot(&self, id: &VoteId) -> Option<&Slot<Box<V>>> {
        self.porch.get(id).or_else(|| self.votes.get(id)).or_else(|| self.cellar.get(id))
    }

    pub fn unfinished(&self, id: &VoteId) -> Option<&V> {
        self.porch.get(id).or_else(|| self.votes.get(id))?.unfinished().map(|vote| &**vote)
    }

    /// Returns those that are unfinished. See [`prefetch`].
    pub fn prefetch<'a>(
        &self,
        ids: impl Iterator<Item = &'a VoteId>,
        touch: impl Fn(&V) -> usize,
    ) -> Vec<(&'a VoteId, &V)> {
        let votes: Vec<_> = ids.filter_map(|id| Some((id, self.unfinished(id)?))).collect();
        prefetch(&votes, |(_, vote)| touch(vote));
        votes
    }

    /// The same for the places that these have among the decisions, or will have.
    pub fn prefetch_ended<'a, 'b>(
        &self,
        ids: impl IntoIterator<Item = &'a VoteId>,
        spends: impl IntoIterator<Item = &'b SpendId>,
    ) {
        prefetch(ids, |id| self.cellar.get(id).is_some().into());
        prefetch(spends, |spend| self.cellar.winner(spend).is_some().into());
    }

    pub fn unfinished_mut(&mut self, id: &VoteId) -> Option<&mut V> {
        match self.porch.get_mut(id).or_else(|| self.votes.get_mut(id))? {
            Slot::Pending { vote, .. } | Slot::Open(vote) => Some(vote),
            Slot::Absent | Slot::Ended(_) => None,
        }
    }

    /// The record of a vote that has ended. Memory is ahead of the archive.
    pub fn record(&self, id: &VoteId, archive: &dyn Archive) -> Option<VoteRecord> {
        self.slot(id).map_or_else(|| archive.vote(id), |slot| slot.ended().cloned())
    }

    /// Whether a vote in memory has won one of these.
    pub fn is_won_lately(&self, spends: &[SpendId]) -> bool {
        spends
            .iter()
            .any(|spend| self.won.contains_key(spend) || self.cellar.winner(spend).is_some())
    }

    pub fn winner(&self, spend: &SpendId, archive: &dyn Archive) -> Option<VoteId> {
        let lately = self.won.get(spend).copied().or_else(|| self.cellar.winner(spend));
        lately.or_else(|| archive.winner(spend))
    }

    /// The undecided votes that have one of these sorted spends.
    pub fn undecided_spenders(
        &self,
        spends: &[SpendId],
        archive: &dyn Archive,
    ) -> Vec<(VoteId, VoteRecord)> {
        let is_undecided = |record: &VoteRecord| record.status == Status::Undecided;
        let on = |spend: &SpendId| {
            self.undecided.range((*spend, VoteId([0; 32]))..=(*spend, VoteId([255; 32])))
        };
        let mut ids: BTreeSet<_> = spends.iter().flat_map(on).map(|(_, id)| *id).collect();
        ids.extend(spends.iter().flat_map(|spend| archive.undecided_spenders(spend)));
        let is_rival = |record: &VoteRecord| {
            is_undecided(record)
                && record.spends.iter().any(|spend| spends.binary_search(spend).is_ok())
        };
        let with_record = |id| Some((id, self.record(&id, archive).filter(is_rival)?));
        ids.into_iter().filter_map(with_record).collect()
    }
}
