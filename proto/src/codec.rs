//! The only user of bincode. Integers have a fixed width, so each value has one encoding.

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::DeserializeOwned};

/// The most votes in one list, and so the most that a node can hold open.
pub const MAX_LIST_LEN: usize = 1 << 17;
/// A full list of the greatest length with its seals, and its envelope.
pub const MAX_MESSAGE_BYTES: usize = MAX_LIST_LEN * 64 + 64 * 1024;

/// The first byte of every message and stored record.
pub const VERSION: u8 = 1;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("it has format version {0}, and this fpcd reads version {VERSION}")]
    Version(u8),
    #[error("it is larger than {MAX_MESSAGE_BYTES} bytes")]
    Oversized,
    #[error("it is malformed")]
    Malformed,
}

/// A stored vote can hold the spends of two votes, and a quorum.
const MAX_RECORD_BYTES: usize = 8 * MAX_MESSAGE_BYTES;

fn config<const LIMIT: usize>() -> impl bincode::config::Config {
    bincode::config::standard().with_fixed_int_encoding().with_limit::<LIMIT>()
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    // Most are records of a vote, which then need not grow.
    encode_sized(value, 192)
}

/// For a value that is expected to take at most this many bytes.
pub fn encode_sized(value: &impl Serialize, expected: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(expected);
    encode_into(value, &mut bytes);
    bytes
}

/// Appends it.
pub fn encode_into(value: &impl Serialize, bytes: &mut Vec<u8>) {
    bytes.push(VERSION);
    bincode::serde::encode_into_std_write(value, bytes, config::<MAX_RECORD_BYTES>())
        .expect("our types have known lengths, and a vector takes any write");
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    decode_within::<T, MAX_MESSAGE_BYTES>(bytes)
}

/// For what this node has written itself.
pub fn decode_stored<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    decode_within::<T, MAX_RECORD_BYTES>(bytes)
}

fn decode_within<T: DeserializeOwned, const LIMIT: usize>(bytes: &[u8]) -> Result<T, DecodeError> {
    match bytes {
        _ if bytes.len() > LIMIT => Err(DecodeError::Oversized),
        [VERSION, body @ ..] => match bincode::serde::decode_from_slice(body, config::<LIMIT>()) {
            Ok((value, used)) if used == body.len() => Ok(value),
            _ => Err(DecodeError::Malformed),
        },
        [version, ..] => Err(DecodeError::Version(*version)),
        [] => Err(DecodeError::Malformed),
    }
}

/// Bytes that are raw on the wire and hex in JSON.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bytes(pub Vec<u8>);

impl Serialize for Bytes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            hex::serialize(&self.0, serializer)
        } else {
            serializer.serialize_bytes(&self.0)
        }
    }
}

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            hex::deserialize(deserializer).map(Self)
        } else {
            serde_bytes::deserialize(deserializer).map(Self)
        }
    }
}

/// A long list of ids as one run of bytes. As arrays, serde would take them byte by byte.
pub(crate) mod packed_ids {
    use serde::{Deserializer, Serializer, de::Error};

    use crate::VoteId;

    pub fn serialize<S: Serializer>(ids: &[VoteId], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(ids.iter().map(|id| id.0).collect::<Vec<_>>().as_flattened())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Vec<VoteId>, D::Error> {
        let bytes: Vec<u8> = serde_bytes::deserialize(deserializer)?;
        match bytes.as_chunks() {
            (ids, []) => Ok(ids.iter().copied().map(VoteId).collect()),
            _ => Err(D::Error::custom("a list of ids ends within an id")),
        }
    }
}
