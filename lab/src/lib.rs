//! Ways to put the engine under stress: scripted adversaries, and whole networks in virtual time.
//!
//! Both are pure, like the engine. So the adversary that runs as a real process is the same code
//! that runs under hundreds of seeds. This crate is internal to fpcd.

pub mod adversary;
pub mod fuzz;
pub mod virtual_net;
