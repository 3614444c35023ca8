//! TCP with noise and yamux, and QUIC, behind DNS.

use std::{
    net::{IpAddr, TcpListener, UdpSocket},
    time::Duration,
};

use anyhow::{Context, Result, bail};
use libp2p::{
    Multiaddr, PeerId, Transport,
    core::{muxing::StreamMuxerBox, transport::Boxed, upgrade::Version},
    dns,
    identity::Keypair,
    multiaddr::Protocol,
    noise, quic, swarm, tcp, yamux,
};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(8);
const DNS_TIMEOUT: Duration = Duration::from_secs(2);

pub fn transport(keypair: &Keypair) -> Result<Boxed<(PeerId, StreamMuxerBox)>> {
    let tcp = tcp::tokio::Transport::new(tcp::Config::default().nodelay(true))
        .upgrade(Version::V1Lazy)
        .authenticate(noise::Config::new(keypair)?)
        .multiplex(yamux::Config::default())
        .timeout(HANDSHAKE_TIMEOUT)
        .map(|(peer, muxer), _| (peer, StreamMuxerBox::new(muxer)));
    let quic = quic::tokio::Transport::new(quic::Config::new(keypair))
        .map(|(peer, muxer), _| (peer, StreamMuxerBox::new(muxer)));
    let both = quic.or_transport(tcp).map(|either, _| either.into_inner());

    let (servers, mut options) =
        hickory_resolver::system_conf::read_system_conf().unwrap_or_else(|error| {
            tracing::warn!(
                "resolv.conf is unusable, so only addresses and /etc/hosts will work: {error}"
            );
            (dns::ResolverConfig::from_name_servers(Vec::new()), dns::ResolverOpts::default())
        });
    // A peer may appear late, or come back at another address: neither answer may be cached.
    options.cache_size = 0;
    options.positive_max_ttl = Some(Duration::ZERO);
    options.negative_max_ttl = Some(Duration::ZERO);
    options.timeout = options.timeout.min(DNS_TIMEOUT);
    Ok(dns::tokio::Transport::custom(both, servers, options).boxed())
}

pub fn swarm_config() -> swarm::Config {
    swarm::Config::with_tokio_executor()
        // The dialler closes surplus connections. The default would close all after 10 idle seconds.
        .with_idle_connection_timeout(Duration::from_secs(600))
        // Saves a round trip on every request.
        .with_substream_upgrade_protocol_override(Version::V1Lazy)
        .with_dial_concurrency_factor(std::num::NonZeroU8::MIN.saturating_add(1))
}

/// libp2p would share a TCP port with another process without a word, so this tries it first.
pub fn check_port(address: &Multiaddr) -> Result<()> {
    let parts: Vec<_> = address.iter().collect();
    let ip = match parts.first() {
        Some(Protocol::Ip4(ip)) => IpAddr::from(*ip),
        Some(Protocol::Ip6(ip)) => IpAddr::from(*ip),
        _ => bail!("cannot listen on {address}: it must start with /ip4 or /ip6"),
    };
    let bound = match parts[1..] {
        [Protocol::Tcp(port)] => TcpListener::bind((ip, port)).map(drop),
        [Protocol::Udp(port), Protocol::QuicV1] => UdpSocket::bind((ip, port)).map(drop),
        _ => bail!("cannot listen on {address}: it must end in /tcp/PORT or /udp/PORT/quic-v1"),
    };
    bound.with_context(|| format!("cannot listen on {address}; free the port or change `listen`"))
}

pub fn is_loopback(address: &Multiaddr) -> bool {
    match address.iter().next() {
        Some(Protocol::Ip4(ip)) => ip.is_loopback(),
        Some(Protocol::Ip6(ip)) => ip.is_loopback(),
        Some(Protocol::Dns(name) | Protocol::Dns4(name) | Protocol::Dns6(name)) => {
            name == "localhost"
        }
        _ => false,
    }
}
