//! A scenario that has been checked, with its nodes numbered and its votes expanded.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
};

use fpc_client::NewVote;
use fpc_lab::adversary::{Program, Rule, Script};
use fpc_proto::{NodeId, Round, VoteId};

use super::{
    expect::Expectation,
    faults::{Fault, NodeFault},
};
use crate::network::Plan;
use fpc_daemon::files::terms::Terms;

pub struct Scenario {
    pub description: String,
    pub plan: Plan,
    /// Those that it begins with. The beacon's key is only a placeholder.
    pub terms: Terms,
    pub attacks: Vec<Attack>,
    /// In the order in which they happen: by round, then as in the file.
    pub steps: Vec<(Round, Step)>,
    /// Those without a round.
    pub finally: Vec<Expectation>,
    pub patience_rounds: Round,
    pub names: BTreeMap<VoteId, String>,
    pub fetch_unknown: bool,
    pub breaks_safety: bool,
    pub seed: Option<u64>,
}

/// A part of a script, before the nodes' ids and the first round are known.
pub struct Attack {
    pub nodes: Vec<usize>,
    /// One strategy, or a program.
    pub script: Script,
    pub rounds: Option<(u32, u32)>,
    pub targets: Option<Vec<usize>>,
    pub votes: Option<Vec<VoteId>>,
}

pub enum Step {
    Submit { node: usize, votes: Vec<NewVote> },
    Fault(Fault),
    Check(Expectation),
}

impl Scenario {
    /// Those that are neither adversaries nor twins.
    pub fn honest(&self) -> impl Iterator<Item = usize> {
        (0..self.plan.nodes).filter(|node| self.is_honest(*node))
    }

    pub fn is_honest(&self, node: usize) -> bool {
        let Plan { nodes, adversaries, twins, .. } = &self.plan;
        node < *nodes && !adversaries.contains_key(&node) && !twins.contains(&node)
    }

    pub fn name(&self, vote: &VoteId) -> String {
        self.names.get(vote).cloned().unwrap_or_else(|| vote.to_string())
    }

    /// By id, as the first node that has it gets it.
    pub fn votes(&self) -> BTreeMap<&str, &NewVote> {
        let submitted = self.steps.iter().rev().flat_map(|(_, step)| match step {
            Step::Submit { votes, .. } => &votes[..],
            _ => &[],
        });
        submitted.map(|vote| (vote.id.as_str(), vote)).collect()
    }

    pub fn programs(&mut self) -> impl Iterator<Item = &mut Program> {
        self.attacks.iter_mut().filter_map(|attack| attack.script.program.as_mut())
    }

    /// So that a scenario can name a program that lies beside it.
    pub fn run_programs_in(&mut self, folder: &Path) {
        self.programs().for_each(|program| program.folder = Some(folder.into()));
    }

    /// The mana of the nodes that lie, run twice or forget, and all mana, in each table.
    fn faulty_mana(&self) -> impl Iterator<Item = (u128, u128)> {
        let mut tables = vec![self.plan.amounts()];
        let mut faulty: BTreeSet<_> =
            (0..self.plan.nodes).filter(|it| !self.is_honest(*it)).collect();
        for (_, step) in &self.steps {
            match step {
                Step::Fault(Fault::Nodes(_, NodeFault::Table(mana))) => tables.push(mana.clone()),
                Step::Fault(Fault::Nodes(nodes, NodeFault::Wipe | NodeFault::Restore)) => {
                    faulty.extend(nodes)
                }
                _ => {}
            }
        }
        tables.into_iter().map(move |mana| {
            let part = faulty.iter().filter_map(|node| mana.get(*node));
            (part.map(|it| u128::from(*it)).sum(), mana.into_iter().map(u128::from).sum())
        })
    }

    pub fn faulty_share(&self) -> f64 {
        self.faulty_mana().map(|(part, all)| part as f64 / all as f64).fold(0.0, f64::max)
    }

    /// Whether a violation would be a bug of fpcd.
    pub fn is_safe_by_design(&self) -> bool {
        self.terms.rules.is_certified() && self.faulty_mana().all(|(part, all)| part * 3 < all)
    }

    /// That of an adversary. `first_round` is the network's number of the scenario's round 0.
    pub fn script(&self, node: usize, ids: &[NodeId], first_round: Round) -> Script {
        let allies = self.plan.adversaries.keys().map(|&ally| ids[ally]).collect();
        let mut script = Script { allies, ..Script::default() };
        for attack in self.attacks.iter().filter(|attack| attack.nodes.contains(&node)) {
            let (first, last) = attack.rounds.unwrap_or((0, u32::MAX));
            let id_of_each = |nodes: &Vec<usize>| nodes.iter().map(|&node| ids[node]).collect();
            script.rules.extend(attack.script.rules.iter().map(|rule| Rule {
                strategy: rule.strategy,
                rounds: Some((first_round + Round::from(first), first_round + Round::from(last))),
                targets: attack.targets.as_ref().map(id_of_each),
                votes: attack.votes.clone(),
            }));
            script.program = script.program.or_else(|| {
                let (nodes, names) = (ids.to_vec(), self.names.clone().into_iter().collect());
                Some(Program { nodes, names, first_round, ..attack.script.program.clone()? })
            });
        }
        script
    }
}
