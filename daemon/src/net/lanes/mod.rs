//! Lasting streams between holders, for briefs and their replies.
//!
//! A stream for each request costs several times what the brief itself does. It owns the lanes and
//! the exchanges on them, and promises that each request ends in a reply or a failure. Without a
//! lane, a brief goes as any other request.

mod frames;
mod opener;

use std::{
    collections::{BTreeMap, HashMap},
    task::{Context, Poll},
    time::{Duration, Instant},
};

use fpc_proto::{
    NodeId,
    engine::{Handle, Input},
};
use futures::AsyncReadExt;
use libp2p::Stream;
use tokio::sync::{mpsc, oneshot};

use self::frames::Frame;
pub use self::opener::Opener;

/// Both sides may open one at the same moment.
const LANES_PER_PEER: usize = 2;
/// A peer that leaves more unread loses its lane.
const MAX_UNSENT: usize = 128;
const MAX_UNHURRIED: usize = 8;
/// Of all lanes together. Past it they are not read.
const MAX_UNREAD: usize = 64;
const REPLY_WITHIN: Duration = Duration::from_secs(10);
const REOPEN_AFTER: Duration = Duration::from_secs(1);

/// A peer, and the lane's number.
type LaneId = (NodeId, u64);

/// `None` when the lane has ended.
type Heard = (LaneId, Option<Frame>);

struct Lane {
    frames: mpsc::Sender<Frame>,
    /// Nobody waits for a reply. So they go with the next frame, which spares a packet.
    unhurried: Vec<Frame>,
    /// Dropping it ends the lane's task, also one that waits for the peer to read.
    _alive: oneshot::Sender<()>,
}

pub(super) struct Lanes {
    open: BTreeMap<LaneId, Lane>,
    heard: (mpsc::Sender<Heard>, mpsc::Receiver<Heard>),
    /// Of lanes and of exchanges.
    last_number: u64,
    asked: HashMap<u64, (LaneId, Handle, Instant)>,
    to_answer: HashMap<Handle, (LaneId, u64, Instant)>,
    failed: Vec<Handle>,
    opening: HashMap<NodeId, Instant>,
}

impl Default for Lanes {
    fn default() -> Self {
        let (open, last_number, asked, to_answer, failed, opening) = Default::default();
        let heard = mpsc::channel(MAX_UNREAD);
        Self { open, heard, last_number, asked, to_answer, failed, opening }
    }
}

impl Lanes {
    fn of(&self, peer: NodeId) -> impl DoubleEndedIterator<Item = LaneId> {
        self.open.range((peer, 0)..=(peer, u64::MAX)).map(|(lane, _)| *lane)
    }

    pub fn add(&mut self, peer: NodeId, stream: Stream) {
        let surplus = self.of(peer).rev().nth(LANES_PER_PEER - 1);
        surplus.into_iter().for_each(|lane| self.close(lane));
        self.last_number += 1;
        let (lane, heard) = ((peer, self.last_number), self.heard.0.clone());
        let ((sender, unsent), (mut reader, writer)) = (mpsc::channel(MAX_UNSENT), stream.split());
        let (_alive, closed) = oneshot::channel();
        self.open.insert(lane, Lane { frames: sender, unhurried: Vec::new(), _alive });
        tokio::spawn(async move {
            let read = async {
                while let Ok(frame) = frames::read(&mut reader).await
                    && heard.send((lane, Some(frame))).await.is_ok()
                {}
            };
            tokio::select! {
                _ = frames::write_all(writer, unsent) => {}
                () = read => {}
                _ = closed => return,
            }
            _ = heard.send((lane, None)).await;
        });
    }

    fn close(&mut self, lane: LaneId) {
        self.open.remove(&lane);
        let lost = self.asked.extract_if(|_, (on, ..)| *on == lane);
        self.failed.extend(lost.map(|(_, (_, handle, _))| handle));
    }

    fn send(&mut self, id: LaneId, frame: Option<Frame>) {
        let Some(Lane { frames, unhurried, .. }) = self.open.get_mut(&id) else { return };
        if !unhurried.drain(..).chain(frame).all(|frame| frames.try_send(frame).is_ok()) {
            self.close(id);
        }
    }

    /// Gives the bytes back if there is no lane to the peer.
    pub fn request(&mut self, handle: Handle, to: NodeId, bytes: Vec<u8>) -> Option<Vec<u8>> {
        let Some(lane) = self.of(to).next_back() else { return Some(bytes) };
        self.last_number += 1;
        self.asked.insert(self.last_number, (lane, handle, Instant::now()));
        self.send(lane, Some(Frame { is_reply: false, number: self.last_number, bytes }));
        None
    }

    /// Whether to try for a lane now.
    pub fn may_open(&mut self, peer: NodeId) -> bool {
        !self.opening.contains_key(&peer) && self.opening.insert(peer, Instant::now()).is_none()
    }

    pub fn reply(&mut self, handle: Handle, bytes: Vec<u8>) {
        let Some((id, number, _)) = self.to_answer.remove(&handle) else { return };
        let frame = Frame { is_reply: true, number, bytes };
        match self.open.get_mut(&id).filter(|it| it.unhurried.len() < MAX_UNHURRIED) {
            Some(lane) => lane.unhurried.push(frame),
            None => self.send(id, Some(frame)),
        }
    }

    pub fn poll(&mut self, last_handle: &mut Handle, context: &mut Context<'_>) -> Poll<Input> {
        loop {
            if let Some(handle) = self.failed.pop() {
                return Poll::Ready(Input::Reply { handle, bytes: None });
            }
            let Poll::Ready(Some((lane, frame))) = self.heard.1.poll_recv(context) else {
                return Poll::Pending;
            };
            match frame {
                Some(Frame { is_reply: false, number, bytes }) => {
                    *last_handle += 1;
                    self.to_answer.insert(*last_handle, (lane, number, Instant::now()));
                    return Poll::Ready(Input::Request {
                        handle: *last_handle,
                        from: lane.0,
                        bytes,
                    });
                }
                Some(Frame { number, bytes, .. }) => match self.asked.get(&number) {
                    Some(&(on, handle, _)) if on == lane => {
                        self.asked.remove(&number);
                        return Poll::Ready(Input::Reply { handle, bytes: Some(bytes) });
                    }
                    // No rate counts these.
                    _ => self.close(lane),
                },
                None => self.close(lane),
            }
        }
    }

    pub fn forget_exchanges(&mut self) {
        self.open.clear();
        (self.asked, self.to_answer, self.failed) = Default::default();
    }

    pub fn maintain(&mut self) {
        self.open
            .keys()
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|it| self.send(it, None));
        self.opening.retain(|_, since| since.elapsed() < REOPEN_AFTER);
        self.to_answer.retain(|_, (.., since)| since.elapsed() < REPLY_WITHIN);
        let late = self.asked.values().filter(|(.., since)| since.elapsed() >= REPLY_WITHIN);
        late.map(|(lane, ..)| *lane).collect::<Vec<_>>().into_iter().for_each(|it| self.close(it));
    }
}
