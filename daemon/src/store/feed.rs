//! The events after any cursor, also one that has expired or that this database never gave out.

use anyhow::Result;

use super::*;

pub struct Feed {
    pub events: Vec<(u64, StoredEvent)>,
    /// Where they begin. It is before the given cursor if that is not of this database.
    pub after: u64,
    /// Whether events after that have expired. Only certified decisions with spends outlast this.
    pub has_gap: bool,
}

impl Store {
    pub fn feed(&self, cursor: u64, limit: usize) -> Result<Feed> {
        let after = match self.events(cursor, 0)? {
            EventPage::Events(_) | EventPage::Expired(_) => cursor,
            EventPage::Lost(_) if self.is_settled(cursor)? => cursor,
            EventPage::Lost(resume) if self.has_event(resume)? => resume,
            // Nothing says which of the expired decisions the client has seen.
            EventPage::Lost(_) | EventPage::Ahead(_) => 0,
        };
        // An event that is newer than this would tell of a decision that `vote` does not show yet.
        let last = self.last_event();
        let transaction = self.file.begin_read()?;
        let mut events = settled::events(&transaction, after, limit)?;
        let table = transaction.open_table(EVENTS)?;
        let expired = table.first()?.map_or(last, |(seq, _)| seq.value() - 1);
        for entry in table.range(after + 1..)?.take(limit - events.len()) {
            let (seq, event) = entry?;
            if seq.value() > last {
                break;
            }
            events.push((seq.value(), decode(event.value())?));
        }
        // With nothing to give, the cursor can pass over what has expired.
        let has_gap = after < expired;
        Ok(Feed {
            after: if events.is_empty() { after.max(expired) } else { after },
            events,
            has_gap,
        })
    }

    /// Such a cursor is of this database, though the next event that it keeps is a restore.
    fn is_settled(&self, seq: u64) -> Result<bool> {
        Ok(self.file.begin_read()?.open_table(settled::SETTLED_EVENTS)?.get(seq)?.is_some())
    }

    fn has_event(&self, seq: u64) -> Result<bool> {
        Ok(self.file.begin_read()?.open_table(EVENTS)?.get(seq)?.is_some())
    }
}
