use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

/// A number from 0 to 1 in millionths, so that all nodes compare alike.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "f64", into = "f64")]
pub struct Ratio(u32);

#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
#[error("{0} is not a number from 0 to 1")]
pub struct RatioError(f64);

impl Ratio {
    pub const SCALE: u32 = 1_000_000;
    pub const HALF: Self = Self(Self::SCALE / 2);

    /// Values past 1 count as 1.
    #[inline]
    pub const fn from_millionths(millionths: u32) -> Self {
        Self(if millionths < Self::SCALE { millionths } else { Self::SCALE })
    }

    #[inline]
    pub const fn millionths(self) -> u32 {
        self.0
    }

    /// One minus this ratio.
    #[inline]
    pub const fn complement(self) -> Self {
        Self(Self::SCALE - self.0)
    }

    /// How `part / whole` compares with this ratio, exactly. Weights stay below 2^104.
    #[inline]
    pub fn rank_of(self, part: u128, whole: u128) -> Ordering {
        (part * u128::from(Self::SCALE)).cmp(&(whole * u128::from(self.0)))
    }
}

impl TryFrom<f64> for Ratio {
    type Error = RatioError;

    fn try_from(value: f64) -> Result<Self, RatioError> {
        if (0.0..=1.0).contains(&value) {
            Ok(Self((value * f64::from(Self::SCALE)).round() as u32))
        } else {
            Err(RatioError(value))
        }
    }
}

impl From<Ratio> for f64 {
    fn from(ratio: Ratio) -> f64 {
        f64::from(ratio.0) / f64::from(Ratio::SCALE)
    }
}
