//! Ways to put the engine under stress: scripted adversaries, and whole networks in virtual time.
//!
//! Both are pure, like the engine, except for a user's own program. So the adversary that runs as a
//! real process is the same code that runs under hundreds of seeds. This crate is internal to fpcd.

pub mod adversary;
pub mod fuzz;
pub mod links;
pub mod safety;
pub mod virtual_net;
