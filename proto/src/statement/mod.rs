//! The one signed object that carries opinions, and the proofs made from two of them.
//!
//! A statement binds network, signer, round and a list of (vote, opinion). Ids and opinions have a
//! Merkle tree each: the ids' tree is reused while the list stays the same, and one entry can be
//! proven alone.

mod list;
mod merkle;
mod opinions;
mod proof;
mod signed;
mod signing;

pub use self::{
    list::{ListBody, VoteList, positions},
    opinions::Opinions,
    proof::{Excerpt, Proof, ProofError},
    signed::Statement,
    signing::Signable,
};
