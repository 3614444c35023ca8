//! A running node: it carries out the actions of the `fpc-proto` engine.
//!
//! Imports point one way: `daemon`, `api`, then `control`, `governance`, `store`, `net`, `logging`, `testnet` and `dkg`, then `files`,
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
pub mod governance;
pub mod logging;
pub mod net;
pub mod signals;
mod store;
pub mod testnet;

/// Runs `work` on a thread of its own, and waits only so long: a full pipe or a hung disk must not
/// keep a process from ending. Returns whether it finished.
pub fn finishes_within(limit: std::time::Duration, work: impl FnOnce() + Send + 'static) -> bool {
    let (done, wait) = std::sync::mpsc::channel();
    let thread = std::thread::Builder::new().spawn(move || {
        work();
        _ = done.send(());
    });
    thread.is_ok() && wait.recv_timeout(limit).is_ok()
}
