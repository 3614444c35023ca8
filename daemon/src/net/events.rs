//! Turns what the swarm reports into the engine's inputs.

use std::time::{Duration, Instant};

use fpc_proto::engine::Input;
use libp2p::{
    PeerId, gossipsub, identify, kad,
    request_response::{self, Message},
    swarm::{DialError, SwarmEvent},
};

use super::{
    NetEvent, Network,
    behaviour::{BehaviourEvent, TOPICS},
    contacts::Session,
    node_id,
    transport::is_loopback,
};
use crate::files::text::quoted;

/// A message this short, such as a ping, carries no votes, and does not make a connection a used one.
const MAX_CHATTER_BYTES: usize = 16;
const IDENTIFY_WITHIN: Duration = Duration::from_secs(15);
/// Long enough for the peer to learn why, and it keeps both logs quiet.
const OTHER_NETWORK_STAY: Duration = Duration::from_secs(10);

impl Network {
    pub(super) fn on_swarm_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Requests(event)) => self.on_request_event(event),
            SwarmEvent::Behaviour(BehaviourEvent::Gossip(gossipsub::Event::Message {
                propagation_source: source,
                message_id,
                message,
            })) => {
                let topic = self.topics.iter().position(|topic| *topic == message.topic);
                if let Some((from, topic)) = node_id(&source).zip(topic) {
                    self.last_handle += 1;
                    let (handle, topic) = (self.last_handle, TOPICS[topic]);
                    self.unvalidated.insert(handle, (message_id, source));
                    self.emit(Input::Gossip { handle, from, topic, bytes: message.data });
                }
            }
            SwarmEvent::Behaviour(BehaviourEvent::Identify(identify::Event::Received {
                peer_id,
                info,
                ..
            })) => {
                self.on_identified(peer_id, info);
            }
            SwarmEvent::Behaviour(BehaviourEvent::Kademlia(
                kad::Event::OutboundQueryProgressed {
                    id,
                    result: kad::QueryResult::GetClosestPeers(result),
                    ..
                },
            )) => {
                self.dialer.lookups.remove(&id);
                let (Ok(kad::GetClosestPeersOk { peers, .. })
                | Err(kad::GetClosestPeersError::Timeout { peers, .. })) = result;
                peers
                    .into_iter()
                    .for_each(|found| self.dialer.learn(found.peer_id, found.addrs, false));
            }
            SwarmEvent::Behaviour(BehaviourEvent::Kademlia(
                kad::Event::OutboundQueryProgressed {
                    id,
                    result: kad::QueryResult::Bootstrap(_),
                    ..
                },
            )) => {
                // Kademlia starts these by itself. Among nodes that all know each other, they are waste.
                if let Some(mut query) = self
                    .swarm
                    .behaviour_mut()
                    .kademlia
                    .query_mut(&id)
                    .filter(|_| self.dialer.keeps_all)
                {
                    query.finish();
                }
            }
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, endpoint, .. } => {
                self.dialer.connected(peer_id, connection_id);
                self.dialer.sessions.entry(peer_id).or_insert_with(|| Session {
                    agent: None,
                    over_loopback: is_loopback(endpoint.get_remote_address()),
                    used: Instant::now(),
                    expires: Some(Instant::now() + IDENTIFY_WITHIN),
                });
            }
            SwarmEvent::ConnectionClosed { peer_id, num_established: 0, cause, .. } => {
                tracing::debug!(peer = %peer_id, ?cause, "disconnected");
                self.dialer.sessions.remove(&peer_id);
                self.dialer.back_off(&peer_id);
                if let Some(node) = node_id(&peer_id) {
                    self.emit(Input::Disconnected(node));
                }
            }
            SwarmEvent::OutgoingConnectionError { peer_id, connection_id, error } => {
                if let DialError::WrongPeerId { obtained, address } = &error {
                    tracing::warn!(
                        "the node at {address} has another id than expected: {obtained}"
                    );
                }
                tracing::debug!(peer = ?peer_id, "dial failed: {error}");
                self.dialer.dial_failed(peer_id, connection_id);
            }
            SwarmEvent::NewListenAddr { address, .. } => {
                tracing::info!(
                    "listening for peers on {address}/p2p/{}",
                    self.swarm.local_peer_id()
                );
            }
            SwarmEvent::ListenerClosed { addresses, reason: Err(error), .. } => {
                tracing::error!(?addresses, "no longer listening: {error}");
            }
            _ => {}
        }
    }

    fn on_request_event(&mut self, event: request_response::Event<Vec<u8>, Vec<u8>>) {
        let (request_id, bytes) = match event {
            request_response::Event::Message { peer, message, .. } => {
                let (Message::Request { request: bytes, .. }
                | Message::Response { response: bytes, .. }) = &message;
                if let Some(session) =
                    self.dialer.sessions.get_mut(&peer).filter(|_| bytes.len() > MAX_CHATTER_BYTES)
                {
                    session.used = Instant::now();
                }
                match (message, node_id(&peer)) {
                    (Message::Response { request_id, response }, _) => (request_id, Some(response)),
                    (Message::Request { request, channel, .. }, Some(from)) => {
                        self.last_handle += 1;
                        self.inbound.insert(self.last_handle, channel);
                        return self.emit(Input::Request {
                            handle: self.last_handle,
                            from,
                            bytes: request,
                        });
                    }
                    (Message::Request { .. }, None) => return,
                }
            }
            request_response::Event::OutboundFailure { request_id, .. } => (request_id, None),
            _ => return,
        };
        if let Some(handle) = self.outbound.remove(&request_id) {
            self.emit(Input::Reply { handle, bytes });
        }
    }

    fn on_identified(&mut self, peer: PeerId, mut info: identify::Info) {
        let (Some(node), Some(session)) = (node_id(&peer), self.dialer.sessions.get_mut(&peer))
        else {
            _ = self.swarm.disconnect_peer_id(peer);
            return;
        };
        let known = session.agent.replace(info.agent_version.clone());
        if info.protocol_version != self.protocol_version {
            if known.is_none() {
                session.expires = Some(Instant::now() + OTHER_NETWORK_STAY);
                tracing::warn!(
                    "peer {peer} is on another network: it has {}, and this node {:?}; compare the genesis files, and the mana files of their first starts",
                    quoted(&info.protocol_version),
                    self.protocol_version
                );
                self.ready.push_back(NetEvent::OtherNetwork);
            }
            return;
        }
        session.expires = None;
        if known.as_ref().is_some_and(|known| *known != info.agent_version) {
            // The peer restarted and a dead connection lingers. Gossipsub announces its topics
            // only on a first connection, so the new run would never hear of them.
            tracing::debug!(%peer, "peer restarted");
            _ = self.swarm.disconnect_peer_id(peer);
            return;
        }
        if info.signed_peer_record.is_some() {
            info.listen_addrs.retain(|address| session.over_loopback || !is_loopback(address));
            info.listen_addrs.truncate(16);
            let kademlia = &mut self.swarm.behaviour_mut().kademlia;
            kademlia.remove_peer(&peer);
            self.dialer.learn(peer, info.listen_addrs.clone(), true);
            // An address from the config may be the only one that works from here.
            for address in info.listen_addrs.into_iter().chain(self.dialer.addresses(&peer)) {
                kademlia.add_address(&peer, address);
            }
        }
        if known.is_none() {
            tracing::debug!(%peer, "connected");
            self.dialer.retry_now(&peer);
            self.emit(Input::Connected(node));
        }
    }
}
