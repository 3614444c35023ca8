//! The voter of `vanilla`, `improved` and `hardened`.

mod answers;
mod held;
mod statements;
mod sums;
mod vote;
mod voter;

pub(crate) use self::voter::ClassicVoter;
