//! The messages on a lane: a byte that is 1 for a reply, the exchange's number, a length, the bytes.

use std::io;

use fpc_proto::wire::{Brief, MAX_BRIEF_BYTES};
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;

const HEADER_BYTES: usize = 13;

#[derive(Debug, PartialEq)]
pub(super) struct Frame {
    pub is_reply: bool,
    pub number: u64,
    pub bytes: Vec<u8>,
}

pub(super) async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Frame> {
    let mut header = [0; HEADER_BYTES];
    stream.read_exact(&mut header).await?;
    let [kind, number @ .., a, b, c, d] = header;
    let len = u32::from_le_bytes([a, b, c, d]) as usize;
    if kind > 1 || len > MAX_BRIEF_BYTES {
        return Err(io::ErrorKind::InvalidData.into());
    }
    let mut bytes = vec![0; len];
    stream.read_exact(&mut bytes).await?;
    // Any other request could have a large reply.
    if kind == 0 && !Brief::is_in(&bytes) {
        return Err(io::ErrorKind::InvalidData.into());
    }
    Ok(Frame { is_reply: kind == 1, number: u64::from_le_bytes(number), bytes })
}

/// Whatever has queued up shares one write. It ends when the sender is dropped.
pub(super) async fn write_all(
    mut stream: impl AsyncWrite + Unpin,
    mut frames: mpsc::Receiver<Frame>,
) -> io::Result<()> {
    let mut queued = Vec::new();
    while frames.recv_many(&mut queued, super::MAX_UNSENT).await > 0 {
        let size = queued.iter().map(|frame| HEADER_BYTES + frame.bytes.len()).sum();
        let mut buffer = Vec::with_capacity(size);
        for Frame { is_reply, number, bytes } in queued.drain(..) {
            buffer.push(is_reply.into());
            buffer.extend(number.to_le_bytes());
            buffer.extend((bytes.len() as u32).to_le_bytes());
            buffer.extend_from_slice(&bytes);
        }
        stream.write_all(&buffer).await?;
        stream.flush().await?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use fpc_proto::wire::{self, Request};

    use super::*;

    async fn sent_and_read(is_reply: bool, bytes: Vec<u8>) -> io::Result<Frame> {
        let ((sender, frames), mut stream) = (mpsc::channel(1), Vec::new());
        sender.try_send(Frame { is_reply, number: 7, bytes }).unwrap();
        drop(sender);
        write_all(&mut stream, frames).await?;
        read(&mut &stream[..]).await
    }

    #[tokio::test]
    async fn a_lane_takes_no_other_request_than_a_brief_and_nothing_larger() {
        let reply = Frame { is_reply: true, number: 7, bytes: vec![1, 2] };
        assert_eq!(sent_and_read(true, vec![1, 2]).await.unwrap(), reply);
        assert!(sent_and_read(false, wire::encode(&Request::Ping)).await.is_err());
        assert!(sent_and_read(true, vec![0; MAX_BRIEF_BYTES + 1]).await.is_err());
    }
}
