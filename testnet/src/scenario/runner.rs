//! Follows a scenario's steps, and holds all that the honest nodes announce against the checker.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use fpc_client::{NewVote, VoteStatus};
use fpc_lab::{
    links::Links,
    safety::{Checker, Decisions, Observation, Violation},
};
use fpc_proto::{Round, VoteId};
use serde::Serialize;

use super::{
    backend::{Backend, VoteState, spends_of},
    expect::Expectation,
    faults::{Fault, NodeFault},
    history::{History, Kind},
    spec::{Scenario, Step},
};

#[derive(Serialize)]
pub struct Check {
    /// Null for the checks that every scenario has.
    pub line: Option<usize>,
    pub expected: String,
    pub round: u64,
    pub passed: bool,
    pub found: Option<String>,
}

/// What a run has come to, also if it is cut short.
pub struct Outcome {
    pub checks: Vec<Check>,
    /// By property: the first violation, with its round.
    pub violations: BTreeMap<&'static str, (Round, String)>,
    pub history: History,
    /// Whether to print the faults and the checks as they happen.
    is_verbose: bool,
}

impl Outcome {
    pub fn new(scenario: &Scenario, is_verbose: bool) -> Self {
        let (checks, violations) = Default::default();
        Self { checks, violations, history: History::new(scenario), is_verbose }
    }

    fn note(&mut self, round: Round, line: Option<usize>, expected: String, found: Option<String>) {
        let place = line.map(|line| format!(" (line {line})")).unwrap_or_default();
        match &found {
            _ if !self.is_verbose => {}
            None => say!("ok    round {round}: {expected}{place}"),
            Some(found) => say!("FAIL  round {round}: {expected}{place}; but {found}"),
        }
        self.checks.push(Check { line, expected, round, passed: found.is_none(), found });
    }
}

struct Runner<'a, B> {
    scenario: &'a Scenario,
    votes: BTreeMap<&'a str, &'a NewVote>,
    net: B,
    links: Links,
    checker: Checker,
    /// Votes that a node still has to get, for example because it is down.
    owed: BTreeMap<usize, Vec<NewVote>>,
    /// All that each node has been given. Its ledger gives them again once the node has forgotten them.
    given: BTreeMap<usize, Vec<NewVote>>,
    outcome: &'a mut Outcome,
}

pub async fn play(scenario: &Scenario, net: impl Backend, outcome: &mut Outcome) -> Result<()> {
    let (votes, (links, checker, owed, given)) = (scenario.votes(), Default::default());
    let mut runner = Runner { scenario, votes, net, links, checker, owed, given, outcome };
    runner.follow_steps().await?;
    runner.finish().await?;
    runner.audit().await?;
    runner.judge_safety();
    Ok(())
}

impl<B: Backend> Runner<'_, B> {
    fn round(&self) -> Round {
        self.net.now_ms() / self.scenario.plan.round_ms
    }

    fn running(&self) -> Vec<usize> {
        self.scenario.honest().filter(|node| self.net.is_running(*node)).collect()
    }

    async fn follow_steps(&mut self) -> Result<()> {
        let mut waited = None;
        for (round, step) in &self.scenario.steps {
            if waited.replace(*round) != Some(*round) {
                self.wait_for(*round).await?;
            }
            match step {
                Step::Submit { node, votes } => self.give(*node, votes),
                Step::Fault(fault) => {
                    self.net.submit(&mut self.owed).await?;
                    self.observe().await;
                    self.inject(fault)
                        .await
                        .with_context(|| format!("cannot {}", fault.describe()))?;
                }
                Step::Check(expectation) => {
                    self.net.submit(&mut self.owed).await?;
                    self.record(expectation, expectation.check(&self.net).await);
                }
            }
        }
        Ok(())
    }

    /// Waits for the last expectations. Without any it waits for the votes, which may yet break safety.
    async fn finish(&mut self) -> Result<()> {
        let scenario = self.scenario;
        let last_round = self.round() + scenario.patience_rounds;
        let is_patient = |this: &Self| {
            this.round() < last_round && (scenario.breaks_safety || this.is_safe_so_far())
        };
        self.wait_for(self.round() + 1).await?;
        for expectation in &scenario.finally {
            let mut result = expectation.check(&self.net).await;
            while result.is_err() && is_patient(self) {
                self.wait_for(self.round() + 1).await?;
                result = expectation.check(&self.net).await;
            }
            self.record(expectation, result);
        }
        let has_waited = scenario.steps.last().is_some_and(|it| matches!(it.1, Step::Check(_)));
        let waits_for_votes =
            scenario.breaks_safety || (scenario.finally.is_empty() && !has_waited);
        while waits_for_votes
            && is_patient(self)
            && self.is_safe_so_far()
            && self.has_open_votes().await?
        {
            self.wait_for(self.round() + 1).await?;
        }
        Ok(())
    }

    fn is_safe_so_far(&self) -> bool {
        self.outcome.violations.is_empty()
    }

    /// A winner counts until it has its position.
    async fn has_open_votes(&self) -> Result<bool> {
        for node in self.running() {
            let votes = self.net.votes(node).await?;
            let has_won = |it: &&VoteState| it.status == VoteStatus::Final && it.opinion.is_like();
            let winners = votes.values().filter(has_won).count();
            if self.owed.contains_key(&node)
                || (self.scenario.terms.checkpoints && self.net.log(node).await?.len() < winners)
                || votes.values().any(|it| it.status == VoteStatus::Voting)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Returns a third into the round: after its beacon has come, and well before the next.
    async fn wait_for(&mut self, round: Round) -> Result<()> {
        let period_ms = self.scenario.plan.round_ms;
        let until_ms = round * period_ms + period_ms / 3;
        loop {
            self.net.submit(&mut self.owed).await?;
            self.net.advance(until_ms).await?;
            self.observe().await;
            if self.net.now_ms() >= until_ms {
                return Ok(());
            }
        }
    }

    fn give(&mut self, node: usize, votes: &[NewVote]) {
        for vote in votes {
            let name = vote.id.parse().map(|id| self.scenario.name(&id)).unwrap_or_default();
            let text = format!("got {name} as a {}", vote.opinion);
            self.outcome.history.add(self.net.now_ms(), Some(node), Kind::Submitted, text);
        }
        for list in [&mut self.owed, &mut self.given] {
            list.entry(node).or_default().extend_from_slice(votes);
        }
    }

    async fn inject(&mut self, fault: &Fault) -> Result<()> {
        if self.outcome.is_verbose {
            eprintln!("round {}: {}", self.round(), fault.describe());
        }
        self.outcome.history.add_fault(self.net.now_ms(), fault);
        match fault {
            Fault::Heal => self.links = Links::default(),
            Fault::Links { nodes, peers, impairment: None, .. } => self.links.cut(nodes, peers),
            Fault::Links { nodes, peers, impairment: Some(impairment), one_way } => {
                self.links.impair(nodes, peers, *impairment);
                self.links.impair(if *one_way { &[] } else { peers }, nodes, *impairment);
            }
            Fault::Nodes(nodes, fault) => {
                for &node in nodes {
                    // The fault may hide the node's log from the audit.
                    if self.running().contains(&node) {
                        self.check_log(node).await?;
                    }
                    self.net.inject(node, fault).await?;
                    let forgets = matches!(fault, NodeFault::Wipe | NodeFault::Restore);
                    self.owed.extend(
                        self.given.get(&node).filter(|_| forgets).map(|it| (node, it.clone())),
                    );
                }
                return Ok(());
            }
        }
        self.net.set_links(&self.links).await
    }

    async fn observe(&mut self) {
        for (ms, node, observation) in self.net.observe().await {
            let found = self.take(ms, node, observation).err();
            found.into_iter().for_each(|violation| self.report(ms, node, violation));
        }
    }

    fn take(&mut self, ms: u64, node: usize, observation: Observation) -> Result<(), Violation> {
        let (scenario, history) = (self.scenario, &mut self.outcome.history);
        match observation {
            _ if scenario.plan.adversaries.contains_key(&node) => {}
            Observation::Decided(id, opinion, mut spends) => {
                let kind = if opinion.is_like() { Kind::Liked } else { Kind::Disliked };
                let text = format!("finalized {} as a {opinion}", scenario.name(&id));
                history.add(ms, Some(node), kind, text);
                // Events of the older rules have none.
                if let Some(vote) = self.votes.get(&*id.to_string()).filter(|_| spends.is_empty()) {
                    spends = spends_of(&vote.id, &vote.spends, &vote.parents).ids().to_vec();
                }
                if scenario.is_honest(node) {
                    let announced = self.checker.announce(node, id, opinion);
                    self.checker.decide(node, id, opinion, &spends).and(announced)?;
                    let mut parents = self.parents(&id).into_iter().filter(|_| opinion.is_like());
                    parents.try_for_each(|parent| self.checker.follow(node, id, parent))?;
                }
            }
            Observation::UnknownVote(id) => {
                if let Some(&vote) =
                    self.votes.get(&*id.to_string()).filter(|_| scenario.fetch_unknown)
                {
                    self.give(node, std::slice::from_ref(vote));
                }
            }
            Observation::Blacklisted(key) => {
                for offender in self.net.numbers([key].into()) {
                    history.add(
                        ms,
                        Some(node),
                        Kind::Blacklisted,
                        format!("blacklisted node {offender}"),
                    );
                    if scenario.is_honest(offender) {
                        return Err(Violation::Framed(offender));
                    }
                }
            }
            Observation::Epoch(epoch) => {
                history.add(ms, Some(node), Kind::Epoch, format!("began epoch {epoch}"))
            }
            Observation::Restored => {
                history.add(ms, Some(node), Kind::Restored, "said that it was restored".into());
                self.checker.restore(node);
            }
            Observation::Violation(violation) if scenario.is_honest(node) => return Err(violation),
            Observation::Violation(_) => {}
        }
        Ok(())
    }

    fn parents(&self, id: &VoteId) -> Vec<VoteId> {
        let vote = self.votes.get(&*id.to_string());
        vote.iter().flat_map(|it| &it.parents).filter_map(|parent| parent.parse().ok()).collect()
    }

    fn report(&mut self, ms: u64, node: usize, violation: Violation) {
        let text = violation.describe(node, |id| format!("{:?}", self.scenario.name(id)));
        if !self.outcome.violations.contains_key(violation.property()) {
            let round = ms / self.scenario.plan.round_ms;
            self.outcome.history.add(ms, Some(node), Kind::Violation, text.clone());
            self.outcome.violations.insert(violation.property(), (round, text));
        }
    }

    /// Compares what each node holds with what it has announced.
    async fn audit(&mut self) -> Result<()> {
        for node in self.running() {
            let read = async |net: &B| {
                let votes = net.votes(node).await.with_context(|| format!("node-{node}"))?;
                let finals = votes.into_iter().filter(|(_, it)| it.status == VoteStatus::Final);
                anyhow::Ok(finals.map(|(id, it)| (id, it.opinion)).collect::<Decisions>())
            };
            let before = read(&self.net).await?;
            self.observe().await;
            let announced = self.checker.check_announced(node, &before);
            let kept = self.checker.check_kept(node, &read(&self.net).await?);
            announced.and(kept).unwrap_or_else(|it| self.report(self.net.now_ms(), node, it));
            self.check_log(node).await?;
        }
        Ok(())
    }

    async fn check_log(&mut self, node: usize) -> Result<()> {
        let log = self.net.log(node).await.with_context(|| format!("node-{node}"))?;
        let ordered = (1..).zip(log).try_for_each(|(position, id)| {
            self.checker.order(node, position, id)?;
            self.parents(&id)
                .into_iter()
                .try_for_each(|parent| self.checker.check_order(id, parent))
        });
        ordered.unwrap_or_else(|it| self.report(self.net.now_ms(), node, it));
        Ok(())
    }

    fn judge_safety(&mut self) {
        let (round, outcome) = (self.round(), &mut *self.outcome);
        if self.scenario.breaks_safety {
            let (expected, found) = match outcome.violations.values().min() {
                Some((_, text)) => (format!("safety breaks: {text}"), None),
                None => ("safety breaks".into(), Some("it held".into())),
            };
            return outcome.note(round, None, expected, found);
        }
        for property in Violation::PROPERTIES {
            let (round, found) = outcome
                .violations
                .get(property)
                .cloned()
                .map_or((round, None), |it| (it.0, Some(it.1)));
            outcome.note(round, None, property.into(), found);
        }
    }

    fn record(&mut self, expectation: &Expectation, result: Result<()>) {
        let found = result.err().map(|error| format!("{error:#}"));
        self.outcome.note(self.round(), Some(expectation.line), expectation.describe(), found);
    }
}
