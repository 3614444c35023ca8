//! The Merkle tree over the log, which only grows, as in certificate transparency (RFC 9162).

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{Certificate, CertificateError, Checkpoint, merkle};
use crate::{Digest, Spends, VoteId, mana::Electorate};

/// The full subtree over `2^level` leaves that is `index`-th from the left.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Subtree {
    pub level: u8,
    pub index: u64,
}

impl Subtree {
    /// The fewest that cover these leaves, from the left.
    pub fn covering(Range { mut start, end }: Range<u64>) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let level = start.trailing_zeros().min(end.checked_sub(start)?.checked_ilog2()?);
            let index = start >> level;
            start += 1 << level;
            Some(Self { level: level as u8, index })
        })
    }

    /// `None` for a leaf.
    pub fn children(self) -> Option<[Self; 2]> {
        let level = self.level.checked_sub(1)?;
        Some([0, 1].map(|side| Self { level, index: 2 * self.index + side }))
    }
}

/// `checkpoint` is the number and the size of the one that added the winner. So a root also proves
/// where each earlier checkpoint ends.
pub fn log_leaf(id: VoteId, seal: Digest, (number, size): (u64, u64)) -> Digest {
    let mut bytes = [0; 80];
    bytes[..64].copy_from_slice([id.0, seal.0].as_flattened());
    bytes[64..].copy_from_slice([number, size].map(u64::to_le_bytes).as_flattened());
    merkle::leaf(&bytes)
}

/// The root over subtrees that lie side by side, each smaller than the one before.
pub fn join_subtrees(hashes: &[Digest]) -> Digest {
    hashes
        .iter()
        .copied()
        .rev()
        .reduce(|right, left| merkle::parent(left, right))
        .unwrap_or_default()
}

/// All of a tree that is needed to grow it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frontier {
    size: u64,
    /// The hashes of the subtrees that cover it.
    peaks: Vec<Digest>,
}

impl Frontier {
    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn root(&self) -> Digest {
        join_subtrees(&self.peaks)
    }

    /// Appends a subtree that fits here. `on_full` gets it, and each larger one that it completes.
    pub fn push(
        &mut self,
        mut level: u8,
        mut hash: Digest,
        mut on_full: impl FnMut(Subtree, Digest),
    ) {
        let mut index = self.size >> level;
        self.size += 1 << level;
        on_full(Subtree { level, index }, hash);
        while let Some(left) = self.peaks.pop_if(|_| index % 2 == 1) {
            (level, index, hash) = (level + 1, index / 2, merkle::parent(left, hash));
            on_full(Subtree { level, index }, hash);
        }
        self.peaks.push(hash);
    }

    /// Whether the checkpoint's tree begins with this one. `rest` are the hashes that cover the rest of it.
    pub fn leads_to(&self, checkpoint: &Checkpoint, rest: &[Digest]) -> bool {
        let mut whole = self.clone();
        for (subtree, hash) in Subtree::covering(self.size..checkpoint.size).zip(rest) {
            whole.push(subtree.level, *hash, |_, _| ());
        }
        (whole.size, whole.root()) == (checkpoint.size, checkpoint.root)
    }
}

/// The proof that a vote has won, with these spends and at this position.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Inclusion {
    pub version: u32,
    pub position: u64,
    pub id: VoteId,
    pub spends: Spends,
    /// The number and the size of the checkpoint that added it.
    pub checkpoint: u64,
    pub checkpoint_size: u64,
    pub path: Vec<Digest>,
    /// Of that checkpoint, or of a later one.
    pub certificate: Certificate,
}

impl Inclusion {
    /// `electorate` is that of the certificate's epoch.
    pub fn verify(&self, electorate: &Electorate) -> Result<(), CertificateError> {
        if self.version != 1 {
            return Err(CertificateError::Version(self.version));
        }
        self.certificate.verify(electorate)?;
        let Checkpoint { size, root, .. } =
            self.certificate.checkpoint().ok_or(CertificateError::NoCheckpoint)?;
        let leaf = log_leaf(self.id, self.spends.seal(), (self.checkpoint, self.checkpoint_size));
        let index = self.position.checked_sub(1).filter(|index| *index < size);
        let found =
            index.and_then(|it| merkle::climb(leaf, it as usize, size as usize, &self.path));
        (found == Some(root)).then_some(()).ok_or(CertificateError::Path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grown_tree_has_the_root_of_a_whole_one_and_only_its_true_prefixes_lead_to_it() {
        let leaves: Vec<_> = (0..40).map(|number| merkle::leaf(&[number])).collect();
        let root_of = |part: &[Digest]| merkle::Tree::new(part.to_vec()).root();
        let grown = |part: &[Digest]| {
            let mut tree = Frontier::default();
            part.iter().for_each(|leaf| tree.push(0, *leaf, |_, _| ()));
            tree
        };
        for size in 1..=leaves.len() {
            let whole = Checkpoint { number: 1, size: size as u64, root: root_of(&leaves[..size]) };
            for known in 1..=size {
                let hash = |it: Subtree| {
                    root_of(&leaves[(it.index as usize) << it.level..][..1 << it.level])
                };
                let rest: Vec<_> = Subtree::covering(known as u64..size as u64).map(hash).collect();
                assert!(grown(&leaves[..known]).leads_to(&whole, &rest), "{known} of {size}");
                let other = [&[Digest::default()], &leaves[1..known]].concat();
                assert!(!grown(&other).leads_to(&whole, &rest));
            }
        }
    }
}
