//! fpcd's command line.

#[macro_use]
extern crate fpc_daemon;

mod cli;
mod faults;

use std::process::ExitCode;

const VERSION: &str = env!("FPCD_VERSION");

fn main() -> ExitCode {
    // Transparent huge pages cost a node half as much memory again.
    _ = rustix::thread::disable_transparent_huge_pages(true);
    match cli::run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            fpc_daemon::logging::last_words(format!("error: {error:#}"));
            ExitCode::FAILURE
        }
    }
}
