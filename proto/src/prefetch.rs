//! Brings what a loop is about to need into the processor's cache.
//!
//! A vote waits for the network and the disk between its steps, and has left the cache by then. A
//! short loop waits for many such reads at once, and a long one for each in turn.

use std::hint::black_box;

pub(crate) const PREFETCH_LEN: usize = 128;

/// `touch` reads a little of whatever an item leads to.
pub fn prefetch<T>(items: impl IntoIterator<Item = T>, touch: impl Fn(T) -> usize) {
    black_box(items.into_iter().fold(0, |all, item| all ^ touch(item)));
}

/// The same items, each touched some way ahead.
pub fn prefetched<T>(
    items: impl IntoIterator<Item = T>,
    touch: impl Fn(&T) -> usize,
) -> impl Iterator<Item = T> {
    let mut items = items.into_iter();
    let next_chunk = move || {
        let chunk: Vec<_> = items.by_ref().take(PREFETCH_LEN).collect();
        prefetch(&chunk, &touch);
        (!chunk.is_empty()).then_some(chunk)
    };
    std::iter::from_fn(next_chunk).flatten()
}
