//! The voter of `certified`. `docs/architecture.md` has a map of these files.

mod backfill;
mod backlog;
mod crowd;
mod decided;
mod epochs;
mod fast_path;
mod inbox;
mod overlay;
mod probes;
mod prover;
mod register;
mod round;
mod sequencer;
mod serving;
mod shown;
mod spend_index;
mod transcript;
mod vote;
mod voter;

pub(crate) use self::{
    epochs::Epochs,
    shown::Occasion,
    voter::{CertifiedVoter, Doubts, NextBrief},
};
pub use self::{
    fast_path::Workload,
    prover::{STATEMENTS_NEEDED_ROUNDS, certificate, quorums},
    sequencer::proposer,
};
