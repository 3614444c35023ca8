//! The votes in memory, each in one [`Slot`], and what must be stored of them.
//!
//! A decision stays here until the archive shows it, so [`VoteTable::record`] never misses one.

use std::{collections::BTreeSet, sync::Arc};

use super::{
    Archive, Extension, Status, Ticket, VoteRecord,
    slot::{Ended, Event, Slot},
};
use crate::{
    Digest, Opinion, OrderedMap, Round, SpendId, VoteId,
    maps::CursorMap,
    prefetch::{PREFETCH_LEN, prefetch, prefetch_all, prefetch_entries},
    statement::{Certificate, Contradiction, Proof},
    wire::{Cursor, StatementRecord},
};

/// Up to this many ended votes stay longer, so that a gossiper's statement also covers nodes that lag.
const LONG_STAY_VOTES: usize = 4096;

/// A vote that has not ended, as its rule set keeps it.
pub(super) trait Unfinished {
    const KEEPS_TEXTS: bool;

    fn spends(&self) -> &[SpendId];
    fn texts(&self) -> &[String];
    fn record(&self) -> VoteRecord;
}

/// What these spends count toward the limit. A long text counts once more for each 64 bytes.
pub(super) fn load(spends: &[SpendId], texts: &[String]) -> usize {
    spends.len() + texts.iter().map(|text| text.len().saturating_sub(1) / 64).sum::<usize>()
}

/// The time and the state of the disk, for one call to a voter.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub now_ms: u64,
    pub round: Round,
    /// False past the round's deadline, when its threshold may be known.
    pub is_in_time: bool,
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
    /// Votes that the ledger never gave: a quorum has brought them, or they are missing parents.
    pub learned: Vec<VoteId>,
    /// Votes that have other spends now, each with those that it had.
    pub corrected: Vec<(VoteId, Arc<[SpendId]>)>,
    /// Those of them that had been reported as lost.
    pub overruled: Vec<VoteId>,
    pub contradictions: Vec<Arc<Contradiction>>,
    /// Against signers that have contradicted themselves.
    pub proofs: Vec<Proof>,
    /// The amendment that the node is now locked on, if that may have changed.
    pub amendment: Option<Option<(VoteId, VoteRecord)>>,
    /// The amendments that have won.
    pub epochs: Vec<Arc<Certificate>>,
    /// Decisions of the older rules that now have a certificate.
    pub proven: Vec<(VoteId, VoteRecord)>,
    /// How far through the log the backfill has come.
    pub backfill: Option<Cursor>,
    /// The next checkpoint, if the node has a new lock on it.
    pub locked_checkpoint: Option<(VoteId, VoteRecord)>,
    pub extensions: Vec<Arc<Extension>>,
    /// Fresh ones, of winners whose own are gone.
    pub certificates: Vec<Arc<Certificate>>,
}

#[derive(Debug)]
pub(super) struct VoteTable<V> {
    slots: CursorMap<VoteId, Slot<V>>,
    open: BTreeSet<VoteId>,
    /// The spends of the final likes that the archive may lack, each with the batch that stores it.
    won: OrderedMap<SpendId, (VoteId, Ticket)>,
    /// The spends of the undecided votes.
    undecided: BTreeSet<(SpendId, VoteId)>,
    unfinished: usize,
    spends: usize,
    pub changes: Changes,
}

impl<V: Unfinished> VoteTable<V> {
    /// The votes from before a restart wait for the next round.
    pub fn resume(votes: impl Iterator<Item = (VoteId, V)>) -> Self {
        let (slots, open, won, undecided, changes) = Default::default();
        let mut table = Self { slots, open, won, undecided, unfinished: 0, spends: 0, changes };
        votes.for_each(|(id, vote)| table.insert(id, vote));
        table
    }

    /// Moves a slot on, and keeps the indexes in step. Returns the vote that has left it.
    fn apply(&mut self, id: VoteId, event: Event<V>) -> Option<V> {
        let index = self.slots.enter(id, Slot::default);
        let slot = &mut self.slots[index];
        match &*slot {
            Slot::Open(_) => _ = self.open.remove(&id),
            Slot::Ended(Ended { record, .. }) if record.status == Status::Undecided => {
                record.spends.iter().for_each(|spend| _ = self.undecided.remove(&(*spend, id)));
            }
            _ => {}
        }
        if let Some(vote) = slot.unfinished() {
            self.unfinished -= 1;
            self.spends -= load(vote.spends(), vote.texts());
        }
        let withdrawn;
        (*slot, withdrawn) = std::mem::take(slot).after(event);
        if let Some(vote) = slot.unfinished() {
            self.unfinished += 1;
            self.spends += load(vote.spends(), vote.texts());
        }
        match &*slot {
            Slot::Open(_) => _ = self.open.insert(id),
            Slot::Ended(Ended { record, .. }) if record.status == Status::Undecided => {
                self.undecided.extend(record.spends.iter().map(|spend| (*spend, id)));
            }
            Slot::Ended(Ended { record, ticket, .. }) if record.has_won() => {
                for spend in &*record.spends {
                    self.won.entry(*spend).or_push_back((id, *ticket));
                }
            }
            _ => {}
        }
        withdrawn
    }

    /// The vote waits for the next round. The caller must store it.
    pub fn insert(&mut self, id: VoteId, vote: V) {
        self.apply(id, Event::Submitted(vote));
    }

    /// The vote waits until it is withdrawn. The caller must store it.
    pub fn block(&mut self, id: VoteId, vote: V) {
        self.apply(id, Event::Blocked(vote));
    }

    pub fn submit(&mut self, id: VoteId, vote: V) {
        self.changes.records.push((id, vote.record()));
        self.insert(id, vote);
    }

    /// The caller must put the vote back, ended or submitted anew.
    pub fn withdraw(&mut self, id: VoteId) -> Option<V> {
        self.apply(id, Event::Withdrawn)
    }

    pub fn open(&mut self, id: VoteId) {
        self.apply(id, Event::RoundBegan);
    }

    /// Writes an unfinished vote as it is now.
    pub fn store(&mut self, id: VoteId) {
        let record = self.unfinished(&id).map(V::record);
        self.changes.records.extend(record.map(|record| (id, record)));
    }

    /// `seal` is that of its spends, if the caller has it.
    pub fn end(
        &mut self,
        (id, seal): (VoteId, Option<Digest>),
        record: VoteRecord,
        at: Context<'_>,
    ) {
        self.changes.records.push((id, record.clone()));
        self.apply(id, Event::Ended(Ended::new(record, seal, at.round, at.ticket)));
    }

    /// Like [`Self::end`], for a decision that was reported long ago.
    pub fn prove(&mut self, id: VoteId, record: VoteRecord, at: Context<'_>) {
        self.changes.proven.push((id, record.clone()));
        self.apply(id, Event::Ended(Ended::new(record, None, at.round, at.ticket)));
    }

    pub fn note_stored(&mut self, stored: Ticket) {
        while self.won.pop_front_if(|_, (_, ticket)| *ticket <= stored).is_some() {}
    }

    /// Leaves to the archive the votes that ended so many rounds ago: `short` if they are many, or else `long`.
    pub fn expire(&mut self, (short, long): (Round, Round), at: Context<'_>) {
        let is_listed_as_ended = |slot: &&Slot<_>| {
            matches!(slot, Slot::Ended(_) | Slot::Pending { is_listed: true, .. })
        };
        let crowded = self.slots.values().filter(is_listed_as_ended).nth(LONG_STAY_VOTES).is_some();
        let stay = if crowded { short } else { long.max(short) };
        let mut expired = Vec::with_capacity(PREFETCH_LEN);
        self.slots.retain(|id, slot| {
            // The round number can go back, when a clock is corrected.
            let is_due = |it: &Ended| it.ticket <= at.stored && at.round.abs_diff(it.round) >= stay;
            if matches!(slot, Slot::Ended(ended) if is_due(ended))
                && let Slot::Ended(Ended { record, .. }) = std::mem::take(slot)
            {
                if record.status == Status::Undecided {
                    record.spends.iter().for_each(|it| _ = self.undecided.remove(&(*it, *id)));
                }
                expired.push(record);
            }
            // Freeing a record reads its memory, so they are freed in prefetched groups.
            if expired.len() == PREFETCH_LEN {
                prefetch_all(expired.iter());
                expired.clear();
            }
            !matches!(slot, Slot::Absent)
        });
        self.note_stored(at.stored);
    }

    pub fn prefetch(&self, ids: impl Iterator<Item = VoteId>) {
        let indexes = prefetch_entries(&self.slots, ids);
        let slots = indexes.iter().flatten().map(|index| &self.slots[*index]);
        for vote in slots.clone().filter_map(Slot::unfinished) {
            prefetch(vote.spends());
            prefetch(vote.texts());
        }
        prefetch_all(slots.filter_map(Slot::ended));
    }

    /// Pending and open votes.
    pub fn len(&self) -> usize {
        self.unfinished
    }

    /// The spends of the pending and open votes.
    pub fn spends(&self) -> usize {
        self.spends
    }

    /// In no order.
    pub fn slots(&self) -> impl ExactSizeIterator<Item = (VoteId, &Slot<V>)> {
        self.slots.iter().map(|(id, slot)| (*id, slot))
    }

    /// In no order.
    pub fn pending(&self) -> impl Iterator<Item = (VoteId, &V)> {
        self.slots().filter_map(|(id, slot)| {
            if let Slot::Pending { vote, .. } = slot { Some((id, vote)) } else { None }
        })
    }

    pub fn pending_ids(&self) -> Vec<VoteId> {
        let mut ids: Vec<_> = self.pending().map(|(id, _)| id).collect();
        ids.sort_unstable();
        ids
    }

    /// By id.
    pub fn open_votes(&self) -> impl Iterator<Item = (VoteId, &V)> {
        self.open.iter().filter_map(|id| Some((*id, self.unfinished(id)?)))
    }

    /// In no order.
    pub fn ended_votes(&self) -> impl Iterator<Item = (VoteId, &VoteRecord)> {
        self.slots().filter_map(|(id, slot)| Some((id, slot.ended()?)))
    }

    pub fn slot(&self, id: &VoteId) -> Option<&Slot<V>> {
        self.slots.get(id).filter(|slot| !matches!(slot, Slot::Absent))
    }

    pub fn unfinished(&self, id: &VoteId) -> Option<&V> {
        self.slots.get(id)?.unfinished()
    }

    pub fn unfinished_mut(&mut self, id: &VoteId) -> Option<&mut V> {
        match self.slots.get_mut(id)? {
            Slot::Blocked(vote) | Slot::Pending { vote, .. } | Slot::Open(vote) => Some(vote),
            Slot::Absent | Slot::Ended(_) => None,
        }
    }

    /// The record of a vote that has ended. Memory is ahead of the archive.
    pub fn record(&self, id: &VoteId, archive: &dyn Archive) -> Option<VoteRecord> {
        self.slot(id).map_or_else(|| archive.vote(id), |slot| slot.ended().cloned())
    }

    pub fn decision(&self, id: &VoteId, archive: &dyn Archive) -> Option<Opinion> {
        self.slot(id).map_or_else(|| archive.decision(id), |slot| slot.ended()?.decision())
    }

    /// Whether a vote that is not stored yet has won one of these spends.
    pub fn is_won_lately(&self, spends: &[SpendId]) -> bool {
        spends.iter().any(|spend| self.won.contains_key(spend))
    }

    pub fn winner(&self, spend: &SpendId, archive: &dyn Archive) -> Option<VoteId> {
        self.won.get(spend).map(|(id, _)| *id).or_else(|| archive.winner(spend))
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
        let mut ids = BTreeSet::new();
        for spend in spends {
            ids.extend(on(spend).map(|(_, id)| *id));
            ids.extend(archive.undecided_spenders(spend));
        }
        let is_rival = |record: &VoteRecord| {
            is_undecided(record)
                && record.spends.iter().any(|spend| spends.binary_search(spend).is_ok())
        };
        let with_record = |id| Some((id, self.record(&id, archive).filter(is_rival)?));
        ids.into_iter().filter_map(with_record).collect()
    }
}
