//! TCP with noise and yamux, and QUIC, behind DNS.

use std::{
    net::{IpAddr, TcpListener, UdpSocket},
    pin::Pin,
    task::{self, Poll},
    time::Duration,
};

use anyhow::{Context, Result, bail};
use libp2p::{
    Multiaddr, PeerId, Transport,
    core::{
        muxing::StreamMuxerBox,
        transport::{Boxed, DialOpts, ListenerId, PortUse, TransportError, TransportEvent},
        upgrade::Version,
    },
    dns,
    identity::Keypair,
    multiaddr::Protocol,
    noise, quic, swarm, tcp, yamux,
};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(8);
const DNS_TIMEOUT: Duration = Duration::from_secs(2);

/// From the listening port, two nodes that dial each other at once would merge into one TCP
/// connection on which both speak as the dialler. Request-response and Kademlia ask for that port.
struct FromNewPorts(tcp::tokio::Transport);

impl Transport for FromNewPorts {
    type Output = <tcp::tokio::Transport as Transport>::Output;
    type Error = std::io::Error;
    type ListenerUpgrade = <tcp::tokio::Transport as Transport>::ListenerUpgrade;
    type Dial = <tcp::tokio::Transport as Transport>::Dial;

    fn listen_on(
        &mut self,
        id: ListenerId,
        address: Multiaddr,
    ) -> Result<(), TransportError<Self::Error>> {
        self.0.listen_on(id, address)
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        self.0.remove_listener(id)
    }

    fn dial(
        &mut self,
        address: Multiaddr,
        options: DialOpts,
    ) -> Result<Self::Dial, TransportError<Self::Error>> {
        self.0.dial(address, DialOpts { port_use: PortUse::New, ..options })
    }

    fn poll(
        mut self: Pin<&mut Self>,
        context: &mut task::Context<'_>,
    ) -> Poll<TransportEvent<Self::ListenerUpgrade, Self::Error>> {
        Pin::new(&mut self.0).poll(context)
    }
}

pub fn transport(keypair: &Keypair) -> Result<Boxed<(PeerId, StreamMuxerBox)>> {
    let tcp = FromNewPorts(tcp::tokio::Transport::new(tcp::Config::default().nodelay(true)))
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

#[cfg(test)]
mod tests {
    use libp2p::core::Endpoint;

    use super::*;

    #[tokio::test]
    async fn a_dial_that_asks_for_the_listening_port_gets_a_new_one() {
        let mut transport = transport(&Keypair::generate_ed25519()).unwrap();
        transport.listen_on(ListenerId::next(), "/ip4/127.0.0.1/tcp/0".parse().unwrap()).unwrap();
        let event = std::future::poll_fn(|context| Pin::new(&mut transport).poll(context)).await;
        let own = event.into_new_address().unwrap();
        let peer = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = format!("/ip4/127.0.0.1/tcp/{}", peer.local_addr().unwrap().port());
        let options = DialOpts { role: Endpoint::Dialer, port_use: PortUse::Reuse };
        tokio::spawn(transport.dial(address.parse().unwrap(), options).unwrap());
        assert_ne!(own.iter().last(), Some(Protocol::Tcp(peer.accept().await.unwrap().1.port())));
    }
}
