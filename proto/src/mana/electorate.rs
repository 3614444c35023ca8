//! The table that quorums count by.

use std::sync::Arc;

use super::ManaTable;
use crate::{Digest, Epoch, NetworkId, NodeId};

/// Whose signatures make a decision, in one epoch of one network.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Electorate {
    network: NetworkId,
    epoch: Epoch,
    table: Arc<ManaTable>,
    digest: Digest,
    terms: Option<Arc<str>>,
}

impl Electorate {
    /// Of the table that a network begins with.
    pub fn founding(network: NetworkId, table: Arc<ManaTable>) -> Self {
        Self { network, epoch: 0, digest: table.digest(), table, terms: None }
    }

    pub fn of_epoch(network: NetworkId, epoch: Epoch, table: Arc<ManaTable>) -> Self {
        Self { epoch, ..Self::founding(network, table) }
    }

    #[must_use]
    pub fn with_terms(self, terms: Option<Arc<str>>) -> Self {
        Self { terms, ..self }
    }

    /// The period, parameters and beacon as the daemon wrote them. `None` until they are amended.
    pub fn terms(&self) -> Option<&Arc<str>> {
        self.terms.as_ref()
    }

    pub fn network(&self) -> NetworkId {
        self.network
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub fn table(&self) -> &Arc<ManaTable> {
        &self.table
    }

    pub fn table_digest(&self) -> Digest {
        self.digest
    }

    /// Every statement covers this, so none counts under another table or in another epoch.
    pub fn scope(&self) -> Digest {
        let named = [&self.epoch.to_le_bytes()[..], &self.digest.0].concat();
        Digest(blake3::derive_key("fpcd v2 scope", &named))
    }

    pub fn mana(&self, node: &NodeId) -> u128 {
        self.table.mana(node).into()
    }

    /// Blacklisted holders stay in it: whoever checks a certificate cannot know of them.
    pub fn total(&self) -> u128 {
        self.table.weights().total()
    }
}
