//! The log of winners as a node stores it, and what can be read from it. It changes nothing.

use std::{ops::Range, sync::Arc};

use serde::{Deserialize, Serialize};

use crate::{
    Digest, Epoch, Spends, VoteId,
    statement::{Certificate, Checkpoint, Frontier, Inclusion, Subtree, join_subtrees, log_leaf},
    wire::LogPage,
};

/// A lower subtree is hashed from its leaves when it is needed, which saves 64 bytes a winner.
const STORED_LEVEL: u8 = 6;
/// The leaf of a winner that is larger is stored, as its record is slow to read.
const WIDE_BYTES: usize = 4096;
/// A page of several checkpoints is no larger. One checkpoint always fits a message.
const PAGE_BYTES: usize = 3 << 20;

/// How far a log has come.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogHead {
    /// The first epoch with checkpoints.
    pub first_epoch: Epoch,
    /// The last checkpoint.
    pub number: u64,
    /// The last one with a certificate. It is an earlier one while the node catches up.
    pub certified: u64,
    pub tree: Frontier,
}

/// Checkpoints that follow a log's head.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Extension {
    /// The new winners of each.
    pub lists: Vec<Vec<VoteId>>,
    pub subtrees: Vec<(Subtree, Digest)>,
    /// After them.
    pub head: LogHead,
    /// That of the last one.
    pub certificate: Option<Arc<Certificate>>,
}

/// What a winner with these spends counts toward the size of a checkpoint.
pub(super) fn entry_bytes(texts: &[String]) -> usize {
    48 + texts.iter().map(|text| 8 + text.len()).sum::<usize>()
}

impl Extension {
    pub(super) fn after(head: &LogHead) -> Self {
        Self { lists: Vec::new(), subtrees: Vec::new(), head: head.clone(), certificate: None }
    }

    /// Adds a checkpoint. Each winner comes with its seal and its [`entry_bytes`].
    pub(super) fn push(&mut self, winners: &[(VoteId, Digest, usize)]) {
        self.head.number += 1;
        let checkpoint = (self.head.number, self.head.tree.size() + winners.len() as u64);
        for &(id, seal, bytes) in winners {
            self.head.tree.push(0, log_leaf(id, seal, checkpoint), |subtree, hash| {
                let is_stored =
                    subtree.level >= STORED_LEVEL || (subtree.level == 0 && bytes > WIDE_BYTES);
                self.subtrees.extend(is_stored.then_some((subtree, hash)));
            });
        }
        self.lists.push(winners.iter().map(|(id, ..)| *id).collect());
    }

    pub(super) fn last(&self) -> Checkpoint {
        let LogHead { number, ref tree, .. } = self.head;
        Checkpoint { number, size: tree.size(), root: tree.root() }
    }

    pub(super) fn certify(&mut self, certificate: Certificate) {
        (self.head.certified, self.certificate) = (self.head.number, Some(certificate.into()));
    }

    /// Each with its number, and the position of its first winner.
    pub fn checkpoints(&self) -> impl Iterator<Item = (u64, u64, &[VoteId])> {
        let mut next =
            self.head.tree.size() + 1 - self.lists.iter().map(|it| it.len() as u64).sum::<u64>();
        (self.head.number + 1 - self.lists.len() as u64..).zip(&self.lists).map(
            move |(number, list)| {
                next += list.len() as u64;
                (number, next - list.len() as u64, &list[..])
            },
        )
    }
}

/// Reads the stored log.
pub trait LogArchive {
    /// `None` if the network has no checkpoints.
    fn head(&self) -> Option<LogHead>;
    /// The last position of a checkpoint.
    fn size(&self, number: u64) -> Option<u64>;
    /// `None` also if it was pruned, or the node has caught up past it.
    fn certificate(&self, number: u64) -> Option<Arc<Certificate>>;
    /// With its spends.
    fn winner_at(&self, position: u64) -> Option<(VoteId, Vec<String>)>;
    fn position(&self, id: &VoteId) -> Option<u64>;
    /// Whether it is stored as a decision that will expire.
    fn expires(&self, id: &VoteId) -> bool;
    /// Only those of an [`Extension`].
    fn subtree(&self, subtree: Subtree) -> Option<Digest>;
    /// The first lasting winners without a position, in the order of their writing. Wide ones can end it early.
    fn unordered(&self, limit: usize) -> Vec<VoteId>;
}

impl dyn LogArchive + '_ {
    /// The number and the size of the checkpoint that has this position, among the first `last`.
    pub fn checkpoint_at(&self, position: u64, last: u64) -> Option<(u64, u64)> {
        let (mut low, mut high) = (1, last);
        while low < high {
            let middle = low.midpoint(high);
            if self.size(middle)? < position { low = middle + 1 } else { high = middle }
        }
        Some((low, self.size(low).filter(|size| *size >= position)?))
    }

    fn hash(&self, subtree: Subtree, last: u64) -> Option<Digest> {
        self.subtree(subtree).or_else(|| match subtree.children() {
            Some([left, right]) => {
                Some(join_subtrees(&[self.hash(left, last)?, self.hash(right, last)?]))
            }
            None => {
                let (id, texts) = self.winner_at(subtree.index + 1)?;
                Some(log_leaf(
                    id,
                    Spends::from(texts).seal(),
                    self.checkpoint_at(subtree.index + 1, last)?,
                ))
            }
        })
    }

    fn hashes(&self, leaves: Range<u64>, last: u64) -> Option<Vec<Digest>> {
        Subtree::covering(leaves).map(|subtree| self.hash(subtree, last)).collect()
    }

    pub fn checkpoint(&self, number: u64) -> Option<Checkpoint> {
        let size = self.size(number)?;
        Some(Checkpoint { number, size, root: join_subtrees(&self.hashes(0..size, number)?) })
    }

    /// The proof of a position under a checkpoint that has it, and whose certificate is here.
    pub fn inclusion(&self, position: u64, under: u64) -> Option<Inclusion> {
        let (certificate, size) =
            (Certificate::clone(&*self.certificate(under)?), self.size(under)?);
        let ((id, texts), (checkpoint, checkpoint_size)) =
            (self.winner_at(position)?, self.checkpoint_at(position, under)?);
        let siblings =
            (0..=size.ilog2()).map(|level| ((((position - 1) >> level) ^ 1) << level, 1 << level));
        let path = siblings.filter(|(start, _)| *start < size).map(|(start, len)| {
            Some(join_subtrees(&self.hashes(start..size.min(start + len), under)?))
        });
        let (spends, path) = (texts.into(), path.collect::<Option<_>>()?);
        Some(Inclusion {
            version: 1,
            position,
            id,
            spends,
            checkpoint,
            checkpoint_size,
            path,
            certificate,
        })
    }

    /// Whole checkpoints that follow this one, with about `len` winners. `None` if none is certified here.
    pub(super) fn page(&self, after: u64, len: usize) -> Option<LogPage> {
        let last = Some(self.head()?.certified).filter(|last| *last >= after)?;
        let certificate = self.certificate(last)?;
        let start = if after == 0 { 0 } else { self.size(after)? };
        let (mut checkpoints, mut end, mut bytes) = (Vec::new(), start, 0);
        for number in (after..last).map(|before| before + 1) {
            let size = self.size(number)?;
            if end > start && size - start > len as u64 {
                break;
            }
            let winners: Vec<_> =
                (end + 1..=size).map(|it| self.winner_at(it)).collect::<Option<_>>()?;
            bytes += winners.iter().map(|(_, texts)| entry_bytes(texts)).sum::<usize>();
            if end > start && bytes > PAGE_BYTES {
                break;
            }
            checkpoints.push(winners);
            end = size;
        }
        Some(LogPage {
            after,
            checkpoints,
            rest: self.hashes(end..self.size(last)?, last)?,
            certificate,
        })
    }
}
