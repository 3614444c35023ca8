//! What a scenario expects of the honest nodes.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
use fpc_client::{NewVote, VoteStatus};
use fpc_proto::{Opinion, VoteId};

use super::{
    backend::{Backend, VoteState},
    file::Claim,
};

pub struct Expectation {
    pub line: usize,
    pub claim: Claim,
    pub nodes: Vec<usize>,
    /// With their names in the file.
    pub votes: Vec<(String, NewVote)>,
    pub opinion: Option<Opinion>,
    pub offenders: Vec<usize>,
    /// The adversaries and twins, whose gossip need not be heard.
    pub faulty: BTreeSet<usize>,
    pub reason: String,
}

impl Expectation {
    pub fn describe(&self) -> String {
        match self.claim {
            Claim::Agreement => format!(
                "the votes are final and equal{}",
                self.opinion.map(|o| format!(": {o}")).unwrap_or_default()
            ),
            Claim::OneWinner => "each vote or a rival has won, and no spend has two winners".into(),
            Claim::Logged => "the votes are final, and each winner has its position".into(),
            Claim::Open => "the votes are still open".into(),
            Claim::Blacklist => format!("the blacklist is exactly {:?}", self.offenders),
            Claim::Ready => "the nodes are ready".into(),
            Claim::NotReady => "the nodes are not ready".into(),
            Claim::Gossip => "the nodes hear every honest gossiper".into(),
            Claim::Refused => format!("some node refused a message as {}", self.reason),
        }
    }

    /// Nodes that are down or paused are left out. The error says what differs.
    pub async fn check(&self, net: &impl Backend) -> Result<()> {
        let nodes: Vec<_> = self.nodes.iter().filter(|node| net.is_running(**node)).collect();
        ensure!(!nodes.is_empty(), "none of its nodes is running");
        let (mut decided, mut refusals) = (BTreeMap::new(), 0);
        for &node in nodes {
            let checked = self.check_node(net, node, &mut decided, &mut refusals).await;
            checked.with_context(|| format!("node-{node}"))?;
        }
        ensure!(self.claim != Claim::Refused || refusals > 0, "none did");
        Ok(())
    }

    async fn check_node(
        &self,
        net: &impl Backend,
        node: usize,
        decided: &mut BTreeMap<String, Opinion>,
        refusals: &mut u64,
    ) -> Result<()> {
        match self.claim {
            Claim::Agreement | Claim::OneWinner | Claim::Open => {
                self.check_votes(&net.votes(node).await?, decided)?
            }
            Claim::Logged => {
                let known = net.votes(node).await?;
                self.check_votes(&known, decided)?;
                let log = BTreeSet::from_iter(net.log(node).await?);
                for (name, vote) in &self.votes {
                    let id = vote.id.parse()?;
                    ensure!(
                        log.contains(&id) == known[&id].opinion.is_like(),
                        "{name:?} has no position"
                    );
                }
            }
            Claim::Blacklist => {
                let listed = net.numbers(net.blacklist(node).await?);
                let expected = self.offenders.iter().copied().collect();
                ensure!(listed == expected, "its blacklist is {listed:?}");
            }
            Claim::Ready => {
                let reasons = net.reasons_not_ready(node).await?;
                ensure!(reasons.is_empty(), "{}", reasons.join("; "));
            }
            Claim::NotReady => {
                ensure!(!net.reasons_not_ready(node).await?.is_empty(), "it is ready")
            }
            Claim::Gossip => {
                for quiet in net.numbers(net.quiet_gossipers(node).await?) {
                    ensure!(self.faulty.contains(&quiet), "it does not hear node-{quiet}");
                }
            }
            Claim::Refused => *refusals += net.refusals(node, &self.reason).await?,
        }
        Ok(())
    }

    fn check_votes(
        &self,
        known: &BTreeMap<VoteId, VoteState>,
        decided: &mut BTreeMap<String, Opinion>,
    ) -> Result<()> {
        let mut winners = BTreeMap::<&str, usize>::new();
        for (name, NewVote { id, spends, .. }) in &self.votes {
            let vote =
                known.get(&id.parse()?).with_context(|| format!("it does not know {name:?}"))?;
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
