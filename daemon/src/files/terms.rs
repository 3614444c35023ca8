//! What a network runs by today: the genesis file's settings, as amendments have changed them.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use fpc_proto::{
    NodeId, Schedule,
    mana::{Gossipers, ManaTable},
    rules::{Ratio, Rules},
};
use serde::{Deserialize, Serialize};

use super::{
    genesis::{BeaconSource, CommitteeKey, Genesis},
    text,
};

/// Round numbers then stay below 2^53, which JSON keeps exact.
const MAX_ERA: u64 = 90_000;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Terms {
    pub version: u64,
    /// How many times they have been replaced.
    pub amended: u64,
    pub era: u64,
    pub start_ms: u64,
    pub period_ms: u64,
    pub rules: Rules,
    pub gossipers: Gossipers,
    pub vlist_probability: Ratio,
    pub beacon: BeaconSource,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub checkpoints: bool,
    /// The latest keys that have moved, each with the key that it moved to. Oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub moved: Vec<(NodeId, NodeId)>,
}

impl Terms {
    pub fn of(genesis: &Genesis) -> Self {
        let Genesis {
            start_ms, period_ms, rules, gossipers, vlist_probability, checkpoints, ..
        } = *genesis;
        let beacon = genesis.beacon.clone();
        Self {
            version: 1,
            amended: 0,
            era: 0,
            start_ms,
            period_ms,
            rules,
            gossipers,
            vlist_probability,
            beacon,
            checkpoints,
            moved: Vec::new(),
        }
    }

    /// The genesis file of a network that begins with these.
    pub fn into_genesis(self) -> Genesis {
        let Self {
            start_ms,
            period_ms,
            rules,
            gossipers,
            vlist_probability,
            beacon,
            checkpoints,
            ..
        } = self;
        let version = 1 + u64::from(rules.is_certified());
        Genesis {
            version,
            name: None,
            start_ms,
            period_ms,
            rules,
            mana: None,
            checkpoints,
            gossipers,
            vlist_probability,
            beacon,
        }
    }

    /// From an amendment.
    pub fn parse(content: &str) -> Result<Self> {
        let terms: Self = text::parse_json(content)?;
        terms.validate()?;
        Ok(terms)
    }

    pub fn validate(&self) -> Result<()> {
        ensure!(self.rules.is_certified(), "an amendment must have the certified rules");
        ensure!(
            self.era <= MAX_ERA,
            "the period and the beacon can change at most {MAX_ERA} times"
        );
        self.clone().into_genesis().validate()
    }

    /// The same on every node, as a vote's spend must be.
    pub fn text(&self) -> Result<String> {
        serde_json::to_string(self).context("cannot write the terms")
    }

    /// Or a table from before a move would give the mana back to a stolen or destroyed key.
    pub fn follow_moves(&self, table: Arc<ManaTable>) -> Result<Arc<ManaTable>> {
        self.moved.iter().try_fold(table, |table, (old, new)| {
            match (table.mana(old), table.mana(new)) {
                (0, _) => Ok(table),
                (mana, 0) => {
                    let rows = table.rows().filter(|(node, _)| node != old).chain([(*new, mana)]);
                    Ok(ManaTable::new(rows.collect())?.into())
                }
                _ => Ok(table.without(|node| node == old).into()),
            }
        })
    }

    /// The key that this one has moved to.
    pub fn successor_of(&self, node: &NodeId) -> Option<NodeId> {
        self.moved.iter().find(|(old, _)| old == node).map(|(_, new)| *new)
    }

    pub fn schedule(&self) -> Schedule {
        Schedule { era: self.era, ..Schedule::new(self.start_ms, self.period_ms) }
    }

    pub fn committee(&self) -> Option<&CommitteeKey> {
        match &self.beacon {
            BeaconSource::Committee(key) => Some(key),
            BeaconSource::Drand(_) => None,
        }
    }

    /// None with drand.
    pub fn members(&self) -> &[NodeId] {
        self.committee().map_or(&[], |key| &key.members)
    }
}
