//! The one signed object that carries opinions, and the proofs and certificates cut from it.
//!
//! A statement binds network, signer, round and a list of (vote, opinion). Ids and opinions have a
//! Merkle tree each: the ids' tree is reused while the list stays the same, and one entry can be
//! proven alone.

mod adoption;
mod amendment;
mod blame;
mod certificate;
mod checkpoint;
mod draft;
mod list;
mod log_tree;
mod merkle;
mod opinions;
mod proof;
mod quorum;
mod signed;
mod signing;

pub(crate) use self::list::spread;
pub use self::{
    adoption::{Adoption, AdoptionError},
    amendment::{Amendment, MAX_AMENDED_HOLDERS, Motion},
    blame::Blame,
    certificate::{Certificate, CertificateError, Contradiction, Loss},
    checkpoint::{Checkpoint, MAX_CHECKPOINT_LEN},
    draft::{Draft, OwnVotes},
    list::{ListBody, VoteList, positions},
    log_tree::{Frontier, Inclusion, Subtree, join_subtrees, log_leaf},
    opinions::{Opinions, Version},
    proof::{Excerpt, Proof, ProofError},
    quorum::{Checked, Claim, Provable, Quorum, QuorumError, Signed, Signers},
    signed::Statement,
    signing::Signable,
};
