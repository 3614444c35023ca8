use std::net::{Ipv4Addr, TcpListener, UdpSocket};

use anyhow::{Context, Result};

/// Below the range from which the kernel picks ports for outgoing connections, which could
/// otherwise take the port of a node that is down.
const PAIRS: std::ops::Range<u16> = 10_000..16_000;

/// Two free loopback ports for one node.
#[derive(Debug)]
pub struct Ports {
    pub peers: u16,
    pub api: u16,
    /// The API's port number in UDP, which no node uses. Holding it keeps other testnets away.
    _claim: UdpSocket,
}

impl Ports {
    pub fn claim() -> Result<Self> {
        let try_pair = |_| Self::claim_at(2 * rand::random_range(PAIRS) + 1).ok();
        (0..1000).find_map(try_pair).context("cannot find free ports on loopback")
    }

    /// The pair with this port for the API.
    pub fn claim_at(api: u16) -> std::io::Result<Self> {
        let (host, peers) = (Ipv4Addr::LOCALHOST, api.saturating_sub(1));
        let claim = UdpSocket::bind((host, api))?;
        UdpSocket::bind((host, peers))?;
        TcpListener::bind((host, peers))?;
        TcpListener::bind((host, api))?;
        Ok(Self { peers, api, _claim: claim })
    }
}
