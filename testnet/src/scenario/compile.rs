//! Checks a scenario file and resolves its names. Every mistake is reported with its line.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, anyhow};
use fpc_client::{NewVote, Opinion};
use fpc_lab::adversary::{Script, Strategy};
use fpc_proto::{Round, VoteId};
use toml::Spanned;

use super::{
    expect::Expectation,
    file::{self, Action, Claim, Nodes},
};
use crate::network::Plan;
use fpc_daemon::{
    daemon::refusal_reasons,
    files::text::{self, quoted},
};

const MAX_VOTES: usize = 100_000;
const MAX_ROUND: u32 = 100_000;

pub struct Scenario {
    pub description: String,
    pub plan: Plan,
    pub attacks: Vec<Attack>,
    /// In the order in which they happen: by round, then as in the file.
    pub steps: Vec<(Round, Step)>,
    /// Those without a round.
    pub finally: Vec<Expectation>,
    pub patience_rounds: Round,
    /// By id: what a node is given that reports the vote as unknown.
    pub fetchable: BTreeMap<String, NewVote>,
}

/// A rule of a script, before the nodes' ids and the first round are known.
pub struct Attack {
    pub nodes: Vec<usize>,
    pub strategy: Strategy,
    pub rounds: Option<(u32, u32)>,
    pub targets: Option<Vec<usize>>,
    pub votes: Option<Vec<VoteId>>,
}

pub enum Step {
    Submit { node: usize, votes: Vec<NewVote> },
    Fault { action: Action, nodes: Vec<usize>, ms: i64 },
    Check(Expectation),
}

struct Compiler<'a> {
    text: &'a str,
    nodes: usize,
    adversaries: BTreeSet<usize>,
    /// By name: how many there are, and what they spend.
    votes: BTreeMap<String, (u32, Vec<String>)>,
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

    /// The honest ones among the given nodes, or all honest nodes.
    fn honest(&self, given: Option<&Spanned<Nodes>>) -> Result<Vec<usize>> {
        let nodes = self.optional_nodes(given)?.unwrap_or_else(|| (0..self.nodes).collect());
        Ok(nodes.into_iter().filter(|node| !self.adversaries.contains(node)).collect())
    }

    fn expand(&self, name: &str) -> impl Iterator<Item = NewVote> {
        let (count, spends) = self.votes.get(name).cloned().unwrap_or_default();
        (0..count).map(move |number| {
            let spends = spends.iter().map(|spend| format!("{spend} {number}"));
            NewVote::new(vote_id(name, number).to_string(), Opinion::Like).spending(spends)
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
        let shape = (vote.count.as_ref().map_or(1, |count| *count.get_ref()), vote.spends.clone());
        self.require(shape.0 > 0, entry, "count must be at least 1")?;
        let is_same =
            *self.votes.entry(vote.name.get_ref().clone()).or_insert(shape.clone()) == shape;
        self.require(is_same, &vote.name, "a vote of this name has another count or other spends")?;
        let total: usize =
            self.votes.values().map(|(count, spends)| *count as usize * spends.len().max(1)).sum();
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
            for node in BTreeSet::from_iter(self.honest(nodes.as_ref())?) {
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
        let strategy = entry.strategy;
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
            nodes: self.nodes(&entry.nodes)?,
            strategy,
            rounds: entry.rounds.as_ref().map(|rounds| *rounds.get_ref()),
            targets: self.optional_nodes(entry.targets.as_ref())?,
            votes: votes.transpose()?,
        })
    }

    fn fault(&self, entry: &Spanned<file::Fault>) -> Result<Step> {
        let &file::Fault { action, ref nodes, ms, .. } = entry.get_ref();
        self.require(
            nodes.is_none() == (action == Action::Heal),
            entry,
            "every action but heal needs `nodes`, and heal takes none",
        )?;
        self.require(
            ms.is_some() == (action == Action::Skew),
            entry,
            "skew needs `ms`, and no other action takes it",
        )?;
        Ok(Step::Fault {
            action,
            nodes: self.optional_nodes(nodes.as_ref())?.unwrap_or_default(),
            ms: ms.unwrap_or(0).into(),
        })
    }

    fn expectation(&self, entry: &Spanned<file::Expect>) -> Result<Expectation> {
        let expect = entry.get_ref();
        let (claim, reasons) = (expect.that, refusal_reasons());
        let about_votes = matches!(claim, Claim::Agreement | Claim::OneWinner | Claim::Open);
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
        let nodes = self.honest(expect.nodes.as_ref())?;
        self.require(!nodes.is_empty(), entry, "there is no honest node that this could be about")?;
        Ok(Expectation {
            line: self.line(entry),
            claim,
            nodes,
            votes,
            opinion: expect.opinion,
            offenders: self.optional_nodes(expect.offenders.as_ref())?.unwrap_or_default(),
            reason: expect.reason.clone().unwrap_or_default(),
        })
    }
}

pub fn compile(text: &str) -> Result<Scenario> {
    let file: file::File = toml::from_str(text)?;
    let network = file.network.get_ref();
    let mut compiler = Compiler {
        text,
        nodes: network.nodes,
        adversaries: BTreeSet::new(),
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
        ..Plan::new(network.nodes, network.round_ms.unwrap_or(250))
    };
    let network_line = format!("line {}", compiler.line(&file.network));
    plan.validate().context(network_line.clone())?;
    if let Some(protocol) = &file.protocol {
        plan.parameters = protocol.get_ref().clone();
        plan.validate().with_context(|| format!("line {}", compiler.line(protocol)))?;
    }

    file.vote.iter().try_for_each(|vote| compiler.declare(vote))?;
    let attacks: Vec<_> = file
        .adversary
        .iter()
        .map(|entry| compiler.attack(entry.get_ref()))
        .collect::<Result<_>>()?;
    compiler.adversaries = attacks.iter().flat_map(|attack| attack.nodes.clone()).collect();
    plan.adversaries = compiler.adversaries.iter().map(|&node| (node, Script::default())).collect();
    plan.validate().context(network_line)?;

    let (mut steps, mut finally) = (Vec::new(), Vec::new());
    let mut add = |at: u32, line: usize, step: Step| {
        anyhow::ensure!(at <= MAX_ROUND, "line {line}: `at` must be at most {MAX_ROUND}");
        steps.push((Round::from(at), line, step));
        Ok(())
    };
    for entry in &file.vote {
        compiler
            .submissions(entry)?
            .into_iter()
            .try_for_each(|step| add(entry.get_ref().at, compiler.line(entry), step))?;
    }
    for entry in &file.fault {
        add(entry.get_ref().at, compiler.line(entry), compiler.fault(entry)?)?;
    }
    for entry in &file.expect {
        match (entry.get_ref().at, compiler.expectation(entry)?) {
            (Some(at), expectation) => add(at, expectation.line, Step::Check(expectation))?,
            (None, expectation) => finally.push(expectation),
        }
    }
    anyhow::ensure!(!file.expect.is_empty(), "it has no [[expect]], so it could not fail");
    steps.sort_by_key(|(at, line, _)| (*at, *line));
    let submitted =
        steps.iter().rev().filter(|_| file.fetch_unknown).flat_map(|(_, _, step)| match step {
            Step::Submit { votes, .. } => &votes[..],
            _ => &[],
        });
    // As the first node that had it got it.
    let fetchable = submitted.map(|vote| (vote.id.clone(), vote.clone())).collect();
    Ok(Scenario {
        fetchable,
        description: file.description,
        plan,
        attacks,
        steps: steps.into_iter().map(|(at, _, step)| (at, step)).collect(),
        finally,
        patience_rounds: file.patience_rounds.unwrap_or(200).into(),
    })
}
