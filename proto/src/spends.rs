//! What a vote spends.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{
    Digest, SpendId, VoteId,
    prefetch::{Prefetch, prefetch},
};

const SEAL_KEY: &[u8; 32] = b"fpcd v2 spends\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0";

/// The API refuses its first letter, so no ledger's text begins like this.
const PARENT_PREFIX: &str = "\u{fffd}parent ";

/// A set of spends, as the ledger's texts and as their hashes. Only the texts are written.
///
/// A vote's records share both, since to copy them would be much of a decision's cost.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<String>", into = "Vec<String>")]
pub struct Spends {
    texts: Arc<[String]>,
    ids: Arc<[SpendId]>,
}

/// What a statement signs in place of these sorted spends.
pub fn seal(spends: &[SpendId]) -> Digest {
    let mut hasher = blake3::Hasher::new_keyed(SEAL_KEY);
    spends.iter().for_each(|spend| _ = hasher.update(&spend.0));
    Digest(hasher.finalize().into())
}

/// The spend by which all that is signed binds a vote to a parent. No other vote has it.
pub fn parent_spend(child: VoteId, parent: VoteId) -> String {
    format!("{PARENT_PREFIX}{parent} of {child}")
}

pub fn parents_in(texts: &[String]) -> impl Iterator<Item = VoteId> + '_ {
    texts.iter().filter_map(|text| text.strip_prefix(PARENT_PREFIX)?.get(..64)?.parse().ok())
}

/// Whether a ledger wrote it. Any other stands for a parent, or for a text that was not kept.
pub fn is_ledger_spend(text: &str) -> bool {
    !text.starts_with(char::REPLACEMENT_CHARACTER)
}

impl Spends {
    /// Sorted, like the ids, but not in step with them.
    pub fn texts(&self) -> &[String] {
        &self.texts
    }

    pub fn ids(&self) -> &[SpendId] {
        &self.ids
    }

    pub fn shared_ids(&self) -> &Arc<[SpendId]> {
        &self.ids
    }

    pub fn into_parts(self) -> (Arc<[String]>, Arc<[SpendId]>) {
        (self.texts, self.ids)
    }

    pub fn seal(&self) -> Digest {
        seal(&self.ids)
    }

    pub fn has_placeholder(&self) -> bool {
        self.texts.iter().any(|text| SpendId::in_place_of_text(text).is_some())
    }

    pub fn shares_one_with(&self, other: &Self) -> bool {
        self.ids.iter().any(|spend| other.ids.binary_search(spend).is_ok())
    }
}

impl Prefetch for Spends {
    fn prefetch(&self) {
        prefetch(&*self.texts);
        prefetch(&*self.ids);
    }

    fn prefetch_deeper(&self) {
        self.texts.first().into_iter().for_each(|text| prefetch(text.as_str()));
    }
}

impl From<Vec<String>> for Spends {
    fn from(mut texts: Vec<String>) -> Self {
        texts.sort_unstable();
        texts.dedup();
        let mut ids: Arc<[_]> = texts.iter().map(|text| SpendId::of(text)).collect();
        Arc::make_mut(&mut ids).sort_unstable();
        Self { texts: texts.into(), ids }
    }
}

impl From<Spends> for Vec<String> {
    fn from(spends: Spends) -> Self {
        spends.texts.to_vec()
    }
}

impl<T: Into<String>> FromIterator<T> for Spends {
    fn from_iter<I: IntoIterator<Item = T>>(texts: I) -> Self {
        texts.into_iter().map(Into::into).collect::<Vec<_>>().into()
    }
}
