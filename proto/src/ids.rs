//! Names of nodes, votes, spends and networks, with their text forms.

use std::{
    cmp::Ordering,
    fmt,
    hash::{Hash, Hasher},
    str::FromStr,
    sync::LazyLock,
};

use blake3::hazmat::{ContextKey, HasherExt, hash_derive_key_context};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// A network-wide round number. The first round is 1.
pub type Round = u64;
/// Counts the mana tables that quorums have counted by, from 0.
pub type Epoch = u64;

/// What precedes an ed25519 key in a libp2p peer id: an identity multihash of a protobuf key.
const PEER_ID_PREFIX: [u8; 6] = [0x00, 0x24, 0x08, 0x01, 0x12, 0x20];
const PEER_ID_CHARS: usize = 52;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum IdError {
    #[error("expected 64 hex digits, with or without 0x")]
    Hex,
    #[error("expected an ed25519 peer id: 52 characters that start with 12D3Koo")]
    PeerId,
}

/// 32 bytes that are raw on the wire and text in JSON and TOML.
macro_rules! id_type {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq)]
        pub struct $name(pub [u8; 32]);

        /// As numbers, which a fast hasher takes in fewer steps than bytes.
        impl Hash for $name {
            #[inline]
            fn hash<H: Hasher>(&self, hasher: &mut H) {
                to_words(&self.0).into_iter().for_each(|word| hasher.write_u128(word));
            }
        }

        /// The order of the bytes. The first eight nearly always decide, and spare a call of memcmp.
        impl Ord for $name {
            #[inline]
            fn cmp(&self, other: &Self) -> Ordering {
                let head = |id: &Self| id.0.first_chunk().map_or(0, |head| u64::from_be_bytes(*head));
                let rest = || if self == other { Ordering::Equal } else { self.0.cmp(&other.0) };
                head(self).cmp(&head(other)).then_with(rest)
            }
        }

        impl PartialOrd for $name {
            #[inline]
            fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
                Some(self.cmp(other))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                if serializer.is_human_readable() {
                    serializer.collect_str(self)
                } else {
                    to_words(&self.0).serialize(serializer)
                }
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                if deserializer.is_human_readable() {
                    String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
                } else {
                    Deserialize::deserialize(deserializer).map(from_words).map(Self)
                }
            }
        }
    };
}

macro_rules! hex_id_type {
    ($(#[$doc:meta])* $name:ident) => {
        id_type!($(#[$doc])* $name);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(const_hex::Buffer::<32>::new().format(&self.0))
            }
        }

        impl FromStr for $name {
            type Err = IdError;

            fn from_str(text: &str) -> Result<Self, IdError> {
                parse_hex(text).map(Self)
            }
        }
    };
}

id_type!(
    /// A node's ed25519 public key, written as its libp2p peer id.
    NodeId
);
hex_id_type!(
    /// What is voted on, usually the hash of a transaction.
    VoteId
);
hex_id_type!(
    /// The hash of a resource that only one vote may win.
    SpendId
);
hex_id_type!(
    /// The hash of the genesis file. Every signature covers it.
    NetworkId
);
hex_id_type!(
    /// A blake3 digest, or a beacon's randomness.
    Digest
);

fn parse_hex(text: &str) -> Result<[u8; 32], IdError> {
    let digits = ["0x", "0X"].iter().find_map(|prefix| text.strip_prefix(prefix)).unwrap_or(text);
    let mut bytes = [0; 32];
    // The length is checked here, since the decoder would take a second 0x.
    (digits.len() == 64 && const_hex::decode_to_slice(digits, &mut bytes).is_ok())
        .then_some(bytes)
        .ok_or(IdError::Hex)
}

/// The codec writes these as the same 32 bytes, but would take an array byte by byte.
#[inline]
fn to_words(bytes: &[u8; 32]) -> [u128; 2] {
    let halves = bytes.as_chunks().0;
    [0, 1].map(|half| u128::from_le_bytes(halves[half]))
}

fn from_words(words: [u128; 2]) -> [u8; 32] {
    let mut bytes = [0; 32];
    bytes.copy_from_slice(words.map(u128::to_le_bytes).as_flattened());
    bytes
}

impl NodeId {
    pub fn of(key: &ed25519_dalek::SigningKey) -> Self {
        Self(key.verifying_key().to_bytes())
    }

    pub fn to_peer_id_bytes(self) -> Vec<u8> {
        [&PEER_ID_PREFIX[..], &self.0].concat()
    }

    pub fn from_peer_id_bytes(bytes: &[u8]) -> Option<Self> {
        bytes.strip_prefix(&PEER_ID_PREFIX)?.try_into().ok().map(Self)
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&bs58::encode(self.to_peer_id_bytes()).into_string())
    }
}

impl FromStr for NodeId {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        // Base58 decodes in quadratic time, so the length is checked first.
        if text.len() != PEER_ID_CHARS {
            return Err(IdError::PeerId);
        }
        let bytes = bs58::decode(text).into_vec().map_err(|_| IdError::PeerId)?;
        Self::from_peer_id_bytes(&bytes).ok_or(IdError::PeerId)
    }
}

/// The API refuses its first letter, so no ledger's text begins like this.
const HASHED_PREFIX: &str = "\u{fffd}hash ";

impl SpendId {
    pub fn of(text: &str) -> Self {
        Self::in_place_of_text(text).unwrap_or_else(|| {
            // This is `blake3::derive_key`, which would hash its context each time.
            static CONTEXT: LazyLock<ContextKey> =
                LazyLock::new(|| hash_derive_key_context("fpcd v1 spend"));
            Self(
                blake3::Hasher::new_from_context_key(&CONTEXT)
                    .update(text.as_bytes())
                    .finalize()
                    .into(),
            )
        })
    }

    /// Stands for a text that the older rules did not keep.
    pub fn placeholder(&self) -> String {
        format!("{HASHED_PREFIX}{self}")
    }

    pub fn in_place_of_text(text: &str) -> Option<Self> {
        text.strip_prefix(HASHED_PREFIX)?.parse().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vote_id_reads_in_either_case_with_or_without_0x() {
        let id = VoteId([0xab; 32]);
        for text in ["ab".repeat(32), "AB".repeat(32), format!("0x{id}"), format!("0X{id}")] {
            assert_eq!(text.parse(), Ok(id));
        }
        for text in ["ab".into(), format!("0x0x{id}"), format!("0x0x{}", "ab".repeat(31))] {
            assert_eq!(text.parse::<VoteId>(), Err(IdError::Hex));
        }
    }

    #[test]
    fn a_spend_has_the_id_that_the_release_stored() {
        assert_eq!(SpendId::of("coin").0, blake3::derive_key("fpcd v1 spend", b"coin"));
    }

    #[test]
    fn a_node_id_is_written_as_a_peer_id() {
        for id in [NodeId([0; 32]), NodeId([255; 32])] {
            assert!(id.to_string().starts_with("12D3Koo"));
            assert_eq!(id.to_string().parse(), Ok(id));
        }
        assert_eq!("1".repeat(52).parse::<NodeId>(), Err(IdError::PeerId));
    }
}
