use std::{fmt, ops::Add};

use crate::{Population, sampling::QUERY};

/// The normal quantile of a two-sided 95% interval.
const Z: f64 = 1.959_964;

/// Sums over runs. Whole numbers add up alike in any order, so threads cannot change a result.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Totals {
    pub runs: u64,
    pub split_by_nodes: u64,
    pub split_by_mana: u64,
    pub split_at_all: u64,
    pub kept_majority: u64,
    pub unfinished: u64,
    pub detected: u64,
    pub last_rounds: u64,
    pub node_rounds: u64,
    /// In units of `1 / QUERY`.
    pub queries: u128,
    /// Sums of each run's square, for the intervals.
    pub node_rounds_squared: u128,
    pub whole_queries_squared: u128,
}

impl Totals {
    /// Completes the totals of a single run.
    pub fn with_squares(self) -> Self {
        Self {
            node_rounds_squared: u128::from(self.node_rounds).pow(2),
            whole_queries_squared: (self.queries.pow(2)).div_ceil(u128::from(QUERY).pow(2)),
            ..self
        }
    }
}

impl Add for Totals {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            runs: self.runs + other.runs,
            split_by_nodes: self.split_by_nodes + other.split_by_nodes,
            split_by_mana: self.split_by_mana + other.split_by_mana,
            split_at_all: self.split_at_all + other.split_at_all,
            kept_majority: self.kept_majority + other.kept_majority,
            unfinished: self.unfinished + other.unfinished,
            detected: self.detected + other.detected,
            last_rounds: self.last_rounds + other.last_rounds,
            node_rounds: self.node_rounds + other.node_rounds,
            queries: self.queries + other.queries,
            node_rounds_squared: self.node_rounds_squared + other.node_rounds_squared,
            whole_queries_squared: self.whole_queries_squared + other.whole_queries_squared,
        }
    }
}

/// How often something happened.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rate {
    pub count: u64,
    pub runs: u64,
}

impl Rate {
    pub fn value(self) -> f64 {
        self.count as f64 / self.runs as f64
    }

    /// Wilson's 95% interval. With a count of zero it ends near `3.84 / runs`.
    pub fn interval(self) -> (f64, f64) {
        let (count, runs) = (self.count as f64, self.runs as f64);
        let center = (count + Z * Z / 2.0) / (runs + Z * Z);
        let reach = Z * (count * (runs - count) / runs + Z * Z / 4.0).sqrt() / (runs + Z * Z);
        let low = if self.count == 0 { 0.0 } else { center - reach };
        (low, if self.count == self.runs { 1.0 } else { center + reach })
    }

    /// The distance between two rates, in standard errors of their difference.
    pub fn standard_errors_from(self, other: Self) -> f64 {
        if self.value() == other.value() {
            return 0.0;
        }
        let pooled = (self.count + other.count) as f64 / (self.runs + other.runs) as f64;
        let variance = pooled * (1.0 - pooled) * (1.0 / self.runs as f64 + 1.0 / other.runs as f64);
        (self.value() - other.value()).abs() / variance.sqrt()
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (low, high) = self.interval();
        f.pad(&match self.count {
            0 => format!("0 (< {high:.1e})"),
            _ if high < 0.001 => format!("{:.1e} ({low:.1e}..{high:.1e})", self.value()),
            _ => format!("{:.4} ({low:.4}..{high:.4})", self.value()),
        })
    }
}

/// A mean over runs.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Mean {
    pub value: f64,
    pub standard_error: f64,
}

impl Mean {
    /// From the sum and the sum of squares of a quantity that adds up over `nodes` nodes.
    fn per_node(sum: f64, squares: f64, runs: f64, nodes: f64) -> Self {
        let variance = (squares - sum * sum / runs).max(0.0) / (runs - 1.0).max(1.0);
        Self { value: sum / runs / nodes, standard_error: (variance / runs).sqrt() / nodes }
    }

    /// The 95% interval.
    pub fn interval(self) -> (f64, f64) {
        (self.value - Z * self.standard_error, self.value + Z * self.standard_error)
    }
}

/// What the runs of one setting showed. Only honest nodes count.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Report {
    /// At least alpha of the nodes ended with the rarer opinion.
    pub agreement_failure: Rate,
    pub agreement_failure_by_mana: Rate,
    /// Any two nodes ended with different opinions.
    pub strict_failure: Rate,
    /// All nodes ended with the initial majority.
    pub integrity: Rate,
    /// All nodes finalized.
    pub termination: Rate,
    /// At least one adversary node was caught.
    pub detection: Rate,
    /// The rounds that a node votes.
    pub node_rounds: Mean,
    /// The peers that a node asks, summed over the rounds of a vote.
    pub queries: Mean,
    /// The mean number of rounds until the last node stops.
    pub last_round: f64,
    pub nodes: usize,
    /// It exceeds q where the adversary's nodes were rounded up.
    pub adversary_share: f64,
}

impl Report {
    pub(crate) fn new(totals: Totals, population: &Population) -> Self {
        let rate = |count| Rate { count, runs: totals.runs };
        let (runs, honest) = (totals.runs as f64, population.honest.len() as f64);
        let mean = |sum, squares: u128| Mean::per_node(sum, squares as f64, runs, honest);
        Self {
            agreement_failure: rate(totals.split_by_nodes),
            agreement_failure_by_mana: rate(totals.split_by_mana),
            strict_failure: rate(totals.split_at_all),
            integrity: rate(totals.kept_majority),
            termination: rate(totals.runs - totals.unfinished),
            detection: rate(totals.detected),
            node_rounds: mean(totals.node_rounds as f64, totals.node_rounds_squared),
            queries: mean(totals.queries as f64 / f64::from(QUERY), totals.whole_queries_squared),
            last_round: totals.last_rounds as f64 / runs,
            nodes: population.weights.len(),
            adversary_share: population.adversary_share(),
        }
    }

    pub fn queries_per_round(&self) -> f64 {
        self.queries.value / self.node_rounds.value
    }
}
