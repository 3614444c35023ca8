//! The bytes of stored votes.
//!
//! Format 1 is the record alone. Format 2 is the byte 2 and then, in format 1, the same value with
//! its votes' states. Only certified votes use it, so other networks keep their bytes.

use anyhow::{Context, Result};
use fpc_proto::{
    VoteId,
    votes::{CertifiedState, VoteRecord},
    wire,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

const WITH_CERTIFIED_STATE: u8 = 2;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct StoredVote {
    pub record: VoteRecord,
    /// The event that ended it, or 0.
    pub event: u64,
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    wire::decode_stored(bytes).context("a stored record cannot be read")
}

fn decode_with<T: DeserializeOwned>(bytes: &[u8]) -> Result<(T, Vec<Option<CertifiedState>>)> {
    match bytes {
        [WITH_CERTIFIED_STATE, rest @ ..] => decode(rest),
        _ => Ok((decode(bytes)?, Vec::new())),
    }
}

impl StoredVote {
    pub fn encode(&self) -> Vec<u8> {
        match &self.record.certified {
            None => wire::encode(self),
            state => [vec![WITH_CERTIFIED_STATE], wire::encode(&(self, &[state][..]))].concat(),
        }
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let (mut vote, mut states): (Self, _) = decode_with(bytes)?;
        vote.record.certified = states.pop().flatten();
        Ok(vote)
    }
}

/// An entry of an earlier release's journal.
pub(super) fn decode_votes(bytes: &[u8]) -> Result<Vec<(VoteId, StoredVote)>> {
    let (mut votes, states): (Vec<(VoteId, StoredVote)>, _) = decode_with(bytes)?;
    votes
        .iter_mut()
        .zip(states)
        .for_each(|((_, vote), certified)| vote.record.certified = certified);
    Ok(votes)
}
