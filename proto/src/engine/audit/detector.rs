//! Compares what different nodes heard in one round.
//!
//! It owns the v-lists of the last few rounds. A proof comes only from two valid signatures, and a
//! lying v-list costs a bounded number of requests. Statements that one node has heard are compared
//! where they are counted.

use std::collections::{BTreeMap, BTreeSet};

use rand::{Rng, RngExt};

use super::vlists::{Report, make_vlist, split_and_calm};
use crate::{
    NetworkId, NodeId, Opinion, Round, VoteId,
    engine::Refusal,
    rules::Ratio,
    statement::{Excerpt, Proof, Version},
    votes::{EVIDENCE_ROUNDS, Voter},
    wire::VList,
};

const MAX_REPORTS: usize = 16;
/// Bounds what a lying v-list can make this node ask of anyone.
const FETCHES_PER_SOURCE: usize = 3;
/// How many rounds in a row can look closer.
const CLOSER_LOOKS: u32 = 3;

/// A mismatch that is being looked into.
#[derive(Debug, Clone, Copy)]
pub(in crate::engine) struct Mismatch {
    pub signer: NodeId,
    pub round: Round,
    pub vote: VoteId,
    /// Who heard the opposite. It is asked second, so that a bare lie costs it nothing.
    witness: Option<NodeId>,
}

/// What to do next about a mismatch.
pub(in crate::engine) enum Finding {
    Ask(NodeId, Mismatch),
    Convict(Box<Proof>),
}

/// What is known about one round.
#[derive(Debug, Default)]
struct Evidence {
    vlist: Option<VList>,
    reports: Vec<Report>,
    /// Source and signer.
    fetched: BTreeSet<(NodeId, NodeId)>,
    excerpts: BTreeMap<(NodeId, VoteId), (Opinion, Excerpt)>,
}

#[derive(Debug)]
pub(in crate::engine) struct EquivocationDetector {
    own: NodeId,
    network: NetworkId,
    version: Version,
    rounds: BTreeMap<Round, Evidence>,
    /// In millionths of a closer look.
    debt: u32,
}

impl EquivocationDetector {
    pub fn new(own: NodeId, network: NetworkId, version: Version) -> Self {
        Self { own, network, version, rounds: BTreeMap::new(), debt: 0 }
    }

    /// Whether to ask for more v-lists than usual, since the last round's answers were split.
    ///
    /// Certified votes leave few rounds for that. The extra ones stay within what peers allow.
    pub fn looks_closer(&mut self, round: Round, usual: Ratio, voter: &dyn Voter) -> bool {
        self.debt = self.debt.saturating_sub(usual.millionths() / 2);
        let last = voter.heard(round.saturating_sub(1));
        let looks = usual.millionths() > 0
            && self.debt <= (CLOSER_LOOKS - 1) * Ratio::SCALE
            && last.is_some_and(|heard| !split_and_calm(heard, round as usize).0.is_empty());
        self.debt += u32::from(looks) * Ratio::SCALE;
        looks
    }

    pub fn begin_round(&mut self, round: Round) {
        self.rounds.retain(|kept, _| *kept < round && kept + EVIDENCE_ROUNDS > round);
        self.rounds.insert(round, Evidence::default());
    }

    pub fn vlist(&mut self, round: Round, voter: &dyn Voter, rng: &mut impl Rng) -> Option<VList> {
        let make = || {
            let start = rng.random::<u32>() as usize;
            voter.heard(round).map(|heard| make_vlist(heard, start)).unwrap_or_default()
        };
        Some(self.rounds.get_mut(&round)?.vlist.get_or_insert_with(make).clone())
    }

    /// Where the v-list differs from what this node or other peers heard.
    pub fn compare(
        &mut self,
        source: NodeId,
        round: Round,
        vlist: VList,
        voter: &dyn Voter,
    ) -> Result<Vec<Mismatch>, Refusal> {
        let report = Report::parse(source, vlist).ok_or(Refusal::Malformed)?;
        let Evidence { reports, .. } = self.rounds.entry(round).or_default();
        let mismatch = |witness| {
            move |(signer, vote)| Mismatch { signer, round, vote, witness: Some(witness) }
        };
        let own = report.mismatches(|signer, vote| voter.heard(round)?.opinion(signer, vote));
        let mut mismatches: Vec<_> = own.into_iter().map(mismatch(self.own)).collect();
        for other in &*reports {
            let found = report.mismatches(|signer, vote| other.opinion(signer, vote));
            mismatches.extend(found.into_iter().map(mismatch(other.source)));
        }
        if reports.len() < MAX_REPORTS {
            reports.push(report);
        }
        Ok(mismatches)
    }

    /// Gets the signed entry that `source` says it heard.
    pub fn pursue(
        &mut self,
        source: NodeId,
        mismatch: Mismatch,
        voter: &dyn Voter,
    ) -> Option<Finding> {
        if source == self.own {
            let excerpt = voter.heard(mismatch.round)?.excerpt(&mismatch.signer, &mismatch.vote)?;
            return self.weigh(mismatch, excerpt, voter).ok()?;
        }
        let fetched = &mut self.rounds.get_mut(&mismatch.round)?.fetched;
        let fetches = fetched.iter().filter(|(asked, _)| *asked == source).count();
        (fetches < FETCHES_PER_SOURCE && fetched.insert((source, mismatch.signer)))
            .then_some(Finding::Ask(source, mismatch))
    }

    pub fn weigh(
        &mut self,
        mismatch: Mismatch,
        excerpt: Excerpt,
        voter: &dyn Voter,
    ) -> Result<Option<Finding>, Refusal> {
        let (Mismatch { signer, round, vote, witness }, network) = (mismatch, self.network);
        let opinion = excerpt
            .verify(self.version, network, (signer, round, vote))
            .map_err(|_| Refusal::BadProof)?;
        let (Some(opinion), Some(evidence)) = (opinion, self.rounds.get_mut(&round)) else {
            return Ok(None);
        };
        let (first, other) =
            evidence.excerpts.entry((signer, vote)).or_insert((opinion, excerpt.clone()));
        if *first != opinion {
            let proof = Proof::assemble(
                (self.version, network),
                (signer, round, vote),
                opinion,
                [excerpt, other.clone()],
            );
            return Ok(Some(Finding::Convict(proof.into())));
        }
        Ok(witness.and_then(|witness| {
            self.pursue(witness, Mismatch { witness: None, ..mismatch }, voter)
        }))
    }
}
