//! Fast Probabilistic Consensus with weighted votes, as a pure state machine.

mod ids;
pub mod mana;
mod opinion;
pub mod rules;

pub use ids::{Digest, IdError, NetworkId, NodeId, Round, SpendId, VoteId};
pub use opinion::Opinion;
