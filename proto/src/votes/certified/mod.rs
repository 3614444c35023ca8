//! The voter of `certified`.

mod batches;
mod by_spend;
mod count;
mod decided;
mod epochs;
mod heritage;
mod probes;
mod prover;
mod register;
mod sheet;
mod showing;
mod statements;
mod tallies;
mod transcript;
mod vote;
mod voter;

pub(crate) use self::{
    epochs::Epochs,
    showing::Occasion,
    voter::{CertifiedVoter, Doubts, Draft},
};
pub use self::{prover::certificate, statements::STATEMENTS_NEEDED_ROUNDS, voter::Workload};
