//! A Merkle tree whose shape follows from the number of leaves: an odd last node moves up as is.

use blake3::{
    IncrementCounter,
    platform::{Platform, words_from_le_bytes_32},
};

use crate::Digest;

const LEAF_KEY: &[u8; 32] = b"fpcd v1 merkle leaf\0\0\0\0\0\0\0\0\0\0\0\0\0";
const NODE_KEY: &[u8; 32] = b"fpcd v1 merkle node\0\0\0\0\0\0\0\0\0\0\0\0\0";

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Tree {
    /// From the leaves up to the root.
    levels: Vec<Vec<Digest>>,
}

pub(super) fn leaf(bytes: &[u8]) -> Digest {
    Digest(blake3::keyed_hash(LEAF_KEY, bytes).into())
}

pub(super) fn parent(left: Digest, right: Digest) -> Digest {
    Digest(blake3::keyed_hash(NODE_KEY, [left.0, right.0].as_flattened()).into())
}

/// The keyed hash of each input of whole blocks, with up to 16 of them side by side in SIMD lanes.
fn hash_each<const N: usize>(key: &[u8; 32], inputs: &[[u8; N]]) -> Vec<Digest> {
    // The flags of the BLAKE3 specification.
    let (chunk_start, chunk_end, root, keyed_hash) = (1, 2, 8, 16);
    let mut hashes = vec![[0; 32]; inputs.len()];
    Platform::detect().hash_many(
        &Vec::from_iter(inputs),
        &words_from_le_bytes_32(key),
        0,
        IncrementCounter::No,
        keyed_hash,
        chunk_start,
        chunk_end | root,
        hashes.as_flattened_mut(),
    );
    hashes.into_iter().map(Digest).collect()
}

/// The leaf of each `N` bytes. The last may have fewer.
pub(super) fn leaves<const N: usize>(bytes: &[u8]) -> Vec<Digest> {
    let (whole, rest) = bytes.as_chunks::<N>();
    let mut leaves = hash_each(LEAF_KEY, whole);
    leaves.extend((!rest.is_empty()).then(|| leaf(rest)));
    leaves
}

/// The level above. An odd last node moves up as it is.
pub(super) fn parents(level: &[Digest]) -> Vec<Digest> {
    let bytes = Vec::from_iter(level.iter().map(|it| it.0));
    let mut above = hash_each::<64>(NODE_KEY, bytes.as_flattened().as_chunks().0);
    above.extend(level.as_chunks::<2>().1);
    above
}

impl Tree {
    pub fn new(mut level: Vec<Digest>) -> Self {
        if level.is_empty() {
            level.push(leaf(&[]));
        }
        let mut levels = Vec::new();
        while level.len() > 1 {
            let above = parents(&level);
            levels.push(std::mem::replace(&mut level, above));
        }
        levels.push(level);
        Self { levels }
    }

    pub fn root(&self) -> Digest {
        self.levels[self.levels.len() - 1][0]
    }

    /// The siblings on the way from a leaf to the root.
    pub fn path(&self, leaf: usize) -> Vec<Digest> {
        let levels = self.levels.iter().enumerate();
        levels.filter_map(|(height, level)| level.get((leaf >> height) ^ 1).copied()).collect()
    }
}

/// The root that a path leads to, or `None` if its length does not fit the tree.
pub(super) fn climb(
    mut node: Digest,
    mut index: usize,
    mut width: usize,
    path: &[Digest],
) -> Option<Digest> {
    let mut siblings = path.iter().copied();
    while width > 1 {
        if index % 2 == 1 {
            node = parent(siblings.next()?, node);
        } else if index + 1 < width {
            node = parent(node, siblings.next()?);
        }
        index /= 2;
        width = width.div_ceil(2);
    }
    siblings.next().is_none().then_some(node)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hashes_that_are_made_side_by_side_equal_single_ones() {
        for len in (0..40 * 256).step_by(96) {
            let bytes = Vec::from_iter((0..len).map(|it| (it % 251) as u8));
            let level = leaves::<256>(&bytes);
            assert_eq!(level, Vec::from_iter(bytes.chunks(256).map(leaf)));
            let pairs = level.chunks(2).flat_map(|pair| pair.iter().copied().reduce(parent));
            assert_eq!(parents(&level), Vec::from_iter(pairs));
        }
    }
}
