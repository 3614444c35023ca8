use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::Weights;

/// The most holders that may publish, which bounds every node's gossip traffic.
pub const MAX_GOSSIPERS: usize = 1024;

/// How many of the top holders publish their opinions (the paper's "Message complexity").
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Gossipers {
    /// `ceil(log2 N)`.
    #[default]
    Log2,
    /// `N^(s/(s+1))` for the fitted Zipf exponent, or `N^(1/(s+1))` where it exceeds 1.
    Balanced,
    Top(usize),
}

impl Gossipers {
    pub fn count(self, weights: &Weights) -> usize {
        let holders = weights.len();
        let wanted = match self {
            Self::Log2 => holders.next_power_of_two().ilog2() as usize,
            Self::Balanced => {
                let s = zipf_exponent(weights);
                (holders as f64).powf(s.min(1.0) / (s + 1.0)).round() as usize
            }
            Self::Top(count) => count,
        };
        wanted.min(holders).min(MAX_GOSSIPERS)
    }
}

/// The negated slope of the least-squares line through (ln rank, ln mana). Ranks must fall by mana.
pub fn zipf_exponent(weights: &Weights) -> f64 {
    if weights.len() < 2 {
        return 0.0;
    }
    let log_rank = |rank: usize| ((rank + 1) as f64).ln();
    let mean = (0..weights.len()).map(log_rank).sum::<f64>() / weights.len() as f64;
    let (mut covariance, mut variance) = (0.0, 0.0);
    for rank in 0..weights.len() {
        let offset = log_rank(rank) - mean;
        covariance += offset * (weights.mana(0) as f64 / weights.mana(rank) as f64).ln();
        variance += offset * offset;
    }
    (covariance / variance).max(0.0)
}

impl FromStr for Gossipers {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match (text.to_ascii_lowercase().as_str(), text.parse()) {
            ("log2", _) => Ok(Self::Log2),
            ("balanced", _) => Ok(Self::Balanced),
            (_, Ok(count)) if count <= MAX_GOSSIPERS => Ok(Self::Top(count)),
            _ => Err(format!("gossipers must be log2, balanced or a number up to {MAX_GOSSIPERS}")),
        }
    }
}

impl fmt::Display for Gossipers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Log2 => f.write_str("log2"),
            Self::Balanced => f.write_str("balanced"),
            Self::Top(count) => write!(f, "{count}"),
        }
    }
}

impl TryFrom<String> for Gossipers {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Gossipers> for String {
    fn from(gossipers: Gossipers) -> String {
        gossipers.to_string()
    }
}
