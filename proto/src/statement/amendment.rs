//! The vote that ends an epoch and names the next mana table and terms.
//!
//! One of its spends is the epoch, so that only one amendment of it can win. The others are the
//! table and the terms themselves, so that whoever is shown a lock or a certificate also gets those.
//! All begin with a letter that the API refuses.

use std::{ops::RangeInclusive, sync::Arc};

use super::{Certificate, CertificateError, Quorum};
use crate::{
    Epoch, NodeId, Opinion, SpendId, Spends, VoteId,
    mana::{Electorate, ManaTable},
};

/// Such a table takes under 4 MiB, and so fits a message beside its quorum.
pub const MAX_AMENDED_HOLDERS: usize = 50_000;
pub(super) const RESERVED_PREFIX: &[u8; 8] = b"\xfffpcd\0v2";

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Amendment {
    pub ends: Epoch,
    pub table: Arc<ManaTable>,
    pub terms: Option<Arc<str>>,
}

/// New terms that the operators have approved.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Motion {
    pub terms: Arc<str>,
    /// The mana of each first key goes to the second.
    pub moves: Vec<(NodeId, NodeId)>,
}

impl Motion {
    /// `None` if it would list a key twice.
    pub fn amend(&self, ended: &Electorate) -> Option<Amendment> {
        let moved = |(node, mana)| {
            (self.moves.iter().find(|(from, _)| *from == node).map_or(node, |(_, to)| *to), mana)
        };
        let table = ManaTable::new(ended.table().rows().map(moved).collect()).ok()?.into();
        Some(Amendment { ends: ended.epoch(), table, terms: Some(self.terms.clone()) })
    }
}

fn terms_prefix(ends: Epoch) -> String {
    format!("\u{fffd}terms after epoch {ends}:")
}

fn epoch_text(ends: Epoch) -> String {
    format!("\u{fffd}epoch {ends}")
}

fn table_prefix(ends: Epoch) -> String {
    format!("\u{fffd}table v1 after epoch {ends}:")
}

impl VoteId {
    /// No ledger's vote may have such an id under the certified rules.
    pub fn is_reserved(&self) -> bool {
        self.0.starts_with(RESERVED_PREFIX)
    }

    pub fn is_amendment(&self) -> bool {
        self.is_reserved() && !self.is_checkpoint()
    }
}

impl Amendment {
    pub fn all_ids() -> RangeInclusive<VoteId> {
        Self::id_with([0; 32])..=Self::id_with([255; 32])
    }

    fn id_with(mut bytes: [u8; 32]) -> VoteId {
        bytes[..RESERVED_PREFIX.len()].copy_from_slice(RESERVED_PREFIX);
        VoteId(bytes)
    }

    /// What all amendments of an epoch spend.
    pub fn spend(ends: Epoch) -> SpendId {
        SpendId::of(&epoch_text(ends))
    }

    pub fn vote(&self) -> (VoteId, Spends) {
        let rows: String =
            self.table.rows().map(|(node, mana)| format!(" {node}={mana}")).collect();
        let terms = self.terms.iter().map(|terms| terms_prefix(self.ends) + terms);
        let texts = [epoch_text(self.ends), table_prefix(self.ends) + &rows];
        let spends: Spends = texts.into_iter().chain(terms).collect();
        (Self::id_with(spends.seal().0), spends)
    }

    fn read(ends: Epoch, id: VoteId, spends: &Spends) -> Option<Self> {
        let (epoch, table, terms) = match spends.texts() {
            [epoch, table] => (epoch, table, None),
            [epoch, table, terms] => {
                (epoch, table, Some(terms.strip_prefix(&terms_prefix(ends))?.into()))
            }
            _ => return None,
        };
        if *epoch != epoch_text(ends) || id != Self::id_with(spends.seal().0) {
            return None;
        }
        let row = |text: &str| {
            let (node, mana) = text.split_once('=')?;
            Some((node.parse().ok()?, mana.parse().ok()?))
        };
        let rows = table.strip_prefix(&table_prefix(ends))?.split_whitespace().map(row);
        Some(Self { ends, table: ManaTable::new(rows.collect::<Option<_>>()?).ok()?.into(), terms })
    }

    /// Without any signature. It counts only where an operator has put it by hand.
    pub fn force(&self, ended: &Electorate) -> Certificate {
        let ((id, spends), lists) = (self.vote(), Vec::new());
        Certificate::new(
            ended,
            id,
            Opinion::Like,
            spends,
            Quorum { epoch: self.ends, round: 0, lists },
        )
    }
}

impl Certificate {
    /// The epoch that this begins, if it is an amendment's. Checks no signature.
    pub fn successor(&self) -> Option<Electorate> {
        let amendment = Amendment::read(self.epoch, self.id, &self.spends)?;
        let next = self.epoch.checked_add(1).filter(|_| self.opinion.is_like())?;
        Some(Electorate::of_epoch(self.network, next, amendment.table).with_terms(amendment.terms))
    }

    pub fn is_forced(&self) -> bool {
        self.quorum.lists.is_empty()
    }

    /// One step along the chain from the genesis.
    pub fn verify_amendment(&self, ended: &Electorate) -> Result<Electorate, CertificateError> {
        self.verify(ended)?;
        self.successor().ok_or(CertificateError::NoAmendment(ended.epoch()))
    }
}
