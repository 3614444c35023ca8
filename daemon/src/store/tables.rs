//! The tables within one write transaction.

use std::ops::Bound;

use anyhow::Result;
use fpc_proto::{mana::ManaTable, rules::certified::LockTime, votes::StatementRecord};
use redb::{ReadableTableMetadata, WriteTransaction};

use super::{
    format::{decode_votes, encode_votes},
    index::Additions,
    *,
};

/// Keeps one transaction short. It is above any rate at which decisions are made.
const MAX_EXPIRED_AT_ONCE: usize = 20_000;
/// An entry of the journal ends with the vote that takes it past this.
const ENTRY_BYTES: usize = 256 << 10;

/// An entry of the journal, with its number.
pub(super) type JournalEntry = (u64, Vec<(VoteId, StoredVote)>);

/// What a commit's writes leave for the memory to show.
#[derive(Default)]
pub(super) struct Taken {
    pub entries: Vec<JournalEntry>,
    pub settled: Additions,
    /// For each event.
    pub decided: Vec<Option<VoteId>>,
    pub last_event: u64,
}

/// Rows for the ends of their tables, which take them fastest in one go.
#[derive(Default)]
struct Appendix {
    events: Vec<(u64, Vec<u8>)>,
    settled: Vec<(u64, Vec<u8>)>,
    journal: Vec<(VoteId, StoredVote)>,
    index: Additions,
    decided: Vec<Option<VoteId>>,
}

fn append_rows(table: &mut redb::Table<'_, u64, Blob>, rows: &[(u64, Vec<u8>)]) -> Result<()> {
    if !rows.is_empty() {
        let mut cursor = table.upper_bound_mut(Bound::<u64>::Unbounded)?;
        rows.iter().try_for_each(|(seq, row)| cursor.insert_before(seq, &row[..]))?;
        cursor.close()?;
    }
    Ok(())
}

pub(super) struct Tables<'a> {
    pub meta: redb::Table<'a, &'static str, Blob>,
    votes: [redb::Table<'a, Id, Blob>; 3],
    journal: redb::Table<'a, u64, Blob>,
    winners: redb::Table<'a, Id, Id>,
    undecided_spends: redb::Table<'a, (Id, Id), ()>,
    events: redb::Table<'a, u64, Blob>,
    pub ages: redb::Table<'a, u64, u64>,
    proofs: redb::Table<'a, Id, Blob>,
    pub mana: redb::Table<'a, Id, u64>,
    pub founders: redb::Table<'a, Id, u64>,
    statements: redb::Table<'a, (u64, u32), Blob>,
    rejected_spends: redb::Table<'a, (Id, Id), ()>,
    contradictions: redb::Table<'a, u64, Blob>,
    amendments: redb::Table<'a, u64, Blob>,
    cursors: redb::Table<'a, Id, Blob>,
    settled: redb::Table<'a, u64, Blob>,
    proving_rounds: redb::Table<'a, u64, ()>,
    last_proving_round: Option<u64>,
    pub last_event: u64,
    /// The journal's next entry comes after this one, also if that is gone.
    pub last_entry: u64,
}

impl<'a> Tables<'a> {
    pub fn open(transaction: &'a WriteTransaction) -> Result<Self> {
        let meta = transaction.open_table(META)?;
        let [voting, decided, undecided] = VOTES.map(|table| transaction.open_table(table));
        Ok(Self {
            last_event: get_meta(&meta, meta::LAST_EVENT)?.unwrap_or(0),
            last_entry: 0,
            meta,
            votes: [voting?, decided?, undecided?],
            journal: transaction.open_table(JOURNAL)?,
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
            settled: transaction.open_table(settled::SETTLED)?,
            proving_rounds: transaction.open_table(settled::PROVING_ROUNDS)?,
            last_proving_round: None,
        })
    }

    pub fn set_meta(&mut self, key: &str, value: &impl Serialize) -> Result<()> {
        self.meta.insert(key, &wire::encode(value)[..])?;
        Ok(())
    }

    pub fn add_event(&mut self, what: EventData, time_ms: u64) -> Result<u64> {
        self.last_event += 1;
        self.events.insert(self.last_event, &wire::encode(&StoredEvent { time_ms, what })[..])?;
        Ok(self.last_event)
    }

    pub fn take<'w>(&mut self, writes: impl Iterator<Item = (&'w Write, Stamp)>) -> Result<Taken> {
        let mut more = Appendix::default();
        for (write, stamp) in writes {
            if let Some(what) = EventData::of(write) {
                self.note_event(what, stamp.time_ms, &mut more);
            }
            self.apply(write, stamp, &mut more)?;
        }
        self.set_meta(meta::LAST_EVENT, &self.last_event.clone())?;
        append_rows(&mut self.events, &more.events)?;
        append_rows(&mut self.settled, &more.settled)?;
        more.settled.last().into_iter().for_each(|(seq, row)| more.index.end_with(*seq, row));
        let entries = self.append_to_journal(more.journal)?;
        Ok(Taken {
            entries,
            settled: more.index,
            decided: more.decided,
            last_event: self.last_event,
        })
    }

    fn note_event(&mut self, what: EventData, time_ms: u64, more: &mut Appendix) {
        self.last_event += 1;
        more.decided.push(what.decided());
        more.events.push((self.last_event, wire::encode(&StoredEvent { time_ms, what })));
    }

    fn apply(&mut self, write: &Write, stamp: Stamp, more: &mut Appendix) -> Result<()> {
        let Stamp { time_ms, age_ms } = stamp;
        match write {
            Write::Guard(round) => self.set_meta(meta::GUARD, &round)?,
            Write::Vote(id, record) => self.put_vote(*id, record, time_ms, more)?,
            Write::Proven(id, record) => {
                if !record.spends.is_empty() {
                    self.votes[Status::Final as usize].remove(&id.0)?;
                }
                self.put_vote(*id, record, time_ms, more)?
            }
            Write::Backfilled(cursor) => self.set_meta(meta::BACKFILL_CURSOR, &cursor)?,
            Write::Proof(proof) => {
                _ = self.proofs.insert(&proof.id.0, &wire::encode(&proof)[..])?
            }
            Write::Mana(table) => write_table(&mut self.mana, table)?,
            &Write::Statements(round, ref statements) => {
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
            Write::Amendment(locked) => {
                let encode =
                    |(id, record)| (id, wire::Bytes(StoredVote { record, event: 0 }.encode()));
                self.set_meta(meta::LOCKED_AMENDMENT, &locked.clone().map(encode))?;
            }
            Write::Epoch(amendment) => {
                let next = amendment.successor().context("an amendment names no table")?;
                self.amendments.insert(amendment.epoch, &wire::encode(&amendment)[..])?;
                self.note_event(EventData::Epoch(next.epoch(), next.table_digest()), time_ms, more);
            }
            Write::HandedOver(epoch) => self.set_meta(meta::HANDED_OVER, &epoch)?,
            Write::Cursor(peer, cursor) => {
                _ = self.cursors.insert(&peer.0, &wire::encode(&cursor)[..])?
            }
            Write::Wanted(_) => {}
        }
        Ok(())
    }

    /// Call after its event. A vote's spends stay the same for as long as it is stored.
    fn put_vote(
        &mut self,
        id: VoteId,
        record: &VoteRecord,
        time_ms: u64,
        more: &mut Appendix,
    ) -> Result<()> {
        let row = settled::row_of(id, record, time_ms);
        for spend in &*record.spends {
            if record.status == Status::Undecided {
                self.undecided_spends.insert((&spend.0, &id.0), ())?;
            } else if !self.undecided_spends.is_empty()? {
                self.undecided_spends.remove((&spend.0, &id.0))?;
            }
            match record.decision() {
                Some(Opinion::Like) if row.is_none() => _ = self.winners.insert(&spend.0, &id.0)?,
                Some(Opinion::Dislike) => _ = self.rejected_spends.insert((&spend.0, &id.0), ())?,
                _ => {}
            }
        }
        let event = if record.status == Status::Voting { 0 } else { self.last_event };
        let Some((row, proving_round)) = row else {
            more.journal.push((id, StoredVote { record: record.clone(), event }));
            return Ok(());
        };
        for status in [Status::Voting, Status::Undecided] {
            if !self.votes[status as usize].is_empty()? {
                self.votes[status as usize].remove(&id.0)?;
            }
        }
        more.settled.push((event, row));
        more.index.add(event, id, record);
        self.keep_statements(proving_round)
    }

    fn keep_statements(&mut self, round: Option<u64>) -> Result<()> {
        if let Some(round) = round.filter(|it| self.last_proving_round.replace(*it) != Some(*it)) {
            self.proving_rounds.insert(round, ())?;
        }
        Ok(())
    }

    /// Returns the new entries.
    fn append_to_journal(&mut self, votes: Vec<(VoteId, StoredVote)>) -> Result<Vec<JournalEntry>> {
        let stored = self.journal.last()?.map_or(0, |(number, _)| number.value());
        let mut last = self.last_entry.max(stored);
        let (mut entries, mut votes) = (Vec::new(), votes.into_iter().peekable());
        while votes.peek().is_some() {
            let (mut entry, mut bytes) = (Vec::new(), 0);
            while let Some((id, vote)) = votes.next_if(|_| bytes < ENTRY_BYTES) {
                bytes += vote.bytes();
                entry.push((id, vote));
            }
            last += 1;
            self.journal.insert(last, &encode_votes(&entry)[..])?;
            entries.push((last, entry));
        }
        Ok(entries)
    }

    pub fn replay_journal(&self) -> Result<Journal> {
        let mut recent = Journal::default();
        for entry in self.journal.iter()? {
            let (number, votes) = entry?;
            recent.add(number.value(), decode_votes(votes.value())?);
        }
        recent.now.event = self.last_event;
        Ok(recent)
    }

    pub fn settle(&mut self, step: &recent::Sweep) -> Result<()> {
        for (id, vote) in &step.votes {
            for (status, table) in self.votes.iter_mut().enumerate() {
                if status == vote.record.status as usize {
                    table.insert(&id.0, &vote.encode()[..])?;
                } else if status != Status::Final as usize {
                    table.remove(&id.0)?;
                }
            }
        }
        if let Some(last) = step.last_entry {
            self.journal.retain_in(..=last, |_, _| false)?;
        }
        Ok(())
    }

    /// Returns the time of its certificate.
    fn remove_vote(
        &mut self,
        id: VoteId,
        vote: StoredVote,
        time_ms: u64,
    ) -> Result<Option<LockTime>> {
        let StoredVote { record, event } = vote;
        // Version 3 wrote such decisions here. They stay, and the feed finds them by their row.
        if let Some((row, proving_round)) = settled::row_of(id, &record, time_ms) {
            self.settled.insert(event, &row[..])?;
            return self.keep_statements(proving_round).map(|()| None);
        }
        self.votes[record.status as usize].remove(&id.0)?;
        for spend in &*record.spends {
            self.undecided_spends.remove((&spend.0, &id.0))?;
            if record.has_won() {
                self.winners.remove(&spend.0)?;
            } else {
                self.rejected_spends.remove((&spend.0, &id.0))?;
            }
        }
        Ok(record.proven_at())
    }

    pub fn expire(&mut self, due: Due, recent: &Journal) -> Result<()> {
        // The newest of these stays, as it says which events are due.
        self.ages.retain_in(..due.age_ms, |_, _| false)?;
        let mut until: Option<LockTime> = get_meta(&self.meta, meta::EXPIRED_UNTIL)?;
        for _ in 0..MAX_EXPIRED_AT_ONCE {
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
                // A vote that was reopened since belongs to a later event.
                if let Some(vote) = stored.transpose()?.filter(|vote| vote.event == seq)
                    && recent.get(&id).is_none()
                {
                    until = until.max(self.remove_vote(id, vote, event.time_ms)?);
                }
            }
        }
        until.map_or(Ok(()), |until| self.set_meta(meta::EXPIRED_UNTIL, &until))?;
        // The decisions of version 3 claim their statements only as their events expire.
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
