//! Networks of real fpcd processes on one machine, and the fault scenarios that run on them.
//!
//! It reaches a node only as a user would: through its files, its process and its API. This crate
//! is internal to fpcd.

#[macro_use]
extern crate fpc_daemon;

mod network;
pub mod scenario;

pub use self::network::{MAX_NODES, Member, Node, Place, Plan, Ports, Testnet, compose};
