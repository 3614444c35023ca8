//! Whom to stay connected to, and when to dial them again.
//!
//! A node stays connected to all holders if they fit `max_peers`, and else to the speakers. Where a
//! table is too flat to have speakers, it keeps a random sample. Other holders are dialled when they
//! are drawn, and the least used connections are closed.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use fpc_proto::{NodeId, mana::ManaTable};
use libp2p::{PeerId, swarm::dial_opts::DialOpts};

use super::{Network, contacts::MAX_BACKOFF, node_id, peer_id};

/// Between two searches for one holder, and between any two while they find nobody.
const MAX_LOOKUP_BACKOFF: Duration = Duration::from_secs(200);
const MAX_LOOKUP_PAUSE: Duration = Duration::from_secs(30);
const MAX_LOOKUPS: usize = 3;
const FEW_CONNECTIONS: usize = 3;
/// Spreads the handshakes of a start over a moment.
const DIALS_AT_ONCE: usize = 16;
const HEAD_START: Duration = Duration::from_millis(300);

/// Whether each of this many holders keeps a connection to every other.
pub fn is_full_mesh(holders: usize, max_peers: usize) -> bool {
    holders <= max_peers + 1
}

impl Network {
    /// Chooses the kept peers, unless nothing has changed. `table` has all holders to stay in touch with.
    pub fn follow(
        &mut self,
        (table, speakers): (&Arc<ManaTable>, &[NodeId]),
        committee: &[NodeId],
        on_committee: bool,
    ) {
        let dialer = &mut self.dialer;
        if dialer.table.as_ref().is_some_and(|known| Arc::ptr_eq(known, table))
            && (&dialer.speakers[..], &dialer.committee[..]) == (speakers, committee)
        {
            return;
        }
        (dialer.speakers, dialer.committee) = (speakers.to_vec(), committee.to_vec());
        dialer.table = Some(table.clone());
        let (mut holders, fits) =
            (table.ids().to_vec(), is_full_mesh(table.ids().len(), dialer.max_peers));
        dialer.keeps_sample = !fits && speakers.is_empty();
        if dialer.keeps_sample {
            // A keyed order keeps the sample the same from one table to the next.
            holders.sort_by_cached_key(|node| {
                *blake3::keyed_hash(&dialer.sample_key, &node.0).as_bytes()
            });
        }
        holders.truncate(dialer.max_peers + usize::from(fits));
        holders.extend(speakers.iter().filter(|node| table.rank(node).is_some()));
        holders.extend(committee.iter().filter(|_| !dialer.keeps_sample || on_committee));
        dialer.kept = holders.into_iter().map(peer_id).filter(|peer| *peer != dialer.own).collect();
        let is_holder =
            |peer: &PeerId| node_id(peer).is_some_and(|node| table.rank(&node).is_some());
        dialer.contacts.retain(|peer, _| {
            dialer.kept.contains(peer) || dialer.bootstrap.contains(peer) || is_holder(peer)
        });
    }

    /// Whether the kept peers stand for the other holders. If not, a quorum needs no others.
    pub fn keeps_sample(&self) -> bool {
        self.dialer.keeps_sample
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
            && (contact.lookups.is_due() && self.dialer.lookup_pause.is_due())
            && self.dialer.lookups.len() < MAX_LOOKUPS
            && self.dialer.sessions.values().any(|session| session.expires.is_none())
        {
            contact.lookups.fail(MAX_LOOKUP_BACKOFF);
            self.dialer.lookup_pause.fail(MAX_LOOKUP_PAUSE);
            self.dialer.lookups.insert(self.swarm.behaviour_mut().kademlia.get_closest_peers(peer));
        }
        is_placed && contact.dials.is_due()
    }

    pub(super) fn dial_absent(&mut self) {
        if self.blocks.has_left {
            return;
        }
        let is_lonely =
            self.dialer.sessions.keys().filter(|peer| self.dialer.kept.contains(peer)).count()
                < FEW_CONNECTIONS;
        let wanted = self
            .dialer
            .kept
            .iter()
            .chain(self.dialer.bootstrap.difference(&self.dialer.kept).filter(|_| is_lonely));
        let absent = wanted.filter(|peer| !self.dialer.sessions.contains_key(peer));
        let mut absent: Vec<_> =
            absent.filter(|peer| !self.blocks.contains(peer)).copied().collect();
        // Searches are few, so each holder has its turn, the heaviest first.
        let searches =
            |peer: &PeerId| self.dialer.contacts.get(peer).map_or(0, |it| it.lookups.failures);
        absent.sort_by_cached_key(|peer| (searches(peer), self.dialer.rank(peer)));
        let counters = self.swarm.network_info().connection_counters().clone();
        let mut dials = counters.num_pending_outgoing() as usize;
        // Of two nodes the lower id dials first, or a busy start would connect every pair twice.
        let is_calm =
            counters.num_pending_incoming() == 0 && self.dialer.started.elapsed() > HEAD_START;
        for peer in absent {
            if dials < DIALS_AT_ONCE && (is_calm || self.dialer.own < peer) && self.may_dial(peer) {
                let dial = DialOpts::peer_id(peer).addresses(self.dialer.addresses(&peer));
                dials += usize::from(self.swarm.dial(dial.build()).is_ok());
            }
        }
        for entry in self
            .dialer
            .nameless
            .iter_mut()
            .filter(|entry| entry.dial.is_none() && entry.backoff.is_due())
        {
            let dial = DialOpts::unknown_peer_id().address(entry.address.clone()).build();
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
        // A banned peer is let in only now and then, to be told.
        let told: Vec<_> =
            closing.iter().filter(|peer| self.blocks.contains(peer)).filter_map(node_id).collect();
        if self.codec.take_overflow() {
            // The codec cannot tell who filled its pool, and keys without mana are free.
            closing.extend(
                dialer
                    .sessions
                    .keys()
                    .filter(|peer| !dialer.is_holder(peer) && !dialer.kept.contains(peer)),
            );
        }
        closing.extend(dialer.surplus(now));
        closing.into_iter().for_each(|peer| _ = self.swarm.disconnect_peer_id(peer));
        told.into_iter().for_each(|node| _ = self.suspend(node));
    }
}
