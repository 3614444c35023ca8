//! Finds out whether this node's key is in use elsewhere, and which peers are able to sign.
//!
//! Each run of a node leaves a signed note with its peers, and gets the notes of its key's other runs.
//! It lists those runs in its next note. So a note that lists this run proves that another process
//! had the key after this one began, and no peer can make that up.

use std::collections::{HashMap, HashSet};

use ed25519_dalek::{Signature, Signer, SigningKey};
use fpc_proto::{
    NetworkId, NodeId,
    statement::Proof,
    wire::{self, Bytes},
};
use serde::{Deserialize, Serialize};

/// Of one key: kept for a peer, and listed in a note.
const MAX_RUNS: usize = 4;
const MAX_HELLO_BYTES: usize = 256;
const NOTE_OUTLIVES_LINK_MS: u64 = 15_000;
/// How long a new run waits for a run that a peer still has a connection to.
const PROBATION_MS: u64 = 5000;
/// How long the older of two runs waits for the younger to learn of it.
const RIGHT_OF_WAY_MS: u64 = 3000;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Note {
    /// Random.
    run: u64,
    started_ms: u64,
    has_signed: bool,
    seen: Vec<u64>,
    signature: Bytes,
}

#[derive(Serialize, Deserialize)]
struct Hello {
    note: Note,
    is_on_duty: bool,
}

#[derive(Serialize, Deserialize)]
struct Welcome {
    is_on_duty: bool,
    /// Of the asker's other runs, each with whether it is still connected.
    notes: Vec<(Note, bool)>,
    /// Against the asker.
    proof: Option<Proof>,
}

/// All moments but those in notes are uptimes.
pub struct Presence {
    key: SigningKey,
    network: NetworkId,
    note: Note,
    /// Whether any peer has been asked, and has answered or is too old to.
    has_asked: bool,
    /// The runs that this one has waited for.
    awaited: Vec<u64>,
    silent_until_ms: Option<u64>,
    pub yielded_ms: Option<u64>,
    /// The younger runs that have been found.
    pub twins: Vec<u64>,
    is_on_duty: bool,
    has_news: bool,
    /// Only holders' notes, with the end of their connection.
    notes: HashMap<NodeId, Vec<(Note, Option<u64>)>>,
    pub off_duty: HashSet<NodeId>,
}

impl Note {
    /// Of two runs the lesser goes on. The start counts second, since a wrong clock may have read it.
    fn rank(&self) -> (bool, u64, u64) {
        (!self.has_signed, self.started_ms, self.run)
    }

    fn signed_bytes(&self, network: NetworkId) -> Vec<u8> {
        [
            &b"fpcd v1 presence\0"[..],
            &wire::encode(&(network, self.run, self.started_ms, self.has_signed, &self.seen)),
        ]
        .concat()
    }
}

fn push_within_limit<T>(list: &mut Vec<T>, item: T) {
    list.push(item);
    list.drain(..list.len().saturating_sub(MAX_RUNS));
}

impl Presence {
    pub fn new(key: SigningKey, network: NetworkId, started_ms: u64) -> Self {
        let (seen, signature) = Default::default();
        let note = Note { run: rand::random(), started_ms, has_signed: false, seen, signature };
        let (has_asked, awaited, is_on_duty, has_news) = Default::default();
        let (silent_until_ms, yielded_ms, twins, notes, off_duty) = Default::default();
        let mut presence = Self {
            key,
            network,
            note,
            has_asked,
            awaited,
            silent_until_ms,
            yielded_ms,
            twins,
            is_on_duty,
            has_news,
            notes,
            off_duty,
        };
        presence.sign_note();
        presence
    }

    fn sign_note(&mut self) {
        self.note.signature =
            Bytes(self.key.sign(&self.note.signed_bytes(self.network)).to_bytes().to_vec());
        self.has_news = true;
    }

    /// Whether to go on greeting: a twin's note may have been stale.
    pub fn asks_again(&self) -> bool {
        !self.has_asked || !self.twins.is_empty()
    }

    pub fn is_waiting(&self, uptime_ms: u64) -> bool {
        self.silent_until_ms.is_some_and(|until| uptime_ms < until)
    }

    /// Why this node must not sign. One that `needs_no_peer` is a quorum by itself.
    pub fn problem(&self, uptime_ms: u64, needs_no_peer: bool) -> Option<&'static str> {
        match () {
            () if self.yielded_ms.is_some() => Some(
                "this node's key is in use by another process, so it has stopped signing; stop one of the two, and restart the other",
            ),
            () if self.is_waiting(uptime_ms) => Some(
                "this node's key may be in use by another process; it signs nothing until it knows",
            ),
            () if !self.has_asked && !needs_no_peer => Some("it has reached no holder yet"),
            () => None,
        }
    }

    pub fn set_duty(&mut self, is_on_duty: bool) {
        self.has_news |= std::mem::replace(&mut self.is_on_duty, is_on_duty) != is_on_duty;
        if is_on_duty && !std::mem::replace(&mut self.note.has_signed, true) {
            self.sign_note();
        }
    }

    /// Whether all peers should get a new hello.
    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
    }

    pub fn hello(&self) -> Vec<u8> {
        wire::encode(&Hello { note: self.note.clone(), is_on_duty: self.is_on_duty })
    }

    fn note_duty(&mut self, peer: NodeId, is_on_duty: bool) {
        _ = if is_on_duty { self.off_duty.remove(&peer) } else { self.off_duty.insert(peer) };
    }

    /// Returns the reply. `proof` is the one against the sender.
    pub fn on_hello(
        &mut self,
        (from, is_holder): (NodeId, bool),
        bytes: &[u8],
        proof: Option<&Proof>,
    ) -> Option<Vec<u8>> {
        let Hello { note, is_on_duty } =
            wire::decode(bytes).ok().filter(|_| bytes.len() <= MAX_HELLO_BYTES)?;
        let mut notes = Vec::new();
        // A node without mana may be about to get some.
        self.note_duty(from, is_on_duty);
        if is_holder {
            let kept = self.notes.entry(from).or_default();
            kept.retain(|(other, _)| other.run != note.run);
            notes.extend(kept.iter().map(|(other, ended)| (other.clone(), ended.is_none())));
            push_within_limit(kept, (note, None));
        }
        Some(wire::encode(&Welcome { is_on_duty: self.is_on_duty, notes, proof: proof.cloned() }))
    }

    /// Takes a holder's reply, or `None` from a release that has none. Returns its unchecked proof.
    pub fn on_welcome(
        &mut self,
        from: NodeId,
        bytes: Option<&[u8]>,
        uptime_ms: u64,
    ) -> Option<Proof> {
        self.has_asked = true;
        let Welcome { is_on_duty, notes, proof } = wire::decode(bytes?).ok()?;
        self.note_duty(from, is_on_duty);
        notes
            .into_iter()
            .take(MAX_RUNS)
            .for_each(|(note, is_connected)| self.weigh(note, is_connected, uptime_ms));
        proof
    }

    fn weigh(&mut self, other: Note, is_connected: bool, uptime_ms: u64) {
        let verify = |signature| {
            self.key.verify_strict(&other.signed_bytes(self.network), &signature).is_ok()
        };
        if other.run == self.note.run
            || !Signature::from_slice(&other.signature.0).is_ok_and(verify)
        {
            return;
        }
        if !self.note.seen.contains(&other.run) {
            push_within_limit(&mut self.note.seen, other.run);
            self.sign_note();
        }
        let gives_way = !self.note.has_signed || self.note.rank() > other.rank();
        if !other.seen.contains(&self.note.run) {
            // Only so often, and only for a run that may well be alive: a peer can repeat old notes.
            let is_new = !self.awaited.contains(&other.run) && self.awaited.len() < MAX_RUNS;
            if is_connected && gives_way && is_new {
                self.awaited.push(other.run);
                self.silent_until_ms = Some(uptime_ms + PROBATION_MS);
            }
        } else if gives_way {
            self.yielded_ms.get_or_insert(uptime_ms);
        } else if !self.twins.contains(&other.run) {
            self.twins.push(other.run);
            self.silent_until_ms = Some(uptime_ms + RIGHT_OF_WAY_MS);
        }
    }

    pub fn on_disconnected(&mut self, peer: NodeId, uptime_ms: u64) {
        self.off_duty.remove(&peer);
        self.notes
            .get_mut(&peer)
            .into_iter()
            .flatten()
            .for_each(|(_, ended)| _ = ended.get_or_insert(uptime_ms));
    }

    pub fn expire(&mut self, uptime_ms: u64) {
        self.notes.retain(|_, notes| {
            notes
                .retain(|(_, ended)| ended.is_none_or(|at| uptime_ms < at + NOTE_OUTLIVES_LINK_MS));
            !notes.is_empty()
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(key: u8, started_ms: u64) -> Presence {
        Presence::new(SigningKey::from_bytes(&[key; 32]), NetworkId::default(), started_ms)
    }

    fn greet(node: &mut Presence, peer: &mut Presence, uptime_ms: u64) {
        let reply = peer.on_hello((NodeId::of(&node.key), true), &node.hello(), None);
        node.on_welcome(NodeId::of(&peer.key), reply.as_deref(), uptime_ms);
        node.set_duty(node.problem(uptime_ms, false).is_none());
    }

    #[test]
    fn a_copy_never_signs_and_the_original_goes_on() {
        // The copy's clock may be behind.
        for started_ms in [10, 90] {
            let (mut original, mut copy, mut peer) = (run(1, 50), run(1, started_ms), run(2, 0));
            for _ in 0..3 {
                greet(&mut original, &mut peer, 0);
                greet(&mut copy, &mut peer, 0);
            }
            assert!(!copy.note.has_signed && copy.yielded_ms.is_some());
            assert_eq!((original.twins.len(), original.problem(RIGHT_OF_WAY_MS, false)), (1, None));
        }
    }

    #[test]
    fn a_peer_that_repeats_or_forges_notes_only_delays_a_start() {
        let (mut old, mut node, mut peer) = (run(1, 0), run(1, 50), run(2, 0));
        greet(&mut old, &mut peer, 0);
        let mut forged = Note { run: 7, seen: vec![node.note.run], ..old.note.clone() };
        forged.signature =
            Bytes(peer.key.sign(&forged.signed_bytes(peer.network)).to_bytes().to_vec());
        peer.notes.values_mut().for_each(|notes| notes.push((forged.clone(), None)));
        greet(&mut node, &mut peer, 0);
        assert!(!node.is_on_duty);
        greet(&mut node, &mut peer, PROBATION_MS);
        assert!(node.is_on_duty);
    }
}
