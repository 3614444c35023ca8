//! Plays a scenario on real processes, which it reaches through their files and their API.

use std::{
    collections::{BTreeMap, BTreeSet},
    ffi::OsStr,
    fs,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use fpc_client::{Client, Event, EventKind, ManaRow, NewVote, Peer};
use fpc_lab::{links::Links, safety::Observation};
use fpc_proto::{NodeId, VoteId};
use futures::future::{join_all, try_join_all};
use tokio::{process::Command, time::timeout};

use super::{
    backend::{Backend, VoteState, opinion_of, spends_of},
    faults::NodeFault,
    spec::Scenario,
};
use crate::network::{Node, Testnet};
use fpc_daemon::{clock::unix_ms, files::home::Home};

const STEP: Duration = Duration::from_millis(100);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(20);

pub struct Processes<'a> {
    testnet: &'a mut Testnet,
    start_ms: u64,
    /// The second nodes of twins. A node that meets its twin falls silent, so these wait for round 0's faults.
    unstarted: Vec<usize>,
    /// Into each node's events.
    cursors: Vec<u64>,
}

/// A node that is only starting is asked again.
async fn ask<T>(request: impl AsyncFn() -> Result<T, fpc_client::Error>) -> Result<T> {
    let insist = async {
        loop {
            match request().await {
                Err(error) if error.is_transient() => tokio::time::sleep(STEP).await,
                result => return result,
            }
        }
    };
    Ok(timeout(ANSWER_TIMEOUT, insist).await.context("it did not answer")??)
}

fn observation(event: Event) -> Option<Observation> {
    Some(match event.kind {
        EventKind::Decision => {
            let spends = spends_of(&event.id, &event.spends, &event.parents).ids().to_vec();
            Observation::Decided(event.id.parse().ok()?, opinion_of(event.opinion?), spends)
        }
        EventKind::UnknownVote => Observation::UnknownVote(event.id.parse().ok()?),
        EventKind::Blacklisted => Observation::Blacklisted(event.id.parse().ok()?),
        EventKind::Epoch => Observation::Epoch(event.epoch?),
        EventKind::Restored => Observation::Restored,
        _ => return None,
    })
}

/// Reads as a ledger does. A node that does not answer is asked again later, from the same cursor.
async fn read_events(client: &Client, cursor: &mut u64, events: &mut Vec<Observation>) {
    loop {
        match client.event_page(Some(*cursor)).await {
            Ok(page) if page.next != *cursor => {
                *cursor = page.next;
                events.extend(page.events.into_iter().filter_map(observation));
            }
            Err(fpc_client::Error::Refused { resume: Some(resume), .. }) if resume != *cursor => {
                *cursor = resume;
                // A new database has no such event.
                events.push(Observation::Restored);
            }
            _ => return,
        }
    }
}

async fn wait_for_cuts(node: &Node) {
    let cut: Vec<_> = node.orders.cut_off.iter().map(NodeId::to_string).collect();
    let is_open = |peers: Vec<Peer>| peers.iter().any(|it| it.reachable && cut.contains(&it.id));
    // A node that is only starting has its orders before it dials.
    while node.client.peers().await.is_ok_and(is_open) {
        tokio::time::sleep(STEP / 20).await;
    }
}

async fn run_command(node: &Node, [command, flag]: [&str; 2]) -> Result<()> {
    let home = node.member.home.path();
    let (file, flag) = (home.with_extension("backup"), OsStr::new(flag));
    let mut program = Command::new(&node.program);
    let output = program.args([command, "--home"]).arg(home).arg(flag).arg(file).output().await?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}

fn wipe(home: &Home) -> Result<()> {
    for entry in fs::read_dir(home.path())? {
        let path = entry?.path();
        if path.file_name().and_then(OsStr::to_str).is_some_and(Home::is_store_file) {
            if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }?;
        }
    }
    Ok(())
}

impl<'a> Processes<'a> {
    pub async fn start(testnet: &'a mut Testnet, scenario: &Scenario) -> Result<Self> {
        let twins = testnet.nodes.split_off(scenario.plan.nodes);
        testnet.start().await?;
        testnet.nodes.extend(twins);
        let (first_round, count) = (testnet.round() + 1, testnet.nodes.len());
        let (start_ms, cursors) = (testnet.schedule.end_ms(first_round - 1), vec![0; count]);
        let unstarted = (scenario.plan.nodes..count).collect();
        let this = Self { testnet, start_ms, unstarted, cursors };
        for &index in scenario.plan.adversaries.keys() {
            let script = scenario.script(index, &this.ids(), first_round);
            this.testnet.nodes[index].orders.script = Some(script);
            this.testnet.nodes[index].send_orders().await?;
        }
        Ok(this)
    }

    fn client(&self, node: usize) -> &Client {
        &self.testnet.nodes[node].client
    }
}

impl Backend for Processes<'_> {
    fn ids(&self) -> Vec<NodeId> {
        self.testnet.nodes.iter().map(|node| node.member.id).collect()
    }

    fn now_ms(&self) -> u64 {
        unix_ms().saturating_sub(self.start_ms)
    }

    fn is_running(&self, node: usize) -> bool {
        self.testnet.nodes[node].is_running()
    }

    async fn advance(&mut self, until_ms: u64) -> Result<()> {
        if let Some(death) = self.testnet.nodes.iter_mut().find_map(Node::death) {
            bail!(death);
        }
        let period_ms = self.testnet.schedule.period_ms;
        while let Some(twin) = self.unstarted.pop_if(|_| until_ms >= period_ms) {
            self.testnet.nodes[twin].start().await?;
        }
        let left = Duration::from_millis((self.start_ms + until_ms).saturating_sub(unix_ms()));
        tokio::time::sleep(left.min(STEP)).await;
        Ok(())
    }

    async fn submit(&mut self, owed: &mut BTreeMap<usize, Vec<NewVote>>) -> Result<()> {
        let due = owed.iter().filter(|(node, _)| self.is_running(**node));
        let submit =
            async |(&node, votes): (_, &Vec<_>)| (node, self.client(node).submit(votes).await);
        for (node, result) in join_all(due.map(submit)).await {
            match result {
                Err(error) if error.is_transient() => {}
                Err(error) => bail!("node {node} refused a vote: {error}"),
                Ok(()) => _ = owed.remove(&node),
            }
        }
        Ok(())
    }

    async fn set_links(&mut self, links: &Links) -> Result<()> {
        let ids = self.ids();
        for (index, node) in self.testnet.nodes.iter_mut().enumerate() {
            let uncut = ids.iter().enumerate().filter(|(peer, _)| !links.is_cut(index, *peer));
            let impaired = |(peer, id)| Some((id, links.impairment(peer, index)?));
            let impairments: Vec<_> = uncut.clone().filter_map(impaired).collect();
            node.orders.impairments = serde_json::to_value(impairments)?;
            let open: BTreeSet<_> = uncut.map(|(_, id)| id).collect();
            node.orders.cut_off = ids.iter().filter(|id| !open.contains(id)).copied().collect();
            node.send_orders().await?;
        }
        // Or the next vote could be decided across a cut that is still on its way.
        let running = self.testnet.nodes.iter().filter(|node| node.is_running());
        let waits = running.map(|node| timeout(ANSWER_TIMEOUT, wait_for_cuts(node)));
        try_join_all(waits).await.context("a node has not closed its connections").map(drop)
    }

    async fn inject(&mut self, index: usize, fault: &NodeFault) -> Result<()> {
        self.unstarted.retain(|twin| *twin != index || !matches!(fault, NodeFault::Kill));
        let (ids, node) = (self.ids(), &mut self.testnet.nodes[index]);
        match fault {
            NodeFault::Kill => node.kill().await,
            NodeFault::Restart | NodeFault::Wipe | NodeFault::Restore => {
                node.kill().await;
                match fault {
                    NodeFault::Wipe => wipe(&node.member.home)?,
                    NodeFault::Restore => run_command(node, ["restore", "--"]).await?,
                    _ => {}
                }
                node.start().await?
            }
            NodeFault::Pause(is_paused) => node.set_paused(*is_paused),
            NodeFault::Skew(ms) => node.skew(*ms).await?,
            NodeFault::Backup => run_command(node, ["backup", "--out"]).await?,
            NodeFault::Table(_) | NodeFault::Amend(..) if !node.is_running() => {}
            NodeFault::Table(mana) => {
                let row = |(id, mana): (&NodeId, &u64)| ManaRow::new(id.to_string(), *mana);
                let rows: Vec<_> = ids.iter().zip(mana).map(row).collect();
                ask(async || node.client.set_mana(&rows).await).await?
            }
            NodeFault::Amend(change, _) => {
                _ = ask(async || node.client.amend(Some(change)).await).await?
            }
        }
        Ok(())
    }

    async fn observe(&mut self) -> Vec<(u64, usize, Observation)> {
        let nodes = self.testnet.nodes.iter().zip(&mut self.cursors).enumerate();
        let read = nodes.filter(|(_, (node, _))| node.is_running() && node.is_honest()).map(
            async |(index, (node, cursor))| {
                let mut events = Vec::new();
                _ = timeout(ANSWER_TIMEOUT, read_events(&node.client, cursor, &mut events)).await;
                events.into_iter().map(move |it| (index, it))
            },
        );
        let read = join_all(read).await;
        read.into_iter().flatten().map(|(node, it)| (self.now_ms(), node, it)).collect()
    }

    async fn votes(&self, node: usize) -> Result<BTreeMap<VoteId, VoteState>> {
        let votes = ask(async || self.testnet.nodes[node].all_votes().await).await?;
        let state = |vote: fpc_client::Vote| {
            let (status, opinion, rounds) = (vote.status, opinion_of(vote.opinion), vote.rounds);
            Ok((vote.id.parse()?, VoteState { status, opinion, rounds }))
        };
        votes.into_values().map(state).collect()
    }

    async fn log(&self, node: usize) -> Result<Vec<VoteId>> {
        let (client, mut ids) = (self.client(node), Vec::new());
        let size = client.status().await?.position.unwrap_or(0);
        while (ids.len() as u64) < size {
            let entries = match client.log(ids.len() as u64, Duration::ZERO).await {
                // After a contradiction the node gives no log.
                Err(error) if error.status() == Some(409) => break,
                page => page?.entries,
            };
            entries.iter().try_for_each(|entry| entry.id.parse().map(|id| ids.push(id)))?;
        }
        Ok(ids)
    }

    async fn blacklist(&self, node: usize) -> Result<BTreeSet<NodeId>> {
        let entries = ask(async || self.client(node).blacklist().await).await?;
        entries.iter().map(|entry| Ok(entry.id.parse()?)).collect()
    }

    async fn reasons_not_ready(&self, node: usize) -> Result<Vec<String>> {
        Ok(ask(async || self.client(node).status().await).await?.reasons)
    }

    async fn quiet_gossipers(&self, node: usize) -> Result<BTreeSet<NodeId>> {
        let peers = ask(async || self.client(node).peers().await).await?;
        peers.iter().filter(|peer| peer.quiet).map(|peer| Ok(peer.id.parse()?)).collect()
    }

    async fn refusals(&self, node: usize, reason: &str) -> Result<u64> {
        let series = format!("fpcd_refusals_total{{reason=\"{reason}\"}}");
        let count = timeout(ANSWER_TIMEOUT, self.testnet.nodes[node].metric(&series)).await;
        Ok(count.context("it did not answer")?? as u64)
    }
}
