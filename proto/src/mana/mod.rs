//! Who holds how much mana.

mod electorate;
mod gossipers;
mod table;
mod weights;

pub use self::{
    electorate::{Electorate, is_quorum},
    gossipers::{Gossipers, MAX_GOSSIPERS, zipf_exponent},
    table::{MAX_HOLDERS, ManaError, ManaTable},
    weights::Weights,
};
