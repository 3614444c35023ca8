//! Turns what the swarm reports into the engine's inputs.

use std::time::{Duration, Instant};

use fpc_proto::engine::Input;
use libp2p::{
    PeerId, gossipsub, identify, kad,
    multiaddr::Protocol,
    request_response::{self, Message},
    swarm::{DialError, SwarmEvent},
};

use super::{
    NetEvent, Network,
    addresses::{by_promise, passed_on},
    behaviour::{BehaviourEvent, GREETINGS, TOPICS},
    contacts::Session,
    node_id,
};
use crate::files::text::quoted;

/// A message this short, such as a ping, carries no votes, and does not make a connection a used one.
const MAX_CHATTER_BYTES: usize = 16;
const IDENTIFY_WITHIN: Duration = Duration::from_secs(15);
/// Long enough for the peer to learn why, and it keeps both logs quiet.
const OTHER_NETWORK_STAY: Duration = Duration::from_secs(10);
/// Long enough for a hello and its reply.
const GREETING_STAY: Duration = Duration::from_millis(400);
/// Heartbeats, without a calm one, in which a peer's gossip queue was full.
const MAX_SLOW_BEATS: u32 = 3;
const SLOW_BEATS_WITHIN: Duration = Duration::from_millis(2500);

impl Network {
    pub(super) fn on_swarm_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Requests(event)) => self.on_request_event(event),
            SwarmEvent::Behaviour(BehaviourEvent::Lanes((peer, stream))) => {
                if let Some(node) = node_id(&peer).filter(|_| self.may_have_lane(&peer)) {
                    self.lanes.add(node, stream);
                }
            }
            SwarmEvent::Behaviour(BehaviourEvent::Announcements(event)) => {
                self.on_announcement_event(event)
            }
            SwarmEvent::Behaviour(BehaviourEvent::Greetings(event)) => {
                self.on_greeting_event(event)
            }
            SwarmEvent::Behaviour(BehaviourEvent::Gossip(gossipsub::Event::SlowPeer {
                peer_id,
                ..
            })) => self.on_slow_gossip(peer_id),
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
                // Kademlia starts these by itself. Where all keep the same peers, they are waste.
                if let Some(mut query) = self
                    .swarm
                    .behaviour_mut()
                    .kademlia
                    .query_mut(&id)
                    .filter(|_| !self.dialer.keeps_sample)
                {
                    query.finish();
                }
            }
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, endpoint, .. } => {
                self.dialer.connected(peer_id, connection_id);
                let stay = if self.blocks.contains(&peer_id) {
                    2 * GREETING_STAY
                } else {
                    IDENTIFY_WITHIN
                };
                let session = || {
                    Session::new(endpoint.get_remote_address().clone(), Instant::now(), Some(stay))
                };
                self.dialer.sessions.entry(peer_id).or_insert_with(session);
                self.ready.extend(node_id(&peer_id).map(NetEvent::Linked));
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
                    // A holder may have moved to a new key.
                    let place = address.iter().filter(|part| !matches!(part, Protocol::P2p(_)));
                    self.dialer.learn(*obtained, vec![place.collect()], false);
                }
                tracing::debug!(peer = ?peer_id, "dial failed: {error}");
                self.dialer.dial_failed(peer_id, connection_id);
            }
            SwarmEvent::NewListenAddr { address, .. } => {
                tracing::info!(
                    "listening for peers on {address}/p2p/{}",
                    self.swarm.local_peer_id()
                );
                if !self.advertises {
                    self.announce(address);
                }
            }
            SwarmEvent::ExpiredListenAddr { address, .. } if !self.advertises => {
                self.swarm.remove_external_address(&address)
            }
            SwarmEvent::ListenerClosed { addresses, reason: Err(error), .. } => {
                tracing::error!(?addresses, "no longer listening: {error}");
            }
            _ => {}
        }
    }

    /// Gossipsub gives up on a stream that broke a few times, and then only queues for it.
    fn on_slow_gossip(&mut self, peer: PeerId) {
        let Some(session) = self.dialer.sessions.get_mut(&peer) else { return };
        let beats = session
            .slow
            .filter(|(at, _)| at.elapsed() < SLOW_BEATS_WITHIN)
            .map_or(1, |(_, beats)| beats + 1);
        session.slow = Some((Instant::now(), beats));
        if beats >= MAX_SLOW_BEATS {
            tracing::info!(%peer, "reconnecting to a peer that takes no gossip");
            _ = self.swarm.disconnect_peer_id(peer);
        }
    }

    fn on_request_event(&mut self, event: request_response::Event<Vec<u8>, Vec<u8>>) {
        let (peer, request_id, bytes) = match event {
            request_response::Event::Message { peer, message, .. } => {
                let (Message::Request { request: bytes, .. }
                | Message::Response { response: bytes, .. }) = &message;
                if let Some(session) =
                    self.dialer.sessions.get_mut(&peer).filter(|_| bytes.len() > MAX_CHATTER_BYTES)
                {
                    session.used = Instant::now();
                }
                match (message, node_id(&peer)) {
                    (Message::Response { request_id, response }, _) => {
                        (peer, request_id, Some(response))
                    }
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
            request_response::Event::OutboundFailure { peer, request_id, .. } => {
                (peer, request_id, None)
            }
            _ => return,
        };
        if let Some(handle) = self.outbound.remove(&request_id) {
            self.emit(Input::Reply { handle, bytes });
        } else if let (Some(asked_ms), Some(from), Some(bytes)) =
            (self.time_questions.remove(&request_id), node_id(&peer), bytes)
        {
            self.on_time_reply(from, asked_ms, &bytes);
        }
    }

    fn on_identified(&mut self, peer: PeerId, info: identify::Info) {
        if self.blocks.contains(&peer) {
            return;
        }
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
        if session.has_two_runs || known.as_ref().is_some_and(|known| *known != info.agent_version)
        {
            // The peer restarted and a dead connection lingers, or its key runs twice. Gossipsub
            // announces its topics only on a first connection, so the new run would never hear of them.
            tracing::debug!(%peer, "peer restarted");
            if !std::mem::replace(&mut session.has_two_runs, true) {
                session.expires = Some(Instant::now() + GREETING_STAY);
            }
            return;
        }
        session.expires = None;
        if info.signed_peer_record.is_some() {
            let addresses = by_promise(info.listen_addrs, &session.met_at);
            self.dialer.learn(peer, addresses.clone(), true);
            // An address from the config may be the only one that works from here.
            let pinned = self
                .dialer
                .contacts
                .get(&peer)
                .into_iter()
                .flat_map(|it| it.pinned.iter().take(2).cloned());
            let kademlia = &mut self.swarm.behaviour_mut().kademlia;
            kademlia.remove_peer(&peer);
            passed_on(pinned.chain(addresses).collect())
                .for_each(|address| _ = kademlia.add_address(&peer, address));
        }
        if known.is_none() {
            tracing::debug!(%peer, "connected");
            self.dialer.retry_now(&peer);
            self.emit(Input::Connected(node));
            if !info.protocols.contains(&GREETINGS) && self.dialer.is_holder(&peer) {
                self.ready.push_back(NetEvent::Welcome { from: node, bytes: None });
            }
        }
    }
}
