//! The tables within one write transaction.

use anyhow::Result;
use fpc_proto::{
    engine::Write,
    mana::ManaTable,
    rules::certified::LockTime,
    votes::{Minute, VoteRecord},
};
use redb::{ReadableTableMetadata, WriteTransaction};

use super::{
    format::{decode_votes, encode_votes},
    *,
};

/// Keeps one transaction short. It is above any rate at which decisions are made.
const MAX_EXPIRED_AT_ONCE: usize = 20_000;
/// An entry of the journal ends with the vote that takes it past this.
const ENTRY_BYTES: usize = 256 << 10;

/// An entry of the journal, with its number.
pub(super) type Entry = (u64, Vec<(VoteId, StoredVote)>);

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
    minutes: redb::Table<'a, (u64, u32), Blob>,
    rejected_spends: redb::Table<'a, (Id, Id), ()>,
    contradictions: redb::Table<'a, u64, Blob>,
    amendments: redb::Table<'a, u64, Blob>,
    cursors: redb::Table<'a, Id, Blob>,
    settled: settled::Settled<'a>,
    pub last_event: u64,
}

impl<'a> Tables<'a> {
    pub fn open(transaction: &'a WriteTransaction) -> Result<Self> {
        let meta = transaction.open_table(META)?;
        let [voting, decided, undecided] = VOTES.map(|table| transaction.open_table(table));
        Ok(Self {
            last_event: get_meta(&meta, meta::LAST_EVENT)?.unwrap_or(0),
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
            minutes: transaction.open_table(MINUTES)?,
            rejected_spends: transaction.open_table(REJECTED_SPENDS)?,
            contradictions: transaction.open_table(CONTRADICTIONS)?,
            amendments: transaction.open_table(AMENDMENTS)?,
            cursors: transaction.open_table(CURSORS)?,
            settled: settled::Settled::open(transaction)?,
        })
    }

    pub fn set_meta(&mut self, key: &str, value: &impl Serialize) -> Result<()> {
        self.meta.insert(key, &wire::encode(value)[..])?;
        Ok(())
    }

    pub fn add_event(&mut self, what: Happening, time_ms: u64) -> Result<u64> {
        self.last_event += 1;
        self.events.insert(self.last_event, &wire::encode(&StoredEvent { time_ms, what })[..])?;
        Ok(self.last_event)
    }

    /// Returns what the journal must still take.
    pub fn apply(&mut self, write: Write, stamp: Stamp) -> Result<Option<(VoteId, StoredVote)>> {
        let Stamp { time_ms: now_ms, age_ms } = stamp;
        match write {
            Write::Guard(round) => self.set_meta(meta::GUARD, &round)?,
            Write::Vote(id, record) => return Ok(Some((id, self.index_vote(id, record, now_ms)?))),
            Write::Proven(id, record) => {
                self.settled.keep_proof(&record)?;
                let event = self.add_event(Happening::Proven(id), now_ms)?;
                return Ok(Some((id, StoredVote { record, event })));
            }
            Write::Inherited(cursor) => self.set_meta(meta::INHERITED, &cursor)?,
            Write::Proof(proof) => {
                self.proofs.insert(&proof.id.0, &wire::encode(&proof)[..])?;
                self.add_event(Happening::Blacklisted(proof.id), now_ms)?;
            }
            Write::Mana(table) => write_table(&mut self.mana, &table)?,
            Write::Minutes(round, minutes) => {
                let last = self
                    .minutes
                    .range((round, 0)..=(round, u32::MAX))?
                    .next_back()
                    .transpose()?
                    .map(|(key, _)| key.value().1);
                for (minute, number) in minutes.iter().zip(last.map_or(0, |last| last + 1)..) {
                    self.minutes.insert((round, number), &wire::encode(&(age_ms, minute))[..])?;
                }
            }
            Write::Contradiction(found) => {
                self.contradictions
                    .insert(self.contradictions.len()?, &wire::encode(&found)[..])?;
                self.add_event(Happening::Contradiction(found.own.id), now_ms)?;
            }
            Write::Amendment(locked) => {
                let encode =
                    |(id, record)| (id, wire::Bytes(StoredVote { record, event: 0 }.encode()));
                self.set_meta(meta::LOCKED_AMENDMENT, &locked.map(encode))?;
            }
            Write::Epoch(amendment) => {
                let next = amendment.successor().context("an amendment names no table")?;
                self.amendments.insert(amendment.epoch, &wire::encode(&amendment)[..])?;
                self.add_event(Happening::Epoch(next.epoch(), next.table_digest()), now_ms)?;
            }
            Write::HandedOver(epoch) => self.set_meta(meta::HANDED_OVER, &epoch)?,
            Write::Cursor(peer, cursor) => {
                _ = self.cursors.insert(&peer.0, &wire::encode(&cursor)[..])?
            }
            Write::Wanted(id) => _ = self.add_event(Happening::Wanted(id), now_ms)?,
        }
        Ok(None)
    }

    /// Writes the vote's event and its spends. These stay the same for as long as it is stored.
    fn index_vote(&mut self, id: VoteId, record: VoteRecord, now_ms: u64) -> Result<StoredVote> {
        let VoteRecord { status, opinion, rounds, .. } = record;
        self.settled.keep_proof(&record)?;
        let mut event = 0;
        if status != Status::Voting {
            event = self.add_event(Happening::Ended { id, status, opinion, rounds }, now_ms)?;
        }
        for spend in &record.spends {
            if status == Status::Undecided {
                self.undecided_spends.insert((&spend.0, &id.0), ())?;
            } else {
                self.undecided_spends.remove((&spend.0, &id.0))?;
            }
            if record.has_won() {
                self.winners.insert(&spend.0, &id.0)?;
            } else if status == Status::Final {
                self.rejected_spends.insert((&spend.0, &id.0), ())?;
            }
        }
        Ok(StoredVote { record, event })
    }

    /// Returns the new entries, which follow the one numbered `last`.
    pub fn append(
        &mut self,
        mut last: u64,
        votes: Vec<(VoteId, StoredVote)>,
    ) -> Result<Vec<Entry>> {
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

    pub fn replay_journal(&self) -> Result<Recent> {
        let mut recent = Recent::default();
        for entry in self.journal.iter()? {
            let (number, votes) = entry?;
            recent.add(number.value(), decode_votes(votes.value())?);
        }
        recent.now.event = self.last_event;
        Ok(recent)
    }

    pub fn settle(&mut self, step: &recent::Step) -> Result<()> {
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
        status: Status,
        time_ms: u64,
    ) -> Result<Option<LockTime>> {
        let Some(value) = self.votes[status as usize].remove(&id.0)? else { return Ok(None) };
        let vote = StoredVote::decode(value.value())?;
        let (stays, record) = (self.settled.keep(id, &vote, time_ms)?, vote.record);
        for spend in record.spends.iter().filter(|_| !stays) {
            self.undecided_spends.remove((&spend.0, &id.0))?;
            if record.has_won() {
                self.winners.remove(&spend.0)?;
            } else {
                self.rejected_spends.remove((&spend.0, &id.0))?;
            }
        }
        Ok(record.proven_at())
    }

    pub fn expire(&mut self, due: Due, recent: &Recent) -> Result<()> {
        // The newest of these stays, as it says which events are due.
        self.ages.retain_in(..due.age_ms, |_, _| false)?;
        let mut from = get_meta(&self.meta, meta::MINUTES_FROM)?.unwrap_or(0);
        for _ in 0..MAX_EXPIRED_AT_ONCE {
            let Some(key) = expired_minute(&self.minutes, from, due)? else { break };
            if self.settled.proving_rounds.get(key.0)?.is_some() {
                from = key.0 + 1;
            } else {
                self.minutes.remove(key)?;
            }
        }
        self.set_meta(meta::MINUTES_FROM, &from)?;
        let mut until: Option<LockTime> = get_meta(&self.meta, meta::EXPIRED_UNTIL)?;
        for _ in 0..MAX_EXPIRED_AT_ONCE {
            let Some((seq, event)) = expired_event(&self.events, due)? else {
                break;
            };
            self.events.remove(seq)?;
            let ended = match event.what {
                Happening::Ended { id, status, .. } => Some((id, status)),
                Happening::Proven(id) => Some((id, Status::Final)),
                _ => None,
            };
            if let Some((id, status)) = ended {
                let stored =
                    self.votes[status as usize].get(&id.0)?.map(|v| StoredVote::decode(v.value()));
                // A vote that was reopened since belongs to a later event.
                if stored.transpose()?.is_some_and(|vote| vote.event == seq)
                    && recent.get(&id).is_none()
                {
                    until = until.max(self.remove_vote(id, status, event.time_ms)?);
                }
            }
        }
        until.map_or(Ok(()), |until| self.set_meta(meta::EXPIRED_UNTIL, &until))
    }
}

/// What may expire.
#[derive(Debug, Clone, Copy)]
pub(super) struct Due {
    /// The newest noted age that is old enough.
    pub age_ms: u64,
    pub last_event: u64,
    pub minutes_before_ms: u64,
}

/// The oldest event, if it is due to expire.
pub(super) fn expired_event(
    events: &impl ReadableTable<u64, Blob>,
    due: Due,
) -> Result<Option<(u64, StoredEvent)>> {
    let first = events.first()?.filter(|(seq, _)| seq.value() <= due.last_event);
    first.map(|(seq, event)| Ok((seq.value(), decode(event.value())?))).transpose()
}

/// The oldest minute, if it is due to expire.
pub(super) fn expired_minute(
    minutes: &impl ReadableTable<(u64, u32), Blob>,
    from: u64,
    due: Due,
) -> Result<Option<(u64, u32)>> {
    let Some((key, value)) = minutes.range((from, 0)..)?.next().transpose()? else {
        return Ok(None);
    };
    let (age_ms, _): (u64, Minute) = decode(value.value())?;
    Ok((age_ms < due.minutes_before_ms).then(|| key.value()))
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
