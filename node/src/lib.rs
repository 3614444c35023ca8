//! fpcd: carries out the actions of the `fpc-proto` engine, and everything around that.
//!
//! This library is internal: it exists for the binary, its tests and its benchmarks.

/// Prints a result line. Unlike `println!`, it does not panic on a closed pipe.
macro_rules! say {
    ($($argument:tt)*) => {{
        use std::io::Write as _;
        _ = writeln!(std::io::stdout(), $($argument)*);
    }};
}

mod api;
pub mod beacon;
pub mod cli;
pub mod clock;
mod daemon;
pub mod files;
pub mod net;
mod scenario;
mod signals;
mod store;
pub mod testnet;
