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
const MAX_REPORTS: usize = 16;
/// Bounds what a lying v-list can make this node ask of anyone.
const FETCHES_PER_SOURCE: usize = 3;
/// How many votes are searched for disagreement when a v-list is made.
const SCANNED_VOTES: usize = 2048;

/// How a statement came. The first of each kind is the one that was counted, and so the one to keep.
#[derive(Debug, Clone, Copy)]
pub(super) enum Channel {
    Answer,
    Gossip,
}

/// A mismatch that is being looked into.
#[derive(Debug, Clone, Copy)]
pub(super) struct Case {
    signer: NodeId,
    round: Round,
    vote: VoteId,
    /// Who heard the opposite. It is asked second, so that a bare lie costs it nothing.
    witness: Option<NodeId>,
}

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
    /// By [`Channel`].
    statements: BTreeMap<NodeId, [Option<Arc<Statement>>; 2]>,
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
        let mut statements = self.statements.get(signer)?.iter().flatten();
        statements.find_map(|statement| Some((&**statement, statement.opinion_on(vote)?)))
    }

    fn row(&self, signer: &NodeId, votes: &[VoteId]) -> Opinions {
        votes.iter().map(|vote| Some(self.covering(signer, vote)?.1)).collect()
    }

    /// Votes with split answers come first, as only a lie that changes the count matters.
    fn make_vlist(&self, start: usize) -> VList {
        let ids = self.list.ids();
        let answers: Vec<_> =
            (self.statements.values().filter_map(|both| both.iter().flatten().next()))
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
    pub(super) fn hear(&mut self, statement: Arc<Statement>, channel: Channel) {
        self.last_statements.insert(statement.signer, statement.round);
        self.out.note(Note::Heard(statement.clone()));
        let Some(heard) = self.heard.get_mut(&statement.round) else { return };
        let known = heard.statements.entry(statement.signer).or_default();
        let proof = known
            .iter()
            .flatten()
            .find_map(|other| Proof::between(self.config.network, other, &statement));
        known[channel as usize].get_or_insert(statement);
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
                self.fetch_evidence(source, Case { signer, round, vote, witness: Some(witness) });
            }
        }
        Ok(())
    }

    fn fetch_evidence(&mut self, source: NodeId, case: Case) {
        let Case { signer, round, vote, .. } = case;
        if source == self.id {
            if let Some(excerpt) = self.excerpt(signer, round, vote) {
                _ = self.on_evidence(case, excerpt);
            }
            return;
        }
        let Some(Heard { fetched, .. }) = self.heard.get_mut(&round) else { return };
        let fetches = fetched.iter().filter(|(asked, _)| *asked == source).count();
        if fetches < FETCHES_PER_SOURCE && fetched.insert((source, signer)) {
            self.request(
                source,
                Purpose::Evidence(case),
                &Request::Evidence { signer, round, vote },
            );
        }
    }

    pub(super) fn excerpt(&self, signer: NodeId, round: Round, vote: VoteId) -> Option<Excerpt> {
        self.heard.get(&round)?.covering(&signer, &vote)?.0.excerpt(&vote)
    }

    pub(super) fn on_evidence(&mut self, case: Case, excerpt: Excerpt) -> Result<(), Refusal> {
        let (Case { signer, round, vote, witness }, network) = (case, self.config.network);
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
        } else if let Some(witness) = witness {
            self.fetch_evidence(witness, Case { witness: None, ..case });
        }
        Ok(())
    }
}
