//! Votes as ledgers bring them: with rivals, at different times, and while nodes are away.
//!
//! Every node runs its rule set's own [`fpc_proto::rules::RuleSet::decide`]. The certified rules
//! always take this path, and the others where a [`crate::Stage`] asks for it.

mod certified;
mod classic;
mod hearing;
mod run;
mod voter;

pub(crate) use self::{
    certified::CertifiedVoter, classic::ClassicVoter, run::Staged, voter::Voter,
};
