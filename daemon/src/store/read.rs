use std::{
    cell::{OnceCell, RefCell},
    ops::{Bound, Deref},
    sync::Arc,
};

use anyhow::Result;
use fpc_proto::{
    Round, SpendId, VoteId,
    engine::Saved,
    mana::ManaTable,
    rules::certified::LockTime,
    statement::Certificate,
    votes::{Archive, Minute, Status, VoteRecord},
    wire::{Bytes, Cursor},
};
use redb::{ReadOnlyTable, ReadTransaction, ReadableTable, ReadableTableMetadata};

use super::{tables::read_table, *};

pub enum EventPage {
    Events(Vec<(u64, StoredEvent)>),
    /// Events after the cursor have expired; this is the last of those.
    Expired(u64),
    /// The cursor lies past this, the newest event.
    Ahead(u64),
    /// The cursor is of events that a restored database lacks. All that it missed comes after this one.
    Lost(u64),
}

/// The votes as of one moment.
pub(super) struct Snapshot<'a> {
    pub recent: RwLockReadGuard<'a, Recent>,
    pub votes: Vec<ReadOnlyTable<Id, Blob>>,
    pub winners: ReadOnlyTable<Id, Id>,
    pub undecided_spends: ReadOnlyTable<(Id, Id), ()>,
    settled: ReadOnlyTable<Id, Blob>,
    /// For the tables that few inputs need.
    pub transaction: ReadTransaction,
}

impl Snapshot<'_> {
    pub fn vote(&self, id: &VoteId) -> Result<Option<VoteRecord>> {
        if let Some(vote) = self.recent.get(id) {
            return Ok(Some(vote.record.clone()));
        }
        for table in &self.votes {
            if let Some(value) = table.get(&id.0)? {
                return Ok(Some(StoredVote::decode(value.value())?.record));
            }
        }
        settled::record(&self.settled, id)
    }
}

/// Lets go of `recent` before it reads the tables.
fn page(
    recent: impl Deref<Target = Recent>,
    tables: &[ReadOnlyTable<Id, Blob>],
    (status, after, limit): (Option<Status>, Option<VoteId>, usize),
) -> Result<Vec<(VoteId, VoteRecord)>> {
    let is_wanted = |found: usize| status.is_none_or(|status| status as usize == found);
    let (mut votes, mut overridden) = (Vec::new(), Vec::new());
    for (id, StoredVote { record, .. }) in recent.after(after) {
        if votes.len() == limit {
            break;
        }
        overridden.push(id);
        votes.extend(is_wanted(record.status as usize).then(|| (id, record.clone())));
    }
    drop(recent);

    let start = after.as_ref().map_or(Bound::Unbounded, |id| Bound::Excluded(&id.0));
    for (_, table) in tables.iter().enumerate().filter(|(index, _)| is_wanted(*index)) {
        let full = votes.len().saturating_add(limit);
        for entry in table.range((start, Bound::Unbounded))? {
            let (id, value) = entry?;
            let id = VoteId(*id.value());
            if votes.len() == full {
                break;
            } else if overridden.binary_search(&id).is_err() {
                votes.push((id, StoredVote::decode(value.value())?.record));
            }
        }
    }
    votes.sort_by_key(|(id, _)| *id);
    votes.truncate(limit);
    Ok(votes)
}

impl Store {
    pub(super) fn snapshot(&self) -> Result<Snapshot<'_>> {
        let recent = self.recent();
        let transaction = self.file.begin_read()?;
        Ok(Snapshot {
            recent,
            votes: VOTES
                .iter()
                .map(|table| transaction.open_table(*table))
                .collect::<Result<_, _>>()?,
            winners: transaction.open_table(WINNERS)?,
            undecided_spends: transaction.open_table(UNDECIDED_SPENDS)?,
            settled: transaction.open_table(settled::SETTLED)?,
            transaction,
        })
    }

    /// What the engine starts from. A table that was put through the API outranks the file.
    pub fn saved(&self, mana_file: ManaTable) -> Result<Saved> {
        let transaction = self.file.begin_read()?;
        let (proofs, contradictions) =
            (transaction.open_table(PROOFS)?, transaction.open_table(CONTRADICTIONS)?);
        let proofs = proofs.iter()?.map(|entry| decode(entry?.1.value()));
        let contradictions = contradictions.iter()?.map(|entry| decode(entry?.1.value()));
        let mana = Arc::new(read_table(&transaction.open_table(MANA)?)?.unwrap_or(mana_file));
        let (meta, amendments, cursors) = (
            transaction.open_table(META)?,
            transaction.open_table(AMENDMENTS)?,
            transaction.open_table(CURSORS)?,
        );
        let mut open_votes = self.votes(Some(Status::Voting), None, usize::MAX)?;
        if let Some((id, Bytes(bytes))) = get_meta(&meta, meta::LOCKED_AMENDMENT)?.flatten() {
            open_votes.push((id, StoredVote::decode(&bytes)?.record));
        }
        let last_two = amendments.range(amendments.len()?.saturating_sub(2)..)?;
        let cursors = cursors.iter()?.map(|entry| {
            let (peer, cursor) = entry?;
            Ok((NodeId(*peer.value()), decode(cursor.value())?))
        });
        Ok(Saved {
            guard: get_meta(&meta, meta::GUARD)?.unwrap_or(0),
            open_votes,
            amendments: last_two.map(|entry| decode(entry?.1.value())).collect::<Result<_>>()?,
            handed_over: get_meta(&meta, meta::HANDED_OVER)?.unwrap_or(0),
            reached: (0, 0),
            inherited: Some(get_meta(&meta, meta::INHERITED)?.unwrap_or_default())
                .zip(get_meta(&meta, meta::INHERITED_UNTIL)?),
            cursors: cursors.collect::<Result<_>>()?,
            proofs: proofs.collect::<Result<_>>()?,
            founding_table: read_table(&transaction.open_table(FOUNDERS)?)?
                .map_or_else(|| mana.clone(), Arc::new),
            contradictions: contradictions.collect::<Result<_>>()?,
            mana,
        })
    }

    pub fn vote(&self, id: &VoteId) -> Result<Option<VoteRecord>> {
        self.snapshot()?.vote(id)
    }

    /// By id.
    pub fn votes(
        &self,
        status: Option<Status>,
        after: Option<VoteId>,
        limit: usize,
    ) -> Result<Vec<(VoteId, VoteRecord)>> {
        let Snapshot { recent, votes, .. } = self.snapshot()?;
        // Reading a long page must not hold up the writer, and through it the engine.
        page(recent, &votes, (status, after, limit))
    }

    pub fn last_event(&self) -> u64 {
        self.recent().now.event
    }

    pub fn events(&self, after: u64, limit: usize) -> Result<EventPage> {
        // An event that is newer than this would tell of a decision that `vote` does not show yet.
        let last = self.last_event();
        let transaction = self.file.begin_read()?;
        let table = transaction.open_table(EVENTS)?;
        let expired = table.first()?.map_or(last, |(first, _)| first.value() - 1);
        let known =
            table.range(..=after)?.next_back().transpose()?.map_or(expired, |(seq, _)| seq.value());
        if after > last {
            return Ok(EventPage::Ahead(last));
        } else if after != known {
            let next = table.range(after..)?.next().transpose()?;
            return Ok(
                match next
                    .map(|(_, event)| decode::<StoredEvent>(event.value()))
                    .transpose()?
                    .map(|it| it.what)
                {
                    Some(Happening::Restored { foreign_from }) => {
                        EventPage::Lost(if after < foreign_from { known } else { expired })
                    }
                    _ => EventPage::Expired(expired),
                },
            );
        }
        let events = table.range((Bound::Excluded(after), Bound::Included(last)))?.take(limit).map(
            |entry| {
                let (seq, event) = entry?;
                Ok((seq.value(), decode(event.value())?))
            },
        );
        Ok(EventPage::Events(events.collect::<Result<_>>()?))
    }
}

/// The store as the engine reads it during one input. Most inputs read nothing, and cost nothing.
pub struct StoreArchive<'a> {
    store: &'a Store,
    snapshot: OnceCell<Option<Snapshot<'a>>>,
    failure: RefCell<Option<anyhow::Error>>,
}

impl<'a> StoreArchive<'a> {
    pub fn new(store: &'a Store) -> Self {
        Self { store, snapshot: OnceCell::new(), failure: RefCell::new(None) }
    }

    /// Fails if any read did. The engine's actions must then be dropped.
    pub fn finish(self) -> Result<()> {
        self.failure.into_inner().map_or(Ok(()), Err)
    }

    fn read<T: Default>(&self, read: impl FnOnce(&Snapshot<'_>) -> Result<T>) -> T {
        let fail = |error| _ = self.failure.replace(Some(error));
        let snapshot = self.snapshot.get_or_init(|| self.store.snapshot().map_err(fail).ok());
        snapshot.as_ref().and_then(|snapshot| read(snapshot).map_err(fail).ok()).unwrap_or_default()
    }
}

impl Archive for StoreArchive<'_> {
    fn vote(&self, id: &VoteId) -> Option<VoteRecord> {
        self.read(|snapshot| snapshot.vote(id))
    }

    fn winner(&self, spend: &SpendId) -> Option<VoteId> {
        self.read(|snapshot| Ok(snapshot.winners.get(&spend.0)?.map(|id| VoteId(*id.value()))))
    }

    fn was_rejected(&self, spend: &SpendId) -> bool {
        self.read(|snapshot| {
            let table = snapshot.transaction.open_table(REJECTED_SPENDS)?;
            Ok(table
                .range((&spend.0, &[0; 32])..=(&spend.0, &[255; 32]))?
                .next()
                .transpose()?
                .is_some())
        })
    }

    fn undecided(&self, after: Option<VoteId>, limit: usize) -> Vec<(VoteId, VoteRecord)> {
        self.read(|it| page(&*it.recent, &it.votes, (Some(Status::Undecided), after, limit)))
    }

    fn minutes(&self, round: Round) -> Vec<Minute> {
        self.read(|snapshot| {
            let table = snapshot.transaction.open_table(MINUTES)?;
            let entries = table.range((round, 0)..=(round, u32::MAX))?;
            entries.map(|entry| Ok(decode::<(u64, Minute)>(entry?.1.value())?.1)).collect()
        })
    }

    fn expired_until(&self) -> Option<LockTime> {
        self.read(|snapshot| get_meta(&snapshot.transaction.open_table(META)?, meta::EXPIRED_UNTIL))
    }

    fn amendment(&self, ended: Epoch) -> Option<Arc<Certificate>> {
        self.read(|snapshot| {
            let table = snapshot.transaction.open_table(AMENDMENTS)?;
            table.get(ended)?.map(|value| decode(value.value())).transpose()
        })
    }

    fn decisions(&self, after: Cursor, limit: usize) -> (Vec<VoteId>, Cursor, bool) {
        self.read(|snapshot| {
            let (table, last) =
                (snapshot.transaction.open_table(EVENTS)?, snapshot.recent.now.event);
            let settled = snapshot.transaction.open_table(settled::SETTLED_EVENTS)?;
            let cursor_at = |seq: u64| {
                let check = |bytes: &[u8]| {
                    u64::from_le_bytes(blake3::hash(bytes).as_bytes().as_chunks().0[0])
                };
                let check = match table.get(seq)?.filter(|_| seq <= last) {
                    Some(event) => Some(check(event.value())),
                    None => settled.get(seq)?.map(|event| check(&wire::encode(&event.value()))),
                };
                anyhow::Ok(check.map(|check| Cursor { seq, check }))
            };
            let mut seq = if cursor_at(after.seq)? == Some(after) { after.seq } else { 0 };
            // The decisions that have outlived their events come first.
            let mut ids = Vec::new();
            for entry in settled.range((Bound::Excluded(seq), Bound::Unbounded))?.take(limit) {
                let (number, event) = entry?;
                seq = number.value();
                ids.push(VoteId(*event.value().1));
            }
            if ids.len() == limit {
                return Ok((ids, cursor_at(seq)?.unwrap_or_default(), false));
            }
            let (mut events, limit) =
                (table.range((Bound::Excluded(seq), Bound::Included(last)))?, limit - ids.len());
            for entry in events.by_ref().take(limit) {
                let (number, event) = entry?;
                seq = number.value();
                if let Happening::Ended { id, status: Status::Final, .. } | Happening::Proven(id) =
                    decode::<StoredEvent>(event.value())?.what
                {
                    ids.push(id);
                }
            }
            Ok((ids, cursor_at(seq)?.unwrap_or_default(), events.next().is_none()))
        })
    }

    fn undecided_spenders(&self, spend: &SpendId) -> Vec<VoteId> {
        self.read(|snapshot| {
            let entries =
                snapshot.undecided_spends.range((&spend.0, &[0; 32])..=(&spend.0, &[255; 32]))?;
            entries.map(|entry| Ok(VoteId(*entry?.0.value().1))).collect()
        })
    }
}
