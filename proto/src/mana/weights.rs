use rand::{Rng, RngExt};

/// Amounts of mana by rank, ready for draws in logarithmic time.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Weights {
    /// `before[rank]` is the mana of all earlier ranks. 128 bits hold any sum of 64-bit amounts.
    before: Vec<u128>,
}

/// The ranks that a draw picks from.
pub(crate) struct Pool<'a> {
    weights: &'a Weights,
    start: u128,
    mana: u128,
    /// Where the mana of the rank that is left out starts, and how much it is.
    gap: (u128, u128),
}

/// More than two thirds. Any two such parts share more than a third.
#[inline]
pub fn is_quorum(part: u128, total: u128) -> bool {
    part * 3 > total * 2
}

impl Weights {
    /// Every amount must be above zero.
    pub fn new(amounts: impl IntoIterator<Item = u64>) -> Self {
        let mut before = vec![0];
        let mut sum = 0;
        before.extend(amounts.into_iter().map(|amount| {
            sum += u128::from(amount);
            sum
        }));
        Self { before }
    }

    pub fn len(&self) -> usize {
        self.before.len() - 1
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn total(&self) -> u128 {
        self.before[self.len()]
    }

    /// The mana of the first `count` ranks.
    pub fn of_top(&self, count: usize) -> u128 {
        self.before[count]
    }

    #[inline]
    pub fn mana(&self, rank: usize) -> u64 {
        (self.before[rank + 1] - self.before[rank]) as u64
    }

    /// The rank's part of the total, for display and analysis.
    pub fn share(&self, rank: usize) -> f64 {
        self.mana(rank) as f64 / self.total() as f64
    }

    /// The rank that owns this unit of mana, counted from the top and around again.
    pub fn rank_at(&self, unit: u128) -> usize {
        let unit = unit % self.total();
        self.before.partition_point(|&before| before <= unit) - 1
    }

    /// The ranks from `first` on, less `left_out`, which must be among them.
    pub(crate) fn pool(&self, first: usize, left_out: Option<usize>) -> Pool<'_> {
        let gap = left_out.map_or((0, 0), |rank| (self.before[rank], self.mana(rank).into()));
        let start = self.before[first];
        Pool { weights: self, start, mana: self.total() - start - gap.1, gap }
    }
}

impl Pool<'_> {
    pub fn mana(&self) -> u128 {
        self.mana
    }

    /// A rank, with probability proportional to its mana.
    pub fn sample(&self, rng: &mut impl Rng) -> usize {
        let mut point = self.start + rng.random_range(0..self.mana);
        if point >= self.gap.0 {
            point += self.gap.1;
        }
        self.weights.rank_at(point)
    }
}
