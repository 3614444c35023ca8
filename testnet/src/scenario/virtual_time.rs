//! Plays a scenario on the real engines in virtual time, the same way for the same seed.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail};
use ed25519_dalek::SigningKey;
use fpc_client::{NewVote, VoteStatus};
use fpc_lab::{
    links::Links,
    safety::Observation,
    virtual_net::{Disk, FIRST_ROUND, Setup, VirtualNet, Weather},
};
use fpc_proto::{
    NodeId, VoteId,
    engine::Engine,
    mana::is_quorum,
    votes::{Status, Submission, SubmitError, VoteRecord},
};

use super::{
    backend::{Backend, VoteState, opinion_of, spends_of},
    faults::NodeFault,
    spec::Scenario,
};

pub struct VirtualTime<'a> {
    scenario: &'a Scenario,
    net: VirtualNet,
    start_ms: u64,
    empty_disk: Disk,
    backups: BTreeMap<usize, Disk>,
}

fn submission(vote: &NewVote) -> Result<Submission> {
    let plain = Submission::plain(vote.id.parse()?, opinion_of(vote.opinion));
    Ok(Submission {
        invalid: vote.invalid,
        spends: spends_of(&vote.id, &vote.spends, &vote.parents),
        ..plain
    })
}

impl<'a> VirtualTime<'a> {
    pub fn start(scenario: &'a Scenario, seed: u64) -> Self {
        let (plan, terms) = (&scenario.plan, &scenario.terms);
        let key = |node| {
            SigningKey::from_bytes(blake3::hash(format!("{seed} {node}").as_bytes()).as_bytes())
        };
        // Ties in mana are ranked by id, so this makes the ranks follow the nodes' numbers.
        let mut keys: Vec<_> = (0..plan.nodes).map(key).collect();
        keys.sort_by_key(NodeId::of);
        let ids: Vec<_> = plan.key_of_each().map(|key| NodeId::of(&keys[key])).collect();
        let script = |&node: &usize| (node, scenario.script(node, &ids, FIRST_ROUND));
        let mut net = VirtualNet::new(Setup {
            period_ms: plan.round_ms,
            rules: terms.rules,
            gossipers: terms.gossipers,
            vlist_probability: terms.vlist_probability,
            adversaries: plan.adversaries.keys().map(script).collect(),
            checkpoints: terms.checkpoints,
            keys: Some(keys),
            twins: plan.twins.clone(),
            is_observed: true,
            ..Setup::new(seed, plan.amounts())
        });
        // As on one machine, where a round is long beside a message or a write.
        net.weather = Weather { delay_ms: 1..=3, disk_ms: 1..=3, ..Weather::default() };
        let start_ms = net.config().schedule.end_ms(FIRST_ROUND - 1);
        let empty_disk = Disk::new(net.table(&plan.amounts()).into());
        Self { scenario, net, start_ms, empty_disk, backups: BTreeMap::new() }
    }

    fn engine(&self, node: usize) -> Result<&Engine> {
        self.net.engine(node).ok_or_else(|| anyhow::anyhow!("it is down"))
    }
}

impl Backend for VirtualTime<'_> {
    fn ids(&self) -> Vec<NodeId> {
        self.scenario.plan.key_of_each().map(|key| self.net.id(key)).collect()
    }

    fn now_ms(&self) -> u64 {
        self.net.now_ms().saturating_sub(self.start_ms)
    }

    fn is_running(&self, node: usize) -> bool {
        self.net.is_running(node)
    }

    async fn advance(&mut self, until_ms: u64) -> Result<()> {
        let members = self.scenario.plan.committee_size();
        let running = (0..members).filter(|member| self.is_running(*member));
        self.net.weather.beacon_runs = running.count() * 2 > members;
        let left_ms = (self.start_ms + until_ms).saturating_sub(self.net.now_ms());
        self.net.run_ms(left_ms.min(self.scenario.plan.round_ms));
        self.net.failure().map_or(Ok(()), |(node, why)| bail!("node {node}: {why}"))
    }

    async fn submit(&mut self, owed: &mut BTreeMap<usize, Vec<NewVote>>) -> Result<()> {
        let mut due = Vec::new();
        for (&node, votes) in owed.iter() {
            if self.is_running(node) {
                due.push((node, self.net.counts(node).acknowledged.len()));
                self.net.submit(node, votes.iter().map(submission).collect::<Result<_>>()?);
            }
        }
        for (node, earlier) in due {
            let is_waiting = |net: &VirtualNet| net.counts(node).acknowledged.len() == earlier;
            for _ in 0..self.scenario.plan.round_ms {
                self.net.run_ms(is_waiting(&self.net).into());
            }
            match self.net.counts(node).acknowledged[earlier..].last() {
                None | Some(Err(SubmitError::TooManyVotes(_) | SubmitError::TooManySpends)) => {}
                Some(Err(error)) => bail!("node {node} refused a vote: {error}"),
                Some(Ok(())) => _ = owed.remove(&node),
            }
        }
        Ok(())
    }

    async fn set_links(&mut self, links: &Links) -> Result<()> {
        self.net.set_links(links.clone());
        Ok(())
    }

    async fn inject(&mut self, node: usize, fault: &NodeFault) -> Result<()> {
        let net = &mut self.net;
        match fault {
            NodeFault::Kill => net.crash(node),
            NodeFault::Restart | NodeFault::Wipe | NodeFault::Restore => {
                match (fault, self.backups.get(&node)) {
                    (NodeFault::Restore, Some(backup)) => net.restore(node, backup.clone()),
                    (NodeFault::Wipe, _) => net.restore(node, self.empty_disk.clone()),
                    _ => net.crash(node),
                }
                net.start(node)
            }
            NodeFault::Pause(is_paused) => net.set_paused(node, *is_paused),
            NodeFault::Skew(ms) => net.skew(node, *ms),
            NodeFault::Backup => _ = self.backups.insert(node, net.disk(node).clone()),
            NodeFault::Table(_) | NodeFault::Amend(..) if !net.is_running(node) => {}
            NodeFault::Table(mana) => net.put_table(node, mana),
            NodeFault::Amend(_, terms) => net.approve(node, *terms),
        }
        Ok(())
    }

    async fn observe(&mut self) -> Vec<(u64, usize, Observation)> {
        let observations = self.net.take_observations().into_iter();
        observations.map(|(ms, node, it)| (ms.saturating_sub(self.start_ms), node, it)).collect()
    }

    async fn votes(&self, node: usize) -> Result<BTreeMap<VoteId, VoteState>> {
        let state = |(id, record): (&VoteId, &VoteRecord)| {
            let status = match record.status {
                Status::Voting => VoteStatus::Voting,
                Status::Final => VoteStatus::Final,
                Status::Undecided => VoteStatus::Undecided,
            };
            (*id, VoteState { status, opinion: record.opinion, rounds: record.rounds.into() })
        };
        Ok(self.net.disk(node).votes.iter().map(state).collect())
    }

    async fn log(&self, node: usize) -> Result<Vec<VoteId>> {
        Ok(self.net.disk(node).order.winners.clone())
    }

    async fn blacklist(&self, node: usize) -> Result<BTreeSet<NodeId>> {
        Ok(self.engine(node)?.proofs().keys().copied().collect())
    }

    async fn reasons_not_ready(&self, node: usize) -> Result<Vec<String>> {
        let engine = self.engine(node)?;
        let table = engine.electorate().map_or(engine.table(), |it| it.table());
        let is_reached = |id: &NodeId| *id == engine.id() || engine.is_reachable(id);
        let (reached, all) = table.rows().fold((0, 0), |(reached, all), (id, mana)| {
            (reached + u128::from(mana) * u128::from(is_reached(&id)), all + u128::from(mana))
        });
        let reasons = [
            (!engine.beacon_is_live()).then_some("it has no beacon"),
            (!is_quorum(reached, all)).then_some("it reaches too little mana"),
            engine.catching_up().map(|_| "it is catching up"),
        ];
        Ok(reasons.into_iter().flatten().map(String::from).collect())
    }

    async fn quiet_gossipers(&self, node: usize) -> Result<BTreeSet<NodeId>> {
        let engine = self.engine(node)?;
        let is_quiet =
            |id: &NodeId| *id != engine.id() && engine.is_gossiper(id) && engine.is_quiet(id);
        Ok(self.ids().into_iter().filter(is_quiet).collect())
    }

    async fn refusals(&self, node: usize, reason: &str) -> Result<u64> {
        let refusals = self.net.counts(node).refusals.iter();
        Ok(refusals.filter(|(kind, _)| kind.name() == reason).map(|(_, count)| count).sum())
    }
}
