//! The paper's figures.

mod chart;
mod failures;
mod mana;

use anyhow::Result;
use clap::ValueEnum;

pub(crate) use self::{
    chart::{Chart, Point, Scale},
    mana::zipf_fit,
};
use crate::Effort;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Figure {
    ManaDistribution,
    EffectiveNodes,
    SwitchProbability,
    VotingPower,
    FailureByNodes,
    FailureByQ,
    FailureByK,
}

impl Figure {
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }

    pub fn draw(self, effort: &Effort) -> Result<Chart> {
        match self {
            Self::ManaDistribution => mana::distribution(),
            Self::EffectiveNodes => mana::effective_nodes(),
            Self::SwitchProbability => mana::switch_probability(effort),
            Self::VotingPower => mana::voting_power(effort),
            Self::FailureByNodes => failures::by_nodes(effort),
            Self::FailureByQ => failures::by_q(effort),
            Self::FailureByK => failures::by_k(effort),
        }
    }
}
