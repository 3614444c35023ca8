//! What the dialler knows of its peers: addresses, connections, and when to try again.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use fpc_proto::{
    NodeId,
    mana::{MAX_SPEAKERS, ManaTable},
};
use libp2p::{Multiaddr, PeerId, kad, multiaddr::Protocol, swarm::ConnectionId};

use super::{Options, node_id, peer_id};

const FIRST_BACKOFF: Duration = Duration::from_millis(200);
pub(super) const MAX_BACKOFF: Duration = Duration::from_secs(4);
/// Each further this many ranks are dialled more seldom, so that a long tail may be away.
const RANKS_PER_BACKOFF: usize = 32;
/// For each of `max_peers`.
pub const MAX_CONNECTIONS_PER_PEER: usize = 16;
const MAX_ADDRESSES: usize = 8;

/// Doubles with each failure, with jitter so that nodes do not act in step.
#[derive(Debug, Default)]
pub(super) struct Backoff {
    pub failures: u32,
    next: Option<Instant>,
}

impl Backoff {
    pub fn is_due(&self) -> bool {
        self.next.is_none_or(|next| next <= Instant::now())
    }

    pub fn fail(&mut self, longest: Duration) {
        let pause = (FIRST_BACKOFF * (1 << self.failures.min(10))).min(longest);
        self.next = Some(Instant::now() + pause.mul_f64(rand::random_range(0.5..1.0)));
        self.failures = self.failures.saturating_add(1);
    }
}

#[derive(Debug, Default)]
pub(super) struct Contact {
    /// From the config; they come first and stay.
    pub pinned: Vec<Multiaddr>,
    pub learned: Vec<Multiaddr>,
    pub dials: Backoff,
    pub lookups: Backoff,
}

/// A bootstrap address without a peer id, until a dial reveals it.
#[derive(Debug)]
pub(super) struct Nameless {
    pub address: Multiaddr,
    pub dial: Option<ConnectionId>,
    pub backoff: Backoff,
}

#[derive(Debug)]
pub(super) struct Session {
    /// Identify's agent text, which differs between the peer's runs. `None` until it came.
    pub agent: Option<String>,
    pub has_two_runs: bool,
    pub met_at: Multiaddr,
    /// When its gossip queue was last full, and in how many heartbeats in a row.
    pub slow: Option<(Instant, u32)>,
    pub used: Instant,
    /// When to hang up on a peer that has not shown to be of this network.
    pub expires: Option<Instant>,
}

impl Session {
    pub fn new(met_at: Multiaddr, now: Instant, stay: Option<Duration>) -> Self {
        Self {
            agent: None,
            has_two_runs: false,
            met_at,
            slow: None,
            used: now,
            expires: stay.map(|stay| now + stay),
        }
    }
}

pub(super) struct Dialer {
    pub own: PeerId,
    pub max_peers: usize,
    pub table: Option<Arc<ManaTable>>,
    pub speakers: Vec<NodeId>,
    pub committee: Vec<NodeId>,
    pub kept: HashSet<PeerId>,
    pub keeps_sample: bool,
    pub started: Instant,
    /// Dialled only while connections are few, or every node would hold one to them.
    pub bootstrap: HashSet<PeerId>,
    /// A holder's connection that was used this recently is not closed as surplus.
    pub in_use: Duration,
    /// Only for holders, kept peers and bootstrap peers, which bounds it.
    pub contacts: HashMap<PeerId, Contact>,
    pub nameless: Vec<Nameless>,
    pub sessions: HashMap<PeerId, Session>,
    pub lookups: HashSet<kad::QueryId>,
    /// It grows while searches find nobody, as when holders are away.
    pub lookup_pause: Backoff,
    pub sample_key: [u8; 32],
    /// Whether a peer has told of other addresses than the remembered ones.
    pub has_news: bool,
    /// The bootstrap addresses so far.
    given: HashSet<Multiaddr>,
}

impl Dialer {
    pub fn new(own: PeerId, options: &Options) -> Self {
        let mut dialer = Self {
            own,
            max_peers: options.max_peers,
            table: None,
            speakers: Vec::new(),
            committee: Vec::new(),
            kept: HashSet::new(),
            keeps_sample: options.keeps_sample,
            started: Instant::now(),
            bootstrap: HashSet::new(),
            in_use: Duration::from_millis(options.period_ms),
            contacts: HashMap::new(),
            nameless: Vec::new(),
            sessions: HashMap::new(),
            lookups: HashSet::new(),
            lookup_pause: Backoff::default(),
            sample_key: rand::random(),
            has_news: false,
            given: HashSet::new(),
        };
        dialer.add_bootstrap(&options.bootstrap);
        for (node, addresses) in &options.remembered {
            let peer = peer_id(*node);
            dialer.contacts.entry(peer).or_default().learned =
                addresses.iter().take(MAX_ADDRESSES).cloned().collect();
        }
        // In a large network the kept peers are drawn anew, and these are the way to them.
        let remembered =
            options.remembered.keys().map(|node| peer_id(*node)).filter(|peer| *peer != own);
        dialer.bootstrap.extend(remembered.filter(|_| options.keeps_sample));
        dialer
    }

    pub fn add_bootstrap(&mut self, addresses: &[Multiaddr]) {
        for address in addresses.iter().cloned() {
            if !self.given.insert(address.clone()) {
                continue;
            }
            match address.iter().last() {
                Some(Protocol::P2p(peer)) => self.pin(peer, address),
                _ => self.nameless.push(Nameless {
                    address,
                    dial: None,
                    backoff: Backoff::default(),
                }),
            }
        }
    }

    fn pin(&mut self, peer: PeerId, address: Multiaddr) {
        if peer != self.own {
            self.contacts.entry(peer).or_default().pinned.push(address);
            self.bootstrap.insert(peer);
        }
    }

    pub fn rank(&self, peer: &PeerId) -> Option<usize> {
        self.table.as_ref()?.rank(&node_id(peer)?)
    }

    pub fn is_holder(&self, peer: &PeerId) -> bool {
        self.rank(peer).is_some()
    }

    /// The connections to close: those of nodes without mana first, then the longest unused.
    pub fn surplus(&self, now: Instant) -> Vec<PeerId> {
        // Others keep about as many connections to this node as it keeps to them, but all holders
        // keep one to a speaker.
        let is_speaker = node_id(&self.own).is_some_and(|own| self.speakers.contains(&own));
        let room = if is_speaker { MAX_CONNECTIONS_PER_PEER } else { 4 } * self.max_peers;
        let surplus = self.sessions.len().saturating_sub(room);
        if surplus == 0 {
            return Vec::new();
        }
        let is_spare = |(peer, session): &(&PeerId, &Session)| {
            !self.kept.contains(peer) && (now - session.used > self.in_use || !self.is_holder(peer))
        };
        let mut spare: Vec<_> = self.sessions.iter().filter(is_spare).collect();
        spare.sort_by_cached_key(|(peer, session)| (self.is_holder(peer), session.used));
        spare.into_iter().take(surplus).map(|(peer, _)| *peer).collect()
    }

    pub fn addresses(&self, peer: &PeerId) -> Vec<Multiaddr> {
        let Some(contact) = self.contacts.get(peer) else { return Vec::new() };
        let mut addresses = [&contact.pinned[..], &contact.learned].concat();
        // Dead addresses can use up a whole dial, so each try starts with another.
        let start = contact.dials.failures as usize % addresses.len().max(1);
        addresses.rotate_left(start);
        addresses
    }

    /// A `signed` record replaces what is known. Hearsay only adds to it.
    pub fn learn(&mut self, peer: PeerId, mut addresses: Vec<Multiaddr>, signed: bool) {
        if !self.contacts.contains_key(&peer) && !self.is_holder(&peer) {
            return;
        }
        let contact = self.contacts.entry(peer).or_default();
        addresses.truncate(MAX_ADDRESSES);
        if signed {
            self.has_news |= addresses.iter().any(|it| !contact.learned.contains(it));
            contact.learned = addresses;
        } else {
            addresses.retain(|address| !contact.learned.contains(address));
            contact.learned.truncate(MAX_ADDRESSES);
            if !addresses.is_empty() {
                (self.has_news, self.lookup_pause) = (true, Backoff::default());
            }
            contact.learned.extend(addresses);
        }
    }

    pub fn retry_now(&mut self, peer: &PeerId) {
        if let Some(contact) = self.contacts.get_mut(peer) {
            (contact.dials, contact.lookups, self.lookup_pause) = Default::default();
        }
    }

    pub fn connected(&mut self, peer: PeerId, connection: ConnectionId) {
        if let Some(index) = self.nameless.iter().position(|entry| entry.dial == Some(connection)) {
            let address = self.nameless.swap_remove(index).address;
            self.pin(peer, address);
        }
    }

    pub fn dial_failed(&mut self, peer: Option<PeerId>, connection: ConnectionId) {
        if let Some(entry) = self.nameless.iter_mut().find(|entry| entry.dial == Some(connection)) {
            entry.dial = None;
            entry.backoff.fail(MAX_BACKOFF);
        } else if let Some(peer) = peer {
            self.back_off(&peer);
        }
    }

    pub fn back_off(&mut self, peer: &PeerId) {
        let rank = self.rank(peer).filter(|_| !self.keeps_sample).unwrap_or(0).min(MAX_SPEAKERS);
        if let Some(contact) = self.contacts.get_mut(peer) {
            contact.dials.fail(MAX_BACKOFF * (1 + rank / RANKS_PER_BACKOFF) as u32);
        }
    }
}

#[cfg(test)]
mod tests {
    use fpc_proto::NetworkId;

    use super::*;

    #[test]
    fn strangers_close_first_then_idle_holders_and_never_a_kept_or_busy_one() {
        let options = Options {
            network: NetworkId::default(),
            founders: None,
            period_ms: 1000,
            listen: Vec::new(),
            advertise: Vec::new(),
            bootstrap: Vec::new(),
            remembered: Default::default(),
            max_peers: 1,
            open_files: 0,
            version: "",
            keeps_sample: true,
        };
        let (peer, start) = (|number| peer_id(NodeId([number; 32])), Instant::now());
        let mut dialer = Dialer::new(peer(0), &options);
        let holders = (1..10).map(|number| (NodeId([number; 32]), 1)).collect();
        dialer.table = Some(ManaTable::new(holders).unwrap().into());
        dialer.kept.insert(peer(1));
        let mut connect = |number, used_second| {
            let used = start + Duration::from_secs(used_second);
            let session = Session::new(Multiaddr::empty(), used, None);
            dialer.sessions.insert(peer(number), session);
            dialer.surplus(start + Duration::from_secs(10))
        };
        for (number, used_second) in [(1, 0), (2, 2), (3, 1), (4, 10)] {
            assert_eq!(connect(number, used_second), []);
        }
        assert_eq!(connect(5, 10), [peer(3)]);
        assert_eq!(connect(99, 10), [peer(99), peer(3)]);
        assert_eq!(connect(6, 10), [peer(99), peer(3), peer(2)]);
        assert_eq!(connect(7, 10), [peer(99), peer(3), peer(2)]);
    }
}
