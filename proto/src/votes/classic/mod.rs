//! The voter of `vanilla`, `improved` and `hardened`.

mod held;
mod sheet;
mod tallies;
mod vote;
mod voter;

pub(crate) use self::voter::ClassicVoter;
