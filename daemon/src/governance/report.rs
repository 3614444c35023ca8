//! Who has approved what, as `/v1/amendment` shows it.

use std::collections::BTreeMap;

use fpc_proto::{NodeId, mana::ManaTable};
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

impl Governance {
    pub fn report(&self, table: &ManaTable) -> Report {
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
            let approved_here = own.is_some_and(|(_, card)| card.proposal == digest);
            let not_yet = table.ids().iter().chain(&members).filter(|node| !nodes.contains(node));
            Backed {
                digest: format!("{digest}"),
                summary: summary.into(),
                approved_here,
                approved_by: nodes.iter().map(NodeId::to_string).collect(),
                mana: nodes.iter().map(|node| table.share(node)).sum(),
                not_yet: not_yet.take(MAX_NAMED).map(NodeId::to_string).collect(),
                waits_for: self.waits_for.clone().filter(|_| approved_here),
            }
        };
        Report {
            terms: serde_json::to_value(&self.terms).unwrap_or_default(),
            proposals: by_proposal.into_iter().map(describe).collect(),
        }
    }
}
