//! Who holds how much mana.

mod gossipers;
mod table;
mod weights;

pub use self::{
    gossipers::{Gossipers, MAX_GOSSIPERS, zipf_exponent},
    table::{MAX_HOLDERS, ManaError, ManaTable},
    weights::Weights,
};
