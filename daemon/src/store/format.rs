//! The bytes of stored votes.
//!
//! Format 1 is the record alone. Format 2 is the byte 2 and then, in format 1, the same value with
//! its votes' states. Only certified votes use it, so other networks keep their bytes.

use anyhow::{Context, Result};
use fpc_proto::{
    VoteId,
    statement::Quorum,
    votes::{CertifiedState, Justification, VoteRecord},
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

fn encode_with<'a>(value: &impl Serialize, votes: impl Iterator<Item = &'a StoredVote>) -> Vec<u8> {
    let states: Vec<_> = votes.map(|vote| &vote.record.certified).collect();
    if states.iter().all(|certified| certified.is_none()) {
        return wire::encode(value);
    }
    [vec![WITH_CERTIFIED_STATE], wire::encode(&(value, states))].concat()
}

fn decode_with<T: DeserializeOwned>(bytes: &[u8]) -> Result<(T, Vec<Option<CertifiedState>>)> {
    match bytes {
        [WITH_CERTIFIED_STATE, rest @ ..] => decode(rest),
        _ => Ok((decode(bytes)?, Vec::new())),
    }
}

impl StoredVote {
    /// About what it takes in memory, and more than it does on disk.
    pub fn bytes(&self) -> usize {
        let texts = |texts: &[String]| texts.iter().map(|text| 32 + text.len()).sum::<usize>();
        let certified = self.record.certified.as_ref().map_or(0, |certified| {
            let proof = match &certified.justification {
                Some(Justification::Quorum(quorum)) => Quorum::size(quorum.signers().count()),
                Some(Justification::Outspent(winner)) => {
                    Quorum::size(winner.quorum.signers().count())
                        + winner.spends.as_ref().map_or(0, |it| texts(it.texts()))
                }
                _ => 0,
            };
            96 + texts(&certified.texts) + proof
        });
        128 + size_of_val(&self.record.spends[..]) + certified
    }

    pub fn encode(&self) -> Vec<u8> {
        encode_with(self, [self].into_iter())
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let (mut vote, mut states): (Self, _) = decode_with(bytes)?;
        vote.record.certified = states.pop().flatten();
        Ok(vote)
    }
}

/// An entry of the journal.
pub(super) fn encode_votes(votes: &[(VoteId, StoredVote)]) -> Vec<u8> {
    encode_with(&votes, votes.iter().map(|(_, vote)| vote))
}

pub(super) fn decode_votes(bytes: &[u8]) -> Result<Vec<(VoteId, StoredVote)>> {
    let (mut votes, states): (Vec<(VoteId, StoredVote)>, _) = decode_with(bytes)?;
    votes
        .iter_mut()
        .zip(states)
        .for_each(|((_, vote), certified)| vote.record.certified = certified);
    Ok(votes)
}
