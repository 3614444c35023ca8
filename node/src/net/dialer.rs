//! Whom to stay connected to, where they are, and when to dial them again.
//!
//! Up to `max_peers` holders are kept connected. In a larger network the kept ones are a random
//! sample, drawn peers are dialled on demand, and the least used connections are closed.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use fpc_proto::{NodeId, mana::ManaTable};
use libp2p::{
    Multiaddr, PeerId, kad,
    multiaddr::Protocol,
    swarm::{ConnectionId, dial_opts::DialOpts},
};

use super::{Network, Options, node_id, peer_id};

const FIRST_BACKOFF: Duration = Duration::from_millis(200);
const MAX_BACKOFF: Duration = Duration::from_secs(4);
const MAX_LOOKUP_BACKOFF: Duration = Duration::from_secs(20);
const MAX_LOOKUPS: usize = 3;
const MAX_ADDRESSES: usize = 8;
/// Spreads the handshakes of a start over a moment.
const DIALS_AT_ONCE: usize = 16;

/// Doubles with each failure, with jitter so that nodes do not act in step.
#[derive(Debug, Default)]
struct Backoff {
    failures: u32,
    next: Option<Instant>,
}

impl Backoff {
    fn is_due(&self) -> bool {
        self.next.is_none_or(|next| next <= Instant::now())
    }

    fn fail(&mut self, longest: Duration) {
        let pause = (FIRST_BACKOFF * (1 << self.failures.min(10))).min(longest);
        self.next = Some(Instant::now() + pause.mul_f64(rand::random_range(0.5..1.0)));
        self.failures = self.failures.saturating_add(1);
    }
}

#[derive(Debug, Default)]
struct Contact {
    /// From the config; they come first and stay.
    pinned: Vec<Multiaddr>,
    learned: Vec<Multiaddr>,
    dials: Backoff,
    lookups: Backoff,
}

/// A bootstrap address without a peer id, until a dial reveals it.
#[derive(Debug)]
struct Nameless {
    address: Multiaddr,
    dial: Option<ConnectionId>,
    backoff: Backoff,
}

#[derive(Debug)]
pub(super) struct Session {
    /// Identify's agent text, which differs between the peer's runs. `None` until it came.
    pub agent: Option<String>,
    pub over_loopback: bool,
    pub used: Instant,
    /// When to hang up on a peer that has not shown to be of this network.
    pub expires: Option<Instant>,
}

pub(super) struct Dialer {
    own: PeerId,
    max_peers: usize,
    table: Option<Arc<ManaTable>>,
    kept: HashSet<PeerId>,
    /// Only for holders and kept peers, which bounds it.
    contacts: HashMap<PeerId, Contact>,
    nameless: Vec<Nameless>,
    pub sessions: HashMap<PeerId, Session>,
    pub lookups: HashSet<kad::QueryId>,
    sample_key: [u8; 32],
}

impl Dialer {
    pub fn new(own: PeerId, options: &Options) -> Self {
        let mut dialer = Self {
            own,
            max_peers: options.max_peers,
            table: None,
            kept: HashSet::new(),
            contacts: HashMap::new(),
            nameless: Vec::new(),
            sessions: HashMap::new(),
            lookups: HashSet::new(),
            sample_key: rand::random(),
        };
        for address in options.bootstrap.iter().cloned() {
            match address.iter().last() {
                Some(Protocol::P2p(peer)) => dialer.pin(peer, address),
                _ => dialer.nameless.push(Nameless {
                    address,
                    dial: None,
                    backoff: Backoff::default(),
                }),
            }
        }
        dialer
    }

    fn pin(&mut self, peer: PeerId, address: Multiaddr) {
        if peer != self.own {
            self.contacts.entry(peer).or_default().pinned.push(address);
            self.kept.insert(peer);
        }
    }

    fn is_holder(&self, peer: &PeerId) -> bool {
        node_id(peer)
            .zip(self.table.as_ref())
            .is_some_and(|(node, table)| table.rank(&node).is_some())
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
        if !self.kept.contains(&peer) && !self.is_holder(&peer) {
            return;
        }
        let contact = self.contacts.entry(peer).or_default();
        // TCP first: a request costs less over it than over QUIC.
        addresses.sort_by_key(|address| address.iter().any(|part| part == Protocol::QuicV1));
        addresses.truncate(MAX_ADDRESSES);
        if signed {
            contact.learned = addresses;
        } else {
            addresses.retain(|address| !contact.learned.contains(address));
            contact.learned.truncate(MAX_ADDRESSES);
            contact.learned.extend(addresses);
        }
    }

    pub fn retry_now(&mut self, peer: &PeerId) {
        if let Some(contact) = self.contacts.get_mut(peer) {
            (contact.dials, contact.lookups) = Default::default();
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
        if let Some(contact) = self.contacts.get_mut(peer) {
            contact.dials.fail(MAX_BACKOFF);
        }
    }
}

impl Network {
    /// Chooses the kept peers for this table, unless it is the one from before.
    pub fn follow(&mut self, table: &Arc<ManaTable>, committee: &[NodeId], on_committee: bool) {
        let dialer = &mut self.dialer;
        if dialer.table.as_ref().is_some_and(|known| Arc::ptr_eq(known, table)) {
            return;
        }
        dialer.table = Some(table.clone());
        let mut holders = table.ids().to_vec();
        let is_small = holders.len() <= dialer.max_peers + 1;
        if !is_small {
            // A keyed order keeps the sample the same from one table to the next.
            holders.sort_by_cached_key(|node| {
                *blake3::keyed_hash(&dialer.sample_key, &node.0).as_bytes()
            });
            holders.truncate(dialer.max_peers);
        }
        holders.extend(committee.iter().filter(|_| is_small || on_committee));
        let pinned = dialer
            .contacts
            .iter()
            .filter(|(_, contact)| !contact.pinned.is_empty())
            .map(|(peer, _)| *peer);
        dialer.kept = holders
            .into_iter()
            .map(peer_id)
            .chain(pinned)
            .filter(|peer| *peer != dialer.own)
            .collect();
        let is_holder =
            |peer: &PeerId| node_id(peer).is_some_and(|node| table.rank(&node).is_some());
        dialer.contacts.retain(|peer, _| dialer.kept.contains(peer) || is_holder(peer));
    }

    /// The peers that this node tries to stay connected to.
    pub fn kept_peers(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.dialer.kept.iter().filter_map(node_id)
    }

    /// Whether a request to the peer has a chance now.
    pub(super) fn prepare_request(&mut self, peer: PeerId) -> bool {
        !self.blocks.contains(&peer) && (self.swarm.is_connected(&peer) || self.may_dial(peer))
    }

    /// Also starts a search for a peer whose addresses are unknown or do not work.
    fn may_dial(&mut self, peer: PeerId) -> bool {
        let contact = self.dialer.contacts.entry(peer).or_default();
        let is_placed = !contact.pinned.is_empty() || !contact.learned.is_empty();
        if (!is_placed || contact.dials.failures > 3)
            && contact.lookups.is_due()
            && self.dialer.lookups.len() < MAX_LOOKUPS
            && self.dialer.sessions.values().any(|session| session.expires.is_none())
        {
            contact.lookups.fail(MAX_LOOKUP_BACKOFF);
            self.dialer.lookups.insert(self.swarm.behaviour_mut().kademlia.get_closest_peers(peer));
        }
        is_placed && contact.dials.is_due()
    }

    pub(super) fn dial_absent(&mut self) {
        let absent =
            self.dialer.kept.iter().filter(|peer| !self.dialer.sessions.contains_key(peer));
        let absent: Vec<_> = absent.filter(|peer| !self.blocks.contains(peer)).copied().collect();
        let mut dials = 0;
        for peer in absent {
            if dials < DIALS_AT_ONCE && self.may_dial(peer) {
                // From the listening port, two nodes that dial each other at once would merge
                // into one TCP connection on which both speak as the dialler.
                let dial = DialOpts::peer_id(peer)
                    .addresses(self.dialer.addresses(&peer))
                    .allocate_new_port();
                dials += usize::from(self.swarm.dial(dial.build()).is_ok());
            }
        }
        for entry in self
            .dialer
            .nameless
            .iter_mut()
            .filter(|entry| entry.dial.is_none() && entry.backoff.is_due())
        {
            let dial = DialOpts::unknown_peer_id()
                .address(entry.address.clone())
                .allocate_new_port()
                .build();
            entry.dial = Some(dial.connection_id());
            if self.swarm.dial(dial).is_err() {
                entry.dial = None;
                entry.backoff.fail(MAX_BACKOFF);
            }
        }
    }

    pub(super) fn trim(&mut self) {
        let (dialer, now) = (&self.dialer, Instant::now());
        let expired = dialer
            .sessions
            .iter()
            .filter(|(_, session)| session.expires.is_some_and(|at| at <= now));
        let mut closing: Vec<_> = expired.map(|(peer, _)| *peer).collect();
        if self.codec.take_overflow() {
            // The codec cannot tell who filled its pool, and keys without mana are free.
            closing.extend(
                dialer
                    .sessions
                    .keys()
                    .filter(|peer| !dialer.is_holder(peer) && !dialer.kept.contains(peer)),
            );
        }
        // Others keep about as many connections to this node as it keeps to them.
        let surplus = dialer.sessions.len().saturating_sub(4 * dialer.max_peers);
        if surplus > 0 {
            let mut spare: Vec<_> =
                dialer.sessions.iter().filter(|(peer, _)| !dialer.kept.contains(peer)).collect();
            spare.sort_by_cached_key(|(peer, session)| (dialer.is_holder(peer), session.used));
            closing.extend(spare.into_iter().take(surplus).map(|(peer, _)| *peer));
        }
        closing.into_iter().for_each(|peer| _ = self.swarm.disconnect_peer_id(peer));
    }
}
