//! fpcd's command line.

#[macro_use]
extern crate fpc_daemon;

mod cli;
mod faults;
mod memory;

use std::process::ExitCode;

const VERSION: &str = env!("FPCD_VERSION");

fn main() -> ExitCode {
    memory::keep_compact();
    match cli::run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            fpc_daemon::logging::last_words(format!("error: {error:#}"));
            ExitCode::FAILURE
        }
    }
}
