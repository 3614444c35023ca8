//! Fast Probabilistic Consensus with weighted votes, as a pure state machine.
//!
//! Events, time and randomness go into the [`engine`]; actions come out. Nothing here opens a
//! socket, reads a clock or touches a disk. `docs/protocol.md` is the specification.
//!
//! Imports point one way: `engine`, `votes`, `wire`, `statement`, `rules`, `mana`, and last the
//! codec and the plain types.
//!
//! This crate is internal to fpcd: the stable interfaces are the wire format, the files, the
//! command line, the HTTP API and `fpc-client`.

mod codec;
pub mod engine;
mod ids;
pub mod mana;
mod maps;
mod opinion;
pub mod prefetch;
pub mod rules;
mod schedule;
mod spends;
mod stance;
pub mod statement;
pub mod votes;
pub mod wire;

pub use ids::{Digest, Epoch, IdError, NetworkId, NodeId, Round, SpendId, VoteId};
pub use maps::OrderedMap;
pub use opinion::Opinion;
pub use schedule::Schedule;
pub use spends::{Spends, is_ledger_spend, parent_spend, parents_in};
pub use stance::{Backing, Leaning, Stance};
