//! A node's votes, from submission to decision.
//!
//! A [`Voter`] keeps them in a table, hands each round's answers to its rule set, and says what
//! to store. It knows nothing of peers, messages or timers.

mod any_voter;
mod certified;
mod classic;
mod heard;
mod intake;
mod log;
mod record;
mod slot;
mod table;
mod voter;

pub(crate) use self::{
    any_voter::AnyVoter,
    certified::{CertifiedVoter, Doubts, Epochs, NextBrief, Occasion},
    classic::ClassicVoter,
    heard::{Channel, EVIDENCE_ROUNDS, Heard},
    table::{Changes, Context},
    voter::{Answers, Limits, Voter},
};
pub use self::{
    certified::{STATEMENTS_NEEDED_ROUNDS, Workload, certificate, proposer, quorums},
    intake::{MAX_OPEN_SPENDS, SubmitError},
    log::{Extension, LogArchive, LogHead},
    record::{
        Archive, CertifiedState, Justification, MAX_READ_BYTES, PASSED_PER_ENTRY, Status,
        Submission, Ticket, VoteRecord,
    },
    voter::LiveVote,
};
pub use crate::wire::StatementRecord;
