use std::path::PathBuf;

use anyhow::Result;
use fpc_proto::{
    NodeId,
    mana::{Gossipers, zipf_exponent},
    rules::Rules,
};
use fpc_sim::formulas;
use serde::Serialize;

use super::print_json;
use fpc_daemon::files::{genesis::Genesis, mana};

#[derive(clap::Args)]
pub struct Show {
    /// CSV or JSON
    file: PathBuf,
    /// Take the rules and the number of gossipers from this network, not the defaults
    #[arg(long, value_name = "FILE")]
    genesis: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Analysis {
    holders: usize,
    total_mana: u128,
    /// As text, since jq 1.6 and JavaScript round numbers past 2^53.
    exact_total_mana: String,
    zipf_exponent: f64,
    /// The holders with at least the mean mana.
    effective_nodes: usize,
    gossipers: usize,
    nodes: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    rank: usize,
    node: NodeId,
    mana: u64,
    exact_mana: String,
    share: f64,
    gossiper: bool,
    /// Queries in a round when all holders vote. A gossiper's statement replaces its own.
    expected_queries: f64,
}

impl Show {
    pub fn run(self) -> Result<()> {
        let table = mana::read(&self.file)?;
        let (rules, gossipers) = match self.genesis.as_deref().map(Genesis::read).transpose()? {
            Some((genesis, _)) => (genesis.rules, genesis.gossipers),
            None => (Rules::CERTIFIED, Gossipers::default()),
        };
        let weights = table.weights();
        let gossipers = gossipers.count(weights);
        let rows = table.rows().zip(formulas::query_load(weights, &rules)).enumerate();
        let nodes = rows.map(|(index, ((node, mana), expected_queries))| Row {
            rank: index + 1,
            node,
            mana,
            exact_mana: mana.to_string(),
            share: weights.share(index),
            gossiper: index < gossipers,
            expected_queries,
        });
        let analysis = Analysis {
            holders: weights.len(),
            total_mana: weights.total(),
            exact_total_mana: weights.total().to_string(),
            zipf_exponent: zipf_exponent(weights),
            effective_nodes: formulas::effective_nodes(weights, 1.0),
            gossipers,
            nodes: nodes.collect(),
        };
        if self.json {
            return print_json(&analysis);
        }
        say!("holders          {}", analysis.holders);
        say!("total mana       {}", analysis.total_mana);
        say!("Zipf exponent    {:.3}", analysis.zipf_exponent);
        say!("effective nodes  {} (with at least the mean mana)", analysis.effective_nodes);
        say!("gossipers        {gossipers} (their statements replace their queries)\n");
        say!("{:>6}  {:52}  {:>20}  {:>8}  queries a round", "rank", "node", "mana", "share");
        for Row { rank, node, mana, share, gossiper, expected_queries, .. } in analysis.nodes {
            let role = if gossiper { "  gossiper" } else { "" };
            say!(
                "{rank:>6}  {node}  {mana:>20}  {:>7.3}%  {expected_queries:>15.1}{role}",
                share * 100.0
            );
        }
        Ok(())
    }
}
