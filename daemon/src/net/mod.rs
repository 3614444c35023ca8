//! The libp2p side of a node: it moves bytes for the engine, and keeps the connections up.

mod addresses;
mod announcements;
mod behaviour;
mod blocks;
mod codec;
mod contacts;
mod dialer;
mod events;
mod greetings;
mod lanes;
mod transport;

use std::{
    collections::{HashMap, VecDeque},
    future::poll_fn,
    task::Poll,
};

use anyhow::{Context, Result};
use ed25519_dalek::SigningKey;
use fpc_proto::{
    Digest, NetworkId, NodeId,
    engine::{Handle, Input},
    mana::ManaTable,
    wire::{Brief, Topic},
};
use futures::StreamExt;
use libp2p::{
    Multiaddr, PeerId, Swarm,
    core::transport::ListenerId,
    gossipsub::{MessageAcceptance, MessageId, TopicHash},
    identity::Keypair,
    request_response::{OutboundRequestId, ResponseChannel},
};

use self::behaviour::{Behaviour, TOPICS};
pub use self::{
    behaviour::requests,
    codec::RawCodec,
    contacts::MAX_CONNECTIONS_PER_PEER,
    dialer::is_full_mesh,
    transport::{swarm_config, transport},
};
use crate::files::{config::Config, peers::Addresses};

const MAX_VERSION_BYTES: usize = 64;

pub struct Options {
    pub network: NetworkId,
    /// The digest of the table that certified quorums count by.
    pub founders: Option<Digest>,
    pub period_ms: u64,
    pub listen: Vec<Multiaddr>,
    pub advertise: Vec<Multiaddr>,
    pub bootstrap: Vec<Multiaddr>,
    pub remembered: Addresses,
    pub max_peers: usize,
    pub open_files: usize,
    pub version: &'static str,
    /// At the start. See [`Network::keeps_sample`].
    pub keeps_sample: bool,
}

impl Options {
    pub fn new(
        config: &Config,
        (network, founders): (NetworkId, Option<Digest>),
        (period_ms, table): (u64, &ManaTable),
        remembered: Addresses,
    ) -> Self {
        Self {
            network,
            founders,
            period_ms,
            listen: config.listen.clone(),
            advertise: config.advertise.clone(),
            bootstrap: config.bootstrap.clone(),
            remembered,
            max_peers: config.max_peers,
            open_files: usize::MAX,
            version: env!("CARGO_PKG_VERSION"),
            keeps_sample: !is_full_mesh(table.ids().len(), config.max_peers)
                && table.speakers().is_empty(),
        }
    }
}

pub enum NetEvent {
    Input(Input),
    OtherNetwork,
    /// A connection has opened, though the peer has not said yet which network it is on.
    Linked(NodeId),
    Hello {
        handle: Handle,
        from: NodeId,
        bytes: Vec<u8>,
    },
    /// The reply to a hello, or `None` if the peer's release knows of none.
    Welcome {
        from: NodeId,
        bytes: Option<Vec<u8>>,
    },
    /// From a peer's governance. A reply has no handle.
    Announcement {
        handle: Option<Handle>,
        from: NodeId,
        bytes: Vec<u8>,
    },
    /// A peer's time, at this uptime.
    Time {
        from: NodeId,
        time_ms: u64,
        taken_ms: u64,
    },
}

pub struct Network {
    swarm: Swarm<Behaviour>,
    codec: RawCodec,
    network: NetworkId,
    protocol_version: String,
    topics: [TopicHash; 4],
    dialer: contacts::Dialer,
    blocks: blocks::Blocks,
    lanes: lanes::Lanes,
    ready: VecDeque<NetEvent>,
    last_handle: Handle,
    inbound: HashMap<Handle, ResponseChannel<Vec<u8>>>,
    outbound: HashMap<OutboundRequestId, Handle>,
    unvalidated: HashMap<Handle, (MessageId, PeerId)>,
    /// When each question for the time left, by uptime.
    time_questions: HashMap<OutboundRequestId, u64>,
    listeners: Vec<ListenerId>,
    /// Whether `advertise` takes the place of the listening addresses.
    advertises: bool,
    has_left_out_address: bool,
}

fn peer_id(node: NodeId) -> PeerId {
    PeerId::from_bytes(&node.to_peer_id_bytes()).expect("a short identity multihash is a peer id")
}

/// `None` for a key that is not ed25519.
fn node_id(peer: &PeerId) -> Option<NodeId> {
    NodeId::from_peer_id_bytes(&peer.to_bytes())
}

impl Network {
    pub fn start(key: &SigningKey, options: &Options) -> Result<Self> {
        let keypair = Keypair::ed25519_from_bytes(key.to_bytes())?;
        let (own, codec) = (keypair.public().to_peer_id(), RawCodec::new(options.period_ms));
        let mut swarm = Swarm::new(
            transport(&keypair)?,
            Behaviour::new(&keypair, options, codec.clone())?,
            own,
            swarm_config(),
        );
        options.listen.iter().try_for_each(transport::check_port)?;
        let listen = |address: &Multiaddr| {
            swarm.listen_on(address.clone()).with_context(|| format!("cannot listen on {address}"))
        };
        let listeners = options.listen.iter().map(listen).collect::<Result<_>>()?;
        for topic in TOPICS.into_iter().filter(|&topic| topic != Topic::Shares) {
            swarm
                .behaviour_mut()
                .gossip
                .subscribe(&behaviour::topic_name(options.network, topic))?;
        }
        let mut network = Self {
            swarm,
            codec,
            network: options.network,
            protocol_version: behaviour::protocol_version(options),
            topics: TOPICS.map(|topic| behaviour::topic_name(options.network, topic).hash()),
            dialer: contacts::Dialer::new(own, options),
            blocks: Default::default(),
            lanes: Default::default(),
            ready: VecDeque::new(),
            last_handle: 0,
            inbound: HashMap::new(),
            outbound: HashMap::new(),
            unvalidated: HashMap::new(),
            time_questions: HashMap::new(),
            listeners,
            advertises: !options.advertise.is_empty(),
            has_left_out_address: false,
        };
        options.advertise.iter().for_each(|address| network.announce(address.clone()));
        Ok(network)
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> NetEvent {
        poll_fn(|context| {
            loop {
                if let Some(event) = self.ready.pop_front() {
                    return Poll::Ready(event);
                }
                match self.swarm.poll_next_unpin(context) {
                    Poll::Ready(Some(event)) => self.on_swarm_event(event),
                    _ => {
                        return self
                            .lanes
                            .poll(&mut self.last_handle, context)
                            .map(NetEvent::Input);
                    }
                }
            }
        })
        .await
    }

    fn emit(&mut self, input: Input) {
        self.ready.push_back(NetEvent::Input(input));
    }

    fn may_have_lane(&self, peer: &PeerId) -> bool {
        self.dialer.is_holder(peer) && !self.blocks.contains(peer)
    }

    pub fn request(&mut self, handle: Handle, to: NodeId, mut bytes: Vec<u8>) {
        if Brief::is_in(&bytes) {
            let Some(unsent) = self.lanes.request(handle, to, bytes) else { return };
            if self.may_have_lane(&peer_id(to)) && self.lanes.may_open(to) {
                self.swarm.behaviour_mut().lanes.open(peer_id(to));
            }
            bytes = unsent;
        }
        let peer = peer_id(to);
        if self.prepare_request(peer) {
            let addresses = if self.swarm.is_connected(&peer) {
                Vec::new()
            } else {
                self.dialer.addresses(&peer)
            };
            let id = self
                .swarm
                .behaviour_mut()
                .requests
                .send_request_with_addresses(&peer, bytes, addresses);
            self.outbound.insert(id, handle);
        } else {
            self.emit(Input::Reply { handle, bytes: None });
        }
    }

    pub fn reply(&mut self, handle: Handle, bytes: Vec<u8>) {
        if let Some(channel) = self.inbound.remove(&handle) {
            // The asker may have gone, which is its loss.
            _ = self.swarm.behaviour_mut().requests.send_response(channel, bytes);
        } else {
            self.lanes.reply(handle, bytes);
        }
    }

    /// Failure is no error: statements and shares are soon stale, and proofs are also asked for.
    pub fn publish(&mut self, topic: Topic, bytes: Vec<u8>) {
        if let Err(error) =
            self.swarm.behaviour_mut().gossip.publish(self.topics[topic as usize].clone(), bytes)
        {
            tracing::trace!(?topic, "not published: {error}");
        }
    }

    pub fn validate(&mut self, handle: Handle, forward: bool) {
        if let Some((id, source)) = self.unvalidated.remove(&handle) {
            let acceptance =
                if forward { MessageAcceptance::Accept } else { MessageAcceptance::Ignore };
            self.swarm
                .behaviour_mut()
                .gossip
                .report_message_validation_result(&id, &source, acceptance);
        }
    }

    pub fn reconnect(&mut self, node: NodeId) {
        _ = self.swarm.disconnect_peer_id(peer_id(node));
    }

    pub fn connected_peers(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.swarm.connected_peers().filter_map(node_id)
    }

    /// Those that have shown to be of this network.
    pub fn identified_peers(&self) -> impl Iterator<Item = NodeId> + '_ {
        let sessions = self.dialer.sessions.iter().filter(|(_, session)| session.expires.is_none());
        sessions.filter_map(|(peer, _)| node_id(peer))
    }

    /// What a connected peer says that it runs, if that looks like a version.
    pub fn version_of(&self, node: NodeId) -> Option<&str> {
        let version =
            self.dialer.sessions.get(&peer_id(node))?.agent.as_ref()?.split('/').nth(1)?;
        let is_plain = version.bytes().all(|it| it.is_ascii_alphanumeric() || b".+-".contains(&it));
        (is_plain && version.len() <= MAX_VERSION_BYTES).then_some(version)
    }

    pub fn set_period(&mut self, period_ms: u64) {
        self.codec.set_period(period_ms);
        self.dialer.in_use = std::time::Duration::from_millis(period_ms);
    }

    pub fn hear_shares(&mut self, is_member: bool) -> Result<()> {
        let (topic, gossip) = (
            behaviour::topic_name(self.network, Topic::Shares),
            &mut self.swarm.behaviour_mut().gossip,
        );
        _ = if is_member { gossip.subscribe(&topic)? } else { gossip.unsubscribe(&topic) };
        Ok(())
    }

    /// For a new engine, which knows nothing of the old one's exchanges and uses its handles again.
    pub fn forget_exchanges(&mut self) {
        self.outbound.clear();
        self.inbound.clear();
        self.lanes.forget_exchanges();
        self.ready.retain(|event| !matches!(event, NetEvent::Input(Input::Reply { .. })));
        let unvalidated: Vec<_> = self.unvalidated.keys().copied().collect();
        unvalidated.into_iter().for_each(|handle| self.validate(handle, false));
    }

    /// Call several times a second.
    pub fn maintain(&mut self) {
        self.inbound.retain(|_, channel| channel.is_open());
        self.lanes.maintain();
        self.lift_suspensions();
        self.dial_absent();
        self.trim();
    }
}
