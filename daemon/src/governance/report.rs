//! Who has approved what, as `/v1/amendment` shows it.

use std::collections::{BTreeMap, BTreeSet};

use fpc_proto::{Digest, Epoch, NodeId, mana::ManaTable};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Governance;

/// How many holders that have not approved are named.
const MAX_NAMED: usize = 256;

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Report {
    /// What the network runs by now.
    #[schema(value_type = Object)]
    pub terms: serde_json::Value,
    /// Those that this node or a connected peer has approved.
    pub proposals: Vec<Backed>,
    /// The latest epoch that this node knows of, and the digest of its table. Null under the older rules.
    #[serde(default)]
    pub epoch: Option<Epoch>,
    #[serde(default)]
    pub table: Option<String>,
    /// Whether this node has yet to complete the handover to that epoch.
    #[serde(default)]
    pub is_handing_over: bool,
    /// The other tables that holders have put.
    #[serde(default)]
    pub tables: Vec<Backed>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Backed {
    /// Operators have approved the same if this is equal.
    pub digest: String,
    /// What it changes. Unless this node has approved it, that is a peer's word.
    pub summary: String,
    pub approved_here: bool,
    pub approved_by: Vec<String>,
    /// Their share of the mana, from 0 to 1.
    pub mana: f64,
    /// Holders and members that have not approved it, or are not connected. At most 256.
    pub not_yet: Vec<String>,
    pub waits_for: Option<String>,
}

impl Backed {
    /// `members` are those without mana whose approval matters too.
    pub fn new(
        (digest, summary): (Digest, &str),
        (nodes, own): (&[NodeId], NodeId),
        table: &ManaTable,
        members: &[NodeId],
    ) -> Self {
        let backers: BTreeSet<_> = nodes.iter().collect();
        let not_yet = table.ids().iter().chain(members).filter(|node| !backers.contains(node));
        Self {
            digest: digest.to_string(),
            summary: summary.into(),
            approved_here: backers.contains(&own),
            approved_by: nodes.iter().map(NodeId::to_string).collect(),
            mana: nodes.iter().map(|node| table.share(node)).sum(),
            not_yet: not_yet.take(MAX_NAMED).map(NodeId::to_string).collect(),
            waits_for: None,
        }
    }
}

impl Governance {
    pub fn proposals(&self, table: &ManaTable) -> Vec<Backed> {
        let own = self.approval.as_ref().map(|it| (self.id(), &it.card));
        let mut by_proposal = BTreeMap::<_, (&str, Vec<NodeId>)>::new();
        for (node, card) in
            own.into_iter().chain(self.cards.iter().map(|(node, card)| (*node, card)))
        {
            by_proposal.entry(card.proposal).or_insert((&card.summary, Vec::new())).1.push(node);
        }
        let mut members = [self.terms.members(), self.candidates()].concat();
        members.retain(|member| table.mana(member) == 0);
        members.sort();
        members.dedup();
        let describe = |(digest, (summary, nodes)): (_, (&str, Vec<NodeId>))| {
            let backed = Backed::new((digest, summary), (&nodes, self.id()), table, &members);
            Backed { waits_for: self.waits_for.clone().filter(|_| backed.approved_here), ..backed }
        };
        by_proposal.into_iter().map(describe).collect()
    }
}
