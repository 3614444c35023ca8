//! One message on each stream, delimited by closing it. The engine does the decoding.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering},
    },
    time::Duration,
};

use fpc_proto::wire::MAX_MESSAGE_BYTES;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::{StreamProtocol, request_response::Codec};

/// A message up to this size is always read. Larger ones share [`MAX_BUFFERED_BYTES`].
const SMALL_MESSAGE_BYTES: u64 = 32 * 1024;
const MAX_BUFFERED_BYTES: usize = 64 << 20;

#[derive(Debug, Clone)]
pub struct RawCodec {
    /// For each read or write. libp2p's own timeout cannot follow a change of the period.
    timeout_ms: Arc<AtomicU64>,
    /// Replies have a pool of their own, which nobody can fill unasked.
    requests: Arc<Pool>,
    replies: Arc<Pool>,
}

#[derive(Debug, Default)]
struct Pool {
    buffered: AtomicUsize,
    overflowed: AtomicBool,
}

/// Gives its bytes back when the read ends, however it ends.
struct Reservation<'a> {
    buffered: &'a AtomicUsize,
    bytes: usize,
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.buffered.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

/// An early query may wait for a whole period.
pub(super) fn timeout_ms(period_ms: u64) -> u64 {
    2 * period_ms + 2000
}

impl RawCodec {
    pub fn new(period_ms: u64) -> Self {
        let (requests, replies) = Default::default();
        Self { timeout_ms: Arc::new(timeout_ms(period_ms).into()), requests, replies }
    }

    pub(super) fn set_period(&self, period_ms: u64) {
        self.timeout_ms.store(timeout_ms(period_ms), Ordering::Relaxed);
    }

    /// The same pools, for exchanges that have nothing to do with rounds.
    pub(super) fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout_ms: Arc::new((timeout.as_millis() as u64).into()), ..self.clone() }
    }

    async fn in_time<T>(&self, step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        tokio::time::timeout(Duration::from_millis(self.timeout_ms.load(Ordering::Relaxed)), step)
            .await?
    }

    /// Whether large requests have filled their pool since the last call.
    pub(super) fn take_overflow(&self) -> bool {
        self.requests.overflowed.swap(false, Ordering::Relaxed)
    }
}

impl Pool {
    /// Stops just past the size limit, so that the engine sees and counts an oversized message.
    async fn read(&self, stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
        let mut message = Vec::with_capacity(256);
        let mut reservation = Reservation { buffered: &self.buffered, bytes: 0 };
        loop {
            let read = stream.take(SMALL_MESSAGE_BYTES).read_to_end(&mut message).await?;
            if message.is_empty() {
                return Err(io::ErrorKind::UnexpectedEof.into());
            } else if (read as u64) < SMALL_MESSAGE_BYTES || message.len() > MAX_MESSAGE_BYTES {
                return Ok(message);
            }
            reservation.bytes += read;
            if self.buffered.fetch_add(read, Ordering::Relaxed) > MAX_BUFFERED_BYTES {
                self.overflowed.store(true, Ordering::Relaxed);
                return Err(io::Error::other("too many large messages at once"));
            }
        }
    }
}

impl Codec for RawCodec {
    type Protocol = StreamProtocol;
    type Request = Vec<u8>;
    type Response = Vec<u8>;

    async fn read_request<T>(&mut self, _: &StreamProtocol, io: &mut T) -> io::Result<Vec<u8>>
    where
        T: AsyncRead + Unpin + Send,
    {
        self.in_time(self.requests.read(io)).await
    }

    async fn read_response<T>(&mut self, _: &StreamProtocol, io: &mut T) -> io::Result<Vec<u8>>
    where
        T: AsyncRead + Unpin + Send,
    {
        self.in_time(self.replies.read(io)).await
    }

    async fn write_request<T>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        bytes: Vec<u8>,
    ) -> io::Result<()>
    where
        T: AsyncWrite + Unpin + Send,
    {
        self.in_time(io.write_all(&bytes)).await
    }

    async fn write_response<T>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        bytes: Vec<u8>,
    ) -> io::Result<()>
    where
        T: AsyncWrite + Unpin + Send,
    {
        self.in_time(io.write_all(&bytes)).await
    }
}

#[cfg(test)]
mod tests {
    use futures::{FutureExt, TryStreamExt};

    use super::*;

    #[tokio::test]
    async fn the_wait_for_a_reply_follows_the_period() {
        let mut codec = RawCodec::new(20);
        for (period_ms, is_in_time) in [(600_000, true), (20, false)] {
            codec.clone().set_period(period_ms);
            let late = tokio::time::sleep(Duration::from_millis(2500)).map(|()| Ok(vec![7]));
            let mut stream = Box::pin(late.into_stream()).into_async_read();
            let reply = codec.read_response(&StreamProtocol::new("/a"), &mut stream).await;
            assert_eq!(reply.is_ok(), is_in_time);
        }
    }
}
