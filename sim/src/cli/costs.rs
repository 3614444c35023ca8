//! The traffic and the time that a plan's rules take.

use anyhow::Result;
use fpc_proto::{
    mana::Weights,
    rules::{Ratio, Rules},
};
use serde::Serialize;

use crate::{Population, Setting, formulas::query_load, plan::Trial};

#[derive(Serialize)]
pub(super) struct Cost {
    pub uncontested: f64,
    pub attacked: f64,
}

/// One message carries all open votes, so the traffic holds for any number of them.
#[derive(Serialize)]
pub(super) struct Costs {
    pub queries_per_second: Cost,
    pub busiest_queries_per_second: Cost,
    pub gossip_per_second: Cost,
    /// A mean, until the last node is final.
    pub seconds_to_finality: Cost,
}

impl Costs {
    pub fn new(chosen: &Trial, setting: &Setting, period: f64) -> Result<Self> {
        let rules = chosen.rules;
        let alone = Setting { q: Ratio::from_millionths(0), ..setting.clone() };
        let calm = traffic(&rules, &Population::new(&alone)?, false);
        let attacked = traffic(&rules, &Population::new(setting)?, true);
        let [queries_per_second, busiest_queries_per_second, gossip_per_second] = [0, 1, 2]
            .map(|i| Cost { uncontested: calm[i] / period, attacked: attacked[i] / period });
        let seconds_to_finality =
            Cost { uncontested: f64::from(rules.l) * period, attacked: chosen.last_round * period };
        Ok(Self {
            queries_per_second,
            busiest_queries_per_second,
            gossip_per_second,
            seconds_to_finality,
        })
    }
}

/// In a round: the queries that a node sends, those that the busiest gets, and the statements.
fn traffic(rules: &Rules, population: &Population, contested: bool) -> [f64; 3] {
    let weights = &population.weights;
    // Gossipers that are weighed exactly get no queries, so the load falls on the other holders.
    let first = rules.exact_ranks(population.gossipers);
    let pool = Weights::new((first..weights.len()).map(|rank| weights.mana(rank)));
    let askers = weights.len() as f64 / pool.len().max(1) as f64;
    let load = query_load(&pool, &Rules { k: rules.peers_to_ask(contested), ..*rules });
    let mean = load.iter().sum::<f64>() / weights.len() as f64;
    [mean * askers, load.into_iter().fold(0.0, f64::max) * askers, population.gossipers as f64]
}
