use std::{collections::BTreeMap, time::Duration};

use anyhow::{Result, bail, ensure};
use fpc_client::{EventKind, NewVote};
use fpc_lab::adversary::Rule;
use fpc_proto::Round;
use futures::future::join_all;

use super::{
    Check,
    compile::{Scenario, Step},
    expect::{self, Expectation},
    file::Action,
};
use crate::network::{Node, Testnet};

pub(super) struct Runner {
    pub testnet: Testnet,
    pub checks: Vec<Check>,
    /// The network's number of the scenario's round 0.
    first_round: Round,
    /// Votes that a node still has to get, for example because it is down.
    owed: BTreeMap<usize, Vec<NewVote>>,
    fetchable: BTreeMap<String, NewVote>,
    /// The last event of each node that was looked at.
    cursors: BTreeMap<usize, u64>,
}

impl Runner {
    pub fn new(testnet: Testnet) -> Self {
        let (checks, owed, fetchable, cursors) = Default::default();
        Self { testnet, checks, first_round: 0, owed, fetchable, cursors }
    }

    fn round(&self) -> Round {
        self.testnet.round().saturating_sub(self.first_round)
    }

    pub async fn run(&mut self, scenario: &Scenario) -> Result<()> {
        self.fetchable = scenario.fetchable.clone();
        self.testnet.start().await?;
        self.first_round = self.testnet.round() + 1;
        self.hand_out_scripts(scenario).await?;
        let mut waited = None;
        for (round, step) in &scenario.steps {
            if waited.replace(*round) != Some(*round) {
                self.wait_for(*round).await?;
            }
            match step {
                Step::Submit { node, votes } => {
                    self.owed.entry(*node).or_default().extend_from_slice(votes)
                }
                Step::Fault { action, nodes, ms } => {
                    self.deliver().await?;
                    self.inject(*action, nodes, *ms).await?;
                }
                Step::Check(expectation) => {
                    self.deliver().await?;
                    self.record(expectation, expectation.check(&self.testnet).await);
                }
            }
        }

        let last_round = self.round() + scenario.patience_rounds;
        self.wait_for(self.round() + 1).await?;
        for expectation in &scenario.finally {
            let mut result = expectation.check(&self.testnet).await;
            while result.is_err() && self.round() < last_round {
                self.wait_for(self.round() + 1).await?;
                result = expectation.check(&self.testnet).await;
            }
            self.record(expectation, result);
        }
        let result = self.nobody_honest_is_blacklisted().await;
        self.note(None, "no honest node is blacklisted".into(), result);
        Ok(())
    }

    async fn hand_out_scripts(&mut self, scenario: &Scenario) -> Result<()> {
        let ids: Vec<_> = self.testnet.nodes.iter().map(|node| node.member.id).collect();
        for (index, node) in self.testnet.nodes.iter_mut().enumerate() {
            let Some(script) = &mut node.orders.script else { continue };
            let rules = scenario.attacks.iter().filter(|attack| attack.nodes.contains(&index)).map(
                |attack| {
                    let (first, last) = attack.rounds.unwrap_or((0, u32::MAX));
                    Rule {
                        strategy: attack.strategy,
                        rounds: Some((
                            self.first_round + Round::from(first),
                            self.first_round + Round::from(last),
                        )),
                        targets: attack
                            .targets
                            .as_ref()
                            .map(|targets| targets.iter().map(|&target| ids[target]).collect()),
                        votes: attack.votes.clone(),
                    }
                },
            );
            script.rules = rules.collect();
            node.send_orders().await?;
        }
        Ok(())
    }

    /// Returns a third into the round: after its beacon has come, and well before the next.
    async fn wait_for(&mut self, round: Round) -> Result<()> {
        let schedule = self.testnet.schedule;
        let at_ms = schedule.end_ms(self.first_round + round - 1) + schedule.period_ms / 3;
        loop {
            if let Some(death) = self.testnet.nodes.iter_mut().find_map(Node::death) {
                bail!(death);
            }
            self.fetch_unknown().await;
            self.deliver().await?;
            match at_ms.saturating_sub(fpc_daemon::clock::unix_ms()) {
                0 => return Ok(()),
                left_ms => tokio::time::sleep(Duration::from_millis(left_ms.min(100))).await,
            }
        }
    }

    /// Does for each honest node what its ledger would do on `unknown_vote`.
    async fn fetch_unknown(&mut self) {
        let nodes = self.testnet.nodes.iter().enumerate();
        for (index, node) in nodes
            .filter(|(_, node)| !self.fetchable.is_empty() && node.is_honest() && node.is_running())
        {
            let (cursor, owed) = (self.cursors.entry(index).or_default(), &mut self.owed);
            let read = async {
                let last = node.client.status().await?.last_event;
                if *cursor < last {
                    let mut events = node.client.events(Some(*cursor)).await?;
                    while *cursor < last {
                        let event = events.next().await?;
                        if let Some(vote) = self
                            .fetchable
                            .get(&event.id)
                            .filter(|_| event.kind == EventKind::UnknownVote)
                        {
                            owed.entry(index).or_default().push(vote.clone());
                        }
                        *cursor = event.seq;
                    }
                }
                Ok::<_, fpc_client::Error>(())
            };
            // A node that is only starting is asked again from the same cursor.
            _ = read.await;
        }
    }

    async fn deliver(&mut self) -> Result<()> {
        let nodes = &self.testnet.nodes;
        let due = self.owed.iter().filter(|(node, _)| nodes[**node].is_running());
        let results = join_all(
            due.map(async |(&node, votes)| (node, nodes[node].client.submit(votes).await)),
        )
        .await;
        for (node, result) in results {
            match result {
                Err(error) if error.is_transient() => {}
                Err(error) => bail!("node-{node} refused a vote: {error}"),
                Ok(()) => _ = self.owed.remove(&node),
            }
        }
        Ok(())
    }

    async fn inject(&mut self, action: Action, chosen: &[usize], skew_ms: i64) -> Result<()> {
        eprintln!("round {}: {} {chosen:?}", self.round(), format!("{action:?}").to_lowercase());
        let ids: Vec<_> = self.testnet.nodes.iter().map(|node| node.member.id).collect();
        for (index, node) in self.testnet.nodes.iter_mut().enumerate() {
            let is_chosen = chosen.contains(&index);
            match action {
                Action::Partition | Action::Heal => {
                    let across = (0..ids.len()).filter(|other| chosen.contains(other) != is_chosen);
                    node.orders.cut_off = across.map(|other| ids[other]).collect();
                }
                _ if !is_chosen => continue,
                Action::Kill => node.kill().await,
                Action::Restart => {
                    node.kill().await;
                    node.start().await?;
                }
                Action::Pause | Action::Resume => node.set_paused(action == Action::Pause),
                Action::Skew => node.orders.skew_ms = skew_ms,
            }
            node.send_orders().await?;
        }
        Ok(())
    }

    async fn nobody_honest_is_blacklisted(&self) -> Result<()> {
        for node in self.testnet.honest().filter(|node| node.is_running()) {
            for listed in expect::blacklist(&self.testnet, node).await? {
                ensure!(
                    !self.testnet.nodes[listed].is_honest(),
                    "{} lists node-{listed}",
                    node.member.name
                );
            }
        }
        Ok(())
    }

    fn record(&mut self, expectation: &Expectation, result: Result<()>) {
        self.note(Some(expectation.line), expectation.describe(), result);
    }

    fn note(&mut self, line: Option<usize>, expected: String, result: Result<()>) {
        let (round, found) = (self.round(), result.err().map(|error| format!("{error:#}")));
        let place = line.map(|line| format!(" (line {line})")).unwrap_or_default();
        match &found {
            None => say!("ok    round {round}: {expected}{place}"),
            Some(found) => say!("FAIL  round {round}: {expected}{place}; but {found}"),
        }
        self.checks.push(Check { line, expected, round, passed: found.is_none(), found });
    }
}
