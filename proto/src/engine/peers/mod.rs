//! This node's dealings with each peer.
//!
//! It owns the links, the requests under way and the peers' budgets. It promises that every
//! request is matched with its reply, and that no peer gets more than its rate.

mod budgets;
mod links;

use std::collections::HashMap;

pub(super) use self::budgets::Resource;
use self::{
    budgets::{Budgets, Overdrawn},
    links::Links,
};
use super::{Action, Handle, Note, Refusal, audit::Mismatch, outbox::Outbox, table::Table};
use crate::{
    Digest, NodeId, Round,
    rules::Ratio,
    votes::{Archive, MAX_READ_BYTES},
    wire::{self, Request},
};

/// A message that no honest node sends costs this many ordinary ones.
const MISCONDUCT_COST: u64 = 8;
/// Hashing this many ids costs about one database read.
const IDS_PER_READ: usize = 4;
/// So does decoding this many bytes of records.
const BYTES_PER_READ: usize = 256;
/// So few bytes are paid for by the limit on requests.
const FREE_READS: usize = 256;

#[derive(Debug, Clone, Copy)]
pub(super) enum Purpose {
    Query { round: Round, attempt: usize, wants_vlist: bool },
    Evidence(Mismatch),
    Proofs,
    List { root: Digest },
    Ping,
    Beacon,
    Show,
    CatchUp,
    Brief,
    Proposal,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Outstanding {
    pub peer: NodeId,
    pub purpose: Purpose,
    pub sent_ms: u64,
}

/// A peer that sent something, and when.
#[derive(Debug, Clone, Copy)]
pub(super) struct Sender {
    pub id: NodeId,
    pub is_holder: bool,
    pub now_ms: u64,
}

/// Leave to do work at one peer's cost. An honest peer with many votes can run out of this, so
/// that is no misconduct.
pub(super) struct Meter<'a> {
    budgets: &'a mut Budgets,
    sender: Sender,
}

impl Meter<'_> {
    pub fn reads(&mut self, count: usize) -> Result<(), Refusal> {
        let Sender { id, is_holder, now_ms } = self.sender;
        let spent = self.budgets.spend((id, is_holder), Resource::Work, count as u64, now_ms);
        spent.map_err(|_| Refusal::Rate)
    }

    pub fn ids(&mut self, count: usize) -> Result<(), Refusal> {
        self.reads(count / IDS_PER_READ)
    }
}

/// A [`Meter`] for work that reads records, whose sizes show only afterwards.
///
/// It grants more only while the peer is not in debt for earlier ones, and the task has not read
/// [`MAX_READ_BYTES`]. The bytes are charged when it is dropped.
pub(super) struct ReadMeter<'a> {
    pub meter: Meter<'a>,
    archive: &'a dyn Archive,
    bytes_before: usize,
}

impl ReadMeter<'_> {
    fn bytes(&self) -> usize {
        self.archive.bytes_read() - self.bytes_before
    }

    pub fn may_read(&self) -> bool {
        self.bytes() < MAX_READ_BYTES
    }

    pub fn reads(&mut self, count: usize) -> Result<(), Refusal> {
        let Meter { budgets, sender: Sender { id, is_holder, now_ms } } = &self.meter;
        let can_pay = budgets.is_solvent(
            (*id, *is_holder),
            (MAX_READ_BYTES / BYTES_PER_READ) as u64,
            *now_ms,
        );
        if can_pay && self.may_read() { self.meter.reads(count) } else { Err(Refusal::Rate) }
    }
}

impl Drop for ReadMeter<'_> {
    fn drop(&mut self) {
        let (cost, Sender { id, is_holder, now_ms }) =
            (self.bytes() / BYTES_PER_READ, self.meter.sender);
        if cost > FREE_READS {
            self.meter.budgets.drain_work((id, is_holder), cost as u64, now_ms);
        }
    }
}

#[derive(Debug)]
pub(super) struct Peers {
    pub links: Links,
    budgets: Budgets,
    outstanding: HashMap<Handle, Outstanding>,
    last_handle: Handle,
    last_statements: HashMap<NodeId, Round>,
}

impl Peers {
    pub fn new(period_ms: u64) -> Self {
        Self {
            links: Links::new(period_ms),
            budgets: Budgets::new(period_ms),
            outstanding: HashMap::new(),
            last_handle: 0,
            last_statements: HashMap::new(),
        }
    }

    pub fn follow(&mut self, table: &Table) {
        self.budgets.gossipers = table.gossipers();
        self.last_statements.retain(|node, _| table.lists(node));
    }

    pub fn begin_round(&mut self, now_ms: u64) {
        self.budgets.expire(now_ms);
    }

    pub fn request(
        &mut self,
        peer: NodeId,
        purpose: Purpose,
        request: &Request,
        now_ms: u64,
    ) -> Action {
        self.send(peer, purpose, wire::encode(request), now_ms)
    }

    /// For a request that is encoded once for many peers.
    pub fn send(&mut self, peer: NodeId, purpose: Purpose, bytes: Vec<u8>, now_ms: u64) -> Action {
        if matches!(purpose, Purpose::Ping) {
            self.links.pinged(&peer, now_ms);
        }
        self.last_handle += 1;
        let handle = self.last_handle;
        self.outstanding.insert(handle, Outstanding { peer, purpose, sent_ms: now_ms });
        self.links.asked(&peer, now_ms);
        Action::Request { handle, to: peer, bytes }
    }

    /// The request that a reply or a failure ends.
    pub fn conclude(&mut self, handle: Handle) -> Option<Outstanding> {
        self.outstanding.remove(&handle)
    }

    pub fn meter(&mut self, sender: Sender) -> Meter<'_> {
        Meter { budgets: &mut self.budgets, sender }
    }

    pub fn read_meter<'a>(&'a mut self, sender: Sender, archive: &'a dyn Archive) -> ReadMeter<'a> {
        ReadMeter { meter: self.meter(sender), archive, bytes_before: archive.bytes_read() }
    }

    /// Counts messages, and has a peer suspended that is past its rate.
    pub fn charge(
        &mut self,
        Sender { id, is_holder, now_ms }: Sender,
        resource: Resource,
        cost: u64,
        out: &mut Outbox,
    ) -> Result<(), Refusal> {
        self.budgets.spend((id, is_holder), resource, cost, now_ms).map_err(|overdrawn| {
            if overdrawn == Overdrawn::Peer {
                out.push(Action::Suspend(id));
            }
            Refusal::Rate
        })
    }

    pub fn refuse(&mut self, from: Sender, resource: Resource, reason: Refusal, out: &mut Outbox) {
        use Refusal::{BadProof, BadSignature, Malformed, Oversized};
        out.note(Note::Refused { from: from.id, reason });
        if matches!(reason, Malformed | Oversized | BadSignature | BadProof) {
            _ = self.charge(from, resource, MISCONDUCT_COST, out);
        }
    }

    pub fn grant_vlist(&mut self, peer: NodeId, wanted: bool, probability: Ratio) -> bool {
        self.budgets.grant_vlist(peer, wanted, probability)
    }

    pub fn note_statement(&mut self, signer: NodeId, round: Round) {
        self.last_statements.insert(signer, round);
    }

    pub fn last_statement(&self, node: &NodeId) -> Option<Round> {
        self.last_statements.get(node).copied()
    }
}
