//! Who holds how much mana.

mod electorate;
mod gossipers;
mod table;
mod weights;

pub use self::{
    electorate::Electorate,
    gossipers::{Gossipers, MAX_GOSSIPERS, zipf_exponent},
    table::{MAX_HOLDERS, MAX_SPEAKERS, ManaError, ManaTable},
    weights::{Weights, is_quorum},
};
