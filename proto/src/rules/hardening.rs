//! What `hardened` adds to the paper's rules. `docs/hardened.md` gives the reasons and figures.
//!
//! An adversary with the share q moves a node's eta by at most q. So a node whose eta clears the
//! common threshold by more than q knows that all honest nodes came out on its side.

use serde::{Deserialize, Serialize};

use super::{DrawSums, Ratio};
use crate::Opinion;

/// Support above this leaves a vote uncontested, so that dust cannot enlarge every draw.
const UNCONTESTED_SUPPORT: Ratio = Ratio::from_millionths(900_000);

/// The parameters of the hardened rules.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Hardening {
    /// A contested vote draws this many times `k`.
    pub contested_factor: u32,
    /// This much support makes a node firm: it then also takes a majority to change its opinion.
    pub firm_support: Ratio,
    /// With less support than this, a node is no longer firm and loses its clear rounds.
    pub doubt_support: Ratio,
    /// A round is clear if eta passes the threshold by this much. Keep it above the adversary's share.
    pub clear_margin: Ratio,
    /// Clear rounds that a streak needs for finality.
    pub clear_rounds: u16,
    /// A streak of this many times `l` is final without them.
    pub patience: u16,
}

/// What the rounds of a streak have shown.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Evidence {
    pub contested: bool,
    pub firm: bool,
    pub clear_rounds: u16,
}

impl Hardening {
    /// Assumes an adversary with up to a quarter of the mana.
    pub const DEFAULT: Self = Self {
        contested_factor: 5,
        firm_support: Ratio::from_millionths(720_000),
        doubt_support: Ratio::from_millionths(650_000),
        clear_margin: Ratio::from_millionths(320_000),
        clear_rounds: 3,
        patience: 4,
    };

    /// Whether a streak of at least `l` may end the vote.
    #[inline]
    pub(super) fn allows_finality(&self, evidence: Evidence, streak: u16, l: u16) -> bool {
        evidence.clear_rounds >= self.clear_rounds.min(l)
            || streak >= l.saturating_mul(self.patience)
    }

    /// The evidence after a round that left the node with `opinion`.
    #[inline]
    pub(super) fn weigh(
        &self,
        before: Evidence,
        tally: &DrawSums,
        opinion: Opinion,
        threshold: Option<Ratio>,
    ) -> Evidence {
        let support = if opinion.is_like() { tally.like } else { tally.answered - tally.like };
        let reaches = |ratio: Ratio| ratio.rank_of(support, tally.answered).is_ge();
        let contested = UNCONTESTED_SUPPORT.rank_of(support, tally.answered).is_le();
        let clears = |threshold: Ratio| {
            let needed = if opinion.is_like() { threshold } else { threshold.complement() };
            reaches(Ratio::from_millionths(needed.millionths() + self.clear_margin.millionths()))
        };
        // A small draw clears the margin by chance too often, so only that of a contested vote counts.
        let clear = !contested || (before.contested && threshold.is_some_and(clears));
        let firm = reaches(if before.firm { self.doubt_support } else { self.firm_support });
        let clear_rounds = before.clear_rounds.saturating_add(clear.into()) * u16::from(firm);
        Evidence { contested, firm, clear_rounds }
    }
}
