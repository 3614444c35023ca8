//! A node's votes, from submission to decision.
//!
//! A [`Book`] keeps them on a shelf, hands each round's answers to its rule set, and says what
//! to store. It knows nothing of peers, messages or timers.

mod book;
mod classic;
mod intake;
mod life;
mod record;
mod shelf;

pub use self::{
    book::LiveVote,
    intake::{MAX_OPEN_SPENDS, SubmitError},
    record::{Archive, Status, Submission, Ticket, VoteRecord},
};
pub(crate) use self::{
    book::{Answers, Book, Limits},
    classic::ClassicBook,
    shelf::{Changes, Moment},
};
