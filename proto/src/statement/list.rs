//! The votes that a statement is about, and the ways to send them.

use serde::{Deserialize, Serialize};

use super::merkle::{self, Tree};
use crate::{
    Digest, VoteId,
    codec::{self, Bytes, MAX_LIST_LEN},
};

pub(super) const IDS_PER_LEAF: usize = 32;

/// Vote ids in strictly ascending order, named by their Merkle root.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct VoteList {
    ids: Vec<VoteId>,
    pub(super) tree: Tree,
}

/// The ids behind a root, in as few bytes as the sender expects to be enough.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum ListBody {
    Known,
    /// The ids of `base` whose bit in `kept` is set, and `added`.
    Delta {
        base: Digest,
        kept: Bytes,
        #[serde(with = "codec::packed_ids")]
        added: Vec<VoteId>,
    },
    Full(#[serde(with = "codec::packed_ids")] Vec<VoteId>),
}

pub(super) fn leaf_of(ids: &[VoteId]) -> Digest {
    let mut buffer = [[0; 32]; IDS_PER_LEAF];
    for (slot, id) in buffer.iter_mut().zip(ids) {
        *slot = id.0;
    }
    merkle::leaf(buffer[..ids.len()].as_flattened())
}

impl Default for VoteList {
    fn default() -> Self {
        Self { ids: Vec::new(), tree: Tree::new(Vec::new()) }
    }
}

impl VoteList {
    /// `None` if the ids are too many, or not strictly ascending.
    pub fn new(ids: Vec<VoteId>) -> Option<Self> {
        (ids.len() <= MAX_LIST_LEN && ids.is_sorted_by(|a, b| a < b)).then(|| {
            let tree = Tree::new(ids.chunks(IDS_PER_LEAF).map(leaf_of).collect());
            Self { ids, tree }
        })
    }

    pub fn ids(&self) -> &[VoteId] {
        &self.ids
    }

    pub fn len(&self) -> usize {
        self.ids.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ids.is_empty()
    }

    pub fn root(&self) -> Digest {
        self.tree.root()
    }

    pub fn position(&self, vote: &VoteId) -> Option<usize> {
        self.ids.binary_search(vote).ok()
    }

    pub fn whole(&self) -> ListBody {
        ListBody::Full(self.ids.clone())
    }

    /// This list as a change to `base`, and how many ids that carries.
    pub fn delta_from(&self, base: &Self) -> (ListBody, usize) {
        let mut kept = vec![0u8; base.len().div_ceil(8)];
        let mut added = Vec::new();
        for (id, position) in self.ids.iter().zip(positions(&self.ids, &base.ids)) {
            match position {
                Some(index) => kept[index / 8] |= 1 << (index % 8),
                None => added.push(*id),
            }
        }
        let count = added.len();
        (ListBody::Delta { base: base.root(), kept: Bytes(kept), added }, count)
    }

    /// The reverse of [`Self::delta_from`].
    pub fn apply(&self, kept: &[u8], added: &[VoteId]) -> Option<Self> {
        if kept.len() != self.len().div_ceil(8) || !added.is_sorted() {
            return None;
        }
        let is_kept = |index: usize| kept[index / 8] >> (index % 8) & 1 == 1;
        let count = kept.iter().map(|byte| byte.count_ones() as usize).sum::<usize>();
        let (mut ids, mut added) = (Vec::with_capacity(count + added.len()), added);
        for (_, id) in self.ids.iter().enumerate().filter(|(index, _)| is_kept(*index)) {
            while let [next, rest @ ..] = added
                && next < id
            {
                ids.push(*next);
                added = rest;
            }
            ids.push(*id);
        }
        ids.extend_from_slice(added);
        Self::new(ids)
    }
}

/// Where each of `wanted` stands in `among`, in one pass over both sorted slices.
pub fn positions<'a>(
    wanted: &'a [VoteId],
    among: &'a [VoteId],
) -> impl Iterator<Item = Option<usize>> + 'a {
    let mut cursor = 0;
    wanted.iter().map(move |id| {
        while let Some(other) = among.get(cursor) {
            if other == id {
                cursor += 1;
                return Some(cursor - 1);
            } else if other > id {
                break;
            }
            cursor += 1;
        }
        None
    })
}
