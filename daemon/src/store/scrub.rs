//! Checks every page of the database, beside its writer.
//!
//! redb gives a damaged page a new checksum when it rewrites it. So a check promises to look at the
//! file as it was when the check began, however long it then waits.

use std::{
    fs::File,
    ops::Bound,
    path::Path,
    sync::{Once, mpsc},
    thread::JoinHandle,
    time::Duration,
};

use anyhow::Result;
use redb::{
    BackendError, Builder, DatabaseError, StorageBackend, StorageError, backends::FileBackend,
};

/// The header fills the first page. A reader holds its snapshot before it reads any other.
const PAGE_BYTES: u64 = 4096;

/// A check under way.
pub(super) struct Scrub(JoinHandle<Option<String>>);

#[derive(Debug)]
struct PausingFile {
    file: FileBackend,
    pause: Duration,
    paused: Once,
    has_snapshot: mpsc::Sender<()>,
}

macro_rules! forward {
    ($($name:ident($($argument:ident: $kind:ty),*) -> $result:ty;)*) => {$(
        fn $name(&self, $($argument: $kind),*) -> Result<$result, BackendError> {
            self.file.$name($($argument),*)
        }
    )*};
}

impl StorageBackend for PausingFile {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        if offset >= PAGE_BYTES {
            self.paused.call_once(|| {
                _ = self.has_snapshot.send(());
                std::thread::sleep(self.pause);
            });
        }
        self.file.read(offset, out)
    }

    forward! {
        len() -> u64;
        set_len(len: u64) -> ();
        sync_data() -> ();
        write(offset: u64, data: &[u8]) -> ();
        close() -> ();
        try_lock_range(start: Bound<u64>, end: Bound<u64>) -> bool;
        try_lock_shared_range(start: Bound<u64>, end: Bound<u64>) -> bool;
        lock_range(start: Bound<u64>, end: Bound<u64>) -> ();
        lock_shared_range(start: Bound<u64>, end: Bound<u64>) -> ();
        unlock_range(start: Bound<u64>, end: Bound<u64>) -> ();
        query_lock_range(start: Bound<u64>, end: Bound<u64>) -> bool;
    }
}

impl Scrub {
    /// Returns once the snapshot is held. The reading begins after `pause`.
    pub fn begin(builder: fn() -> Builder, path: &Path, pause: Duration) -> Result<Self> {
        let (has_snapshot, snapshot) = mpsc::channel();
        let file = PausingFile {
            file: FileBackend::new(File::open(path)?),
            pause,
            paused: Once::new(),
            has_snapshot,
        };
        let check = move || {
            match builder().set_cache_size(1 << 20).open_read_only_with_backend(file) {
                Err(DatabaseError::Storage(StorageError::Corrupted(how))) => return Some(how),
                Err(error) => tracing::warn!("cannot check the database: {error}"),
                Ok(_) => tracing::debug!("checked every page of the database"),
            }
            None
        };
        let thread = std::thread::Builder::new().name("scrub".into()).spawn(check)?;
        // A check that ends early drops the sender.
        _ = snapshot.recv();
        Ok(Self(thread))
    }

    /// Waits for the end, and returns the damage.
    pub fn finish(self) -> Option<String> {
        self.0.join().ok().flatten()
    }
}
