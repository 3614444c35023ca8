//! The writes that are in the write-ahead log, and not yet in the database.
//!
//! Readers look here first. It keeps only the last record of each vote, so one that is submitted,
//! locked and decided between two commits reaches the database once.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use fpc_proto::{
    OrderedMap, Round, SpendId,
    prefetch::{PREFETCH_LEN, prefetch, prefetch_all, prefetch_entries},
    statement::Subtree,
    votes::{CertifiedState, Extension, StatementRecord},
    wire::Cursor,
};

use super::*;

const USUAL_WRITE_BYTES: usize = 320;

/// A write as the log has it. Stored by position: add variants at the end.
#[derive(Serialize, Deserialize)]
enum Logged<Record, CertifiedState, Statements> {
    Guard(Round),
    Vote(VoteId, Record, CertifiedState),
    Statements(Round, Statements),
    Cursor(NodeId, Cursor),
    Wanted(VoteId),
    LockedCheckpoint(VoteId, Record, CertifiedState),
    Log(Arc<Extension>),
}

fn record_in(write: &Write) -> Option<(VoteId, &VoteRecord)> {
    if let Write::Vote(id, record) = write { Some((*id, record)) } else { None }
}

fn prefetch_records<'a>(writes: impl Iterator<Item = &'a Write> + Clone) {
    prefetch_all(writes.filter_map(record_in).map(|(_, record)| record));
}

/// The writes that a commit has taken over. The caller frees them once no reader waits.
pub(super) struct Committed(Vec<Write>);

impl Drop for Committed {
    fn drop(&mut self) {
        while !self.0.is_empty() {
            let left = self.0.len().saturating_sub(PREFETCH_LEN);
            prefetch_records(self.0[left..].iter());
            self.0.truncate(left);
        }
    }
}

/// `None` if one of the writes is of a rare kind, which goes straight to the database.
pub(super) fn encode_batch<'a>(
    writes: impl ExactSizeIterator<Item = &'a Write> + Clone,
    stamp: Stamp,
) -> Option<Vec<u8>> {
    prefetch_records(writes.clone());
    let logged = writes.clone().map(|write| match write {
        Write::Guard(round) => Some(Logged::Guard(*round)),
        Write::Vote(id, record) if record.status != Status::Undecided => {
            Some(Logged::Vote(*id, record, &record.certified))
        }
        Write::Statements(round, statements) => Some(Logged::Statements(*round, statements)),
        Write::Cursor(peer, cursor) => Some(Logged::Cursor(*peer, *cursor)),
        Write::Wanted(id) => Some(Logged::Wanted(*id)),
        Write::LockedCheckpoint(id, record) => {
            Some(Logged::LockedCheckpoint(*id, record, &record.certified))
        }
        Write::Log(extension) => Some(Logged::Log(extension.clone())),
        _ => None,
    });
    let all: Vec<_> = logged.collect::<Option<_>>()?;
    Some(wire::encode_sized(&(stamp, all), writes.len() * USUAL_WRITE_BYTES))
}

type Batch = (Stamp, Vec<Logged<VoteRecord, Option<CertifiedState>, Vec<StatementRecord>>>);

#[derive(Default)]
pub(super) struct Memtable {
    /// The one that the database names while it lacks these writes.
    pub salt: Option<wal::Salt>,
    /// In their order. A record that a later one has replaced is gone.
    writes: Vec<Option<(Write, Stamp)>>,
    /// The places of the votes and of the statements among those.
    votes: OrderedMap<VoteId, usize>,
    statements: Vec<(Round, usize)>,
    pub winners: OrderedMap<SpendId, VoteId>,
    rejected: BTreeSet<(SpendId, VoteId)>,
    /// They follow those of the database. A reader shares them.
    pub events: Arc<Vec<StoredEvent>>,
    pub guard: Option<Round>,
    pub locked_checkpoint: Option<(VoteId, VoteRecord)>,
    pub extensions: Vec<Arc<Extension>>,
    /// What those add to the log, in its order.
    positions: OrderedMap<VoteId, u64>,
    sizes: BTreeMap<u64, u64>,
    pub subtrees: BTreeMap<Subtree, Digest>,
}

impl Memtable {
    /// Empties it for the log with this salt, except for the open votes that stay. It returns the
    /// other records, for the caller to free.
    pub fn restart(
        &mut self,
        salt: Option<wal::Salt>,
        stays: impl Fn(&Write) -> bool,
    ) -> Committed {
        let mut committed = Vec::new();
        self.writes.retain_mut(|place| {
            committed.extend(place.take_if(|(it, _)| !stays(it)).map(|(write, _)| write));
            place.is_some()
        });
        self.votes.clear();
        self.statements.clear();
        self.winners.clear();
        self.positions.clear();
        (self.locked_checkpoint, self.extensions, self.sizes, self.subtrees) = Default::default();
        (self.salt, self.guard, self.events) = (salt, None, Arc::default());
        let open = self.writes.iter().flatten().filter_map(|(write, _)| record_in(write));
        self.votes.extend(open.map(|(id, _)| id).zip(0..));
        self.rejected.clear();
        Committed(committed)
    }

    /// From the votes that the database has carried over, and the batches of its log.
    pub fn replay(database: &redb::ReadTransaction, batches: Vec<Vec<u8>>) -> Result<Self> {
        let mut memtable = Self::default();
        for batch in carried::read(database)?.into_iter().chain(batches) {
            let (stamp, logged): Batch = decode(&batch)?;
            let writes = logged.into_iter().map(|logged| match logged {
                Logged::Guard(round) => Write::Guard(round),
                Logged::Vote(id, record, certified) => {
                    Write::Vote(id, VoteRecord { certified, ..record })
                }
                Logged::Statements(round, statements) => Write::Statements(round, statements),
                Logged::Cursor(peer, cursor) => Write::Cursor(peer, cursor),
                Logged::Wanted(id) => Write::Wanted(id),
                Logged::LockedCheckpoint(id, record, certified) => {
                    Write::LockedCheckpoint(id, VoteRecord { certified, ..record })
                }
                Logged::Log(extension) => Write::Log(extension),
            });
            memtable.add(writes.collect(), stamp);
        }
        Ok(memtable)
    }

    /// Its votes.
    pub fn len(&self) -> usize {
        self.votes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    /// Only for a batch that [`encode_batch`] takes.
    pub fn add(&mut self, writes: Vec<Write>, stamp: Stamp) {
        Arc::make_mut(&mut self.events)
            .extend(writes.iter().filter_map(|it| StoredEvent::of(it, stamp)));
        let ids = writes.iter().filter_map(record_in).map(|(id, _)| id);
        for index in prefetch_entries(&self.votes, ids).into_iter().flatten().collect::<Vec<_>>() {
            prefetch(&self.writes[self.votes[index]]);
        }
        let won = writes.iter().filter_map(record_in).filter(|(_, record)| record.has_won());
        prefetch_entries(&self.winners, won.filter_map(|(_, it)| it.spends.first().copied()));
        for write in writes {
            let mut place = self.writes.len();
            match &write {
                Write::Guard(round) => self.guard = Some(*round),
                Write::Statements(round, _) => self.statements.push((*round, place)),
                Write::LockedCheckpoint(id, record) => {
                    self.locked_checkpoint = Some((*id, record.clone()))
                }
                Write::Log(extension) => self.extend_log(extension),
                Write::Vote(id, record) => place = self.add_vote(*id, record),
                _ => {}
            }
            match self.writes.get_mut(place) {
                Some(earlier) => *earlier = Some((write, stamp)),
                None => self.writes.push(Some((write, stamp))),
            }
        }
    }

    fn extend_log(&mut self, extension: &Arc<Extension>) {
        for (number, first, list) in extension.checkpoints() {
            self.positions.extend(list.iter().copied().zip(first..));
            self.sizes.insert(number, first + list.len() as u64 - 1);
        }
        self.subtrees.extend(extension.subtrees.iter().copied());
        self.extensions.push(extension.clone());
    }

    pub fn position(&self, id: &VoteId) -> Option<u64> {
        self.positions.get(id).copied()
    }

    pub fn winner_at(&self, position: u64) -> Option<VoteId> {
        let index = position.checked_sub(*self.positions.get_index(0)?.1)?;
        Some(*self.positions.get_index(index.try_into().ok()?)?.0)
    }

    pub fn size_of_checkpoint(&self, number: u64) -> Option<u64> {
        self.sizes.get(&number).copied()
    }

    /// Returns its place.
    fn add_vote(&mut self, id: VoteId, record: &VoteRecord) -> usize {
        let next = self.writes.len();
        let place = self.votes.entry(id).or_push_back(next);
        // An ended one has an event, whose number must not change.
        if let Some(earlier) = self.writes.get_mut(*place)
            && matches!(earlier, Some((Write::Vote(_, it), _)) if it.status == Status::Voting)
        {
            if record.status == Status::Voting {
                return *place;
            }
            *earlier = None;
        }
        *place = next;
        let spends = record.spends.iter().map(|spend| (*spend, id));
        match record.decision() {
            Some(Opinion::Like) => self.winners.extend(spends),
            Some(Opinion::Dislike) => self.rejected.extend(spends),
            None => {}
        }
        next
    }

    fn record_at(&self, place: usize) -> Option<&VoteRecord> {
        match &self.writes[place] {
            Some((Write::Vote(_, record), _)) => Some(record),
            _ => None,
        }
    }

    pub fn writes(&self) -> impl Iterator<Item = (&Write, Stamp)> {
        self.writes.iter().flatten().map(|(write, stamp)| (write, *stamp))
    }

    /// Some of them, for a caller that reads the spends.
    pub fn prefetched_writes(
        &self,
        is_wanted: impl Fn(&Write) -> bool + Copy,
    ) -> impl Iterator<Item = (&Write, Stamp)> {
        let groups = self.writes.chunks(PREFETCH_LEN);
        let groups = groups.map(move |it| it.iter().flatten().filter(move |(it, _)| is_wanted(it)));
        let groups = groups.inspect(|group| prefetch_records(group.clone().map(|(it, _)| it)));
        groups.flatten().map(|(write, stamp)| (write, *stamp))
    }

    pub fn prefetch(&self, ids: &[VoteId], spends: &[SpendId]) {
        prefetch_entries(&self.votes, ids.iter().copied());
        prefetch_entries(&self.winners, spends.iter().copied());
    }

    pub fn vote(&self, id: &VoteId) -> Option<&VoteRecord> {
        self.record_at(*self.votes.get(id)?)
    }

    /// In no order.
    pub fn votes(&self) -> impl Iterator<Item = (VoteId, &VoteRecord)> {
        self.votes.iter().filter_map(|(id, place)| Some((*id, self.record_at(*place)?)))
    }

    /// By id.
    pub fn rejected_for(&self, spend: &SpendId) -> impl Iterator<Item = VoteId> {
        let all = (*spend, VoteId([0; 32]))..=(*spend, VoteId([255; 32]));
        self.rejected.range(all).map(|(_, id)| *id)
    }

    pub fn statements(&self, round: Round) -> impl Iterator<Item = &StatementRecord> {
        let places = self.statements.iter().filter(move |(of, _)| *of == round);
        places.flat_map(|(_, place)| match &self.writes[*place] {
            Some((Write::Statements(_, statements), _)) => &statements[..],
            _ => &[],
        })
    }
}
