//! fpcd's command line.

#[macro_use]
extern crate fpc_daemon;

mod cli;
mod misbehave;

use std::process::ExitCode;

/// A decision takes dozens of small allocations, of which another thread frees many.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    match cli::run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            fpc_daemon::logging::last_words(format!("error: {error:#}"));
            ExitCode::FAILURE
        }
    }
}
