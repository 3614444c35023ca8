//! The two drand signature schemes that fpcd verifies.

use anyhow::{Context, Result, ensure};
use commonware_codec::DecodeExt;
use commonware_cryptography::bls12381::primitives::{
    group::{G1, G2},
    ops,
    variant::{MinPk, MinSig},
};
use fpc_proto::Digest;
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

pub(super) const G1_TAG: &[u8] = b"BLS_SIG_BLS12381G1_XMD:SHA-256_SSWU_RO_NUL_";
const G2_TAG: &[u8] = b"BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_NUL_";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
pub enum Scheme {
    /// drand's quicknet, and the built-in beacon
    #[serde(rename = "bls-unchained-g1-rfc9380")]
    #[value(name = "bls-unchained-g1-rfc9380")]
    Unchained,
    /// drand's default chain
    #[serde(rename = "pedersen-bls-chained")]
    #[value(name = "pedersen-bls-chained")]
    Chained,
}

#[derive(Debug, Clone)]
pub enum Verifier {
    Unchained(G2),
    Chained(G1),
}

/// What a beacon signs. `previous` is empty in the unchained scheme.
pub(super) fn message(round: u64, previous: &[u8]) -> [u8; 32] {
    Sha256::new().chain_update(previous).chain_update(round.to_be_bytes()).finalize().into()
}

/// Decoding checks the subgroup and refuses the point at infinity.
pub(crate) fn decode<T: DecodeExt<()>>(bytes: &[u8]) -> Option<T> {
    T::decode(bytes.to_vec()).ok()
}

impl Verifier {
    pub fn new(scheme: Scheme, public_key: &[u8]) -> Result<Self> {
        match scheme {
            Scheme::Unchained => decode(public_key)
                .map(Self::Unchained)
                .context("the beacon's public key is not a point of G2 (96 bytes)"),
            Scheme::Chained => decode(public_key)
                .map(Self::Chained)
                .context("the beacon's public key is not a point of G1 (48 bytes)"),
        }
    }

    /// The randomness of a valid signature.
    pub fn verify(&self, round: u64, signature: &[u8], previous: &[u8]) -> Result<Digest> {
        let checked = match self {
            Self::Unchained(key) => {
                let signature =
                    decode(signature).context("the signature is not a point of G1 (48 bytes)")?;
                ops::verify::<MinSig>(key, G1_TAG, &message(round, &[]), &signature)
            }
            Self::Chained(key) => {
                ensure!(!previous.is_empty(), "the chained scheme needs the previous signature");
                let signature =
                    decode(signature).context("the signature is not a point of G2 (96 bytes)")?;
                ops::verify::<MinPk>(key, G2_TAG, &message(round, previous), &signature)
            }
        };
        ensure!(checked.is_ok(), "the signature is not valid for round {round} under this key");
        Ok(Digest(Sha256::digest(signature).into()))
    }
}
