//! Catches nodes that say two things in one round (the paper's "Berserk detection").

mod blacklist;
mod detective;
mod vlists;

pub(super) use self::{
    blacklist::Blacklist,
    detective::{Case, Detective, Lead},
    vlists::Channel,
};
