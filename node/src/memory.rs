//! Settings of the process that keep a node's memory near what it uses.

/// Call before any thread starts.
pub fn keep_compact() {
    // Transparent huge pages cost a node half as much memory again.
    _ = rustix::thread::disable_transparent_huge_pages(true);
    #[cfg(target_env = "gnu")]
    tune_glibc();
}

/// A setting that the operator has made through its variable stays.
#[cfg(target_env = "gnu")]
#[expect(unsafe_code, reason = "glibc has these settings only as a C function")]
fn tune_glibc() {
    let settings = [
        // Each thread would have a heap of its own, which stays as large as it once was.
        ("MALLOC_ARENA_MAX", libc::M_ARENA_MAX, 1),
        // A large table that grows or shrinks within the heap leaves a hole there.
        ("MALLOC_MMAP_THRESHOLD_", libc::M_MMAP_THRESHOLD, 2 << 20),
        // To give back less than this would only cost page faults a moment later.
        ("MALLOC_TRIM_THRESHOLD_", libc::M_TRIM_THRESHOLD, 32 << 20),
    ];
    for (variable, setting, value) in settings {
        if std::env::var_os(variable).is_none() {
            // SAFETY: it takes no pointer, and no other thread allocates yet.
            unsafe { libc::mallopt(setting, value) };
        }
    }
}
