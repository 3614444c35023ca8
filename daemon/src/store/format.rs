//! The bytes of stored votes.
//!
//! Format 1 is the record alone. Format 2 is the byte 2 and then, in format 1, the same value with
//! its votes' standings. Only certified votes use it, so other networks keep their bytes.

use anyhow::{Context, Result};
use fpc_proto::{
    VoteId,
    statement::Quorum,
    votes::{Basis, Standing, VoteRecord},
    wire,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

const WITH_STANDINGS: u8 = 2;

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
    let standings: Vec<_> = votes.map(|vote| &vote.record.standing).collect();
    if standings.iter().all(|standing| standing.is_none()) {
        return wire::encode(value);
    }
    [vec![WITH_STANDINGS], wire::encode(&(value, standings))].concat()
}

fn decode_with<T: DeserializeOwned>(bytes: &[u8]) -> Result<(T, Vec<Option<Standing>>)> {
    match bytes {
        [WITH_STANDINGS, rest @ ..] => decode(rest),
        _ => Ok((decode(bytes)?, Vec::new())),
    }
}

impl StoredVote {
    /// About what it takes in memory, and more than it does on disk.
    pub fn bytes(&self) -> usize {
        let texts = |texts: &[String]| texts.iter().map(|text| 32 + text.len()).sum::<usize>();
        let standing = self.record.standing.as_ref().map_or(0, |standing| {
            let proof = match &standing.basis {
                Some(Basis::Quorum(quorum)) => Quorum::size(quorum.signers().count()),
                Some(Basis::Outspent(winner)) => {
                    Quorum::size(winner.quorum.signers().count())
                        + winner.spends.as_ref().map_or(0, |it| texts(it.texts()))
                }
                _ => 0,
            };
            96 + texts(&standing.texts) + proof
        });
        128 + size_of_val(&self.record.spends[..]) + standing
    }

    pub fn encode(&self) -> Vec<u8> {
        encode_with(self, [self].into_iter())
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let (mut vote, mut standings): (Self, _) = decode_with(bytes)?;
        vote.record.standing = standings.pop().flatten();
        Ok(vote)
    }
}

/// An entry of the journal.
pub(super) fn encode_votes(votes: &[(VoteId, StoredVote)]) -> Vec<u8> {
    encode_with(&votes, votes.iter().map(|(_, vote)| vote))
}

pub(super) fn decode_votes(bytes: &[u8]) -> Result<Vec<(VoteId, StoredVote)>> {
    let (mut votes, standings): (Vec<(VoteId, StoredVote)>, _) = decode_with(bytes)?;
    votes
        .iter_mut()
        .zip(standings)
        .for_each(|((_, vote), standing)| vote.record.standing = standing);
    Ok(votes)
}
