//! Which addresses a node tells, passes on and remembers. libp2p drops a larger message without a word.

use libp2p::{Multiaddr, PeerId, multiaddr::Protocol};

use super::{Network, node_id, transport::is_loopback};
use crate::files::peers::{Addresses, MAX_REMEMBERED};

/// Identify takes 4 KiB, and holds each address twice.
const ANNOUNCED_BYTES: usize = 1200;
/// The first release reads Kademlia replies of 16 KiB, with 20 peers.
const PASSED_ON_BYTES: usize = 720;
/// Kademlia adds the peer's id to each address.
const PEER_ID_BYTES: usize = 44;
const FRAMING_BYTES: usize = 4;
/// Identify forgets the oldest past this.
const MAX_ANNOUNCED: usize = 20;

/// The first of these that Kademlia may pass on.
pub(super) fn passed_on(addresses: Vec<Multiaddr>) -> impl Iterator<Item = Multiaddr> {
    let mut bytes = 0;
    addresses.into_iter().take_while(move |address| {
        bytes += address.len() + PEER_ID_BYTES;
        bytes <= PASSED_ON_BYTES
    })
}

/// Puts first the addresses on the host that the peer was met at, since that one can be reached.
pub(super) fn by_promise(mut addresses: Vec<Multiaddr>, met_at: &Multiaddr) -> Vec<Multiaddr> {
    let host = met_at.iter().next();
    let is_cut = addresses.len() >= MAX_ANNOUNCED;
    addresses.retain(|address| is_loopback(met_at) || !is_loopback(address));
    // TCP first: a request costs less over it than over QUIC.
    addresses.sort_by_key(|it| {
        (it.iter().next() != host, it.iter().any(|part| part == Protocol::QuicV1))
    });
    // A full list may have left that host out.
    let guess = addresses
        .first()
        .filter(|first| is_cut && first.iter().next() != host)
        .and_then(|first| first.replace(0, |_| host));
    guess.into_iter().chain(addresses).collect()
}

impl Network {
    /// Tells peers of this address, if there is room.
    pub(super) fn announce(&mut self, address: Multiaddr) {
        let all = self.swarm.external_addresses().chain([&address]);
        if all.map(|it| it.len() + FRAMING_BYTES).sum::<usize>() <= ANNOUNCED_BYTES
            && self.swarm.external_addresses().count() < MAX_ANNOUNCED
        {
            self.swarm.add_external_address(address);
        } else if !std::mem::replace(&mut self.has_left_out_address, true) {
            tracing::warn!(
                "this node has too many addresses to tell its peers of all, such as {address}; name the right ones in `advertise`"
            );
        }
    }

    pub fn add_bootstrap(&mut self, addresses: &[Multiaddr]) {
        self.dialer.add_bootstrap(addresses);
    }

    /// The holders' addresses, kept peers first, if they have changed since the last call.
    pub fn changed_addresses(&mut self) -> Option<Addresses> {
        std::mem::take(&mut self.dialer.has_news).then_some(())?;
        let mut known: Vec<(&PeerId, _)> =
            self.dialer.contacts.iter().filter(|(_, it)| !it.learned.is_empty()).collect();
        known.sort_by_key(|(peer, _)| !self.dialer.kept.contains(peer));
        let entries = known.into_iter().filter_map(|(peer, it)| {
            Some((node_id(peer)?, passed_on(it.learned.clone()).collect()))
        });
        Some(entries.take(MAX_REMEMBERED).collect())
    }
}
