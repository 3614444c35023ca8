//! A node's votes, from submission to decision.
//!
//! A [`Book`] keeps them on a shelf, hands each round's answers to its rule set, and says what
//! to store. It knows nothing of peers, messages or timers.

mod any_book;
mod book;
mod cellar;
mod certified;
mod classic;
mod intake;
mod life;
mod porch;
mod record;
mod shelf;

pub(crate) use self::{
    any_book::AnyBook,
    book::{Answers, Book, Limits},
    certified::{CertifiedBook, Doubts, Draft, Epochs, Occasion},
    classic::ClassicBook,
    shelf::{Changes, Moment},
};
pub use self::{
    book::LiveVote,
    certified::{MINUTES_NEEDED_ROUNDS, Workload, certificate},
    intake::{MAX_OPEN_SPENDS, SubmitError},
    record::{Archive, Basis, Standing, Status, Submission, Ticket, VoteRecord},
};
pub use crate::wire::Minute;
