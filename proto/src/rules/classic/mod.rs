//! `vanilla`, `improved` and `hardened`: a node is final once its own opinion has stood long enough.

mod attendance;
mod ballot;
mod decide;
mod progress;

pub use self::{ballot::Ballot, decide::Classic, progress::Progress};
