//! The rules that a network has chosen: their names, defaults and limits.

use serde::{Deserialize, Serialize};

use super::{Hardening, Ratio};
use crate::Digest;

/// The most peers that a round may ask.
pub const MAX_K: u32 = 1024;
/// The longest streak that finality may require.
pub const MAX_L: u16 = 32;
/// The holders that have not come up after this many draws for each peer wanted would carry next
/// to no weight.
const DRAWS_PER_PEER: u32 = 256;
const DEFAULT_PRESET: usize = 2;

/// The parameters of a network's votes, named as in the paper.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rules {
    /// Draws a round, or distinct peers with `distinct_peers`.
    pub k: u32,
    /// The threshold of a vote's first counted round.
    pub tau: Ratio,
    /// Later thresholds are uniform in `[beta, 1 - beta]`.
    pub beta: Ratio,
    /// Counted rounds without a change of opinion that make it final.
    pub l: u16,
    /// The last `l2` of those use the threshold 0.5. Zero switches this improvement off.
    pub l2: u16,
    /// Counted rounds after which a vote is undecided.
    pub max_rounds: u16,
    /// Count the own opinion by exact mana, and draw only among the others.
    pub own_bias: bool,
    /// Draw until `k` distinct other peers have come up.
    pub distinct_peers: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hardening: Option<Hardening>,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct RulesError(String);

impl Rules {
    pub const VANILLA: Self = Self {
        k: 20,
        tau: Ratio::from_millionths(660_000),
        beta: Ratio::from_millionths(300_000),
        l: 10,
        l2: 0,
        max_rounds: 100,
        own_bias: false,
        distinct_peers: false,
        hardening: None,
    };
    pub const IMPROVED: Self =
        Self { l2: 3, own_bias: true, distinct_peers: true, ..Self::VANILLA };
    pub const HARDENED: Self =
        Self { own_bias: true, hardening: Some(Hardening::DEFAULT), ..Self::VANILLA };

    const PRESETS: [Self; 3] = [Self::VANILLA, Self::IMPROVED, Self::HARDENED];
    pub const NAMES: [&str; 3] = ["vanilla", "improved", "hardened"];

    /// The rules of a new network, unless its founders choose others.
    pub const DEFAULT: Self = Self::PRESETS[DEFAULT_PRESET];
    pub const DEFAULT_NAME: &str = Self::NAMES[DEFAULT_PRESET];

    pub fn named(name: &str) -> Option<Self> {
        let index = Self::NAMES.iter().position(|known| known.eq_ignore_ascii_case(name))?;
        Some(Self::PRESETS[index])
    }

    pub fn validate(&self) -> Result<(), RulesError> {
        let Self { k, l, l2, max_rounds, .. } = *self;
        let problem = if !(1..=MAX_K).contains(&k) {
            format!("k is {k}, but must be from 1 to {MAX_K}")
        } else if !(1..=MAX_K).contains(&self.peers_to_ask(true)) {
            format!("k times contested_factor must be from 1 to {MAX_K}")
        } else if !(1..=MAX_L).contains(&l) {
            format!("l is {l}, but must be from 1 to {MAX_L}")
        } else if l2 > l {
            format!("l2 is {l2}, but cannot exceed l ({l})")
        } else if max_rounds < l {
            format!("no vote could finish: max_rounds ({max_rounds}) is below l ({l})")
        } else if self.beta > Ratio::HALF {
            format!("beta is {}, but cannot exceed 0.5", f64::from(self.beta))
        } else if self.hardening.is_some_and(|hardening| hardening.patience == 0) {
            "patience is 0, but must be at least 1".to_owned()
        } else if self.hardening.is_some_and(|rule| rule.doubt_support > rule.firm_support) {
            "doubt_support cannot exceed firm_support".to_owned()
        } else {
            return Ok(());
        };
        Err(RulesError(problem))
    }

    /// The size of a round's draw.
    pub fn peers_to_ask(&self, contested: bool) -> u32 {
        match self.hardening {
            Some(hardening) if contested => self.k.saturating_mul(hardening.contested_factor),
            _ => self.k,
        }
    }

    /// Drawing for distinct peers stops after this many draws.
    pub fn max_draws(&self, contested: bool) -> u32 {
        self.peers_to_ask(contested) * if self.distinct_peers { DRAWS_PER_PEER } else { 1 }
    }

    /// How many of the top ranks are weighed by their exact mana and never drawn.
    pub fn exact_ranks(&self, gossipers: usize) -> usize {
        if self.hardening.is_some() { gossipers } else { 0 }
    }

    /// Whether a node that could draw among `others` holders asks them all instead.
    pub fn asks_everyone(&self, others: usize, contested: bool) -> bool {
        let may = self.distinct_peers || self.hardening.is_some();
        others == 0 || (may && others <= self.peers_to_ask(contested) as usize)
    }

    /// The threshold that a beacon value stands for: uniform in `[beta, 1 - beta]`.
    pub fn random_threshold(&self, randomness: &Digest) -> Ratio {
        let hash = blake3::derive_key("fpcd v1 threshold", &randomness.0);
        let number = u64::from_le_bytes(std::array::from_fn(|index| hash[index]));
        let choices = u64::from(Ratio::SCALE - 2 * self.beta.millionths()) + 1;
        Ratio::from_millionths(self.beta.millionths() + (number % choices) as u32)
    }
}
