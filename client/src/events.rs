use crate::{Error, Event};

/// Far above any real line, so that a wrong server cannot fill the memory.
const MAX_LINE_BYTES: usize = 1 << 20;

/// A node's event stream. After an error, call [`crate::Client::events`] again with the `seq` of the
/// last event that was handled: no event is lost.
#[derive(Debug)]
pub struct Events {
    pub(crate) address: String,
    pub(crate) response: reqwest::Response,
    pub(crate) buffer: std::collections::VecDeque<u8>,
}

impl Events {
    /// Waits for the next event. Safe to cancel.
    pub async fn next(&mut self) -> Result<Event, Error> {
        loop {
            while let Some(end) = self.buffer.iter().position(|&byte| byte == b'\n') {
                let line: Vec<_> = self.buffer.drain(..=end).collect();
                if let Some(data) = line.strip_prefix(b"data:") {
                    return serde_json::from_slice(data)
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
