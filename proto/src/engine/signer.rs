//! The one gate through which statements are signed.
//!
//! It owns the key, and keeps the node from contradicting itself, whatever its callers ask:
//!
//! - Within a round it refuses opposite opinions on an id, and likes of two votes with one spend.
//! - Before it signs in a round, a guard that covers the round is on disk. After a start it signs
//!   only past the stored guard, so a crash cannot make it sign a round anew.

use std::sync::Arc;

use ed25519_dalek::SigningKey;

use super::{Note, Write, outbox::Outbox};
use crate::{
    Digest, NetworkId, NodeId, Round,
    statement::{Certificate, Draft, OwnVotes, Signable, Statement},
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
    /// The round of the last permit, and what was signed in it.
    signed: (Round, OwnVotes),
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
            signed: Default::default(),
            is_silent: false,
        }
    }

    /// Like a restart: for when the round number goes back.
    pub fn forbid_guarded_rounds(&mut self) {
        self.spent = self.durable;
    }

    pub fn permit(&mut self, round: Round, out: &mut Outbox) -> Result<Permit, Denied> {
        if round <= self.spent || round < self.signed.0 || self.is_silent {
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
        if round > self.durable {
            return Err(Denied::NotYet);
        } else if std::mem::replace(&mut self.signed.0, round) != round {
            self.signed.1.clear();
        }
        Ok(Permit(round))
    }

    pub fn own_votes(&self, _: &Permit) -> &OwnVotes {
        &self.signed.1
    }

    /// `None` if the draft contradicts itself, or what was signed in its round.
    pub fn sign(
        &mut self,
        Permit(round): Permit,
        draft: Draft,
        out: &mut Outbox,
    ) -> Option<Arc<Statement>> {
        if let Err(vote) = self.signed.1.record(&draft) {
            out.note(Note::SignerRefused(vote));
            return None;
        }
        let Draft { list, opinions, .. } = draft;
        let statement = Arc::new(Statement::sign(&self.key, self.network, round, list, opinions));
        out.note(Note::Signed(statement.clone()));
        Some(statement)
    }

    /// A loser's certificate repeats what the ledger gave. It holds no opinion, so it needs no permit.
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        Backing, Leaning, Opinion, SpendId, Stance, VoteId, engine::Action, spends::seal,
        statement::VoteList,
    };

    const LIKE: Stance = Stance::Says(Leaning::Like, Backing::Nothing);
    const DEFER: Stance = Stance::Says(Leaning::Defer, Backing::Nothing);

    /// Its guard on disk is 5, and each new one reaches two rounds ahead.
    fn signer() -> (Signer, Outbox) {
        (
            Signer::new(SigningKey::from_bytes(&[1; 32]), NetworkId::default(), 500, 5),
            Outbox::default(),
        )
    }

    fn permit((signer, out): &mut (Signer, Outbox), round: Round) -> Result<Permit, Denied> {
        _ = signer.permit(round, out);
        out.mark_stored(out.ticket());
        out.flush();
        signer.permit(round, out)
    }

    /// Each entry is a vote, its spends and a stance.
    fn signs(node: &mut (Signer, Outbox), round: Round, entries: &[(u8, &[u8], Stance)]) -> bool {
        let spends = |it: &[u8]| -> Arc<[_]> { it.iter().map(|it| SpendId([*it; 32])).collect() };
        let votes = entries.iter().map(|(id, it, _)| (VoteId([*id; 32]), seal(&spends(it))));
        let mut draft = Draft::blank(VoteList::sealed(votes, Digest::default()).unwrap().into());
        for (index, (_, it, stance)) in entries.iter().enumerate() {
            draft.set(index, *stance, &spends(it));
        }
        let permit = permit(node, round).unwrap();
        let is_signed = node.0.sign(permit, draft, &mut node.1).is_some();
        let is_refusal = |it: &Action| matches!(it, Action::Note(Note::SignerRefused(_)));
        assert_eq!(node.1.flush().iter().any(is_refusal), !is_signed);
        is_signed
    }

    #[test]
    fn opposite_opinions_on_an_id_are_refused_within_a_round_whatever_the_spends() {
        let node = &mut signer();
        assert!(signs(node, 6, &[(1, &[1], LIKE), (2, &[], DEFER)]));
        assert!(signs(
            node,
            6,
            &[(1, &[1], Stance::marked(Opinion::Like)), (2, &[], Stance::Dormant)]
        ));
        assert!(!signs(node, 6, &[(1, &[1], DEFER)]));
        assert!(!signs(node, 6, &[(1, &[2], Stance::marked(Opinion::Dislike))]));
        assert!(!signs(node, 6, &[(2, &[], LIKE)]));
        assert!(signs(node, 7, &[(1, &[1], DEFER), (2, &[], LIKE)]));
    }

    #[test]
    fn likes_of_two_rivals_are_refused_in_one_statement_or_in_two() {
        let node = &mut signer();
        assert!(!signs(node, 6, &[(1, &[1, 2], LIKE), (2, &[2, 3], LIKE)]));
        assert!(signs(node, 7, &[(1, &[1, 2], LIKE), (2, &[2, 3], DEFER)]));
        assert!(!signs(node, 7, &[(3, &[2], LIKE)]));
        assert!(signs(node, 7, &[(1, &[4], LIKE)]));
        assert!(!signs(node, 7, &[(4, &[4], LIKE)]), "an id can be liked with other spends");
        assert!(signs(node, 8, &[(3, &[2], LIKE)]));
    }

    #[test]
    fn a_like_whose_spends_are_not_given_is_refused() {
        let node = &mut signer();
        let list = VoteList::sealed([Default::default()].into_iter(), Digest::default()).unwrap();
        let mut draft = Draft::blank(list.into());
        draft.opinions.set_stance(0, LIKE);
        let permit = permit(node, 6).unwrap();
        assert_eq!(node.0.sign(permit, draft, &mut node.1), None);
    }

    #[test]
    fn a_round_is_signed_only_under_a_stored_guard_and_never_anew() {
        let node = &mut signer();
        assert_eq!(permit(node, 5).err(), Some(Denied::Never));
        assert_eq!(node.0.permit(6, &mut node.1).err(), Some(Denied::NotYet));
        assert!(permit(node, 6).is_ok() && permit(node, 7).is_ok());
        assert_eq!(permit(node, 6).err(), Some(Denied::Never));
        node.0.forbid_guarded_rounds();
        assert_eq!(permit(node, 8).err(), Some(Denied::Never));
        assert!(permit(node, 9).is_ok());
    }
}
