//! Catches nodes that say two things in one round (the paper's "Berserk detection").

mod blacklist;
mod detector;
mod vlists;

pub(super) use self::{
    blacklist::Blacklist,
    detector::{EquivocationDetector, Finding, Mismatch},
};
