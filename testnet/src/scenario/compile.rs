//! Checks a scenario file and resolves its names. Every mistake is reported with its line.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, anyhow, ensure};
use fpc_client::{NewVote, Opinion};
use fpc_lab::adversary::Script;
use fpc_proto::{Round, VoteId};
use toml::Spanned;

use super::{
    backend::opinion_of,
    expect::Expectation,
    faults::{Fault, NodeFault},
    file::{self, Claim, Nodes},
    spec::{Attack, Scenario, Step},
};
use crate::network::Plan;
use fpc_daemon::{
    daemon::refusal_reasons,
    files::{
        terms::Terms,
        text::{self, quoted},
    },
};

const MAX_VOTES: usize = 100_000;
const MAX_ROUND: u32 = 100_000;

struct Compiler<'a> {
    text: &'a str,
    /// With the second node of each twin.
    nodes: usize,
    adversaries: BTreeSet<usize>,
    /// Both nodes of each.
    twins: BTreeSet<usize>,
    /// By name: how many there are, what they spend, and their parents.
    votes: BTreeMap<String, (u32, Vec<String>, Vec<String>)>,
}

fn vote_id(name: &str, number: u32) -> VoteId {
    VoteId(blake3::hash(format!("{name} {number}").as_bytes()).into())
}

impl Compiler<'_> {
    fn line<T>(&self, place: &Spanned<T>) -> usize {
        text::line_of(self.text, place.span().start)
    }

    fn require<T>(&self, holds: bool, place: &Spanned<T>, problem: &str) -> Result<()> {
        holds.then_some(()).ok_or_else(|| anyhow!("line {}: {problem}", self.line(place)))
    }

    fn nodes(&self, given: &Spanned<Nodes>) -> Result<Vec<usize>> {
        let nodes = match given.get_ref() {
            Nodes::One(node) => vec![*node],
            Nodes::List(nodes) => nodes.clone(),
            Nodes::Text(text) if text.eq_ignore_ascii_case("all") => (0..self.nodes).collect(),
            Nodes::Text(text) => {
                let ends = text
                    .split_once('-')
                    .map(|(a, b)| (a.trim().parse::<usize>(), b.trim().parse::<usize>()));
                let Some((Ok(first), Ok(last))) = ends else {
                    return Err(anyhow!(
                        "line {}: {} is not a range such as \"0-4\", or \"all\"",
                        self.line(given),
                        quoted(text)
                    ));
                };
                self.require(first <= last, given, "the range ends before it begins")?;
                (first.min(self.nodes)..=last.min(self.nodes)).collect()
            }
        };
        let problem = format!("the nodes are numbered from 0 to {}", self.nodes - 1);
        self.require(nodes.iter().all(|node| *node < self.nodes), given, &problem)?;
        Ok(nodes)
    }

    fn optional_nodes(&self, given: Option<&Spanned<Nodes>>) -> Result<Option<Vec<usize>>> {
        given.map(|given| self.nodes(given)).transpose()
    }

    /// Those of the given nodes, or of all, that are no adversaries.
    fn with_ledgers(&self, given: Option<&Spanned<Nodes>>) -> Result<Vec<usize>> {
        let nodes = self.optional_nodes(given)?.unwrap_or_else(|| (0..self.nodes).collect());
        Ok(nodes.into_iter().filter(|node| !self.adversaries.contains(node)).collect())
    }

    fn expand(&self, name: &str) -> impl Iterator<Item = NewVote> {
        let (count, spends, parents) = self.votes.get(name).cloned().unwrap_or_default();
        (0..count).map(move |number| {
            let spends = spends.iter().map(|spend| format!("{spend} {number}"));
            NewVote::new(vote_id(name, number).to_string(), Opinion::Like)
                .spending(spends)
                .with_parents(parents.iter().map(|parent| vote_id(parent, number).to_string()))
        })
    }

    fn named_votes(&self, given: Option<&Spanned<Vec<String>>>) -> Result<Vec<(String, NewVote)>> {
        let names: BTreeSet<_> = given
            .map_or_else(|| self.votes.keys().collect(), |given| given.get_ref().iter().collect());
        if let Some((given, name)) =
            given.zip(names.iter().find(|name| !self.votes.contains_key(**name)))
        {
            self.require(false, given, &format!("no vote is named {}", quoted(name)))?;
        }
        Ok(names
            .into_iter()
            .flat_map(|name| self.expand(name).map(|vote| (name.clone(), vote)))
            .collect())
    }

    fn declare(&mut self, entry: &Spanned<file::Vote>) -> Result<()> {
        let vote = entry.get_ref();
        let shape = (
            vote.count.as_ref().map_or(1, |count| *count.get_ref()),
            vote.spends.clone(),
            vote.parents.clone(),
        );
        self.require(
            !vote.parents.contains(vote.name.get_ref()),
            entry,
            "a vote cannot be its own parent",
        )?;
        self.require(shape.0 > 0, entry, "count must be at least 1")?;
        let is_same =
            *self.votes.entry(vote.name.get_ref().clone()).or_insert(shape.clone()) == shape;
        self.require(
            is_same,
            &vote.name,
            "a vote of this name has another count, or other spends or parents",
        )?;
        let total: usize = self
            .votes
            .values()
            .map(|(count, spends, parents)| *count as usize * (spends.len().max(1) + parents.len()))
            .sum();
        self.require(
            total <= MAX_VOTES,
            entry,
            &format!("a scenario has at most {MAX_VOTES} votes and spends"),
        )
    }

    fn submissions(&self, entry: &Spanned<file::Vote>) -> Result<Vec<Step>> {
        let vote = entry.get_ref();
        let given = [&vote.like, &vote.dislike, &vote.invalid];
        self.require(
            given.iter().any(|nodes| nodes.is_some()),
            entry,
            "a vote needs `like`, `dislike` or `invalid`: the nodes that get it",
        )?;
        let (mut steps, mut seen) = (Vec::new(), BTreeSet::new());
        let kinds = [(Opinion::Like, false), (Opinion::Dislike, false), (Opinion::Dislike, true)];
        for (nodes, (opinion, invalid)) in
            given.into_iter().zip(kinds).filter(|(nodes, _)| nodes.is_some())
        {
            let votes: Vec<_> = self
                .expand(vote.name.get_ref())
                .map(|vote| NewVote { opinion, invalid, ..vote })
                .collect();
            for node in BTreeSet::from_iter(self.with_ledgers(nodes.as_ref())?) {
                self.require(
                    seen.insert(node),
                    entry,
                    "a node is under more than one of `like`, `dislike` and `invalid`",
                )?;
                steps.push(Step::Submit { node, votes: votes.clone() });
            }
        }
        Ok(steps)
    }

    fn attack(&self, entry: &file::Adversary) -> Result<Attack> {
        let script = entry.strategy.get_ref().parse::<Script>();
        let script = script.map_err(|why| anyhow!("line {}: {why}", self.line(&entry.strategy)))?;
        let nodes = self.nodes(&entry.nodes)?;
        let is_twin = nodes.iter().any(|node| self.twins.contains(node));
        self.require(!is_twin, &entry.nodes, "a twin runs unchanged, and has no strategy")?;
        let Some(strategy) = script.rules.first().map(|rule| rule.strategy) else {
            self.require(
                entry.rounds.is_none() && entry.targets.is_none() && entry.votes.is_none(),
                &entry.strategy,
                "a program chooses its rounds, targets and votes itself",
            )?;
            return Ok(Attack { nodes, script, rounds: None, targets: None, votes: None });
        };
        if let Some(rounds) = &entry.rounds {
            self.require(
                rounds.get_ref().0 <= rounds.get_ref().1,
                rounds,
                "the rounds end before they begin",
            )?;
        }
        if let Some(targets) = &entry.targets {
            self.require(
                !strategy.is_broadcast(),
                targets,
                &format!("{strategy} is gossiped to all, and has no targets"),
            )?;
        }
        let votes = entry.votes.as_ref().map(|votes| {
            self.require(
                strategy.sets_opinions(),
                votes,
                &format!("{strategy} does not concern single votes"),
            )?;
            self.named_votes(Some(votes))?
                .iter()
                .map(|(_, vote)| Ok(vote.id.parse()?))
                .collect::<Result<_>>()
        });
        Ok(Attack {
            nodes,
            script,
            rounds: entry.rounds.as_ref().map(|rounds| *rounds.get_ref()),
            targets: self.optional_nodes(entry.targets.as_ref())?,
            votes: votes.transpose()?,
        })
    }

    fn fault(&self, entry: &Spanned<file::Fault>, keys: usize, terms: &mut Terms) -> Result<Fault> {
        let given = entry.get_ref();
        let nodes = self.optional_nodes(given.nodes.as_ref())?;
        let peers = self.optional_nodes(given.peers.as_ref())?;
        Fault::read(given, (nodes, peers), (keys, self.nodes), terms)
            .with_context(|| format!("line {}", self.line(entry)))
    }

    fn expectation(&self, entry: &Spanned<file::Expect>) -> Result<Expectation> {
        let expect = entry.get_ref();
        let (claim, reasons) = (expect.that, refusal_reasons());
        let about_votes =
            matches!(claim, Claim::Agreement | Claim::OneWinner | Claim::Logged | Claim::Open);
        self.require(
            expect.offenders.is_some() == (claim == Claim::Blacklist),
            entry,
            "blacklist needs `offenders`, and nothing else takes it",
        )?;
        self.require(
            expect.reason.is_some() == (claim == Claim::Refused),
            entry,
            "refused needs `reason`, and nothing else takes it",
        )?;
        self.require(
            expect.opinion.is_none() || claim == Claim::Agreement,
            entry,
            "only agreement takes `opinion`",
        )?;
        self.require(
            expect.votes.is_none() || about_votes,
            entry,
            "this expectation takes no `votes`",
        )?;
        let is_known =
            expect.reason.as_ref().is_none_or(|reason| reasons.contains(&reason.as_str()));
        self.require(
            is_known,
            entry,
            &format!("the reason must be one of {}", reasons.join(", ")),
        )?;
        let mut votes = self.named_votes(expect.votes.as_ref())?;
        votes.retain(|(_, vote)| {
            about_votes && (claim != Claim::OneWinner || !vote.spends.is_empty())
        });
        self.require(
            !about_votes || !votes.is_empty(),
            entry,
            "there is no vote that this could be about",
        )?;
        let mut nodes = self.with_ledgers(expect.nodes.as_ref())?;
        nodes.retain(|node| !self.twins.contains(node));
        self.require(!nodes.is_empty(), entry, "there is no honest node that this could be about")?;
        Ok(Expectation {
            line: self.line(entry),
            claim,
            nodes,
            votes,
            opinion: expect.opinion.map(opinion_of),
            offenders: self.optional_nodes(expect.offenders.as_ref())?.unwrap_or_default(),
            faulty: &self.adversaries | &self.twins,
            reason: expect.reason.clone().unwrap_or_default(),
        })
    }
}

pub fn compile(text: &str) -> Result<Scenario> {
    let file: file::File = toml::from_str(text)?;
    let network = file.network.get_ref();
    let mut compiler = Compiler {
        text,
        nodes: network.nodes.saturating_add(network.twins.len()),
        adversaries: BTreeSet::new(),
        twins: BTreeSet::new(),
        votes: BTreeMap::new(),
    };
    if let Some(version) = &file.version {
        text::check_version(*version.get_ref(), 1)
            .with_context(|| format!("line {}", compiler.line(version)))?;
    }
    let mut plan = Plan {
        zipf: network.zipf,
        mana: network.mana.clone(),
        committee: network.committee,
        quic: network.quic,
        twins: network.twins.clone(),
        ..Plan::new(network.nodes, network.round_ms.unwrap_or(250))
    };
    let network_line = format!("line {}", compiler.line(&file.network));
    plan.validate().context(network_line.clone())?;
    if let Some(protocol) = &file.protocol {
        plan.parameters = protocol.get_ref().clone();
        plan.validate().with_context(|| format!("line {}", compiler.line(protocol)))?;
    }

    compiler.twins = plan.twins.iter().copied().chain(plan.nodes..compiler.nodes).collect();
    file.vote.iter().try_for_each(|vote| compiler.declare(vote))?;
    let attacks: Vec<_> = file
        .adversary
        .iter()
        .map(|entry| compiler.attack(entry.get_ref()))
        .collect::<Result<_>>()?;
    compiler.adversaries = attacks.iter().flat_map(|attack| attack.nodes.clone()).collect();
    plan.adversaries = compiler.adversaries.iter().map(|&node| (node, Script::default())).collect();
    let founding = Terms::of(&plan.validate().context(network_line)?);

    let (mut steps, mut finally) = (Vec::new(), Vec::new());
    let mut add = |at: u32, line: usize, step: Step| {
        ensure!(at <= MAX_ROUND, "line {line}: `at` must be at most {MAX_ROUND}");
        steps.push((Round::from(at), line, step));
        Ok(())
    };
    for entry in &file.vote {
        compiler
            .submissions(entry)?
            .into_iter()
            .try_for_each(|step| add(entry.get_ref().at, compiler.line(entry), step))?;
    }
    let (mut faults, mut terms) = (Vec::from_iter(&file.fault), founding.clone());
    faults.sort_by_key(|entry| entry.get_ref().at);
    let mut backed_up = BTreeSet::new();
    for entry in faults {
        let fault = compiler.fault(entry, plan.nodes, &mut terms)?;
        match &fault {
            Fault::Nodes(nodes, NodeFault::Backup) => backed_up.extend(nodes.iter().copied()),
            Fault::Nodes(nodes, NodeFault::Restore) => compiler.require(
                nodes.iter().all(|node| backed_up.contains(node)),
                entry,
                "restore needs an earlier backup of each of its nodes",
            )?,
            _ => {}
        }
        add(entry.get_ref().at, compiler.line(entry), Step::Fault(fault))?;
    }
    for entry in &file.expect {
        match (entry.get_ref().at, compiler.expectation(entry)?) {
            (Some(at), expectation) => add(at, expectation.line, Step::Check(expectation))?,
            (None, expectation) => finally.push(expectation),
        }
    }
    ensure!(
        !file.expect.is_empty() || !file.vote.is_empty(),
        "it has no [[expect]] and no [[vote]], so it could not fail"
    );
    steps.sort_by_key(|(at, line, _)| (*at, *line));
    let names = compiler.votes.iter().flat_map(|(name, &(count, ..))| {
        let name_of = move |n| if count == 1 { name.clone() } else { format!("{name} {n}") };
        (0..count).map(move |number| (vote_id(name, number), name_of(number)))
    });
    let scenario = Scenario {
        names: names.collect(),
        fetch_unknown: file.fetch_unknown,
        breaks_safety: file.breaks_safety.as_ref().is_some_and(|it| *it.get_ref()),
        seed: file.seed,
        description: file.description,
        plan,
        terms: founding,
        attacks,
        steps: steps.into_iter().map(|(at, _, step)| (at, step)).collect(),
        finally,
        patience_rounds: file.patience_rounds.unwrap_or(200).into(),
    };
    ensure!(scenario.honest().next().is_some(), "at least one node must be honest, and no twin");
    if let Some(key) = file.breaks_safety.as_ref().filter(|it| *it.get_ref()) {
        let problem = "safety can break only if adversaries, twins and wiped or restored nodes hold a third of the mana, or under the older rules";
        compiler.require(!scenario.is_safe_by_design(), key, problem)?;
    }
    Ok(scenario)
}
