//! Maps for votes that come in batches, and take each later step in the same order.

use std::{
    cell::Cell,
    hash::Hash,
    ops::{Deref, DerefMut},
};

use crate::prefetch::prefetch_entries;

/// Its entries lie in the order of their coming, so a batch of votes shares few pages of memory.
pub type OrderedMap<K, V> = ringmap::RingMap<K, V, foldhash::fast::RandomState>;

/// An [`OrderedMap`] whose lookups first try the last entry that was found, and the one after it.
///
/// A batch is then walked without hashing, and without waiting for the hash table's memory.
#[derive(Debug)]
pub(crate) struct CursorMap<K, V> {
    map: OrderedMap<K, V>,
    /// Any number is harmless.
    cursor: Cell<usize>,
}

impl<K, V> Default for CursorMap<K, V> {
    fn default() -> Self {
        Self { map: OrderedMap::default(), cursor: Cell::new(0) }
    }
}

impl<K: Hash + Eq, V> CursorMap<K, V> {
    #[inline]
    pub fn index_of(&self, key: &K) -> Option<usize> {
        let is_at = |index: &usize| self.map.get_index(*index).is_some_and(|(it, _)| it == key);
        let near = [self.cursor.get(), self.cursor.get() + 1].into_iter().find(is_at);
        near.or_else(|| self.map.get_index_of(key)).inspect(|index| self.cursor.set(*index))
    }

    /// For many keys in no order.
    pub fn indexes_of(&self, keys: impl Iterator<Item = K> + Clone) -> Vec<Option<usize>> {
        let mut indexes = prefetch_entries(&self.map, keys.clone());
        for (index, key) in indexes.iter_mut().zip(keys) {
            if index.and_then(|it| self.map.get_index(it)).is_some_and(|(it, _)| *it != key) {
                *index = self.map.get_index_of(&key);
            }
        }
        indexes
    }

    #[inline]
    pub fn get(&self, key: &K) -> Option<&V> {
        Some(&self.map[self.index_of(key)?])
    }

    #[inline]
    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.index_of(key).map(|index| &mut self.map[index])
    }

    /// The key's index. A new key comes last, with the value that `make` gives.
    #[inline]
    pub fn enter(&mut self, key: K, make: impl FnOnce() -> V) -> usize {
        self.index_of(&key).unwrap_or_else(|| self.map.push_back(key, make()).0)
    }
}

impl<K, V> Deref for CursorMap<K, V> {
    type Target = OrderedMap<K, V>;

    fn deref(&self) -> &Self::Target {
        &self.map
    }
}

impl<K, V> DerefMut for CursorMap<K, V> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.map
    }
}
