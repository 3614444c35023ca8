//! Checks expectations through the nodes' public API.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use fpc_client::{NewVote, Opinion, Vote, VoteStatus};

use super::file::Claim;
use crate::network::{Node, Testnet};

const CHECK_TIMEOUT: Duration = Duration::from_secs(20);

pub struct Expectation {
    pub line: usize,
    pub claim: Claim,
    pub nodes: Vec<usize>,
    /// With their names in the file.
    pub votes: Vec<(String, NewVote)>,
    pub opinion: Option<Opinion>,
    pub offenders: Vec<usize>,
    pub reason: String,
}

pub async fn blacklist(testnet: &Testnet, node: &Node) -> Result<BTreeSet<usize>> {
    let entries = node.client.blacklist().await?;
    let is_listed = |index: &usize| {
        entries.iter().any(|entry| entry.id == testnet.nodes[*index].member.id.to_string())
    };
    Ok((0..testnet.nodes.len()).filter(is_listed).collect())
}

impl Expectation {
    pub fn describe(&self) -> String {
        match self.claim {
            Claim::Agreement => format!(
                "the votes are final and equal{}",
                self.opinion.map(|o| format!(": {o}")).unwrap_or_default()
            ),
            Claim::OneWinner => "each vote or a rival has won, and no spend has two winners".into(),
            Claim::Open => "the votes are still open".into(),
            Claim::Blacklist => format!("the blacklist is exactly {:?}", self.offenders),
            Claim::Ready => "the nodes are ready".into(),
            Claim::NotReady => "the nodes are not ready".into(),
            Claim::Gossip => "the nodes hear every honest gossiper".into(),
            Claim::Refused => format!("some node refused a message as {}", self.reason),
        }
    }

    /// Nodes that are down or paused are left out. The error says what differs.
    pub async fn check(&self, testnet: &Testnet) -> Result<()> {
        let nodes: Vec<_> = self
            .nodes
            .iter()
            .map(|&index| &testnet.nodes[index])
            .filter(|node| node.is_running())
            .collect();
        ensure!(!nodes.is_empty(), "none of its nodes is running");
        let check_all = async {
            let (mut decided, mut refusals) = (BTreeMap::new(), 0.0);
            for node in nodes {
                let checked = self.check_node(testnet, node, &mut decided, &mut refusals).await;
                checked.with_context(|| node.member.name.clone())?;
            }
            ensure!(self.claim != Claim::Refused || refusals > 0.0, "none did");
            Ok(())
        };
        tokio::time::timeout(CHECK_TIMEOUT, check_all).await.context("a node did not answer")?
    }

    async fn check_node(
        &self,
        testnet: &Testnet,
        node: &Node,
        decided: &mut BTreeMap<String, Opinion>,
        refusals: &mut f64,
    ) -> Result<()> {
        match self.claim {
            Claim::Agreement | Claim::OneWinner | Claim::Open => {
                self.check_votes(&node.all_votes().await?, decided)?
            }
            Claim::Blacklist => {
                let listed = blacklist(testnet, node).await?;
                ensure!(
                    listed == self.offenders.iter().copied().collect(),
                    "its blacklist is {listed:?}"
                );
            }
            Claim::Ready | Claim::NotReady => {
                let status = node.client.status().await?;
                ensure!(
                    status.ready || self.claim == Claim::NotReady,
                    "{}",
                    status.reasons.join("; ")
                );
                ensure!(!status.ready || self.claim == Claim::Ready, "it is ready");
            }
            Claim::Gossip => {
                for peer in node.client.peers().await?.iter().filter(|peer| peer.quiet) {
                    let quiet =
                        testnet.honest().find(|other| other.member.id.to_string() == peer.id);
                    quiet.map_or(Ok(()), |quiet| {
                        Err(anyhow::anyhow!("it does not hear {}", quiet.member.name))
                    })?;
                }
            }
            Claim::Refused => {
                *refusals += node
                    .metric(&format!("fpcd_refusals_total{{reason=\"{}\"}}", self.reason))
                    .await?
            }
        }
        Ok(())
    }

    fn check_votes(
        &self,
        known: &BTreeMap<String, Vote>,
        decided: &mut BTreeMap<String, Opinion>,
    ) -> Result<()> {
        let mut winners = BTreeMap::<&str, usize>::new();
        for (name, NewVote { id, spends, .. }) in &self.votes {
            let vote = known.get(id).with_context(|| format!("it does not know {name:?}"))?;
            let wanted =
                if self.claim == Claim::Open { VoteStatus::Voting } else { VoteStatus::Final };
            ensure!(
                vote.status == wanted,
                "{name:?} is {} after {} rounds",
                vote.status,
                vote.rounds
            );
            let expected =
                *decided.entry(id.clone()).or_insert(self.opinion.unwrap_or(vote.opinion));
            ensure!(
                self.claim == Claim::Open || vote.opinion == expected,
                "{name:?} ended as {}, not {expected}",
                vote.opinion
            );
            spends.iter().for_each(|spend| {
                *winners.entry(spend).or_default() += usize::from(vote.opinion == Opinion::Like)
            });
        }
        if self.claim == Claim::OneWinner {
            for (spend, count) in &winners {
                ensure!(*count <= 1, "the spend {spend:?} has {count} winners");
            }
            for (name, vote) in &self.votes {
                ensure!(
                    vote.spends.iter().any(|spend| winners[spend.as_str()] > 0),
                    "neither {name:?} nor a rival has won"
                );
            }
        }
        Ok(())
    }
}
