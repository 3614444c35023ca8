//! Berserk detection: comparing what different nodes heard in one round.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use rand::RngExt;

use super::{Engine, Note, Refusal, Traffic, requests::Purpose};
use crate::{
    NodeId, Opinion, Round, VoteId,
    statement::{Excerpt, Opinions, Proof, Statement, VoteList},
    wire::{MAX_VLIST_ROWS, MAX_VLIST_VOTES, Request, VList},
};

/// A round's v-lists travel in the next, and their evidence is fetched in that or the one after.
pub(super) const EVIDENCE_ROUNDS: Round = 3;
/// One from gossip and one as an answer.
const STATEMENTS_PER_SIGNER: usize = 2;
const MAX_REPORTS: usize = 16;
/// Bounds what a lying v-list can make this node ask of anyone.
const FETCHES_PER_SOURCE: usize = 3;
/// How many votes are searched for disagreement when a v-list is made.
const SCANNED_VOTES: usize = 2048;

/// What one node says it heard: each signer's opinions on `votes`, which are sorted.
#[derive(Debug)]
struct Report {
    source: NodeId,
    votes: Vec<VoteId>,
    rows: BTreeMap<NodeId, Opinions>,
}

/// What this node heard in one round, and what it has learned about that round since.
#[derive(Debug, Default)]
pub(super) struct Heard {
    /// The votes that were open here.
    list: Arc<VoteList>,
    statements: BTreeMap<NodeId, Vec<Arc<Statement>>>,
    vlist: Option<VList>,
    reports: Vec<Report>,
    /// Source and signer.
    fetched: BTreeSet<(NodeId, NodeId)>,
    excerpts: BTreeMap<(NodeId, VoteId), (Opinion, Excerpt)>,
}

impl Heard {
    pub fn new(list: Arc<VoteList>) -> Self {
        Self { list, ..Self::default() }
    }

    /// The statement in which `signer` gave an opinion on `vote`.
    fn covering(&self, signer: &NodeId, vote: &VoteId) -> Option<(&Statement, Opinion)> {
        let mut statements = self.statements.get(signer)?.iter();
        statements.find_map(|statement| Some((&**statement, statement.opinion_on(vote)?)))
    }

    fn row(&self, signer: &NodeId, votes: &[VoteId]) -> Opinions {
        votes.iter().map(|vote| Some(self.covering(signer, vote)?.1)).collect()
    }

    /// Votes with split answers come first, as only a lie that changes the count matters.
    fn make_vlist(&self, start: usize) -> VList {
        let ids = self.list.ids();
        let answers: Vec<_> = (self.statements.values().filter_map(|all| all.last()))
            .filter(|statement| statement.list.root() == self.list.root())
            .collect();
        let is_split = |index: &usize| {
            let mut said = answers.iter().filter_map(|answer| answer.opinions.get(*index));
            said.next().is_some_and(|first| said.any(|other| other != first))
        };
        let scanned = (0..ids.len().min(SCANNED_VOTES)).map(|step| (start + step) % ids.len());
        let (split, calm): (Vec<_>, Vec<_>) = scanned.partition(is_split);
        let mut votes: Vec<_> =
            split.iter().chain(&calm).take(MAX_VLIST_VOTES).map(|&i| ids[i]).collect();
        votes.sort_unstable();
        let signers = self.statements.keys().cycle().skip(start % self.statements.len().max(1));
        let rows = signers.take(self.statements.len().min(MAX_VLIST_ROWS));
        let rows = rows.map(|signer| (*signer, self.row(signer, &votes).to_bytes())).collect();
        VList { votes, rows }
    }
}

impl Report {
    fn parse(source: NodeId, VList { votes, rows }: VList) -> Option<Self> {
        if votes.len() > MAX_VLIST_VOTES || rows.len() > MAX_VLIST_ROWS || !votes.is_sorted() {
            return None;
        }
        let parse = |(signer, bytes)| Some((signer, Opinions::from_bytes(bytes, votes.len())?));
        let rows = rows.into_iter().map(parse).collect::<Option<_>>()?;
        Some(Self { source, votes, rows })
    }

    /// For each signer, the first vote on which `other` has heard the opposite.
    fn mismatches(
        &self,
        other: impl Fn(&NodeId, &VoteId) -> Option<Opinion>,
    ) -> Vec<(NodeId, VoteId)> {
        let first = |(signer, row): (&NodeId, &Opinions)| {
            let mut entries = self.votes.iter().zip(row.iter());
            let (vote, _) = entries
                .find(|(vote, said)| said.is_some_and(|said| other(signer, vote) == Some(!said)))?;
            Some((*signer, *vote))
        };
        self.rows.iter().filter_map(first).collect()
    }

    fn opinion(&self, signer: &NodeId, vote: &VoteId) -> Option<Opinion> {
        self.rows.get(signer)?.get(self.votes.binary_search(vote).ok()?)
    }
}

impl Engine {
    /// Keeps a checked statement of this round as evidence.
    pub(super) fn hear(&mut self, statement: Arc<Statement>) {
        self.last_statements.insert(statement.signer, statement.round);
        self.out.note(Note::Heard(statement.clone()));
        let Some(heard) = self.heard.get_mut(&statement.round) else { return };
        let known = heard.statements.entry(statement.signer).or_default();
        let proof =
            known.iter().find_map(|other| Proof::between(self.config.network, other, &statement));
        if known.len() == STATEMENTS_PER_SIGNER {
            known.pop();
        }
        known.push(statement);
        if let Some(proof) = proof {
            self.publish_proof(proof);
        }
    }

    pub(super) fn vlist(&mut self) -> Option<VList> {
        let heard = self.heard.get_mut(&self.round.checked_sub(1)?)?;
        if heard.vlist.is_none() {
            heard.vlist = Some(heard.make_vlist(self.rng.random::<u32>() as usize));
        }
        self.out.count(Traffic::VListServed);
        heard.vlist.clone()
    }

    pub(super) fn on_vlist(
        &mut self,
        source: NodeId,
        round: Round,
        vlist: VList,
    ) -> Result<(), Refusal> {
        let report = Report::parse(source, vlist).ok_or(Refusal::Malformed)?;
        self.out.count(Traffic::VListReceived);
        let heard = self.heard.entry(round).or_default();
        let own = report.mismatches(|signer, vote| Some(heard.covering(signer, vote)?.1));
        let mut suspects: Vec<_> = own.into_iter().map(|suspect| (self.id, suspect)).collect();
        for other in &heard.reports {
            let found = report.mismatches(|signer, vote| other.opinion(signer, vote));
            suspects.extend(found.into_iter().map(|suspect| (other.source, suspect)));
        }
        if heard.reports.len() < MAX_REPORTS {
            heard.reports.push(report);
        }
        for (witness, (signer, vote)) in suspects {
            if self.is_holder(&signer) && !self.proofs.contains_key(&signer) {
                self.out.count(Traffic::VListMismatch);
                // Asking the other witness only if this one can be asked keeps a liar from using
                // up the fetches of honest sources.
                if self.fetch_evidence(source, signer, round, vote) {
                    self.fetch_evidence(witness, signer, round, vote);
                }
            }
        }
        Ok(())
    }

    fn fetch_evidence(
        &mut self,
        source: NodeId,
        signer: NodeId,
        round: Round,
        vote: VoteId,
    ) -> bool {
        if source == self.id {
            let excerpt = self.excerpt(signer, round, vote);
            return excerpt
                .is_some_and(|excerpt| self.on_evidence(signer, round, vote, excerpt).is_ok());
        }
        let fetched = &mut self.heard.entry(round).or_default().fetched;
        let fetches = fetched.iter().filter(|(asked, _)| *asked == source).count();
        let allowed = fetches < FETCHES_PER_SOURCE && fetched.insert((source, signer));
        if allowed {
            let request = Request::Evidence { signer, round, vote };
            self.request(source, Purpose::Evidence { signer, round, vote }, &request);
        }
        allowed
    }

    pub(super) fn excerpt(&self, signer: NodeId, round: Round, vote: VoteId) -> Option<Excerpt> {
        self.heard.get(&round)?.covering(&signer, &vote)?.0.excerpt(&vote)
    }

    pub(super) fn on_evidence(
        &mut self,
        signer: NodeId,
        round: Round,
        vote: VoteId,
        excerpt: Excerpt,
    ) -> Result<(), Refusal> {
        let network = self.config.network;
        let opinion =
            excerpt.verify(network, signer, round, vote).map_err(|_| Refusal::BadProof)?;
        let (Some(opinion), Some(heard)) = (opinion, self.heard.get_mut(&round)) else {
            return Ok(());
        };
        let (first, other) =
            heard.excerpts.entry((signer, vote)).or_insert((opinion, excerpt.clone()));
        if *first != opinion {
            let excerpts = [excerpt, other.clone()];
            self.publish_proof(Proof::assemble(network, (signer, round, vote), opinion, excerpts));
        }
        Ok(())
    }
}
