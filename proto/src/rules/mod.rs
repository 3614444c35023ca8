//! The voting rules: whom to ask, how to count, and when to stop.
//!
//! All of it is pure, and the node and the simulator both run it. A round is a [`draw`], the
//! answers, and one call of [`RuleSet::decide`].

pub mod certified;
pub mod classic;
mod conflicts;
mod draw;
mod draw_sums;
mod hardening;
mod parameters;
mod ratio;
mod rule_set;

pub use self::{
    classic::Progress,
    conflicts::Conflicts,
    draw::{Draw, draw},
    draw_sums::DrawSums,
    hardening::Hardening,
    parameters::{Certification, MAX_K, MAX_L, Rules, RulesError},
    ratio::{Ratio, RatioError},
    rule_set::{Ending, Outcome, RoundResult, RuleSet},
};
