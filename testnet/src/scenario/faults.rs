//! The faults of a scenario, and how they are read from its file.

use anyhow::{Context, Result, ensure};
use fpc_lab::{links::Impairment, virtual_net};
use fpc_proto::{NodeId, mana::ManaTable};
use serde::Deserialize;

use super::file::{self, Action};
use fpc_daemon::{files::terms::Terms, governance::Change};

const MAX_DELAY_MS: u32 = 60_000;
/// A scenario counts rounds of one length, so the period and the beacon stay.
const AMENDABLE: [&str; 7] =
    ["checkpoints", "k", "tau", "beta", "full_every", "gossipers", "vlist_probability"];

pub enum Fault {
    /// With an impairment the connections stay open, and it can be one way.
    Links {
        nodes: Vec<usize>,
        peers: Vec<usize>,
        impairment: Option<Impairment>,
        one_way: bool,
    },
    Heal,
    Nodes(Vec<usize>, NodeFault),
}

pub enum NodeFault {
    Kill,
    Restart,
    Pause(bool),
    Skew(i64),
    Wipe,
    Backup,
    Restore,
    /// One amount for each key.
    Table(Vec<u64>),
    /// The body of `PUT /v1/amendment`, and what it comes to.
    Amend(serde_json::Value, virtual_net::Terms),
}

fn check_keys(given: &file::Fault) -> Result<()> {
    use Action::{Amend, Heal, Link, Partition, Skew, Table};
    let (action, name) = (given.action, format!("{:?}", given.action).to_lowercase());
    let is_link = matches!(action, Partition | Link);
    // Each with whether it is given, allowed and needed.
    for (key, is_given, is_allowed, is_needed) in [
        ("nodes", given.nodes.is_some(), action != Heal, true),
        ("ms", given.ms.is_some(), action == Skew, true),
        ("mana", given.mana.is_some(), action == Table, true),
        ("change", given.change.is_some(), action == Amend, true),
        ("peers", given.peers.is_some(), is_link, false),
        ("one_way", given.one_way.is_some(), is_link, false),
        ("delay_ms", given.delay_ms.is_some(), action == Link, false),
        ("jitter_ms", given.jitter_ms.is_some(), action == Link, false),
        ("loss", given.loss.is_some(), action == Link, false),
    ] {
        ensure!(is_allowed || !is_given, "{name} takes no `{key}`");
        ensure!(is_given || !is_allowed || !is_needed, "{name} needs `{key}`");
    }
    Ok(())
}

fn impairment(given: &file::Fault) -> Result<Impairment> {
    let [delay_ms, jitter_ms] = [given.delay_ms, given.jitter_ms].map(Option::unwrap_or_default);
    let loss = given.loss.unwrap_or(0.0);
    ensure!(delay_ms.max(jitter_ms) <= MAX_DELAY_MS, "a delay is at most {MAX_DELAY_MS} ms");
    ensure!((0.0..=1.0).contains(&loss), "loss must be from 0 to 1");
    Ok(Impairment { delay_ms: delay_ms.into(), jitter_ms: jitter_ms.into(), loss })
}

fn amendment(change: &toml::Table, terms: &mut Terms) -> Result<NodeFault> {
    let is_known = change.keys().all(|key| AMENDABLE.contains(&key.as_str()));
    ensure!(is_known, "a scenario can change only {}", AMENDABLE.join(", "));
    let body = serde_json::to_value(change)?;
    let table = ManaTable::new(vec![(NodeId::default(), 1)])?;
    *terms = Change::deserialize(&body)?.propose(terms, &table)?.terms;
    let Terms { rules, gossipers, vlist_probability, checkpoints, .. } = *terms;
    Ok(NodeFault::Amend(
        body,
        virtual_net::Terms { rules, gossipers, vlist_probability, checkpoints },
    ))
}

impl Fault {
    /// `counts` are those of the keys and of all nodes. `terms` follows the amendments.
    pub fn read(
        given: &file::Fault,
        (nodes, peers): (Option<Vec<usize>>, Option<Vec<usize>>),
        (keys, all): (usize, usize),
        terms: &mut Terms,
    ) -> Result<Self> {
        check_keys(given)?;
        let (nodes, one_way) = (nodes.unwrap_or_default(), given.one_way.unwrap_or(false));
        let fault = match given.action {
            Action::Heal => return Ok(Self::Heal),
            Action::Partition => {
                let peers = peers.unwrap_or((0..all).filter(|it| !nodes.contains(it)).collect());
                let impairment = one_way.then_some(Impairment::TOTAL_LOSS);
                return Ok(Self::Links { nodes, peers, impairment, one_way });
            }
            Action::Link => {
                let (peers, impairment) = (peers.unwrap_or((0..all).collect()), impairment(given)?);
                return Ok(Self::Links { nodes, peers, impairment: Some(impairment), one_way });
            }
            Action::Kill => NodeFault::Kill,
            Action::Restart => NodeFault::Restart,
            Action::Pause | Action::Resume => NodeFault::Pause(given.action == Action::Pause),
            Action::Skew => NodeFault::Skew(given.ms.unwrap_or(0).into()),
            Action::Wipe => NodeFault::Wipe,
            Action::Backup => NodeFault::Backup,
            Action::Restore => NodeFault::Restore,
            Action::Table => {
                let mana = given.mana.clone().unwrap_or_default();
                ensure!(mana.len() == keys, "mana needs one amount for each of the {keys} nodes");
                ensure!(mana.iter().any(|amount| *amount > 0), "some node must have mana");
                NodeFault::Table(mana)
            }
            Action::Amend => {
                amendment(given.change.as_ref().context("amend needs `change`")?, terms)?
            }
        };
        Ok(Self::Nodes(nodes, fault))
    }

    pub fn describe(&self) -> String {
        match self {
            Self::Heal => "heal".into(),
            Self::Links { nodes, peers, impairment: None, .. } => {
                format!("partition {nodes:?} from {peers:?}")
            }
            Self::Links { nodes, peers, impairment: Some(it), one_way } => format!(
                "link {nodes:?} {} {peers:?}: {} to {} ms late, {}% lost",
                if *one_way { "to" } else { "to and from" },
                it.delay_ms,
                it.delay_ms + it.jitter_ms,
                (it.loss * 100.0).round()
            ),
            Self::Nodes(nodes, fault) => match fault {
                NodeFault::Kill => format!("kill {nodes:?}"),
                NodeFault::Restart => format!("restart {nodes:?}"),
                NodeFault::Pause(true) => format!("pause {nodes:?}"),
                NodeFault::Pause(false) => format!("resume {nodes:?}"),
                NodeFault::Skew(ms) => format!("skew {nodes:?} by {ms} ms"),
                NodeFault::Wipe => format!("wipe {nodes:?}"),
                NodeFault::Backup => format!("back up {nodes:?}"),
                NodeFault::Restore => format!("restore {nodes:?}"),
                NodeFault::Table(mana) => format!("put the table {mana:?} on {nodes:?}"),
                NodeFault::Amend(change, _) => format!("approve {change} on {nodes:?}"),
            },
        }
    }
}
