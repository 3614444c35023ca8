//! The vote that adds winners to the log.
//!
//! Like an amendment, it says everything in its spends. One is its number, so that only one
//! checkpoint of a number can win. One has the size and the root of the log. The third lists the new
//! winners, so the list travels with every lock. A certificate has only the hash of that third one.

use serde::{Deserialize, Serialize};

use super::{Certificate, amendment::RESERVED_PREFIX};
use crate::{Digest, SpendId, Spends, VoteId};

/// The most winners that one checkpoint adds.
pub const MAX_CHECKPOINT_LEN: usize = 16_384;
const ID_TAG: &[u8; 4] = b"log\0";
const HEADER_PREFIX: &str = "\u{fffd}log v1 ";
const LIST_PREFIX: &str = "\u{fffd}list ";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    /// From 1.
    pub number: u64,
    /// Its last position.
    pub size: u64,
    /// Of all entries up to there.
    pub root: Digest,
}

impl VoteId {
    pub fn is_checkpoint(&self) -> bool {
        self.0.strip_prefix(RESERVED_PREFIX).is_some_and(|rest| rest.starts_with(ID_TAG))
    }
}

fn id_of(spends: &Spends) -> VoteId {
    let (mut id, prefix) = (spends.seal().0, [&RESERVED_PREFIX[..], ID_TAG].concat());
    id[..prefix.len()].copy_from_slice(&prefix);
    VoteId(id)
}

fn text_after<'a>(prefix: &str, spends: &'a Spends) -> Option<&'a str> {
    spends.texts().iter().find_map(|text| text.strip_prefix(prefix))
}

impl Checkpoint {
    pub fn vote(&self, list: &[VoteId]) -> (VoteId, Spends) {
        let Self { number, size, root } = self;
        let ids: Vec<_> = list.iter().map(|id| id.0).collect();
        let spends = Spends::from(vec![
            format!("\u{fffd}checkpoint {number}"),
            format!("{HEADER_PREFIX}{number} {size} {root}"),
            LIST_PREFIX.to_owned() + &const_hex::encode(ids.as_flattened()),
        ]);
        (id_of(&spends), spends)
    }

    pub fn read(id: VoteId, spends: &Spends) -> Option<Self> {
        let mut words =
            text_after(HEADER_PREFIX, spends).filter(|_| id == id_of(spends))?.split(' ');
        let (number, size) = (words.next()?.parse().ok()?, words.next()?.parse().ok()?);
        Some(Self { number, size, root: words.next()?.parse().ok()? })
    }

    /// The new winners, in their order.
    pub fn list(spends: &Spends) -> Option<Vec<VoteId>> {
        let bytes = const_hex::decode(text_after(LIST_PREFIX, spends)?).ok()?;
        Some(bytes.as_chunks().0.iter().copied().map(VoteId).collect())
    }
}

impl Certificate {
    /// What this certifies, if it is a checkpoint's. Checks no signature.
    pub fn checkpoint(&self) -> Option<Checkpoint> {
        Checkpoint::read(self.id, &self.spends).filter(|_| self.opinion.is_like())
    }

    /// The seal stays the same, and so the signatures hold.
    #[must_use]
    pub fn without_list(self) -> Self {
        let shorten = |text: &String| match text.starts_with(LIST_PREFIX) {
            true => SpendId::of(text).placeholder(),
            false => text.clone(),
        };
        Self { spends: self.spends.texts().iter().map(shorten).collect(), ..self }
    }
}
