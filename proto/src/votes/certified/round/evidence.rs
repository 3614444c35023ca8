//! Turns an equivocation that a tally has noticed into a proof, and serves v-lists.
//!
//! The other half of a proof is a counted statement, a brief that was not worth checking, or a
//! quorum that a peer has shown. A proof is verified before it is returned.

use std::sync::Arc;

use super::RoundState;
use crate::{
    NetworkId, NodeId, Opinion, Stance, VoteId,
    rules::certified::Counts,
    statement::{
        Claim, Excerpt, Opinions, Proof, Quorum, QuorumError, Statement, Version, VoteList,
    },
    votes::Heard,
    wire::Brief,
};

/// A signer's answer and its gossiped statement.
const MAX_ANSWERS: usize = 2;
const MAX_SHOWN_SIGNERS: usize = 4096;
/// Of the votes that came during the round.
const MAX_REPORTED: usize = 2048;

/// A brief as it came, with its list if this node has that.
#[derive(Debug)]
pub(in crate::votes::certified) struct Unchecked {
    pub signer: NodeId,
    pub brief: Brief,
    pub list: Option<Arc<VoteList>>,
}

impl Unchecked {
    /// Its signature is still unchecked. `None` if it is malformed.
    pub fn statement(&self, scope: crate::Digest) -> Option<Statement> {
        let Self { signer, brief, list } = self;
        let list = list.clone().or_else(|| VoteList::sealed(brief.votes(), scope).map(Arc::new))?;
        let opinions = Opinions::read(Version::V2, brief.stances.clone(), list.len())?;
        let (round, signature) = (brief.time.1, brief.signature.clone());
        Some(Statement { signer: *signer, round, list, opinions, signature })
    }

    fn says(&self, id: &VoteId, opinion: Opinion) -> bool {
        let index =
            self.list.as_ref().map_or_else(|| self.brief.position(id), |it| it.position(id));
        let byte = index.and_then(|index| self.brief.stances.0.get(index));
        byte.and_then(|byte| Stance::from_byte(*byte)?.opinion()) == Some(opinion)
    }
}

/// What is kept of one signer only as evidence.
#[derive(Debug, Default)]
pub(super) struct Uncounted {
    answers: Vec<Arc<Statement>>,
    briefs: Vec<Unchecked>,
    bytes: usize,
    /// It has said both, and no proof came of it. So its briefs are refused for the rest of the round.
    pub is_forger: bool,
}

impl Uncounted {
    /// Returns a proof if two answers differ on a vote, even on one that has no tally here.
    pub fn add_answer(&mut self, statement: &Arc<Statement>, network: NetworkId) -> Option<Proof> {
        let proof = self.answers.iter().find_map(|it| Proof::between(network, it, statement));
        self.answers.extend((self.answers.len() < MAX_ANSWERS).then(|| statement.clone()));
        proof
    }
}

impl RoundState {
    fn find(&self, signer: &NodeId, id: &VoteId, opinion: Opinion) -> Option<Excerpt> {
        let (kept, scope) = (&self.signers.get(signer)?.uncounted, self.electorate.scope());
        let answer = || kept.answers.iter().find(|it| it.opinion_on(id) == Some(opinion));
        let shown = || {
            let mut about =
                self.shown.iter().filter(|(it, _)| (it.id, it.opinion) == (*id, opinion));
            about.find_map(|(_, quorum)| quorum.excerpts(scope).find(|(node, _)| node == signer))
        };
        let unchecked = || kept.briefs.iter().find(|it| it.says(id, opinion))?.statement(scope);
        (self.transcript.find(signer, id, opinion).or_else(|| answer().map(|it| &**it)))
            .and_then(|statement| statement.excerpt(id))
            .or_else(|| shown().map(|(_, excerpt)| excerpt))
            .or_else(|| unchecked()?.excerpt(id))
    }

    /// The proof, if the signer of `excerpt` has also signed the opposite of `opinion`.
    fn prove(
        &self,
        (signer, id): (NodeId, VoteId),
        opinion: Opinion,
        excerpt: Excerpt,
    ) -> Option<Proof> {
        let (format, both) = (
            (Version::V2, self.electorate.network()),
            [excerpt, self.find(&signer, &id, !opinion)?],
        );
        let proof = Proof::assemble(format, (signer, self.time.1, id), opinion, both);
        proof.verify().is_ok().then_some(proof)
    }

    pub(super) fn convict(&mut self, statement: &Statement, id: VoteId) -> Option<Proof> {
        let (opinion, excerpt) = (statement.opinion_on(&id)?, statement.excerpt(&id)?);
        let proof = self.prove((statement.signer, id), opinion, excerpt);
        if proof.is_none() {
            let kept = &mut self.signers[&statement.signer].uncounted;
            (kept.is_forger, kept.briefs) = (true, Vec::new());
        }
        proof
    }

    pub fn is_forger(&self, signer: &NodeId) -> bool {
        self.signers.get(signer).is_some_and(|it| it.uncounted.is_forger)
    }

    /// Compares a brief that is not worth a check. It is kept while its signer has `budget` bytes left.
    pub fn compare(
        &mut self,
        unchecked: Unchecked,
        numbers: impl Iterator<Item = Option<u32>>,
        budget: usize,
    ) -> Option<Proof> {
        let (seat, total) = (self.seat(unchecked.signer), self.total());
        self.note_brief(seat);
        let kept = &mut self.signers[seat.index].uncounted;
        if kept.is_forger {
            return None;
        }
        kept.bytes += unchecked.brief.size();
        let (is_kept, mut equivocation) = (kept.bytes <= budget, None);
        for (number, byte) in numbers.zip(&unchecked.brief.stances.0) {
            let (Some(number), Some(stance)) = (number, Stance::from_byte(*byte)) else { continue };
            let tally = &mut self.entries[number as usize].tally;
            equivocation = equivocation.or(tally.opposes(seat.index, stance).then_some(number));
            if is_kept {
                tally.add(seat, stance, Counts::Nothing, total);
            }
        }
        let proof = equivocation.and_then(|number| {
            let statement = unchecked.statement(self.electorate.scope());
            self.signers[seat.index].uncounted.is_forger |= statement.is_none();
            self.convict(&statement?, self.vote(number).0)
        });
        let kept = &mut self.signers[seat.index].uncounted;
        kept.briefs.extend((is_kept && !kept.is_forger).then_some(unchecked));
        proof
    }

    /// Compares a checked statement from a peer's log.
    pub fn compare_statement(&mut self, statement: &Statement) -> Option<Proof> {
        let seat = self.signers.get_index_of(&statement.signer)?;
        let mut entries = statement.list.votes().zip(statement.opinions.stances());
        let ((id, _), _) = entries.find(|(vote, stance)| {
            self.entries.get(vote).is_some_and(|entry| entry.tally.opposes(seat, *stance))
        })?;
        self.convict(statement, id)
    }

    /// Compares a shown quorum whose shape is good. If it `is_checked`, it is kept as evidence.
    pub fn compare_quorum(
        &mut self,
        claim: Claim,
        quorum: &Quorum,
        is_checked: bool,
    ) -> Result<Vec<Proof>, QuorumError> {
        let Some(number) = self.number(&(claim.id, claim.seal)) else { return Ok(Vec::new()) };
        let (stance, total) = (Stance::plain(Some(claim.opinion)), self.total());
        let kept: usize = self.shown.iter().map(|(_, quorum)| quorum.signers().count()).sum();
        let is_kept = is_checked && kept < MAX_SHOWN_SIGNERS;
        let mut suspects = Vec::new();
        for signer in quorum.signers() {
            let seat = self.seat(signer);
            let tally = &mut self.entries[number as usize].tally;
            suspects.extend(tally.opposes(seat.index, stance).then_some(signer));
            if is_kept {
                tally.add(seat, stance, Counts::Nothing, total);
            }
        }
        self.shown.extend(is_kept.then(|| (claim, quorum.clone())));
        if !suspects.is_empty() && !is_checked {
            quorum.verify(claim, &self.electorate, &mut Default::default())?;
        }
        let excerpts =
            quorum.excerpts(self.electorate.scope()).take_while(|_| !suspects.is_empty());
        let proofs = excerpts
            .filter(|(signer, _)| suspects.contains(signer))
            .filter_map(|(signer, it)| self.prove((signer, claim.id), claim.opinion, it));
        Ok(proofs.collect())
    }

    /// Chooses the votes for v-lists: those that were asked about, and those that briefs did not end.
    pub(super) fn close(&mut self) {
        let numbers = self.list.len() as u32..self.len() as u32;
        let unfinished = numbers.filter(|it| self.entry(*it).is_unfinished == Some(true));
        let numbers = (0..self.list.len() as u32).chain(unfinished.take(MAX_REPORTED));
        let mut votes: Vec<_> = numbers.map(|number| (self.vote(number).0, number)).collect();
        votes.sort();
        votes.dedup_by_key(|(id, _)| *id);
        self.reported = votes.into_iter().unzip();
    }
}

impl Heard for RoundState {
    fn ids(&self) -> &[VoteId] {
        &self.reported.0
    }

    fn is_split(&self, index: usize) -> bool {
        let support = self.entry(self.reported.1[index]).tally.support();
        support.like > 0 && support.like < support.answered()
    }

    fn signers(&self) -> Vec<NodeId> {
        let mut signers: Vec<_> = self.signers.keys().copied().collect();
        signers.sort_unstable();
        signers
    }

    fn opinion(&self, signer: &NodeId, vote: &VoteId) -> Option<Opinion> {
        let number = self.reported.1[self.reported.0.binary_search(vote).ok()?];
        self.entry(number).tally.stance(self.signers.get_index_of(signer)?).opinion()
    }

    fn excerpt(&self, signer: &NodeId, vote: &VoteId) -> Option<Excerpt> {
        self.find(signer, vote, self.opinion(signer, vote)?)
    }
}
