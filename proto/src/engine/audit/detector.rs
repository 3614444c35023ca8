//! Compares what different nodes heard in one round.
//!
//! It owns the statements and v-lists of the last few rounds. It promises that a proof comes only
//! from two valid signatures, and that a lying v-list costs a bounded number of requests.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use rand::{Rng, RngExt};

use super::vlists::{Channel, Heard, Report};
use crate::{
    Digest, NetworkId, NodeId, Opinion, Round, VoteId,
    engine::Refusal,
    rules::Ratio,
    statement::{Excerpt, Proof, Statement, Version, VoteList},
    wire::{Shown, VList},
};

/// A round's v-lists travel in the next, and their evidence is fetched in that or the one after.
const EVIDENCE_ROUNDS: Round = 3;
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
struct File {
    heard: Heard,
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
    files: BTreeMap<Round, File>,
    /// In millionths of a closer look.
    debt: u32,
}

impl EquivocationDetector {
    pub fn new(own: NodeId, network: NetworkId, version: Version) -> Self {
        Self { own, network, version, files: BTreeMap::new(), debt: 0 }
    }

    /// Whether to ask for more v-lists than usual, since the last round's answers were split.
    ///
    /// Certified votes leave few rounds for that. The extra ones stay within what peers allow.
    pub fn looks_closer(&mut self, round: Round, usual: Ratio) -> bool {
        self.debt = self.debt.saturating_sub(usual.millionths() / 2);
        let last = self.files.get(&round.saturating_sub(1));
        let looks = usual.millionths() > 0
            && self.debt <= (CLOSER_LOOKS - 1) * Ratio::SCALE
            && last.is_some_and(|file| !file.heard.split_and_calm(round as usize).0.is_empty());
        self.debt += u32::from(looks) * Ratio::SCALE;
        looks
    }

    pub fn begin_round(&mut self, round: Round, list: Arc<VoteList>) {
        self.files.retain(|kept, _| *kept < round && kept + EVIDENCE_ROUNDS > round);
        self.files.insert(round, File { heard: Heard::new(list), ..File::default() });
    }

    /// Keeps a checked statement as evidence. Returns a proof if it contradicts an earlier one.
    pub fn hear(&mut self, statement: Arc<Statement>, channel: Channel) -> Option<Proof> {
        let heard = &mut self.files.get_mut(&statement.round)?.heard;
        let contradict = |other: &Arc<Statement>| Proof::between(self.network, other, &statement);
        let proof = heard.of(&statement.signer).find_map(contradict);
        heard.keep(statement, channel);
        proof
    }

    /// Compares a shown quorum with what its signers told this node.
    pub fn confront(
        &self,
        shown: &Shown,
        scope: Digest,
        is_convicted: impl Fn(&NodeId) -> bool,
    ) -> Result<Vec<Proof>, Refusal> {
        let (round, vote, opinion) = (shown.quorum.round, shown.id, shown.opinion);
        let Some(File { heard, .. }) = self.files.get(&round) else { return Ok(Vec::new()) };
        let told_otherwise = |signer: &NodeId| {
            heard
                .covering(signer, &vote)
                .filter(|(_, said)| *said != opinion && !is_convicted(signer))
        };
        if !shown.quorum.signers().any(|signer| told_otherwise(&signer).is_some()) {
            return Ok(Vec::new());
        }
        let mut proofs = BTreeMap::new();
        for (signer, excerpt) in shown.quorum.excerpts(scope) {
            let own = told_otherwise(&signer).filter(|_| !proofs.contains_key(&signer));
            let Some(own) = own.and_then(|(statement, _)| statement.excerpt(&vote)) else {
                continue;
            };
            let proof = Proof::assemble(
                (self.version, self.network),
                (signer, round, vote),
                opinion,
                [excerpt, own],
            );
            proof.verify().map_err(|_| Refusal::BadProof)?;
            proofs.insert(signer, proof);
        }
        Ok(proofs.into_values().collect())
    }

    pub fn vlist(&mut self, round: Round, rng: &mut impl Rng) -> Option<VList> {
        let File { vlist, heard, .. } = self.files.get_mut(&round)?;
        Some(vlist.get_or_insert_with(|| heard.make_vlist(rng.random::<u32>() as usize)).clone())
    }

    /// Where the v-list differs from what this node or other peers heard.
    pub fn compare(
        &mut self,
        source: NodeId,
        round: Round,
        vlist: VList,
    ) -> Result<Vec<Mismatch>, Refusal> {
        let report = Report::parse(source, vlist).ok_or(Refusal::Malformed)?;
        let File { heard, reports, .. } = self.files.entry(round).or_default();
        let mismatch = |witness| {
            move |(signer, vote)| Mismatch { signer, round, vote, witness: Some(witness) }
        };
        let own = report.mismatches(|signer, vote| Some(heard.covering(signer, vote)?.1));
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
    pub fn pursue(&mut self, source: NodeId, mismatch: Mismatch) -> Option<Finding> {
        if source == self.own {
            let excerpt = self.excerpt(mismatch.signer, mismatch.round, mismatch.vote)?;
            return self.weigh(mismatch, excerpt).ok()?;
        }
        let fetched = &mut self.files.get_mut(&mismatch.round)?.fetched;
        let fetches = fetched.iter().filter(|(asked, _)| *asked == source).count();
        (fetches < FETCHES_PER_SOURCE && fetched.insert((source, mismatch.signer)))
            .then_some(Finding::Ask(source, mismatch))
    }

    pub fn excerpt(&self, signer: NodeId, round: Round, vote: VoteId) -> Option<Excerpt> {
        self.files.get(&round)?.heard.covering(&signer, &vote)?.0.excerpt(&vote)
    }

    pub fn weigh(
        &mut self,
        mismatch: Mismatch,
        excerpt: Excerpt,
    ) -> Result<Option<Finding>, Refusal> {
        let (Mismatch { signer, round, vote, witness }, network) = (mismatch, self.network);
        let opinion = excerpt
            .verify(self.version, network, (signer, round, vote))
            .map_err(|_| Refusal::BadProof)?;
        let (Some(opinion), Some(file)) = (opinion, self.files.get_mut(&round)) else {
            return Ok(None);
        };
        let (first, other) =
            file.excerpts.entry((signer, vote)).or_insert((opinion, excerpt.clone()));
        if *first != opinion {
            let proof = Proof::assemble(
                (self.version, network),
                (signer, round, vote),
                opinion,
                [excerpt, other.clone()],
            );
            return Ok(Some(Finding::Convict(proof.into())));
        }
        Ok(witness.and_then(|witness| self.pursue(witness, Mismatch { witness: None, ..mismatch })))
    }
}
