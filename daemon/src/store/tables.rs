//! The tables within one write transaction.

use std::{
    collections::BTreeMap,
    ops::{Bound, Range},
};

use anyhow::Result;
use fpc_proto::{
    mana::ManaTable,
    rules::certified::LockTime,
    votes::{Extension, Justification, LogHead, StatementRecord},
};
use redb::{ReadableTableMetadata, WriteTransaction};

use super::{index::Additions, *};

/// Keeps one transaction short.
pub(super) const MAX_EXPIRED_AT_ONCE: usize = 20_000;

/// The rows of one commit that are written last, each kind in the order of its table.
#[derive(Default)]
struct Rows {
    events: Vec<StoredEvent>,
    decisions: EncodedRows,
    votes: BTreeMap<VoteId, StoredVote>,
    /// The ids of the stored open votes, if to read them all is quicker than to look for each decision.
    voting: Option<foldhash::HashSet<VoteId>>,
    index: Additions,
    extensions: Vec<Arc<Extension>>,
    locked_checkpoint: Option<(VoteId, VoteRecord)>,
}

/// Rows with rising numbers. They share one buffer, which spares each an allocation.
#[derive(Default)]
struct EncodedRows {
    bytes: Vec<u8>,
    rows: Vec<(u64, Range<usize>)>,
}

impl EncodedRows {
    fn push(&mut self, seq: u64, row: &impl Serialize) {
        let start = self.bytes.len();
        wire::encode_into(row, &mut self.bytes);
        self.rows.push((seq, start..self.bytes.len()));
    }

    fn iter(&self) -> impl DoubleEndedIterator<Item = (u64, &[u8])> {
        self.rows.iter().map(|(seq, place)| (*seq, &self.bytes[place.clone()]))
    }

    fn append_to(&self, table: &mut redb::Table<'_, u64, Blob>) -> Result<()> {
        if !self.rows.is_empty() {
            let mut cursor = table.upper_bound_mut(Bound::<u64>::Unbounded)?;
            self.iter().try_for_each(|(seq, row)| cursor.insert_before(seq, row))?;
            cursor.close()?;
        }
        Ok(())
    }
}

pub(super) struct Tables<'a> {
    pub meta: redb::Table<'a, &'static str, Blob>,
    pub votes: [redb::Table<'a, Id, Blob>; 3],
    pub winners: redb::Table<'a, Id, Id>,
    undecided_spends: redb::Table<'a, (Id, Id), ()>,
    pub events: redb::Table<'a, u64, Blob>,
    pub ages: redb::Table<'a, u64, u64>,
    proofs: redb::Table<'a, Id, Blob>,
    pub mana: redb::Table<'a, Id, u64>,
    pub founders: redb::Table<'a, Id, u64>,
    pub statements: redb::Table<'a, (u64, u32), Blob>,
    rejected_spends: redb::Table<'a, (Id, Id), ()>,
    contradictions: redb::Table<'a, u64, Blob>,
    amendments: redb::Table<'a, u64, Blob>,
    cursors: redb::Table<'a, Id, Blob>,
    pub decisions: redb::Table<'a, u64, Blob>,
    pub proving_rounds: redb::Table<'a, u64, ()>,
    last_proving_round: Option<u64>,
    pub last_event: u64,
    pub log: Option<LogHead>,
}

impl<'a> Tables<'a> {
    pub fn open(transaction: &'a WriteTransaction) -> Result<Self> {
        let meta = transaction.open_table(META)?;
        let [voting, decided, undecided] = VOTES.map(|table| transaction.open_table(table));
        Ok(Self {
            last_event: get_meta(&meta, meta::LAST_EVENT)?.unwrap_or(0),
            log: get_meta(&meta, meta::LOG)?,
            meta,
            votes: [voting?, decided?, undecided?],
            winners: transaction.open_table(WINNERS)?,
            undecided_spends: transaction.open_table(UNDECIDED_SPENDS)?,
            events: transaction.open_table(EVENTS)?,
            ages: transaction.open_table(AGES)?,
            proofs: transaction.open_table(PROOFS)?,
            mana: transaction.open_table(MANA)?,
            founders: transaction.open_table(FOUNDERS)?,
            statements: transaction.open_table(STATEMENTS)?,
            rejected_spends: transaction.open_table(REJECTED_SPENDS)?,
            contradictions: transaction.open_table(CONTRADICTIONS)?,
            amendments: transaction.open_table(AMENDMENTS)?,
            cursors: transaction.open_table(CURSORS)?,
            decisions: transaction.open_table(decisions::DECISIONS)?,
            proving_rounds: transaction.open_table(decisions::PROVING_ROUNDS)?,
            last_proving_round: None,
        })
    }

    pub fn set_meta(&mut self, key: &str, value: &impl Serialize) -> Result<()> {
        self.meta.insert(key, &wire::encode(value)[..])?;
        Ok(())
    }

    pub fn append_events(&mut self, events: &[StoredEvent]) -> Result<()> {
        let mut rows = EncodedRows::default();
        (self.last_event + 1..).zip(events).for_each(|(seq, event)| rows.push(seq, event));
        rows.append_to(&mut self.events)?;
        self.last_event += events.len() as u64;
        self.set_meta(meta::LAST_EVENT, &self.last_event.clone())
    }

    /// Returns the new events, what the index must learn, and what [`Self::extend_log`] must then add.
    pub fn apply<'w>(
        &mut self,
        writes: impl Iterator<Item = (&'w Write, Stamp)>,
        about_votes: usize,
    ) -> Result<(Vec<StoredEvent>, Additions, Vec<Arc<Extension>>)> {
        let (mut rows, voting) = (Rows::default(), &self.votes[Status::Voting as usize]);
        if voting.len()? <= 4 * about_votes as u64 {
            rows.voting =
                Some(voting.iter()?.map(|it| Ok(VoteId(*it?.0.value()))).collect::<Result<_>>()?);
        }
        for (write, stamp) in writes {
            rows.events.extend(StoredEvent::of(write, stamp));
            self.apply_one(write, stamp, &mut rows)?;
        }
        self.append_events(&rows.events)?;
        if let Some((seq, row)) = rows.decisions.iter().next_back() {
            rows.index.end_with(seq, row);
        }
        rows.decisions.append_to(&mut self.decisions)?;
        rows.votes.iter().try_for_each(|(id, vote)| self.put_vote(*id, vote))?;
        if rows.locked_checkpoint.is_some() {
            self.set_locked(meta::LOCKED_CHECKPOINT, rows.locked_checkpoint)?;
        }
        Ok((rows.events, rows.index, rows.extensions))
    }

    fn apply_one(&mut self, write: &Write, stamp: Stamp, rows: &mut Rows) -> Result<()> {
        let Stamp { time_ms, age_ms } = stamp;
        match write {
            Write::Guard(round) => self.set_meta(meta::GUARD, &round)?,
            Write::Vote(id, record) => self.add_vote(*id, record, time_ms, rows)?,
            Write::Proven(id, record) => {
                self.votes[Status::Final as usize].remove(&id.0)?;
                self.add_vote(*id, record, time_ms, rows)?
            }
            Write::Corrected(id, spends) => {
                for spend in &**spends {
                    self.undecided_spends.remove((&spend.0, &id.0))?;
                    self.rejected_spends.remove((&spend.0, &id.0))?;
                }
            }
            Write::Backfilled(cursor) => self.set_meta(meta::BACKFILL_CURSOR, &cursor)?,
            Write::Proof(proof) => {
                _ = self.proofs.insert(&proof.id.0, &wire::encode(&proof)[..])?
            }
            Write::Mana(table) => {
                self.meta.remove(meta::MANA_EXPIRES)?;
                write_table(&mut self.mana, table)?
            }
            Write::ManaExpires => self.set_meta(meta::MANA_EXPIRES, &true)?,
            Write::Log(extension) => rows.extensions.push(extension.clone()),
            Write::LockedCheckpoint(id, record) => {
                rows.locked_checkpoint = Some((*id, record.clone()))
            }
            &Write::Statements(round, ref statements) => {
                // A node that catches up borrows the statements of old rounds.
                if get_meta(&self.meta, meta::PRUNED_ROUND)? > Some(round) {
                    self.set_meta(meta::PRUNED_ROUND, &round)?;
                }
                let last = self
                    .statements
                    .range((round, 0)..=(round, u32::MAX))?
                    .next_back()
                    .transpose()?
                    .map(|(key, _)| key.value().1);
                for (statement, number) in statements.iter().zip(last.map_or(0, |last| last + 1)..)
                {
                    self.statements
                        .insert((round, number), &wire::encode(&(age_ms, statement))[..])?;
                }
            }
            Write::Contradiction(found) => {
                self.contradictions
                    .insert(self.contradictions.len()?, &wire::encode(&found)[..])?;
            }
            Write::Amendment(locked) => self.set_locked(meta::LOCKED_AMENDMENT, locked.clone())?,
            Write::Epoch(amendment) => {
                let next = amendment.successor().context("an amendment names no table")?;
                self.amendments.insert(amendment.epoch, &wire::encode(&amendment)[..])?;
                let what = EventData::Epoch(next.epoch(), next.table_digest());
                rows.events.push(StoredEvent::new(time_ms, what));
            }
            Write::HandedOver(epoch) => self.set_meta(meta::HANDED_OVER, &epoch)?,
            Write::Cursor(peer, cursor) => {
                _ = self.cursors.insert(&peer.0, &wire::encode(&cursor)[..])?
            }
            Write::Wanted(_) => {}
        }
        Ok(())
    }

    fn set_locked(&mut self, key: &str, vote: Option<(VoteId, VoteRecord)>) -> Result<()> {
        let encode = |(id, record)| (id, wire::Bytes(StoredVote { record, event: 0 }.encode()));
        self.set_meta(key, &vote.map(encode))
    }

    /// Call after the record's event.
    fn add_vote(
        &mut self,
        id: VoteId,
        record: &VoteRecord,
        time_ms: u64,
        rows: &mut Rows,
    ) -> Result<()> {
        let is_lasting = record.is_lasting(self.log.as_ref().map(|head| head.first_epoch));
        for spend in &*record.spends {
            if record.status == Status::Undecided {
                self.undecided_spends.insert((&spend.0, &id.0), ())?;
            } else if !self.undecided_spends.is_empty()? {
                self.undecided_spends.remove((&spend.0, &id.0))?;
            }
            match record.decision() {
                Some(Opinion::Like) if !is_lasting => _ = self.winners.insert(&spend.0, &id.0)?,
                Some(Opinion::Dislike) => _ = self.rejected_spends.insert((&spend.0, &id.0), ())?,
                _ => {}
            }
        }
        let has_event = record.status != Status::Voting;
        let event = if has_event { self.last_event + rows.events.len() as u64 } else { 0 };
        if !is_lasting {
            rows.votes.insert(id, StoredVote { record: record.clone(), event });
            return Ok(());
        }
        rows.votes.remove(&id);
        let is_voting = rows.voting.as_ref().is_none_or(|it| it.contains(&id));
        self.remove_unfinished(id, if is_voting { Status::Final } else { Status::Voting })?;
        rows.decisions.push(event, &decisions::row_of(id, record, time_ms));
        rows.index.add(event, id, record);
        self.keep_statements(record)
    }

    /// Removes the vote's earlier record, unless that has this status.
    fn remove_unfinished(&mut self, id: VoteId, status: Status) -> Result<()> {
        for other in [Status::Voting, Status::Undecided] {
            if other != status && !self.votes[other as usize].is_empty()? {
                self.votes[other as usize].remove(&id.0)?;
            }
        }
        Ok(())
    }

    pub fn put_vote(&mut self, id: VoteId, vote: &StoredVote) -> Result<()> {
        self.votes[vote.record.status as usize].insert(&id.0, &vote.encode()[..])?;
        self.remove_unfinished(id, vote.record.status)
    }

    /// The statements that prove a lasting decision never expire.
    pub fn keep_statements(&mut self, record: &VoteRecord) -> Result<()> {
        let justification = record.certified.as_ref().and_then(|it| it.justification.as_ref());
        if let Some(&Justification::Round((_, round))) = justification
            && self.last_proving_round.replace(round) != Some(round)
        {
            self.proving_rounds.insert(round, ())?;
        }
        Ok(())
    }

    fn remove_vote(&mut self, id: VoteId, record: &VoteRecord) -> Result<()> {
        self.votes[record.status as usize].remove(&id.0)?;
        for spend in &*record.spends {
            self.undecided_spends.remove((&spend.0, &id.0))?;
            if record.has_won() {
                self.winners.remove(&spend.0)?;
            } else {
                self.rejected_spends.remove((&spend.0, &id.0))?;
            }
        }
        Ok(())
    }

    pub fn expire(&mut self, due: Due) -> Result<()> {
        // The newest of these stays, as it says which events are due.
        self.ages.retain_in(..due.age_ms, |_, _| false)?;
        let mut until: Option<LockTime> = get_meta(&self.meta, meta::EXPIRED_UNTIL)?;
        let mut work = 0;
        while work < MAX_EXPIRED_AT_ONCE {
            work += 1;
            let Some((seq, event)) = expired_event(&self.events, due)? else {
                break;
            };
            self.events.remove(seq)?;
            let ended = match event.what {
                EventData::Ended { id, status, .. } => Some((id, status)),
                EventData::Proven(id) => Some((id, Status::Final)),
                _ => None,
            };
            if let Some((id, status)) = ended {
                let stored =
                    self.votes[status as usize].get(&id.0)?.map(|v| StoredVote::decode(v.value()));
                let stored = stored.transpose()?;
                work += stored.as_ref().map_or(0, |it| it.record.spends.len() / 2);
                // A vote that was reopened since belongs to a later event. An undecided one with
                // spends stays, as it must reopen once a quorum has it.
                let stays = |it: &VoteRecord| it.certified.is_some() && !it.spends.is_empty();
                if let Some(vote) = stored.filter(|it| it.event == seq && !stays(&it.record)) {
                    self.remove_vote(id, &vote.record)?;
                    until = until.max(vote.record.proven_at());
                }
            }
        }
        until.map_or(Ok(()), |until| self.set_meta(meta::EXPIRED_UNTIL, &until))?;
        // Statements must outlast the decisions that rest on them.
        if expired_event(&self.events, due)?.is_some() {
            return Ok(());
        }
        let mut from = get_meta(&self.meta, meta::STATEMENTS_FROM)?.unwrap_or(0);
        for _ in 0..MAX_EXPIRED_AT_ONCE {
            let Some(key) = expired_statement(&self.statements, from, due)? else { break };
            if self.proving_rounds.get(key.0)?.is_some() {
                from = key.0 + 1;
            } else {
                self.statements.remove(key)?;
            }
        }
        self.set_meta(meta::STATEMENTS_FROM, &from)
    }
}

/// What may expire.
#[derive(Debug, Clone, Copy)]
pub(super) struct Due {
    /// The newest noted age that is old enough.
    pub age_ms: u64,
    pub last_event: u64,
    pub statements_before_ms: u64,
}

/// The oldest event, if it is due to expire.
pub(super) fn expired_event(
    events: &impl ReadableTable<u64, Blob>,
    due: Due,
) -> Result<Option<(u64, StoredEvent)>> {
    let first = events.first()?.filter(|(seq, _)| seq.value() <= due.last_event);
    first.map(|(seq, event)| Ok((seq.value(), decode(event.value())?))).transpose()
}

/// The oldest statement, if it is due to expire.
pub(super) fn expired_statement(
    statements: &impl ReadableTable<(u64, u32), Blob>,
    from: u64,
    due: Due,
) -> Result<Option<(u64, u32)>> {
    let Some((key, value)) = statements.range((from, 0)..)?.next().transpose()? else {
        return Ok(None);
    };
    let (age_ms, _): (u64, StatementRecord) = decode(value.value())?;
    Ok((age_ms < due.statements_before_ms).then(|| key.value()))
}

pub(super) fn write_table(stored: &mut redb::Table<'_, Id, u64>, table: &ManaTable) -> Result<()> {
    stored.retain(|_, _| false)?;
    Ok(table.rows().try_for_each(|(node, mana)| stored.insert(&node.0, mana).map(drop))?)
}

pub(super) fn read_table(stored: &impl ReadableTable<Id, u64>) -> Result<Option<ManaTable>> {
    let rows =
        stored.iter()?.map(|entry| entry.map(|(id, mana)| (NodeId(*id.value()), mana.value())));
    let rows = rows.collect::<Result<Vec<_>, _>>()?;
    Ok((!rows.is_empty()).then(|| ManaTable::new(rows)).transpose()?)
}
