use std::{cmp::Reverse, sync::Arc};

use anyhow::{Result, ensure};
use fpc_proto::{
    mana::{MAX_HOLDERS, Weights},
    rules::Ratio,
};

use crate::Setting;

/// All mana is scaled to about this total, so that a weight times a draw's size fits in 64 bits.
const TOTAL: u64 = 1 << 44;
const MAX_ZIPF: f64 = 10.0;
/// A view for each node takes memory in the square of their number.
const MAX_NODES_WITH_VIEWS: usize = 2000;

/// Where the honest nodes' mana comes from.
#[derive(Debug, Clone)]
pub enum Mana {
    /// `floor(nodes * (1 - q))` honest nodes under Zipf's law. Each other node holds `1 / nodes`.
    Zipf { nodes: usize, s: f64 },
    /// All these holders are honest. The adversary joins with equal nodes of about average mana.
    Table(Arc<Weights>),
}

impl Mana {
    /// The numbers of honest and of adversary nodes.
    fn counts(&self, q: Ratio) -> (usize, usize) {
        let (evil, good) = (u128::from(q.millionths()), u128::from(q.complement().millionths()));
        match self {
            Self::Zipf { nodes, .. } => {
                let honest = (*nodes as u128 * good / (good + evil)) as usize;
                (honest, nodes - honest)
            }
            Self::Table(table) => {
                (table.len(), (table.len() as u128 * evil).div_ceil(good) as usize)
            }
        }
    }

    pub(crate) fn validate(&self, q: Ratio, views_differ: bool) -> Result<()> {
        if let Self::Zipf { nodes, s } = *self {
            ensure!(
                (2..=MAX_HOLDERS).contains(&nodes),
                "nodes is {nodes}, but must be from 2 to {MAX_HOLDERS}"
            );
            ensure!((0.0..=MAX_ZIPF).contains(&s), "zipf is {s}, but must be from 0 to {MAX_ZIPF}");
        }
        let (honest, adversaries) = self.counts(q);
        ensure!(honest > 0, "no honest node holds any mana");
        ensure!(
            !views_differ || honest + adversaries <= MAX_NODES_WITH_VIEWS,
            "unknown and mana-error keep a table for each node: use at most {MAX_NODES_WITH_VIEWS} nodes"
        );
        Ok(())
    }

    /// The honest amounts, and the amount of each adversary node.
    fn amounts(&self, q: Ratio) -> (Vec<u64>, u64) {
        let (honest, adversaries) = self.counts(q);
        match self {
            Self::Zipf { nodes, s } => {
                let each = TOTAL / *nodes as u64;
                let law = || (1..=honest).map(|rank| (rank as f64).powf(-s));
                let top = each as f64 * (honest as f64 / law().sum::<f64>());
                (law().map(|part| ((top * part).round() as u64).max(1)).collect(), each)
            }
            Self::Table(table) => {
                // A whole factor keeps the table's ties; only a larger table is rounded.
                let (wanted, total) = (u128::from(TOTAL / 2), table.total().max(1));
                let (times, over) =
                    if total <= wanted { (wanted / total, 1) } else { (wanted, total) };
                let scaled = |mana: u128| ((mana * times / over) as u64).max(1);
                let all = u128::from(scaled(total)) * u128::from(q.millionths())
                    / u128::from(q.complement().millionths());
                let each = (all as u64 / adversaries.max(1) as u64).max(1);
                ((0..honest).map(|rank| scaled(table.mana(rank).into())).collect(), each)
            }
        }
    }
}

/// The nodes of a setting, by falling mana. Honest nodes come first among equals.
#[derive(Debug, Clone)]
pub struct Population {
    pub weights: Weights,
    /// The ranks of the honest nodes, rising.
    pub honest: Vec<u32>,
    /// How many of the first honest nodes start with like.
    pub likers: usize,
    pub(crate) honest_mana: u64,
    /// The same as `weights`, for quicker access.
    pub(crate) amounts: Vec<u64>,
    pub(crate) gossipers: usize,
}

impl Population {
    pub fn new(setting: &Setting) -> Result<Self> {
        setting.validate()?;
        let (mut amounts, each) = setting.mana.amounts(setting.q);
        amounts.sort_unstable_by_key(|&amount| Reverse(amount));
        let adversaries = setting.mana.counts(setting.q).1;
        let (above, below) = amounts.split_at(amounts.partition_point(|&amount| amount >= each));
        let all = [above, &vec![each; adversaries], below].concat();
        let weights = Weights::new(all.iter().copied());
        let honest = (0..above.len()).chain(above.len() + adversaries..weights.len());
        let honest_mana = amounts.iter().sum();
        let mut population = Self {
            honest: honest.map(|rank| rank as u32).collect(),
            likers: 0,
            honest_mana,
            amounts: all,
            gossipers: setting.gossipers.count(&weights),
            weights,
        };
        let p0 = setting.p0.millionths() as usize;
        let equal = amounts.first() == amounts.last();
        population.likers = if p0 == 0 || (setting.authors_conventions && equal) {
            amounts.len() * p0 / Ratio::SCALE as usize
        } else {
            population.top_holding(setting.p0)
        };
        Ok(population)
    }

    /// The paper's J: the fewest top honest nodes that hold more than `share` of the honest mana.
    pub(crate) fn top_holding(&self, share: Ratio) -> usize {
        let mut sum = 0u64;
        let last = self.honest.iter().position(|&rank| {
            sum += self.mana(rank);
            share.rank_of(sum.into(), self.honest_mana.into()).is_gt()
        });
        last.map_or(self.honest.len(), |index| index + 1)
    }

    /// It exceeds q where the adversary's nodes were rounded up.
    pub(crate) fn adversary_share(&self) -> f64 {
        let share = 1.0 - self.honest_mana as f64 / self.weights.total() as f64;
        (share * f64::from(Ratio::SCALE)).round() / f64::from(Ratio::SCALE)
    }

    #[inline]
    pub(crate) fn mana(&self, rank: u32) -> u64 {
        self.amounts[rank as usize]
    }
}
