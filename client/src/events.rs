use std::{collections::VecDeque, io::BufRead};

use serde::de::DeserializeOwned;

use crate::{Error, Event};

/// Far above any real line, so that a wrong server cannot fill the memory.
const MAX_LINE_BYTES: usize = 1 << 20;

/// A node's event stream. After an error, call [`crate::Client::events`] again with
/// [`Self::cursor`]: no event is lost.
#[derive(Debug)]
pub struct Events {
    address: String,
    response: reqwest::Response,
    buffer: VecDeque<u8>,
    line: Vec<u8>,
    cursor: u64,
}

impl Events {
    pub(crate) async fn open(
        address: String,
        response: reqwest::Response,
        after: Option<u64>,
    ) -> Result<Self, Error> {
        let mut events =
            Self { address, response, buffer: VecDeque::new(), line: Vec::new(), cursor: 0 };
        events.cursor = match after {
            Some(after) => after,
            None => events.next_field(b"id:").await?,
        };
        Ok(events)
    }

    /// The `seq` of the last event that [`Self::next`] returned, or where the stream began.
    pub fn cursor(&self) -> u64 {
        self.cursor
    }

    /// Waits for the next event. Safe to cancel.
    pub async fn next(&mut self) -> Result<Event, Error> {
        let event: Event = self.next_field(b"data:").await?;
        self.cursor = event.seq;
        Ok(event)
    }

    async fn next_field<T: DeserializeOwned>(&mut self, name: &[u8]) -> Result<T, Error> {
        loop {
            while self.buffer.read_until(b'\n', &mut self.line).is_ok()
                && self.line.ends_with(b"\n")
            {
                let value = self.line.strip_prefix(name).map(serde_json::from_slice);
                self.line.clear();
                if let Some(value) = value {
                    return value.map_err(|e| Error::connection(&self.address, e));
                }
            }
            match self.response.chunk().await {
                Ok(Some(chunk)) if self.line.len() < MAX_LINE_BYTES => {
                    self.buffer.extend(&chunk[..])
                }
                Ok(_) => return Err(Error::connection(&self.address, "the event stream ended")),
                Err(error) => return Err(Error::connection(&self.address, error)),
            }
        }
    }
}
