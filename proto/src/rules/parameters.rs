//! The rules that a network has chosen: their names, defaults and limits.

use serde::{Deserialize, Serialize};

use super::{Hardening, Ratio};
use crate::{Digest, Round};

/// The most peers that a round may ask.
pub const MAX_K: u32 = 1024;
/// The longest streak that finality may require.
pub const MAX_L: u16 = 32;
/// The holders that have not come up after this many draws for each peer wanted would carry next
/// to no weight.
const DRAWS_PER_PEER: u32 = 256;
/// Under the certified rules, thresholds must reach below 1/3 and above 2/3, or a split could stand.
const MAX_CERTIFIED_BETA: Ratio = Ratio::from_millionths(300_000);
/// Asking this many times `k` holders costs no more than full rounds would in a larger network.
const FEW_HOLDERS_PER_K: usize = 3;

/// The parameters of a network's votes, named as in the paper.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Written", into = "Written")]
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
    pub hardening: Option<Hardening>,
    /// With this, only `k`, `tau` and `beta` of the above apply.
    pub certification: Option<Certification>,
}

/// The parameters of the certified rules.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Certification {
    /// A contested vote draws this many times `k`.
    pub contested_factor: u32,
    /// In a large network, the first two of every so many rounds are full.
    pub full_every: u32,
}

/// [`Rules`] in a genesis file, which holds only what applies.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    k: u32,
    tau: Ratio,
    beta: Ratio,
    #[serde(skip_serializing_if = "Option::is_none")]
    l: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    l2: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_rounds: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    own_bias: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    distinct_peers: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    hardening: Option<Hardening>,
    #[serde(skip_serializing_if = "Option::is_none")]
    certified: Option<Certification>,
}

impl From<Rules> for Written {
    fn from(rules: Rules) -> Self {
        let classic = Some(rules).filter(|rules| !rules.is_certified());
        Self {
            k: rules.k,
            tau: rules.tau,
            beta: rules.beta,
            l: classic.map(|rules| rules.l),
            l2: classic.map(|rules| rules.l2),
            max_rounds: classic.map(|rules| rules.max_rounds),
            own_bias: classic.map(|rules| rules.own_bias),
            distinct_peers: classic.map(|rules| rules.distinct_peers),
            hardening: rules.hardening,
            certified: rules.certification,
        }
    }
}

impl TryFrom<Written> for Rules {
    type Error = &'static str;

    fn try_from(it: Written) -> Result<Self, Self::Error> {
        let Written { k, tau, beta, hardening, certified: certification, .. } = it;
        match (certification, it.l, it.l2, it.max_rounds, it.own_bias, it.distinct_peers) {
            (Some(_), None, None, None, None, None) => {
                Ok(Self { k, tau, beta, hardening, certification, ..Self::CERTIFIED })
            }
            (None, Some(l), Some(l2), Some(max_rounds), Some(own_bias), Some(distinct_peers)) => {
                Ok(Self {
                    k,
                    tau,
                    beta,
                    l,
                    l2,
                    max_rounds,
                    own_bias,
                    distinct_peers,
                    hardening,
                    certification,
                })
            }
            _ => Err(
                "the rules need either `certified`, or all of l, l2, max_rounds, own_bias and distinct_peers",
            ),
        }
    }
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
        certification: None,
    };
    pub const IMPROVED: Self =
        Self { l2: 3, own_bias: true, distinct_peers: true, ..Self::VANILLA };
    pub const HARDENED: Self =
        Self { own_bias: true, hardening: Some(Hardening::DEFAULT), ..Self::VANILLA };
    pub const CERTIFIED: Self = Self {
        own_bias: true,
        certification: Some(Certification { contested_factor: 5, full_every: 8 }),
        ..Self::VANILLA
    };

    const PRESETS: [Self; 4] = [Self::VANILLA, Self::IMPROVED, Self::HARDENED, Self::CERTIFIED];
    pub const NAMES: [&str; 4] = ["vanilla", "improved", "hardened", "certified"];

    pub fn is_certified(&self) -> bool {
        self.certification.is_some()
    }

    /// The name of the preset that these rules are a variant of.
    pub fn name(&self) -> &'static str {
        let is_improved = self.l2 > 0 || self.own_bias || self.distinct_peers;
        let variants = [true, is_improved, self.hardening.is_some(), self.is_certified()];
        Self::NAMES[variants.iter().rposition(|is| *is).unwrap_or(0)]
    }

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
        } else if self.is_certified() && self.hardening.is_some() {
            "the rules cannot be both hardened and certified".to_owned()
        } else if self.certification.is_some_and(|it| !(2..=64).contains(&it.full_every)) {
            "full_every must be from 2 to 64".to_owned()
        } else {
            return Ok(());
        };
        Err(RulesError(problem))
    }

    pub fn contested_factor(&self) -> Option<u32> {
        let certified = self.certification.map(|it| it.contested_factor);
        certified.or(self.hardening.map(|it| it.contested_factor))
    }

    /// The size of a round's draw.
    pub fn peers_to_ask(&self, contested: bool) -> u32 {
        self.k.saturating_mul(self.contested_factor().filter(|_| contested).unwrap_or(1))
    }

    /// Whether the holders are so few that every certified round asks them all.
    pub fn are_few(&self, holders: usize) -> bool {
        holders <= FEW_HOLDERS_PER_K * self.k as usize + 1
    }

    /// Whether this round seeks a quorum. A lock and its marks need two in a row.
    pub fn is_full(&self, round: Round, holders: usize) -> bool {
        self.certification
            .is_some_and(|it| self.are_few(holders) || round % Round::from(it.full_every) < 2)
    }

    /// Drawing for distinct peers stops after this many draws.
    pub fn max_draws(&self, contested: bool) -> u32 {
        self.peers_to_ask(contested) * if self.distinct_peers { DRAWS_PER_PEER } else { 1 }
    }

    /// How many of the top ranks are weighed by their exact mana and never drawn.
    pub fn exact_ranks(&self, gossipers: usize) -> usize {
        if self.contested_factor().is_some() { gossipers } else { 0 }
    }

    /// Whether a node that could draw among `others` holders asks them all instead.
    pub fn asks_everyone(&self, others: usize, contested: bool) -> bool {
        let may = self.distinct_peers || self.contested_factor().is_some();
        others == 0 || (may && others <= self.peers_to_ask(contested) as usize)
    }

    /// The threshold that a beacon value stands for: uniform in `[beta, 1 - beta]`.
    pub fn random_threshold(&self, randomness: &Digest) -> Ratio {
        let hash = blake3::derive_key("fpcd v1 threshold", &randomness.0);
        let number = u64::from_le_bytes(std::array::from_fn(|index| hash[index]));
        let beta = if self.is_certified() { self.beta.min(MAX_CERTIFIED_BETA) } else { self.beta };
        let choices = u64::from(Ratio::SCALE - 2 * beta.millionths()) + 1;
        Ratio::from_millionths(beta.millionths() + (number % choices) as u32)
    }
}
