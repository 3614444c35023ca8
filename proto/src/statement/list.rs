//! The votes that a statement is about, and the ways to send them.

use serde::{Deserialize, Serialize};

use super::{
    Version,
    merkle::{self, Tree},
};
use crate::{
    Digest, VoteId,
    codec::{self, Bytes, MAX_LIST_LEN},
};

/// Vote ids in strictly ascending order, named by their Merkle root.
///
/// In version 2 the root also covers the seal of each vote's spends, and the electorate's scope.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct VoteList {
    ids: Vec<VoteId>,
    seals: Vec<Digest>,
    scope: Option<Digest>,
    tree: Tree,
    root: Digest,
}

/// The votes behind a root, in as few bytes as the sender expects to be enough.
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
    /// Version 2 of both: without a base, `added` is the whole list.
    Sealed {
        base: Option<(Digest, Bytes)>,
        #[serde(with = "codec::packed_ids")]
        added: Vec<VoteId>,
        /// Those of `added`, one after the other.
        seals: Bytes,
    },
}

impl ListBody {
    pub fn base(&self) -> Option<Digest> {
        match self {
            Self::Delta { base, .. } | Self::Sealed { base: Some((base, _)), .. } => Some(*base),
            _ => None,
        }
    }

    /// The bits of the base that stay, the ids that are added, and their seals.
    fn parts(&self) -> (&[u8], &[VoteId], &[u8]) {
        match self {
            Self::Known => (&[], &[], &[]),
            Self::Delta { kept, added, .. } => (&kept.0, added, &[]),
            Self::Full(ids) => (&[], ids, &[]),
            Self::Sealed { base, added, seals } => {
                (base.as_ref().map_or(&[], |(_, kept)| &kept.0), added, &seals.0)
            }
        }
    }

    pub fn added(&self) -> usize {
        self.parts().1.len()
    }

    /// Its size, in units of an id.
    pub fn weight(&self) -> usize {
        let (kept, added, seals) = self.parts();
        added.len() + kept.len() / 32 + seals.len() / 32
    }
}

fn leaf_of(words: impl ExactSizeIterator<Item = [u8; 32]>) -> Digest {
    let (mut buffer, len) = ([[0; 32]; 32], words.len().min(32));
    buffer.iter_mut().zip(words).for_each(|(slot, word)| *slot = word);
    merkle::leaf(buffer[..len].as_flattened())
}

pub(super) fn leaf_of_ids(ids: &[VoteId]) -> Digest {
    leaf_of(ids.iter().map(|id| id.0))
}

pub(super) fn leaf_of_seals(seals: &[Digest]) -> Digest {
    leaf_of(seals.iter().map(|seal| seal.0))
}

impl Default for VoteList {
    fn default() -> Self {
        Self::empty(None)
    }
}

impl VoteList {
    /// `None` if the ids are too many, or not strictly ascending.
    pub fn new(ids: Vec<VoteId>) -> Option<Self> {
        Self::build(ids, Vec::new(), None)
    }

    /// The same in version 2.
    pub fn sealed(votes: impl Iterator<Item = (VoteId, Digest)>, scope: Digest) -> Option<Self> {
        let (ids, seals) = votes.unzip();
        Self::build(ids, seals, Some(scope))
    }

    /// With a scope it has version 2.
    pub fn empty(scope: Option<Digest>) -> Self {
        Self::hashed(Vec::new(), Vec::new(), scope)
    }

    fn build(ids: Vec<VoteId>, seals: Vec<Digest>, scope: Option<Digest>) -> Option<Self> {
        let is_valid = ids.len() <= MAX_LIST_LEN
            && ids.is_sorted_by(|a, b| a < b)
            && seals.len() == scope.map_or(0, |_| ids.len());
        is_valid.then(|| Self::hashed(ids, seals, scope))
    }

    fn hashed(ids: Vec<VoteId>, seals: Vec<Digest>, scope: Option<Digest>) -> Self {
        let words = Vec::from_iter(ids.iter().map(|id| id.0));
        let tree = Tree::new(match scope {
            None => merkle::leaves::<{ 32 * Version::V1.ids_per_leaf() }>(words.as_flattened()),
            Some(_) => {
                let [ids, seals] = [words, seals.iter().map(|seal| seal.0).collect()].map(|it| {
                    merkle::leaves::<{ 32 * Version::V2.ids_per_leaf() }>(it.as_flattened())
                });
                merkle::parents(
                    Vec::from_iter(ids.into_iter().zip(seals).map(<[_; 2]>::from)).as_flattened(),
                )
            }
        });
        let root = scope.map_or(tree.root(), |scope| merkle::parent(tree.root(), scope));
        Self { ids, seals, scope, tree, root }
    }

    pub fn version(&self) -> Version {
        self.scope.map_or(Version::V1, |_| Version::V2)
    }

    pub fn scope(&self) -> Option<Digest> {
        self.scope
    }

    pub fn ids(&self) -> &[VoteId] {
        &self.ids
    }

    /// Each id with its seal. Version 1 has none.
    pub fn votes(&self) -> impl ExactSizeIterator<Item = (VoteId, Digest)> + Clone + '_ {
        self.ids.iter().copied().zip(self.seals.iter().copied())
    }

    /// `None` in version 1.
    #[inline]
    pub fn seal(&self, index: usize) -> Option<Digest> {
        self.seals.get(index).copied()
    }

    pub fn len(&self) -> usize {
        self.ids.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ids.is_empty()
    }

    pub fn root(&self) -> Digest {
        self.root
    }

    pub fn position(&self, vote: &VoteId) -> Option<usize> {
        self.ids.binary_search(vote).ok()
    }

    /// Where each of these votes stands in `other`, with the same spends.
    pub fn positions_in<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = Option<usize>> + 'a {
        let places = positions(&self.ids, &other.ids).enumerate();
        places.map(|(index, place)| place.filter(|&place| self.seal(index) == other.seal(place)))
    }

    /// The ids and seals of the leaf that holds this entry, and that leaf's path in the tree.
    pub(super) fn leaf_at(&self, index: usize) -> (&[VoteId], &[Digest], Vec<Digest>) {
        let per_leaf = self.version().ids_per_leaf();
        let leaf = index / per_leaf;
        let range = leaf * per_leaf..self.len().min((leaf + 1) * per_leaf);
        (&self.ids[range.clone()], self.seals.get(range).unwrap_or_default(), self.tree.path(leaf))
    }

    fn body(
        &self,
        base: Option<(Digest, Bytes)>,
        indices: impl Iterator<Item = usize> + Clone,
    ) -> ListBody {
        let added = indices.clone().map(|index| self.ids[index]).collect();
        match (self.scope, base) {
            (None, None) => ListBody::Full(added),
            (None, Some((base, kept))) => ListBody::Delta { base, kept, added },
            (Some(_), base) => {
                let seals: Vec<_> = indices.map(|index| self.seals[index].0).collect();
                ListBody::Sealed { base, added, seals: Bytes(seals.into_flattened()) }
            }
        }
    }

    pub fn whole(&self) -> ListBody {
        self.body(None, 0..self.len())
    }

    /// This list as a change to `base`, and how many ids that carries.
    pub fn delta_from(&self, base: &Self) -> (ListBody, usize) {
        let (mut kept, mut added) = (vec![0u8; base.len().div_ceil(8)], Vec::new());
        for (own, position) in self.positions_in(base).enumerate() {
            match position {
                Some(index) => kept[index / 8] |= 1 << (index % 8),
                None => added.push(own),
            }
        }
        (self.body(Some((base.root(), Bytes(kept))), added.iter().copied()), added.len())
    }

    /// The reverse of [`Self::delta_from`]. For a whole list, start from [`Self::empty`].
    pub fn apply(&self, body: &ListBody) -> Option<Self> {
        let (kept, added, new_seals) = body.parts();
        let is_sealed = matches!(body, ListBody::Sealed { .. });
        if kept.len() != self.len().div_ceil(8)
            || !added.is_sorted()
            || is_sealed != self.scope.is_some()
            || new_seals.len() != usize::from(is_sealed) * added.len() * 32
        {
            return None;
        }
        let count = kept.iter().map(|byte| byte.count_ones() as usize).sum::<usize>() + added.len();
        let (mut ids, mut seals) = (Vec::with_capacity(count), Vec::new());
        let mut new_seals = new_seals.as_chunks().0.iter().copied().map(Digest);
        let mut added = added.iter().peekable();
        for index in (0..self.len()).filter(|index| kept[index / 8] >> (index % 8) & 1 == 1) {
            while let Some(id) = added.next_if(|id| **id < self.ids[index]) {
                ids.push(*id);
                seals.extend(new_seals.next());
            }
            ids.push(self.ids[index]);
            seals.extend(self.seal(index));
        }
        ids.extend(added);
        seals.extend(new_seals);
        Self::build(ids, seals, self.scope)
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

/// A place in a list for each turn. Steps of the golden ratio spread evenly over any length.
pub(crate) fn spread(turn: u64, len: usize) -> usize {
    let fraction = u128::from(turn.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    ((fraction * len as u128) >> 64) as usize
}
