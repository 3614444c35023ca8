//! The book of `vanilla`, `improved` and `hardened`.

mod book;
mod held;
mod sheet;
mod tallies;
mod vote;

pub(crate) use self::book::ClassicBook;
