//! What a statement says on each vote of its list.

use super::merkle::{self, Tree};
use crate::{Opinion, Stance, codec::Bytes};

/// The format of a statement, and of its list and proofs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Version {
    /// For the classic rules: ids, and two bits for each (0 unknown, 1 dislike, 2 like).
    #[default]
    V1 = 1,
    /// For the certified rules: ids with the seals of their spends, and a [`Stance`] byte for each.
    V2 = 2,
}

impl Version {
    /// Version 2 has smaller leaves, since each certificate carries some.
    pub(super) const fn ids_per_leaf(self) -> usize {
        if matches!(self, Self::V1) { 32 } else { 8 }
    }

    pub(super) fn opinions_per_leaf(self) -> usize {
        if self == Self::V1 { 1024 } else { 128 }
    }

    #[inline]
    fn per_byte(self) -> usize {
        if self == Self::V1 { 4 } else { 1 }
    }
}

/// One entry for each vote of a list. Collected opinions make version 1, and stances version 2.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Opinions {
    version: Version,
    packed: Vec<u8>,
    len: usize,
}

#[inline]
fn bits(opinion: Option<Opinion>) -> u8 {
    opinion.map_or(0, |opinion| 1 + u8::from(opinion.is_like()))
}

impl Opinions {
    /// `None` unless the bytes are the one encoding of `len` entries.
    pub fn read(version: Version, Bytes(packed): Bytes, len: usize) -> Option<Self> {
        let padding = packed.last().map_or(0, |last| u16::from(*last) >> ((len + 3) % 4 * 2 + 2));
        let is_valid = packed.len() == len.div_ceil(version.per_byte())
            && match version {
                Version::V1 => {
                    padding == 0 && packed.iter().all(|byte| byte & (byte >> 1) & 0x55 == 0)
                }
                Version::V2 => packed.iter().all(|byte| Stance::from_byte(*byte).is_some()),
            };
        is_valid.then_some(Self { version, packed, len })
    }

    /// In version 1, which v-lists use under all rules.
    pub fn from_bytes(bytes: Bytes, len: usize) -> Option<Self> {
        Self::read(Version::V1, bytes, len)
    }

    pub fn to_bytes(&self) -> Bytes {
        Bytes(self.packed.clone())
    }

    pub fn version(&self) -> Version {
        self.version
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<Opinion> {
        if self.version == Version::V2 {
            return self.stance(index).opinion();
        }
        match self.packed.get(index / 4)? >> (index % 4 * 2) & 3 {
            0 => None,
            bits => Some(Opinion::like_if(bits == 2)),
        }
    }

    #[inline]
    pub fn stance(&self, index: usize) -> Stance {
        if self.version == Version::V1 {
            return Stance::plain(self.get(index));
        }
        self.packed.get(index).and_then(|byte| Stance::from_byte(*byte)).unwrap_or(Stance::Unknown)
    }

    pub fn iter(&self) -> impl Iterator<Item = Option<Opinion>> + '_ {
        (0..self.len).map(|index| self.get(index))
    }

    pub fn stances(&self) -> impl Iterator<Item = Stance> + '_ {
        (0..self.len).map(|index| self.stance(index))
    }

    /// The indices at which two sets of entries on one list differ.
    pub fn differences<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = usize> + 'a {
        let per_byte = self.version.per_byte();
        let bytes = self.packed.iter().zip(&other.packed).map(|(one, other)| one ^ other);
        bytes.enumerate().filter(|(_, differing)| *differing != 0).flat_map(
            move |(byte, differing)| {
                let slots = (0..per_byte)
                    .filter(move |slot| per_byte == 1 || differing >> (slot * 2) & 3 != 0);
                slots.map(move |slot| byte * per_byte + slot)
            },
        )
    }

    #[inline]
    pub fn set(&mut self, index: usize, opinion: Option<Opinion>) {
        self.set_stance(index, Stance::plain(opinion));
    }

    /// Version 1 keeps only its opinion.
    #[inline]
    pub fn set_stance(&mut self, index: usize, stance: Stance) {
        if self.version == Version::V2 {
            self.packed[index] = stance.to_byte();
        } else {
            let (byte, shift) = (&mut self.packed[index / 4], index % 4 * 2);
            *byte = *byte & !(3 << shift) | bits(stance.opinion()) << shift;
        }
    }

    /// The entries at these indices, and `unknown` where there is none.
    pub fn pick(&self, indices: impl Iterator<Item = Option<usize>>) -> Self {
        match self.version {
            Version::V1 => indices.map(|index| self.get(index?)).collect(),
            Version::V2 => {
                indices.map(|index| index.map_or(Stance::Unknown, |i| self.stance(i))).collect()
            }
        }
    }

    pub(super) fn leaves(&self) -> std::slice::Chunks<'_, u8> {
        self.packed.chunks(self.version.opinions_per_leaf() / self.version.per_byte())
    }

    pub(super) fn tree(&self) -> Tree {
        Tree::new(self.leaves().map(merkle::leaf).collect())
    }
}

impl FromIterator<Option<Opinion>> for Opinions {
    fn from_iter<I: IntoIterator<Item = Option<Opinion>>>(opinions: I) -> Self {
        let opinions = opinions.into_iter();
        let mut packed = Vec::with_capacity(opinions.size_hint().0.div_ceil(4));
        let (mut len, mut byte) = (0usize, 0);
        opinions.for_each(|opinion| {
            byte |= bits(opinion) << (len % 4 * 2);
            len += 1;
            if len.is_multiple_of(4) {
                packed.push(std::mem::take(&mut byte));
            }
        });
        packed.extend((!len.is_multiple_of(4)).then_some(byte));
        Self { version: Version::V1, packed, len }
    }
}

impl FromIterator<Stance> for Opinions {
    fn from_iter<I: IntoIterator<Item = Stance>>(stances: I) -> Self {
        let packed: Vec<_> = stances.into_iter().map(Stance::to_byte).collect();
        Self { version: Version::V2, len: packed.len(), packed }
    }
}
