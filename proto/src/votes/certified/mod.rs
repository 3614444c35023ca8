//! The book of `certified`.

mod book;
mod count;
mod minutes;
mod probes;
mod prover;
mod register;
mod sheet;
mod showing;
mod vote;

pub(crate) use self::book::{CertifiedBook, Doubts};
pub use self::prover::certificate;
