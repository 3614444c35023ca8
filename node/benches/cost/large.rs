//! The certified rules in networks too large to run, by the simulator.

use anyhow::Result;
use fpc_proto::rules::Ratio;
use fpc_sim::{Effort, Mana, Setting, Strategy, simulate};

use crate::rig::report;

pub fn simulated() -> Result<()> {
    for (nodes, s, runs) in [(1000, 0.0, 80), (1000, 1.0, 80), (10_000, 0.0, 16), (10_000, 1.0, 16)]
    {
        let attacked = Setting { mana: Mana::Zipf { nodes, s }, ..Setting::named("certified")? };
        let (q, p0) = (Ratio::from_millionths(0), Ratio::from_millionths(Ratio::SCALE));
        let effort = Effort { threads: 2, ..Effort::new(runs, 1) };
        let calm = simulate(&Setting { q, p0, ..attacked.clone() }, &effort)?;
        let (rounds, queries) = (calm.node_rounds.value, calm.queries_per_round());
        println!(
            "{nodes} nodes at Zipf {s}, uncontested: {rounds:.1} rounds of {queries:.0} queries"
        );
        if nodes > 1000 {
            continue;
        }
        report("rounds, uncontested", rounds, 8.0);
        let mut worst = (0.0, 0.0);
        for &strategy in Strategy::all() {
            let found = simulate(&Setting { strategy, ..attacked.clone() }, &effort)?;
            worst = (found.node_rounds.value.max(worst.0), found.queries_per_round().max(worst.1));
        }
        report("rounds, against the worst adversary", worst.0, 20.0);
        println!("queries a round, against the worst adversary: {:.0}", worst.1);
        if s == 1.0 {
            report(
                "queries a round in multiples of k, uncontested",
                queries / f64::from(attacked.rules.k),
                3.0,
            );
        }
    }
    Ok(())
}
