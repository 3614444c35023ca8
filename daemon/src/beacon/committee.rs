//! Threshold BLS among the committee: any majority of the members makes the one signature.

use std::{collections::BTreeSet, num::NonZeroU32};

use anyhow::{Context, Result, ensure};
use commonware_codec::{Decode, Encode, RangeCfg};
use commonware_cryptography::bls12381::{
    dkg::feldman_desmedt::deal_anonymous,
    primitives::{
        group::{G1, G2, Private, Share},
        ops,
        sharing::{Mode, ModeVersion, Sharing},
        variant::{MinSig, PartialSignature},
    },
};
use commonware_parallel::Sequential;
use commonware_utils::{Faults, Participant};
use fpc_proto::{NodeId, Round, wire::Bytes};

use super::{
    CommitteeKey,
    scheme::{self, G1_TAG},
};

pub const MAX_MEMBERS: usize = 128;
pub(crate) const MAX_PARTICIPANTS: NonZeroU32 = NonZeroU32::new(MAX_MEMBERS as u32).unwrap();

/// The threshold is a majority: fewer cannot predict the beacon, and the rest may fail.
pub(crate) struct Majority;

impl Faults for Majority {
    fn max_faults(members: impl num_traits::ToPrimitive) -> u32 {
        members.to_u32().unwrap_or(0).saturating_sub(1) / 2
    }
}

pub struct Committee {
    members: Vec<NodeId>,
    sharing: Sharing<MinSig>,
}

/// One member's part of the committee's secret.
pub struct SecretShare(Private);

impl SecretShare {
    pub fn sign(&self, round: Round) -> Bytes {
        Bytes(ops::sign::<MinSig>(&self.0, G1_TAG, &scheme::message(round, &[])).encode().to_vec())
    }
}

pub(crate) fn secret_bytes(share: &Share) -> Result<[u8; 32]> {
    Ok(share.private.encode()[..].try_into()?)
}

pub(crate) fn check_members(members: &[NodeId]) -> Result<NonZeroU32> {
    ensure!(
        members.iter().collect::<BTreeSet<_>>().len() == members.len(),
        "a committee member is listed twice"
    );
    let count = u32::try_from(members.len()).ok().and_then(NonZeroU32::new);
    count
        .filter(|count| *count <= MAX_PARTICIPANTS)
        .context(format!("a committee has from 1 to {MAX_MEMBERS} members"))
}

/// The library's sharing as plain points, so that our files do not depend on its encoding.
pub(crate) fn describe(members: Vec<NodeId>, sharing: &Sharing<MinSig>) -> Result<CommitteeKey> {
    let limits = (ModeVersion::v0(), (), (RangeCfg::new(1..=MAX_MEMBERS), ()));
    let (_, _, points) = <(Mode, u32, Vec<G2>)>::decode_cfg(sharing.encode(), &limits)?;
    let mut points = points.iter().map(|point| Bytes(point.encode().to_vec()));
    Ok(CommitteeKey {
        members,
        public_key: points.next().unwrap_or_default(),
        commitments: points.collect(),
    })
}

/// Deals all shares in one place, which then knows the secret. Only for testnets.
pub fn deal(members: Vec<NodeId>) -> Result<(CommitteeKey, Vec<[u8; 32]>)> {
    let count = check_members(&members)?;
    let (sharing, shares) =
        deal_anonymous::<MinSig, Majority>(rand::rng(), Mode::NonZeroCounter, count);
    Ok((describe(members, &sharing)?, shares.iter().map(secret_bytes).collect::<Result<_>>()?))
}

impl Committee {
    pub fn new(key: &CommitteeKey) -> Result<Self> {
        let count = check_members(&key.members)?;
        // With more coefficients, one member could fit a key of its own to the others' shares.
        ensure!(
            key.commitments.len() == key.members.len() / 2,
            "the beacon's threshold is not a majority of its committee"
        );
        let points = std::iter::once(&key.public_key).chain(&key.commitments);
        let points: Option<Vec<G2>> = points.map(|point| scheme::decode(&point.0)).collect();
        let points =
            points.context("the beacon's public key or a commitment is not a point of G2")?;
        let encoded = (Mode::NonZeroCounter, count.get(), points).encode();
        let sharing = Sharing::decode_cfg(encoded, &(MAX_PARTICIPANTS, ModeVersion::v0()))?;
        Ok(Self { members: key.members.clone(), sharing })
    }

    pub fn members(&self) -> &[NodeId] {
        &self.members
    }

    pub(crate) fn sharing(&self) -> &Sharing<MinSig> {
        &self.sharing
    }

    pub fn threshold(&self) -> usize {
        self.sharing.required() as usize
    }

    fn public_share(&self, member: u32) -> Option<G2> {
        self.sharing.partial_public(Participant::new(member)).ok()
    }

    /// `None` unless `secret` is the share of this member.
    pub fn secret_share(&self, member: u32, secret: &[u8]) -> Option<SecretShare> {
        let private = scheme::decode(secret)?;
        (ops::compute_public::<MinSig>(&private) == self.public_share(member)?)
            .then_some(SecretShare(private))
    }

    pub(super) fn is_valid(&self, member: u32, round: Round, share: &G1) -> bool {
        self.public_share(member).is_some_and(|key| {
            ops::verify::<MinSig>(&key, G1_TAG, &scheme::message(round, &[]), share).is_ok()
        })
    }

    /// The result is valid only if the shares were.
    pub(super) fn combine(&self, shares: impl Iterator<Item = (u32, G1)>) -> Option<Bytes> {
        let shares: Vec<_> = shares
            .map(|(member, value)| PartialSignature::<MinSig> {
                index: Participant::new(member),
                value,
            })
            .collect();
        let signature = ops::threshold::recover(&self.sharing, &shares, &Sequential).ok()?;
        Some(Bytes(signature.encode().to_vec()))
    }
}
