//! A committee member's work: release its share when a round ends, and combine the shares.

use std::collections::{BTreeMap, BTreeSet};

use commonware_cryptography::bls12381::primitives::group::G1;
use fpc_proto::{NodeId, Round, wire::BeaconShare};

use super::{Committee, Invalid, committee::SecretShare, scheme};

/// A member whose shares have been missing for longer does not count toward the margin.
const MISSING_AFTER_ROUNDS: Round = 4;

pub(super) struct Member {
    index: u32,
    secret: SecretShare,
    pub released: Round,
    shares: BTreeMap<Round, BTreeMap<u32, G1>>,
    /// Members that have sent a bad share. Theirs are checked one by one from then on.
    distrusted: BTreeSet<u32>,
    last_rounds: BTreeMap<u32, Round>,
}

impl Member {
    pub fn new(index: u32, secret: SecretShare, released: Round) -> Self {
        let (shares, distrusted, last_rounds) = Default::default();
        Self { index, secret, released, shares, distrusted, last_rounds }
    }

    pub fn release(&mut self, round: Round) -> BeaconShare {
        self.released = round;
        self.shares.retain(|kept, _| kept.abs_diff(round) <= 2);
        let signature = self.secret.sign(round);
        if let Some(point) = scheme::decode(&signature.0) {
            self.keep(round, self.index, point);
        }
        BeaconShare { round, member: self.index, signature }
    }

    fn keep(&mut self, round: Round, member: u32, point: G1) {
        self.last_rounds.insert(member, round);
        self.shares.entry(round).or_default().entry(member).or_insert(point);
    }

    /// Returns whether the share was checked, and so may be passed on.
    ///
    /// A pairing for each share would be most of a node's work. So one that comes straight from
    /// its member is taken on trust, and checked as part of the combined signature.
    pub fn receive(
        &mut self,
        committee: &Committee,
        from: NodeId,
        share: &BeaconShare,
    ) -> Result<bool, Invalid> {
        let &BeaconShare { round, member, .. } = share;
        let owner = committee.members().get(member as usize).ok_or(Invalid)?;
        let point = scheme::decode(&share.signature.0).ok_or(Invalid)?;
        let is_known = self.shares.get(&round).is_some_and(|shares| shares.contains_key(&member));
        if is_known || round.abs_diff(self.released) > 2 {
            return Ok(false);
        }
        let check = *owner != from || self.distrusted.contains(&member);
        if check && !committee.is_valid(member, round, &point) {
            return Err(Invalid);
        }
        self.keep(round, member, point);
        Ok(check)
    }

    pub fn shares(&self, round: Round) -> impl ExactSizeIterator<Item = (u32, G1)> {
        self.shares.get(&round).cloned().unwrap_or_default().into_iter()
    }

    /// After a combination failed. Returns the members whose shares were bad.
    pub fn expel_forgeries(&mut self, committee: &Committee, round: Round) -> Vec<NodeId> {
        let shares = self.shares.entry(round).or_default();
        let forged =
            shares.extract_if(.., |&member, point| !committee.is_valid(member, round, point));
        let forgers: Vec<_> = forged.map(|(member, _)| member).collect();
        self.distrusted.extend(&forgers);
        self.last_rounds.retain(|member, _| !forgers.contains(member));
        forgers.into_iter().map(|member| committee.members()[member as usize]).collect()
    }

    pub fn hears_from(&self, member: u32) -> bool {
        self.last_rounds
            .get(&member)
            .is_some_and(|last| last + MISSING_AFTER_ROUNDS >= self.released)
    }
}
