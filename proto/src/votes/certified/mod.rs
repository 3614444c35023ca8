//! The book of `certified`.

mod batches;
mod book;
mod by_spend;
mod count;
mod decided;
mod epochs;
mod heritage;
mod minutes;
mod probes;
mod prover;
mod register;
mod sheet;
mod showing;
mod tallies;
mod transcript;
mod vote;

pub use self::{book::Workload, minutes::MINUTES_NEEDED_ROUNDS, prover::certificate};
pub(crate) use self::{
    book::{CertifiedBook, Doubts, Draft},
    epochs::Epochs,
    showing::Occasion,
};
