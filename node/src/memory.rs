//! Settings of the process that keep a node's memory near what it uses.

/// Call before any thread starts.
pub fn keep_compact() {
    // Transparent huge pages cost a node half as much memory again.
    _ = rustix::thread::disable_transparent_huge_pages(true);
    #[cfg(target_env = "gnu")]
    share_one_heap();
}

/// glibc gives each thread a heap of its own, and each stays as large as it once was.
#[cfg(target_env = "gnu")]
#[expect(unsafe_code, reason = "glibc has this setting only as a C function")]
fn share_one_heap() {
    if std::env::var_os("MALLOC_ARENA_MAX").is_none() {
        // SAFETY: it takes no pointer, and no other thread allocates yet.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
    }
}
