//! What a statement says on each vote of its list.

use super::merkle::{self, Tree};
use crate::{Opinion, codec::Bytes};

pub(super) const OPINIONS_PER_LEAF: usize = 1024;

/// One opinion for each vote of a list, in two bits: 0 is unknown, 1 dislike and 2 like.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Opinions {
    packed: Vec<u8>,
    len: usize,
}

#[inline]
fn bits(opinion: Option<Opinion>) -> u8 {
    opinion.map_or(0, |opinion| 1 + u8::from(opinion.is_like()))
}

impl Opinions {
    /// `None` unless the bytes are the one encoding of `len` opinions.
    pub fn from_bytes(Bytes(packed): Bytes, len: usize) -> Option<Self> {
        let padding = packed.last().map_or(0, |last| u16::from(*last) >> ((len + 3) % 4 * 2 + 2));
        let valid = packed.len() == len.div_ceil(4)
            && padding == 0
            && packed.iter().all(|byte| byte & (byte >> 1) & 0x55 == 0);
        valid.then_some(Self { packed, len })
    }

    pub fn to_bytes(&self) -> Bytes {
        Bytes(self.packed.clone())
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<Opinion> {
        match self.packed.get(index / 4)? >> (index % 4 * 2) & 3 {
            0 => None,
            bits => Some(Opinion::like_if(bits == 2)),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Option<Opinion>> + '_ {
        (0..self.len).map(|index| self.get(index))
    }

    /// The indices at which two sets of opinions on one list differ.
    pub fn differences<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = usize> + 'a {
        let bytes = self.packed.iter().zip(&other.packed).map(|(one, other)| one ^ other);
        bytes.enumerate().filter(|(_, differing)| *differing != 0).flat_map(|(byte, differing)| {
            (0..4)
                .filter(move |slot| differing >> (slot * 2) & 3 != 0)
                .map(move |slot| byte * 4 + slot)
        })
    }

    #[inline]
    pub fn set(&mut self, index: usize, opinion: Option<Opinion>) {
        let (byte, shift) = (&mut self.packed[index / 4], index % 4 * 2);
        *byte = *byte & !(3 << shift) | bits(opinion) << shift;
    }

    pub(super) fn leaves(&self) -> std::slice::Chunks<'_, u8> {
        self.packed.chunks(OPINIONS_PER_LEAF / 4)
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
        Self { packed, len }
    }
}
