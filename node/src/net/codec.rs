//! One message on each stream, delimited by closing it. The engine does the decoding.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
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
    buffered: Arc<AtomicUsize>,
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
        self.read(io).await
    }

    async fn read_response<T>(&mut self, _: &StreamProtocol, io: &mut T) -> io::Result<Vec<u8>>
    where
        T: AsyncRead + Unpin + Send,
    {
        self.read(io).await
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
