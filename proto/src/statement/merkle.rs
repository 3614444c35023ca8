//! A Merkle tree whose shape follows from the number of leaves: an odd last node moves up as is.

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

impl Tree {
    pub fn new(mut level: Vec<Digest>) -> Self {
        if level.is_empty() {
            level.push(leaf(&[]));
        }
        let mut levels = Vec::new();
        while level.len() > 1 {
            let above = level.chunks(2).map(|pair| match *pair {
                [left, right] => parent(left, right),
                _ => pair[0],
            });
            let above = above.collect();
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
