//! The files of a node's home, and those that operators exchange.

mod address;
pub mod config;
pub mod draft;
pub mod genesis;
pub mod home;
pub mod keys;
pub mod mana;
pub mod peers;
pub mod terms;
pub mod text;
