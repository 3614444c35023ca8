//! How a network of the older rules takes up the certified ones.
//!
//! Those rules give no certificate, and their genesis file names no table. So the holders sign the
//! table of epoch 0 directly, and so does the beacon's committee, which the genesis file does name.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Signable;
use crate::{
    Digest, NetworkId, NodeId,
    codec::Bytes,
    mana::{ManaTable, is_quorum},
};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Adoption {
    pub version: u64,
    /// The digest of the table of epoch 0.
    pub table: Digest,
    pub terms: String,
    pub signatures: BTreeMap<NodeId, Bytes>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum AdoptionError {
    #[error("the move to the certified rules has version {0}, and this fpcd reads version 1")]
    Version(u64),
    #[error("the move to the certified rules names another mana table")]
    Table,
    #[error("the move to the certified rules has a signature that {0} did not make")]
    Signature(NodeId),
    #[error("the move to the certified rules is not signed by more than 2/3 of the mana")]
    TooLittleMana,
    #[error(
        "the move to the certified rules is not signed by a majority of the genesis file's committee"
    )]
    TooFewMembers,
}

impl Adoption {
    pub fn unsigned(table: Digest, terms: String) -> Self {
        Self { version: 1, table, terms, signatures: BTreeMap::new() }
    }

    pub fn signable(&self, network: NetworkId, signer: NodeId) -> Signable {
        Signable::adoption(network, signer, self.table, &self.terms)
    }

    /// Checks no signature.
    pub fn has_quorum_of(&self, table: &ManaTable) -> bool {
        let mana = self.signatures.keys().map(|node| u128::from(table.mana(node))).sum();
        is_quorum(mana, table.weights().total())
    }

    /// Nor does this. With drand the committee is empty, and is not needed.
    pub fn has_majority_of(&self, committee: &[NodeId]) -> bool {
        let signed = committee.iter().filter(|member| self.signatures.contains_key(member));
        committee.is_empty() || 2 * signed.count() > committee.len()
    }

    /// `committee` is that of the genesis file.
    pub fn verify(
        &self,
        network: NetworkId,
        table: &ManaTable,
        committee: &[NodeId],
    ) -> Result<(), AdoptionError> {
        if self.version != 1 {
            return Err(AdoptionError::Version(self.version));
        } else if self.table != table.digest() {
            return Err(AdoptionError::Table);
        } else if !self.has_quorum_of(table) {
            return Err(AdoptionError::TooLittleMana);
        } else if !self.has_majority_of(committee) {
            return Err(AdoptionError::TooFewMembers);
        }
        let is_forged = |(node, signature): &(&NodeId, &Bytes)| {
            !self.signable(network, **node).is_signed(signature)
        };
        self.signatures
            .iter()
            .find(is_forged)
            .map_or(Ok(()), |(node, _)| Err(AdoptionError::Signature(*node)))
    }
}
