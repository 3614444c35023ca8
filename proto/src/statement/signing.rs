//! The exact bytes that signatures cover, and the one rule of their validity.

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};

use super::{Opinions, Version};
use crate::{Digest, NetworkId, NodeId, Round, VoteId, codec::Bytes};

/// Something to sign or to check, under its own domain tag.
pub struct Signable {
    signer: NodeId,
    bytes: Vec<u8>,
}

impl Signable {
    fn new(tag: &[u8], network: NetworkId, signer: NodeId, round: Round, rest: &[&[u8]]) -> Self {
        let head: [&[u8]; 4] = [tag, &network.0, &signer.0, &round.to_le_bytes()];
        Self { signer, bytes: [&head[..], rest].concat().concat() }
    }

    pub fn query(network: NetworkId, asker: NodeId, round: Round, list: Digest) -> Self {
        Self::new(b"fpcd v1 query\0", network, asker, round, &[&list.0])
    }

    pub fn statement(
        network: NetworkId,
        signer: NodeId,
        round: Round,
        list: Digest,
        opinions: &Opinions,
    ) -> Self {
        let roots = [list, opinions.tree().root()];
        Self::statement_roots(
            opinions.version(),
            network,
            signer,
            round,
            opinions.len() as u32,
            roots,
        )
    }

    pub(super) fn statement_roots(
        version: Version,
        network: NetworkId,
        signer: NodeId,
        round: Round,
        len: u32,
        [list, opinions]: [Digest; 2],
    ) -> Self {
        let rest: [&[u8]; 3] = [&len.to_le_bytes(), &list.0, &opinions.0];
        let tag =
            if version == Version::V1 { b"fpcd v1 statement\0" } else { b"fpcd v2 statement\0" };
        Self::new(tag, network, signer, round, &rest)
    }

    pub(super) fn loss(
        network: NetworkId,
        issuer: NodeId,
        round: Round,
        loser: VoteId,
        seal: Digest,
    ) -> Self {
        Self::new(b"fpcd v2 loss\0", network, issuer, round, &[&loser.0, &seal.0])
    }

    pub(super) fn adoption(network: NetworkId, signer: NodeId, table: Digest, terms: &str) -> Self {
        Self::new(b"fpcd v2 adoption\0", network, signer, 0, &[&table.0, terms.as_bytes()])
    }

    /// Names this signature on these bytes.
    pub(super) fn fingerprint(&self, signature: &Bytes) -> Digest {
        Digest(blake3::keyed_hash(blake3::hash(&self.bytes).as_bytes(), &signature.0).into())
    }

    pub fn sign(&self, key: &SigningKey) -> Bytes {
        Bytes(key.sign(&self.bytes).to_bytes().to_vec())
    }

    /// Only `verify_strict` will do: laxer checks would let nodes judge one proof differently.
    pub fn is_signed(&self, signature: &Bytes) -> bool {
        match (VerifyingKey::from_bytes(&self.signer.0), Signature::from_slice(&signature.0)) {
            (Ok(key), Ok(signature)) => key.verify_strict(&self.bytes, &signature).is_ok(),
            _ => false,
        }
    }
}
