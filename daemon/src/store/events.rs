//! Reads the events: as a stream from a cursor, as a ledger's feed, and as the log that peers read.

use std::{collections::VecDeque, ops::Bound};

use anyhow::Result;
use fpc_proto::{
    rules::certified::LockTime,
    votes::{LogArchive, MAX_READ_BYTES, PASSED_PER_ENTRY},
    wire::Cursor,
};
use redb::ReadOnlyTable;

use super::{
    decisions::{DECISIONS, DecisionRow},
    read::Snapshot,
    *,
};

/// A client that counts back from the newest event may pass the first by this much.
const LOOK_BACK: u64 = 10_000;

pub type Numbered = (u64, StoredEvent);

pub enum EventPage {
    Events(Vec<Numbered>),
    /// Events after the cursor have expired; this is the last of those.
    Expired(u64),
    /// The cursor lies past this, the newest event.
    Ahead(u64),
    /// The cursor is of events that a restored database lacks. All that it missed comes after this one.
    Lost(u64),
}

pub struct Feed {
    pub events: Vec<Numbered>,
    /// Where they begin. It is before the given cursor if that is not of this database.
    pub after: u64,
    /// Whether events after that have expired. Only certified decisions with spends outlast this.
    pub has_gap: bool,
}

/// The last events of the table, by commit.
///
/// Every holder reads them. To decode each again for each holder costs more than to store it.
#[derive(Clone, Default)]
pub(super) struct Newest(VecDeque<Arc<Vec<StoredEvent>>>);

impl Newest {
    const MAX_EVENTS: usize = 1 << 17;
    /// Under a light load they span five minutes, by when each holder has had its turn.
    const MAX_COMMITS: usize = 64;

    fn len(&self) -> usize {
        self.0.iter().map(|events| events.len()).sum()
    }

    pub fn push(&mut self, events: Vec<StoredEvent>) {
        self.0.extend((!events.is_empty()).then(|| events.into()));
        while self.0.len() > Self::MAX_COMMITS || self.len() > Self::MAX_EVENTS {
            self.0.pop_front();
        }
    }
}

/// The events as of one moment. It holds up no writer.
pub(super) struct Events {
    table: ReadOnlyTable<u64, Blob>,
    decisions: ReadOnlyTable<u64, Blob>,
    /// The number before the first one. The cursor 0 stands for it.
    origin: u64,
    /// The last one that has expired, and the last one of the table.
    expired: u64,
    stored: u64,
    newest: Newest,
    memtable: Arc<Vec<StoredEvent>>,
}

impl Snapshot<'_> {
    pub fn events(&self) -> Result<Events> {
        let (table, stored) = (self.transaction.open_table(EVENTS)?, self.memory.stored_event);
        let expired = table.first()?.map_or(stored, |(first, _)| stored.min(first.value() - 1));
        let (decisions, memtable) =
            (self.transaction.open_table(DECISIONS)?, self.memory.memtable.events.clone());
        Ok(Events {
            table,
            decisions,
            origin: self.memory.origin,
            expired,
            stored,
            newest: self.memory.newest.clone(),
            memtable,
        })
    }

    /// See [`fpc_proto::votes::Archive::decisions`].
    pub fn decisions(&self, after: Cursor, limit: usize) -> Result<(Vec<VoteId>, Cursor, bool)> {
        let events = self.events()?;
        let first = if events.cursor_at(after.seq)? == Some(after) { after.seq } else { 0 };
        let has_log = self.memory.log_head().is_some();
        let most = limit.saturating_mul(if has_log { PASSED_PER_ENTRY } else { 1 });
        let ordered = if has_log { self.winners_ordered_until()? } else { 0 };
        let (mut page, mut last, mut passed) = (Vec::new(), first, 0);
        let is_cut = events.visit_lasting(first, most.saturating_add(1), |event| {
            (last, passed) = (event.0, passed + 1);
            // A derived loss has no proof that a peer could ask for.
            let is_ordered = event.0 <= ordered && event.1.what.has_ended_as(Opinion::Like);
            if !(is_ordered || (has_log && event.1.is_derived)) {
                page.push(event);
            }
        })?;
        let is_end = passed <= most && !is_cut;
        if has_log {
            self.retain_unordered(&mut page)?;
        }
        let is_last = is_end && page.len() <= limit;
        if page.len() > limit {
            page.truncate(limit + 1);
            // A peer knows a run of ascending ids only whole, so a page ends with one if it can.
            let id = |(_, event): &Numbered| event.what.decided();
            let mut runs = page.chunk_by(|one, next| id(one).is_some() && id(one) < id(next));
            let whole = page.len() - runs.next_back().map_or(0, <[_]>::len);
            page.truncate(if whole > 0 { whole } else { limit });
            last = page.last().map_or(first, |(seq, _)| *seq);
        }
        let ids = page.iter().filter_map(|(_, event)| event.what.decided()).collect();
        Ok((ids, events.cursor_at(last)?.unwrap_or_default(), is_last))
    }
}

fn between(after: u64, last: u64) -> (Bound<u64>, Bound<u64>) {
    (Bound::Excluded(after.min(last)), Bound::Included(last))
}

impl Events {
    fn last(&self) -> u64 {
        self.stored + self.memtable.len() as u64
    }

    pub fn get(&self, seq: u64) -> Result<Option<StoredEvent>> {
        match seq.checked_sub(self.stored + 1) {
            Some(place) => Ok(self.memtable.get(place as usize).copied()),
            None => self.table.get(seq)?.map(|event| decode(event.value())).transpose(),
        }
    }

    /// Visits those that have not expired.
    fn visit(&self, after: u64, mut limit: usize, mut visit: impl FnMut(Numbered)) -> Result<()> {
        let (after, on_disk) = (after.max(self.expired), self.stored - self.newest.len() as u64);
        for entry in self.table.range(between(after, on_disk))?.take(limit) {
            let (seq, event) = entry?;
            visit((seq.value(), decode(event.value())?));
            limit -= 1;
        }
        let mut before = on_disk;
        for events in self.newest.0.iter().chain([&self.memtable]) {
            let start = after.saturating_sub(before).min(events.len() as u64);
            let part = &events[start as usize..][..limit.min(events.len() - start as usize)];
            (before + start + 1..).zip(part.iter().copied()).for_each(&mut visit);
            (before, limit) = (before + events.len() as u64, limit - part.len());
        }
        Ok(())
    }

    fn after(&self, after: u64, limit: usize) -> Result<Vec<Numbered>> {
        let mut events = Vec::new();
        self.visit(after, limit, |event| events.push(event))?;
        Ok(events)
    }

    /// Visits the decisions that have outlived their events, and then the events. Returns whether
    /// wide decisions have ended that early.
    fn visit_lasting(
        &self,
        after: u64,
        mut limit: usize,
        mut visit: impl FnMut(Numbered),
    ) -> Result<bool> {
        let mut bytes = 0;
        for entry in self.decisions.range(between(after, self.expired))?.take(limit) {
            let (seq, row) = entry?;
            if bytes > MAX_READ_BYTES {
                return Ok(true);
            }
            (bytes, limit) = (bytes + row.value().len(), limit - 1);
            visit((seq.value(), decode::<DecisionRow>(row.value())?.event()));
        }
        self.visit(after, limit, visit).map(|()| false)
    }

    fn page(&self, after: u64, limit: usize) -> Result<EventPage> {
        let after = if after == 0 || self.origin.saturating_sub(after) <= LOOK_BACK {
            after.max(self.origin)
        } else {
            after
        };
        if after > self.last() {
            return Ok(EventPage::Ahead(self.last()));
        } else if after < self.origin {
            return Ok(EventPage::Lost(self.expired));
        } else if after == self.expired || self.get(after)?.is_some() {
            return self.after(after, limit).map(EventPage::Events);
        }
        let before = self.table.range(..after)?.next_back().transpose()?;
        let known = before.map_or(self.expired, |(seq, _)| seq.value());
        Ok(match self.after(after, 1)?.pop().map(|(_, event)| event.what) {
            Some(EventData::Restored { foreign_from }) => {
                EventPage::Lost(if after < foreign_from { known } else { self.expired })
            }
            _ => EventPage::Expired(self.expired),
        })
    }

    fn feed(&self, cursor: u64, limit: usize) -> Result<Feed> {
        let page = self.page(cursor, 0)?;
        let is_before_first =
            matches!(page, EventPage::Lost(_)) && (1..self.origin).contains(&cursor);
        if is_before_first || (self.origin > 0 && matches!(page, EventPage::Ahead(_))) {
            let (time_ms, what) =
                (self.origin / runs::EVENTS_PER_MS, EventData::Restored { foreign_from: 0 });
            let mut feed = self.feed(0, limit.saturating_sub(1))?;
            feed.events.insert(0, (self.origin, StoredEvent::new(time_ms, what)));
            return Ok(feed);
        }
        let after = match page {
            EventPage::Events(_) | EventPage::Expired(_) => cursor,
            // It is of this database, though the next event that is kept is a restore.
            EventPage::Lost(_) if self.decisions.get(cursor)?.is_some() => cursor,
            EventPage::Lost(resume) if self.get(resume)?.is_some() => resume,
            // Nothing says which of the expired decisions the client has seen.
            EventPage::Lost(_) | EventPage::Ahead(_) => 0,
        };
        let (mut events, has_gap) = (Vec::new(), after.max(self.origin) < self.expired);
        self.visit_lasting(after, limit, |event| events.push(event))?;
        // With nothing to give, the cursor can pass over what has expired.
        let after = if events.is_empty() && has_gap { self.expired } else { after };
        Ok(Feed { after, events, has_gap })
    }

    fn cursor_at(&self, seq: u64) -> Result<Option<Cursor>> {
        let event = match self.get(seq)? {
            None if seq <= self.expired => {
                DecisionRow::read(&self.decisions, seq)?.map(|it| it.event())
            }
            event => event,
        };
        let check = |event| blake3::hash(&wire::encode(&event)).as_bytes().as_chunks().0[0];
        Ok(event.map(|event| Cursor { seq, check: u64::from_le_bytes(check(event)) }))
    }
}

impl Store {
    /// 0 before the first.
    pub fn last_event(&self) -> u64 {
        let memory = self.memory();
        if memory.last_event() == memory.origin { 0 } else { memory.last_event() }
    }

    pub fn events(&self, after: u64, limit: usize) -> Result<EventPage> {
        let events = self.snapshot()?.events()?;
        events.page(after, limit)
    }

    /// Whether a decision may rest on a quorum of this epoch. Only while no node runs on it.
    pub fn has_decided_since(&self, epoch: Epoch) -> Result<bool> {
        // The winners of a checkpoint may have no quorum of their own.
        let archive = StoreArchive::new(self);
        let certificate = archive.head().and_then(|head| archive.certificate(head.certified));
        archive.finish()?;
        if certificate.is_some_and(|it| it.epoch >= epoch) {
            return Ok(true);
        }
        let snapshot = self.snapshot()?;
        let events = snapshot.events()?;
        for entry in events.table.iter()?.rev() {
            match decode::<StoredEvent>(entry?.1.value())?.what {
                EventData::Epoch(begun, _) if begun == epoch => return Ok(false),
                what => {
                    let record = what.decided().map(|id| snapshot.vote(&id)).transpose()?.flatten();
                    if record.and_then(|it| it.proven_at()).is_some_and(|(of, _)| of >= epoch) {
                        return Ok(true);
                    }
                }
            }
        }
        // The epoch's first events have expired, but decisions with spends stay.
        let is_later =
            |row: DecisionRow| row.into_record().proven_at().is_some_and(|(of, _)| of >= epoch);
        for entry in events.decisions.iter()?.rev() {
            if is_later(decode(entry?.1.value())?) {
                return Ok(true);
            }
        }
        let expired: Option<LockTime> =
            get_meta(&snapshot.transaction.open_table(META)?, meta::EXPIRED_UNTIL)?;
        Ok(expired.is_some_and(|(of, _)| of >= epoch))
    }

    /// Takes any cursor, also one that has expired or that this database never gave out.
    pub fn feed(&self, cursor: u64, limit: usize) -> Result<Feed> {
        let events = self.snapshot()?.events()?;
        events.feed(cursor, limit)
    }
}
