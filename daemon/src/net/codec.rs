//! One message on each stream, delimited by closing it. The engine does the decoding.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
};

use fpc_proto::wire::MAX_MESSAGE_BYTES;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::{StreamProtocol, request_response::Codec};

/// A message up to this size is always read. Larger ones share [`MAX_BUFFERED_BYTES`].
const SMALL_MESSAGE_BYTES: u64 = 32 * 1024;
const MAX_BUFFERED_BYTES: usize = 64 << 20;

#[derive(Debug, Clone, Default)]
pub struct RawCodec {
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

impl RawCodec {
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
        self.requests.read(io).await
    }

    async fn read_response<T>(&mut self, _: &StreamProtocol, io: &mut T) -> io::Result<Vec<u8>>
    where
        T: AsyncRead + Unpin + Send,
    {
        self.replies.read(io).await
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
        io.write_all(&bytes).await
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
        io.write_all(&bytes).await
    }
}
