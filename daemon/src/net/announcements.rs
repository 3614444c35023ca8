//! Exchanges announcements about amendments with peers.

use fpc_proto::{NodeId, engine::Handle};
use libp2p::request_response::{Event, Message};

use super::{NetEvent, Network, node_id, peer_id};

impl Network {
    /// A peer of the first release refuses it without harm.
    pub fn send_announcement(&mut self, node: NodeId, announcement: Vec<u8>) {
        let peer = peer_id(node);
        if self.swarm.is_connected(&peer) && !self.blocks.contains(&peer) {
            self.swarm.behaviour_mut().announcements.send_request(&peer, announcement);
        }
    }

    /// Without a reply, the request fails.
    pub fn answer_announcement(&mut self, handle: Option<Handle>, reply: Option<Vec<u8>>) {
        if let Some((channel, reply)) = handle.and_then(|it| self.inbound.remove(&it)).zip(reply) {
            _ = self.swarm.behaviour_mut().announcements.send_response(channel, reply);
        }
    }

    pub(super) fn on_announcement_event(&mut self, event: Event<Vec<u8>, Vec<u8>>) {
        let Event::Message { peer, message, .. } = event else { return };
        let Some(from) = node_id(&peer).filter(|_| !self.blocks.contains(&peer)) else { return };
        self.ready.push_back(match message {
            Message::Request { request: bytes, channel, .. } => {
                self.last_handle += 1;
                self.inbound.insert(self.last_handle, channel);
                NetEvent::Announcement { handle: Some(self.last_handle), from, bytes }
            }
            Message::Response { response: bytes, .. } => {
                NetEvent::Announcement { handle: None, from, bytes }
            }
        });
    }
}
