//! `certified`: FPC moves the opinions, and a vote is final only on a quorum's signed marks.
//!
//! Safety rests on `tally`, on `ballot` and on one promise of `choose`: a node that holds the opinion of its
//! lock keeps it, and likes no rival. All the rest only makes votes end. `docs/protocol.md` gives
//! the rules and the argument for each property.

mod ballot;
mod choose;
mod decide;
mod support;
mod tally;

pub use self::{
    ballot::{Ballot, Lock, LockTime},
    choose::begin_round,
    decide::Certified,
    support::{Reach, Support},
    tally::{Added, Counts, Reached, Seat, Tally},
};
