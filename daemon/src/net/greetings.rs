//! The daemon's own exchanges with peers, beside the engine's: hellos, and questions for the time.

use fpc_proto::{
    NodeId,
    engine::Handle,
    wire::{self, Reply, Request},
};
use libp2p::request_response::{Event, Message};

use super::{NetEvent, Network, node_id, peer_id};
use crate::clock::uptime_ms;

/// A slower answer says too little about the peer's time.
const MAX_ROUND_TRIP_MS: u64 = 2000;

impl Network {
    pub fn greet(&mut self, node: NodeId, hello: Vec<u8>) {
        let peer = peer_id(node);
        if self.swarm.is_connected(&peer) && !self.blocks.contains(&peer) {
            self.swarm.behaviour_mut().greetings.send_request(&peer, hello);
        }
    }

    pub fn welcome(&mut self, handle: Handle, bytes: Vec<u8>) {
        if let Some(channel) = self.inbound.remove(&handle) {
            _ = self.swarm.behaviour_mut().greetings.send_response(channel, bytes);
        }
    }

    pub(super) fn on_greeting_event(&mut self, event: Event<Vec<u8>, Vec<u8>>) {
        let Event::Message { peer, message, .. } = event else { return };
        let Some(from) = node_id(&peer) else { return };
        self.ready.push_back(match message {
            Message::Request { request: bytes, channel, .. } => {
                self.last_handle += 1;
                self.inbound.insert(self.last_handle, channel);
                NetEvent::Hello { handle: self.last_handle, from, bytes }
            }
            Message::Response { response, .. } => NetEvent::Welcome { from, bytes: Some(response) },
        });
    }

    pub fn ask_time(&mut self, node: NodeId) {
        let peer = peer_id(node);
        // Only a peer that has shown to be of this network has no end set for it.
        if self.dialer.sessions.get(&peer).is_some_and(|session| session.expires.is_none()) {
            let id = self
                .swarm
                .behaviour_mut()
                .requests
                .send_request(&peer, wire::encode(&Request::Ping));
            self.time_questions.insert(id, uptime_ms());
        }
    }

    pub(super) fn on_time_reply(&mut self, from: NodeId, asked_ms: u64, bytes: &[u8]) {
        let now_ms = uptime_ms();
        if let Ok(Reply::Pong { now_ms: time_ms }) = wire::decode(bytes)
            && now_ms - asked_ms <= MAX_ROUND_TRIP_MS
        {
            self.ready.push_back(NetEvent::Time {
                from,
                time_ms,
                taken_ms: asked_ms.midpoint(now_ms),
            });
        }
    }
}
