//! Knows most new keys by one word of memory, where the index's tree would ask a filter for each of its runs.
//!
//! It is a Bloom filter that keeps a key's bits in one word. It never denies a key that was added.

use std::{
    hash::BuildHasher,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use foldhash::quality::RandomState;
use fpc_proto::prefetch::prefetch;

const BITS_PER_KEY: u32 = 5;
/// At this many, one new key in fifty passes.
const KEYS_PER_WORD: usize = 6;
const MIN_WORDS: usize = if cfg!(test) { 1 << 6 } else { 1 << 18 };
/// 32 MiB.
const MAX_WORDS: usize = 1 << 22;
/// A larger filter reads the whole tree, which slows a busy node. So it grows once, while that is small.
const GROWTH: usize = 16;
/// Past this, half of the new keys would pass.
const MAX_KEYS: usize = 24 * MAX_WORDS;

pub(super) struct BloomFilter {
    words: Vec<AtomicU64>,
    hasher: RandomState,
}

fn words_for(keys: usize) -> usize {
    let mut words = MIN_WORDS;
    while words < MAX_WORDS.min(keys / KEYS_PER_WORD) {
        words *= GROWTH;
    }
    words
}

impl BloomFilter {
    /// `None` if they are too many.
    pub fn with_room_for(keys: usize) -> Option<Self> {
        let words = || (0..words_for(keys)).map(|_| AtomicU64::new(0)).collect();
        (keys <= MAX_KEYS).then(|| Self { words: words(), hasher: RandomState::default() })
    }

    pub fn suits(&self, keys: usize) -> bool {
        keys <= MAX_KEYS && words_for(keys) <= self.words.len()
    }

    fn place(&self, key: &[u8]) -> (&AtomicU64, u64) {
        let hash = self.hasher.hash_one(key);
        let bits = (0..BITS_PER_KEY).fold(0, |bits, turn| bits | 1 << (hash >> (6 * turn) & 63));
        (&self.words[(hash >> 32) as usize & (self.words.len() - 1)], bits)
    }

    /// One thread at a time may add. Others see the key once they share a lock with that one.
    pub fn add(&self, key: &[u8]) {
        let (word, bits) = self.place(key);
        word.store(word.load(Relaxed) | bits, Relaxed);
    }

    pub fn prefetch(&self, key: &[u8]) {
        prefetch(self.place(key).0);
    }

    pub fn may_have(&self, key: &[u8]) -> bool {
        let (word, bits) = self.place(key);
        word.load(Relaxed) & bits == bits
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_has_every_key_that_was_added_and_few_others() {
        let keys = MIN_WORDS * GROWTH * KEYS_PER_WORD;
        let filter = BloomFilter::with_room_for(keys).unwrap();
        (0..keys).for_each(|key| filter.add(&key.to_le_bytes()));
        let passing = |keys: std::ops::Range<usize>| {
            keys.filter(|key| filter.may_have(&key.to_le_bytes())).count()
        };
        assert_eq!(passing(0..keys), keys);
        assert!(passing(keys..2 * keys) < keys / 20);
        assert!(filter.suits(keys) && !filter.suits(2 * keys));
    }
}
