//! Reads addresses as people write them: `HOST:PORT` is as good as a multiaddr.

use std::net::{Ipv4Addr, SocketAddr};

use libp2p::{Multiaddr, multiaddr::Protocol};
use serde::{Deserialize, Deserializer, de::Error};

const MAX_NAME_BYTES: usize = 253;

/// Its messages do not quote the text, as a line of the config file may hold a secret.
type Parser<T> = fn(&str) -> Result<T, String>;

fn socket(text: &str) -> Option<SocketAddr> {
    let local = text.rsplit_once(':').filter(|(host, _)| host.eq_ignore_ascii_case("localhost"));
    local.map_or(text.parse().ok(), |(_, port)| {
        Some((Ipv4Addr::LOCALHOST, port.parse().ok()?).into())
    })
}

fn over_tcp(address: SocketAddr) -> Multiaddr {
    Multiaddr::from(address.ip()).with(Protocol::Tcp(address.port()))
}

fn multiaddr(text: &str) -> Option<Result<Multiaddr, String>> {
    let explain =
        |error| format!("{error}; write HOST:PORT, or a multiaddr such as /ip4/192.0.2.1/tcp/7600");
    // An empty variable has always stood for no address.
    (text.is_empty() || text.starts_with('/')).then(|| text.parse().map_err(explain))
}

/// Also as the URL that clients take, since both read `FPCD_API`.
pub fn api(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    let bare = text.strip_prefix("http://").map_or(text, |rest| rest.trim_end_matches('/'));
    socket(bare).ok_or_else(|| "write IP:PORT or localhost:PORT, such as 127.0.0.1:7601".into())
}

pub fn listen(text: &str) -> Result<Multiaddr, String> {
    let remedy = "write IP:PORT, localhost:PORT, or a multiaddr such as /ip4/0.0.0.0/tcp/7600";
    let text = text.trim();
    multiaddr(text).unwrap_or_else(|| socket(text).map(over_tcp).ok_or_else(|| remedy.into()))
}

pub fn peer(text: &str) -> Result<Multiaddr, String> {
    let text = text.trim();
    let by_name = || {
        let (host, port) = text.rsplit_once(':')?;
        let is_name = host.len() <= MAX_NAME_BYTES
            && host.bytes().any(|byte| byte.is_ascii_alphabetic())
            && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
        let host = Multiaddr::from(Protocol::Dns4(host.into()));
        Some(host.with(Protocol::Tcp(port.parse().ok().filter(|_| is_name)?)))
    };
    let remedy = "write HOST:PORT with the peer's port, such as node.example:7600, or a multiaddr such as /dns4/node.example/tcp/7600";
    multiaddr(text)
        .unwrap_or_else(|| socket(text).map(over_tcp).or_else(by_name).ok_or_else(|| remedy.into()))
}

fn list<'de, D: Deserializer<'de>>(
    from: D,
    parse: Parser<Multiaddr>,
) -> Result<Option<Vec<Multiaddr>>, D::Error> {
    let texts = Vec::<String>::deserialize(from)?;
    texts.iter().map(|text| parse(text).map_err(Error::custom)).collect::<Result<_, _>>().map(Some)
}

pub fn read_api<'de, D: Deserializer<'de>>(from: D) -> Result<Option<SocketAddr>, D::Error> {
    api(&String::deserialize(from)?).map(Some).map_err(Error::custom)
}

pub fn read_listen<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Vec<Multiaddr>>, D::Error> {
    list(from, listen)
}

pub fn read_peers<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Vec<Multiaddr>>, D::Error> {
    list(from, peer)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn host_and_port_stand_for_a_multiaddr() {
        for (text, address) in [
            ("localhost:7600", "/ip4/127.0.0.1/tcp/7600"),
            (" node.example:1", "/dns4/node.example/tcp/1"),
            ("192.0.2.1:7600", "/ip4/192.0.2.1/tcp/7600"),
            ("[::1]:7600", "/ip6/::1/tcp/7600"),
            ("/ip4/192.0.2.1/udp/7600/quic-v1", "/ip4/192.0.2.1/udp/7600/quic-v1"),
            ("", ""),
        ] {
            assert_eq!(peer(text).unwrap().to_string(), address);
        }
        for text in
            ["node.example", "http://node:7600", "node:70000", "1.2.3.999:1", "/ip4/x", ":1"]
        {
            assert!(peer(text).unwrap_err().contains("HOST:PORT"), "{text}");
        }
        assert!(listen("node.example:7600").unwrap_err().contains("IP:PORT"));
        for text in ["LocalHost:7601", "http://127.0.0.1:7601/", "127.0.0.1:7601"] {
            assert_eq!(api(text).unwrap().to_string(), "127.0.0.1:7601");
        }
    }
}
