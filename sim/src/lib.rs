//! Monte-Carlo studies of Fast Probabilistic Consensus, and the paper's formulas.
//!
//! A [`Setting`] describes one point, and [`simulate`] turns it into a [`Report`]. Every honest
//! node runs the rules of [`fpc_proto::rules`], as a real node does.

mod adversary;
mod board;
pub mod cli;
mod figures;
pub mod formulas;
mod plan;
mod population;
mod report;
mod sampling;
mod setting;
mod staged;
mod study;
mod vote;

pub use adversary::Strategy;
pub use population::{Mana, Population};
pub use report::{Mean, Rate, Report};
pub use setting::{Faults, Setting, Stage};
pub use study::{Effort, simulate};

/// Fast and the same on every platform. Nothing here needs secrecy.
type Random = rand::rngs::Xoshiro256PlusPlus;
