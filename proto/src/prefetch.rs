//! Loads the memory of many votes at once, before they are worked on one by one.
//!
//! A node comes back to a vote a dozen times, mostly after it has left the processor's caches. Each
//! miss would stall the work, but prefetched ones overlap. Nothing here changes a result.

use std::hash::{BuildHasher, Hash};

use ringmap::map::RawEntryApiV1;

use crate::OrderedMap;

/// So many votes are prefetched together. More could push each other out of the cache.
pub const PREFETCH_LEN: usize = 128;
const LINE_BYTES: usize = 64;
const MAX_LINES: usize = 5;

pub trait Prefetch {
    /// Starts to load the memory that this points to. Its own bytes should be in the cache.
    fn prefetch(&self);

    /// The same for what that memory points to in turn.
    fn prefetch_deeper(&self) {}
}

/// Starts to load the value, and the counters of an `Arc` that may lie before it.
#[inline]
pub fn prefetch<T: ?Sized>(value: &T) {
    let start = std::ptr::from_ref(value).cast::<u8>().wrapping_sub(16);
    let len = (16 + size_of_val(value)).min(MAX_LINES * LINE_BYTES);
    for offset in (0..len).step_by(LINE_BYTES).chain([len - 1]) {
        branches::prefetch_read_data::<_, 0>(start.wrapping_add(offset));
    }
}

pub fn prefetch_all<'a, T: Prefetch + 'a>(items: impl Iterator<Item = &'a T> + Clone) {
    items.clone().for_each(T::prefetch);
    items.for_each(T::prefetch_deeper);
}

/// The items to prefetch when a loop has come to this one. For most there are none.
#[inline]
pub fn group_at<T>(items: &[T], index: usize) -> &[T] {
    let rest =
        items.get(index..).filter(|_| index.is_multiple_of(PREFETCH_LEN)).unwrap_or_default();
    &rest[..rest.len().min(PREFETCH_LEN)]
}

/// Starts to load the entry of each key, and returns where it probably is. `None` is certain.
pub fn prefetch_entries<K: Hash, V>(
    map: &OrderedMap<K, V>,
    keys: impl Iterator<Item = K>,
) -> Vec<Option<usize>> {
    let locate = |key| {
        let index = map.raw_entry_v1().index_from_hash(map.hasher().hash_one(&key), |_| true)?;
        let (key, value) = map.get_index(index)?;
        prefetch(key);
        prefetch(value);
        Some(index)
    };
    keys.map(locate).collect()
}
