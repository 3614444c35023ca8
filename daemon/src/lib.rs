//! A running node: it carries out the actions of the `fpc-proto` engine.
//!
//! Imports point one way: `daemon`, `api`, then `control`, `store`, `net` and `dkg`, then `files`,
//! `beacon` and `clock`. This crate is internal to fpcd.

/// Prints a result line. Unlike `println!`, it does not panic on a closed pipe.
#[macro_export]
macro_rules! say {
    ($($argument:tt)*) => {{
        use std::io::Write as _;
        _ = writeln!(std::io::stdout(), $($argument)*);
    }};
}

mod api;
pub mod beacon;
pub mod clock;
mod control;
pub mod daemon;
pub mod dkg;
pub mod files;
pub mod net;
pub mod signals;
mod store;
