//! The libp2p protocols of a node, and their settings.

use std::time::Duration;

use anyhow::{Result, anyhow};
use fpc_proto::{
    NetworkId,
    wire::{MAX_GOSSIP_BYTES, Topic},
};
use libp2p::{
    StreamProtocol, allow_block_list,
    connection_limits::{self, ConnectionLimits},
    gossipsub::{
        self, IdentTopic, IdentityTransform, MessageAuthenticity, TopicHash,
        WhitelistSubscriptionFilter,
    },
    identify,
    identity::Keypair,
    kad,
    request_response::{self, ProtocolSupport},
    swarm::NetworkBehaviour,
};

use super::{
    Options,
    codec::{RawCodec, timeout_ms},
    lanes::Opener,
};
use crate::files::genesis::PERIOD_MS;

pub const TOPICS: [Topic; 4] = [Topic::Statements, Topic::Proofs, Topic::Shares, Topic::Beacon];
pub const GREETINGS: StreamProtocol = StreamProtocol::new("/fpcd/greetings/1");
const GOVERNANCE: StreamProtocol = StreamProtocol::new("/fpcd/council/1");
const MAX_STREAMS_PER_CONNECTION: usize = 64;
const EXCHANGE_WITHIN: Duration = Duration::from_secs(10);
/// The first release reads only 16 KiB of a gossip message's control data, and sends up to 110.
const MAX_IDS_PER_IHAVE: usize = 500;
/// For that, and for its Kademlia replies.
const MAX_CONTROL_BYTES: usize = 256 << 10;

#[derive(NetworkBehaviour)]
pub struct Behaviour {
    pub blocked: allow_block_list::Behaviour<allow_block_list::BlockedPeers>,
    limits: connection_limits::Behaviour,
    pub requests: request_response::Behaviour<RawCodec>,
    pub lanes: Opener,
    pub greetings: request_response::Behaviour<RawCodec>,
    pub announcements: request_response::Behaviour<RawCodec>,
    pub gossip: gossipsub::Behaviour<IdentityTransform, WhitelistSubscriptionFilter>,
    identify: identify::Behaviour,
    pub kademlia: kad::Behaviour<kad::store::MemoryStore>,
}

pub fn topic_name(network: NetworkId, topic: Topic) -> IdentTopic {
    IdentTopic::new(format!("fpcd/1/{network:.16}/{}", format!("{topic:?}").to_lowercase()))
}

/// Nodes that count by different tables can decide nothing together.
pub fn protocol_version(Options { network, founders, .. }: &Options) -> String {
    founders
        .map_or(format!("fpcd/1/{network}"), |table| format!("fpcd/2/{network:.32}/{table:.24}"))
}

pub fn requests(codec: RawCodec) -> request_response::Behaviour<RawCodec> {
    let config = request_response::Config::default()
        .with_request_timeout(Duration::from_millis(timeout_ms(*PERIOD_MS.end())))
        .with_max_concurrent_streams(MAX_STREAMS_PER_CONNECTION);
    request_response::Behaviour::with_codec(
        codec,
        [(StreamProtocol::new("/fpcd/requests/1"), ProtocolSupport::Full)],
        config,
    )
}

fn exchanges(codec: &RawCodec, protocol: StreamProtocol) -> request_response::Behaviour<RawCodec> {
    let config =
        request_response::Config::default().with_max_concurrent_streams(MAX_STREAMS_PER_CONNECTION);
    request_response::Behaviour::with_codec(
        codec.with_timeout(EXCHANGE_WITHIN),
        [(protocol, ProtocolSupport::Full)],
        config,
    )
}

fn gossip(
    topics: [TopicHash; 4],
    keeps_sample: bool,
) -> Result<gossipsub::Behaviour<IdentityTransform, WhitelistSubscriptionFilter>> {
    // A publisher sends to all its peers. Where every holder keeps it as a peer, the mesh is only a backup.
    let (low, usual, high) = if keeps_sample { (4, 6, 10) } else { (1, 2, 3) };
    let config = gossipsub::ConfigBuilder::default()
        // Every message carries its own proof. Ids by content make equal ones from several
        // publishers one message, and spare a second signature.
        .validation_mode(gossipsub::ValidationMode::Anonymous)
        .message_id_fn(|message| {
            let hash = blake3::Hasher::new()
                .update(message.topic.as_str().as_bytes())
                .update(&message.data)
                .finalize();
            hash.as_bytes()[..20].into()
        })
        .validate_messages()
        .max_transmit_size(MAX_GOSSIP_BYTES + 1024)
        .max_control_messages_sent(MAX_IDS_PER_IHAVE)
        .max_control_message_size(MAX_CONTROL_BYTES)
        .heartbeat_initial_delay(Duration::from_millis(100))
        .mesh_outbound_min(low / 2)
        .mesh_n_low(low)
        .mesh_n(usual)
        .mesh_n_high(high)
        .gossip_lazy(2)
        .gossip_factor(0.0)
        .prune_backoff(Duration::from_secs(10))
        // The engine refuses whatever is older than a round.
        .duplicate_cache_time(Duration::from_secs(10))
        .connection_handler_queue_len(256)
        .build()?;
    let filter = WhitelistSubscriptionFilter(topics.into());
    gossipsub::Behaviour::new_with_subscription_filter(
        MessageAuthenticity::Anonymous,
        config,
        filter,
    )
    .map_err(|error| anyhow!(error))
}

impl Behaviour {
    pub fn new(keypair: &Keypair, options: &Options, codec: RawCodec) -> Result<Self> {
        let (peer, network) = (keypair.public().to_peer_id(), options.network);
        // The API may take half of the open files, and the store needs some.
        let limits = ConnectionLimits::default()
            .with_max_pending_incoming(Some((options.open_files / 16).min(256) as u32))
            // Above what the dialler lets stay, so that it is the one to choose who must go.
            .with_max_established_incoming(Some(
                (20 * options.max_peers).min(options.open_files / 4) as u32,
            ))
            .with_max_established_per_peer(Some(4));

        // The random part tells peers that this is a new run; see `Network::on_identified`.
        let agent = format!("fpcd/{}/{:016x}", options.version, rand::random::<u64>());
        let identify =
            identify::Config::new_with_signed_peer_record(protocol_version(options), keypair)
                .with_agent_version(agent)
                // `Network::announce` chooses among them.
                .with_hide_listen_addrs(true)
                .with_cache_size(0);

        let mut config =
            kad::Config::new(StreamProtocol::try_from_owned(format!("/fpcd/{network:.16}/kad/1"))?);
        config
            .set_kbucket_inserts(kad::BucketInserts::Manual)
            .set_record_filtering(kad::StoreInserts::FilterBoth)
            .set_max_packet_size(MAX_CONTROL_BYTES)
            .set_query_timeout(Duration::from_secs(10));
        let mut kademlia =
            kad::Behaviour::with_config(peer, kad::store::MemoryStore::new(peer), config);
        kademlia.set_mode(Some(kad::Mode::Server));

        Ok(Self {
            blocked: Default::default(),
            limits: connection_limits::Behaviour::new(limits),
            requests: requests(codec.clone()),
            lanes: Opener::default(),
            greetings: exchanges(&codec, GREETINGS),
            announcements: exchanges(&codec, GOVERNANCE),
            gossip: gossip(
                TOPICS.map(|topic| topic_name(network, topic).hash()),
                options.keeps_sample,
            )?,
            identify: identify::Behaviour::new(identify),
            kademlia,
        })
    }
}
