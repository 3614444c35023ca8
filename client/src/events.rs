use std::collections::VecDeque;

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
    cursor: u64,
}

impl Events {
    pub(crate) async fn open(
        address: String,
        response: reqwest::Response,
        after: Option<u64>,
    ) -> Result<Self, Error> {
        let mut events = Self { address, response, buffer: VecDeque::new(), cursor: 0 };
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
            while let Some(end) = self.buffer.iter().position(|&byte| byte == b'\n') {
                let line: Vec<_> = self.buffer.drain(..=end).collect();
                if let Some(value) = line.strip_prefix(name) {
                    return serde_json::from_slice(value)
                        .map_err(|e| Error::connection(&self.address, e));
                }
            }
            match self.response.chunk().await {
                Ok(Some(chunk)) if self.buffer.len() < MAX_LINE_BYTES => {
                    self.buffer.extend(&chunk[..])
                }
                Ok(_) => return Err(Error::connection(&self.address, "the event stream ended")),
                Err(error) => return Err(Error::connection(&self.address, error)),
            }
        }
    }
}
