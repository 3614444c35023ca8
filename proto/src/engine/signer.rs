//! The one gate through which statements are signed.
//!
//! It owns the key and the guard. Before the node signs in a round, a guard that covers the round
//! is on disk. After a start it signs only past the stored guard. So a crash cannot make it
//! contradict itself, which the paper's "Berserk detection" would punish.

use std::sync::Arc;

use ed25519_dalek::SigningKey;

use super::{Note, Write, outbox::Outbox};
use crate::{
    Digest, NetworkId, NodeId, Round,
    statement::{Certificate, Opinions, Signable, Statement, VoteList},
    votes::Ticket,
    wire::Bytes,
};

/// A guard reaches about this far ahead. It spares a disk flush in most rounds, and costs as much
/// silence after a restart.
const LEASE_MS: u64 = 1000;
const MAX_LEASE_ROUNDS: Round = 10;

pub(super) struct Signer {
    key: SigningKey,
    network: NetworkId,
    lease_rounds: Round,
    /// An earlier run may have signed up to here.
    spent: Round,
    durable: Round,
    renewal: Option<(Ticket, Round)>,
    pub is_silent: bool,
}

/// Leave to sign in one round. Only [`Signer::permit`] makes one.
pub(super) struct Permit(Round);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Denied {
    /// Ask again once the guard is stored.
    NotYet,
    Never,
}

impl Signer {
    pub fn new(key: SigningKey, network: NetworkId, period_ms: u64, guard: Round) -> Self {
        let lease_rounds = (LEASE_MS / period_ms).clamp(1, MAX_LEASE_ROUNDS);
        Self {
            key,
            network,
            lease_rounds,
            spent: guard,
            durable: guard,
            renewal: None,
            is_silent: false,
        }
    }

    /// Like a restart: for when the round number goes back.
    pub fn forbid_guarded_rounds(&mut self) {
        self.spent = self.durable;
    }

    pub fn permit(&mut self, round: Round, out: &mut Outbox) -> Result<Permit, Denied> {
        if round <= self.spent || self.is_silent {
            return Err(Denied::Never);
        }
        if let Some((_, until)) = self.renewal.take_if(|(ticket, _)| *ticket <= out.stored()) {
            self.durable = until;
        }
        // Renewing in the last covered round keeps the flush off the next round's path.
        if self.durable <= round && self.renewal.is_none() {
            let until = round + self.lease_rounds;
            out.write(Write::Guard(until));
            self.renewal = Some((out.ticket(), until));
        }
        if round <= self.durable { Ok(Permit(round)) } else { Err(Denied::NotYet) }
    }

    pub fn sign(
        &self,
        Permit(round): Permit,
        list: Arc<VoteList>,
        opinions: Opinions,
        out: &mut Outbox,
    ) -> Arc<Statement> {
        let statement = Arc::new(Statement::sign(&self.key, self.network, round, list, opinions));
        out.note(Note::Signed(statement.clone()));
        statement
    }

    /// It repeats what the ledger gave, and holds no opinion of this node.
    pub fn issue(&self, mut certificate: Certificate) -> Certificate {
        let issuer = NodeId::of(&self.key);
        let signature = certificate.loss_by(issuer).sign(&self.key);
        if let Some(loss) = &mut certificate.lost_to {
            (loss.issuer, loss.signature) = (issuer, signature);
        }
        certificate
    }

    /// A query holds no opinion, so it needs no permit.
    pub fn sign_query(&self, round: Round, list: Digest) -> Bytes {
        Signable::query(self.network, NodeId::of(&self.key), round, list).sign(&self.key)
    }
}
