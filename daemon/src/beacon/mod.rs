//! The shared random beacon: a committee of the network's own nodes, or an external drand chain.

mod chain_info;
pub(crate) mod committee;
pub mod drand;
mod member;
pub(crate) mod scheme;
mod source;

use anyhow::{Context, Result};
use fpc_proto::{
    Digest, NodeId, Round, Schedule,
    wire::{self, BeaconShare, BeaconValue, Bytes},
};

use self::member::Member;
pub use self::{
    chain_info::{ChainInfo, check_known_chain},
    committee::{Committee, MAX_MEMBERS, deal},
    scheme::{Scheme, Verifier},
    source::{BeaconSource, CommitteeKey, DrandChain},
};

/// Above the largest value: two points of G2 and a round.
const MAX_BEACON_MESSAGE_BYTES: usize = 256;

/// A share or value that no honest node would have sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Invalid;

/// A verified value that is newer than any before.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Fresh {
    pub value: BeaconValue,
    pub randomness: Digest,
}

pub struct Beacon {
    schedule: Schedule,
    verifier: Verifier,
    /// `None` with drand.
    committee: Option<Committee>,
    member: Option<Member>,
    latest: Round,
}

pub(crate) fn decode<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> Result<T, Invalid> {
    (bytes.len() <= MAX_BEACON_MESSAGE_BYTES)
        .then(|| wire::decode(bytes).ok())
        .flatten()
        .ok_or(Invalid)
}

impl Beacon {
    /// `secret` is called only for a member of the committee. One without its share is a mere voter.
    pub fn new(
        (source, schedule): (&BeaconSource, Schedule),
        id: NodeId,
        secret: impl FnOnce() -> Result<Option<[u8; 32]>>,
        now_ms: u64,
    ) -> Result<Self> {
        let (verifier, committee) = match source {
            BeaconSource::Drand(chain) => (Verifier::new(chain.scheme, &chain.public_key.0)?, None),
            BeaconSource::Committee(key) => {
                (Verifier::new(Scheme::Unchained, &key.public_key.0)?, Some(Committee::new(key)?))
            }
        };
        let mut member = None;
        if let Some(committee) = &committee
            && let Some(index) = committee.members().iter().position(|member| *member == id)
            && let Some(secret) = secret()?
        {
            let secret = (committee.secret_share(index as u32, &secret)).context(
                "beacon.key is not this node's share of the committee in the genesis file",
            )?;
            member = Some(Member::new(
                index as u32,
                secret,
                schedule.round_at(now_ms).saturating_sub(1),
            ));
        }
        Ok(Self { schedule, verifier, committee, member, latest: 0 })
    }

    pub fn is_member(&self) -> bool {
        self.member.is_some()
    }

    pub fn members(&self) -> &[NodeId] {
        self.committee.as_ref().map_or(&[], Committee::members)
    }

    /// How many more members may fail, given which can be reached. `None` with drand.
    pub fn margin(&self, is_reachable: impl Fn(&NodeId) -> bool) -> Option<i64> {
        let committee = self.committee.as_ref()?;
        let working = committee.members().iter().zip(0..).filter(|(id, index)| {
            is_reachable(id) && self.member.as_ref().is_none_or(|member| member.hears_from(*index))
        });
        Some(working.count() as i64 - committee.threshold() as i64)
    }

    /// Whether this is a member too, and has had no share from that one lately.
    pub fn misses_share_of(&self, node: &NodeId) -> bool {
        let index = self.members().iter().position(|member| member == node);
        index.zip(self.member.as_ref()).is_some_and(|(index, own)| !own.hears_from(index as u32))
    }

    pub fn next_release_ms(&self, now_ms: u64) -> Option<u64> {
        let released = self.member.as_ref()?.released;
        Some(self.schedule.end_ms((released + 1).min(self.schedule.round_at(now_ms).max(1))))
    }

    /// This member's share of the round that has just ended by its own clock, and never earlier.
    pub fn release(&mut self, now_ms: u64) -> Option<BeaconShare> {
        let ended = self.schedule.round_at(now_ms).saturating_sub(1);
        self.member
            .as_mut()
            .filter(|member| member.released != ended)
            .map(|member| member.release(ended))
    }

    /// The share's round, and whether to pass the share on.
    pub fn on_share(&mut self, from: NodeId, bytes: &[u8]) -> Result<(Round, bool), Invalid> {
        let share: BeaconShare = decode(bytes)?;
        match (&self.committee, &mut self.member) {
            // One of another era may be of another committee, and is no forgery.
            (Some(committee), Some(member)) if self.schedule.has(share.round) => {
                Ok((share.round, member.receive(committee, from, &share)?))
            }
            _ => Ok((share.round, false)),
        }
    }

    /// Makes the round's value once enough shares are there. `forgers` gets those with bad ones.
    pub fn combine(&mut self, round: Round, forgers: &mut Vec<NodeId>) -> Option<Fresh> {
        // The second try has only shares that were checked.
        for _ in 0..2 {
            let (committee, shares) =
                (self.committee.as_ref()?, self.member.as_ref()?.shares(round));
            if round <= self.latest || shares.len() < committee.threshold() {
                break;
            }
            let signature = committee.combine(shares)?;
            match self.accept(BeaconValue {
                round,
                signature,
                previous_signature: Bytes::default(),
            }) {
                Ok(fresh) => return fresh,
                Err(Invalid) => {
                    forgers.extend(
                        self.member.as_mut()?.expel_forgeries(self.committee.as_ref()?, round),
                    );
                }
            }
        }
        None
    }

    pub fn on_value(&mut self, bytes: &[u8]) -> Result<Option<Fresh>, Invalid> {
        self.accept(decode(bytes)?)
    }

    /// `None` for a value that is no news, which costs no pairing.
    pub fn accept(&mut self, value: BeaconValue) -> Result<Option<Fresh>, Invalid> {
        if value.round <= self.latest || !self.schedule.has(value.round) {
            return Ok(None);
        }
        let signed_round = match self.committee {
            Some(_) => value.round,
            None => drand::chain_round(value.round),
        };
        let randomness =
            (self.verifier.verify(signed_round, &value.signature.0, &value.previous_signature.0))
                .map_err(|_| Invalid)?;
        self.latest = value.round;
        Ok(Some(Fresh { value, randomness }))
    }
}

#[cfg(test)]
mod tests;
