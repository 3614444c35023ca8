//! Peers that are refused, for good or for a while.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use fpc_proto::NodeId;
use libp2p::PeerId;

use super::{Network, peer_id};

const SUSPENSION: Duration = Duration::from_secs(10);
/// Past this, a peer over its rate is only disconnected.
const MAX_SUSPENDED: usize = 4096;

#[derive(Default)]
pub(super) struct Blocks {
    banned: HashSet<PeerId>,
    suspended: HashMap<PeerId, Instant>,
    /// On the other side of a scenario's partition.
    cut_off: HashSet<PeerId>,
    pub has_left: bool,
}

impl Blocks {
    pub fn contains(&self, peer: &PeerId) -> bool {
        self.has_left || self.banned.contains(peer) || self.is_shut_out(peer)
    }

    fn is_shut_out(&self, peer: &PeerId) -> bool {
        self.suspended.contains_key(peer) || self.cut_off.contains(peer)
    }
}

impl Network {
    fn apply_block(&mut self, peer: PeerId) {
        let behaviour = self.swarm.behaviour_mut();
        if self.blocks.is_shut_out(&peer) {
            behaviour.blocked.block_peer(peer);
            behaviour.kademlia.remove_peer(&peer);
        } else {
            behaviour.blocked.unblock_peer(peer);
            self.dialer.retry_now(&peer);
        }
    }

    /// It can still connect for a moment, to learn why. The engine refuses all that it sends.
    pub fn ban(&mut self, node: NodeId) {
        let peer = peer_id(node);
        self.blocks.banned.insert(peer);
        self.swarm.behaviour_mut().gossip.blacklist_peer(&peer);
        self.swarm.behaviour_mut().kademlia.remove_peer(&peer);
        _ = self.swarm.disconnect_peer_id(peer);
    }

    /// Closes all connections, and takes no more.
    pub fn leave(&mut self) {
        self.blocks.has_left = true;
        std::mem::take(&mut self.listeners)
            .into_iter()
            .for_each(|id| _ = self.swarm.remove_listener(id));
        let peers: Vec<_> = self.swarm.connected_peers().copied().collect();
        peers.into_iter().for_each(|peer| {
            self.swarm.behaviour_mut().kademlia.remove_peer(&peer);
            _ = self.swarm.disconnect_peer_id(peer);
        });
    }

    /// Returns whether this began a suspension.
    pub fn suspend(&mut self, node: NodeId) -> bool {
        let peer = peer_id(node);
        if self.blocks.suspended.len() >= MAX_SUSPENDED {
            _ = self.swarm.disconnect_peer_id(peer);
            return false;
        }
        let began = self.blocks.suspended.insert(peer, Instant::now() + SUSPENSION).is_none();
        self.apply_block(peer);
        began
    }

    pub fn cut_off(&mut self, nodes: &[NodeId]) {
        let before = std::mem::replace(
            &mut self.blocks.cut_off,
            nodes.iter().copied().map(peer_id).collect(),
        );
        for peer in &before ^ &self.blocks.cut_off {
            self.apply_block(peer);
        }
    }

    pub(super) fn lift_suspensions(&mut self) {
        let now = Instant::now();
        let over: Vec<_> = self.blocks.suspended.extract_if(|_, until| *until <= now).collect();
        over.into_iter().for_each(|(peer, _)| self.apply_block(peer));
    }
}
