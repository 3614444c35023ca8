use std::{fs, path::PathBuf};

use clap::Parser;
use fpc_proto::{
    mana::{Gossipers, Weights},
    rules::Rules,
};
use fpc_sim::cli::{FiguresArgs, Network, PlanArgs, SimArgs};

#[derive(Parser)]
enum Command {
    Sim(Box<SimArgs>),
    Plan(PlanArgs),
    Figures(FiguresArgs),
}

/// A file name in the line stands for that file in the tests' own folder.
fn run(line: &str) -> Result<(), String> {
    let words = line.split(' ').map(|word| word.strip_prefix('@').map_or(word.into(), file));
    let table = |_: &_| Ok(Weights::new((1..=30).map(|rank| 1000 / rank)));
    let genesis = |_: &_| {
        Ok(Network {
            rules: Rules { k: 3, ..Rules::CERTIFIED },
            gossipers: Gossipers::Top(2),
            period_ms: 500,
        })
    };
    match Command::try_parse_from(["fpcd".into()].into_iter().chain(words))
        .map_err(|error| error.to_string())?
    {
        Command::Sim(args) => args.run(&table, &genesis),
        Command::Plan(args) => args.run(&table, &genesis),
        Command::Figures(args) => args.run(&table),
    }
    .map_err(|error| format!("{error:#}"))
}

fn file(name: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(name)
}

#[test]
fn impossible_parameters_are_refused_with_the_reason() {
    for (line, reason) in [
        ("sim --k 0", "k is 0"),
        ("sim --k 2.5", "whole number"),
        ("sim --k 1e30", "too large"),
        ("sim --nodes 1", "nodes is 1"),
        ("sim --nodes 1000001", "from 2 to 1000000"),
        ("sim --q 0.6", "more than 0.5"),
        ("sim --p0 -0.1", "p0 is -0.1"),
        ("sim --beta 0.6", "beta is 0.6"),
        ("sim --zipf nan", "not a number"),
        ("sim --alpha 0", "alpha is 0"),
        ("sim --loss 1", "loss is 1"),
        ("sim --unknown 0.5 --nodes 5000", "at most 2000 nodes"),
        ("sim --runs 0", "runs is 0"),
        ("sim --threads 0", "threads is 0"),
        ("sim --rules fancy", "unknown rules `fancy`"),
        ("sim --adversary kind", "unknown adversary `kind`"),
        ("sim --rules vanilla --patience 2", "need --rules hardened"),
        ("sim --k 1:200 --l 1:30 --q 0.1,0.2", "more than 10000 points"),
        ("sim --check @missing.csv", "cannot read"),
        ("sim --check @missing.csv --plain", "cannot be used with"),
        ("sim --rules vanilla --gossipers 7", "gossipers matter only"),
        ("sim --rules certified --l 5", "do not apply"),
        ("sim --rules certified --detection 0.1", "do not go with"),
        ("sim --full-every 4", "needs --rules certified"),
        ("sim --offline 0.9", "offline is 0.9"),
        ("sim --rivals 5", "rivals is 5"),
        ("plan --mana table --genesis g --q 0.34", "less than 1/3"),
        ("plan --mana table --min-k 0", "k is 0"),
        ("plan --mana table --target 0", "target is 0"),
        ("plan --mana table --q 0.45", "keep the network split"),
        ("plan --mana table --rules improved --target 1e-9", "use the hardened rules"),
    ] {
        let error = run(line).expect_err(line);
        assert!(error.contains(reason), "{line}: {error}");
    }
}

#[test]
fn the_edges_of_the_parameters_run() {
    for rules in ["vanilla", "improved", "hardened"] {
        let line = format!(
            "sim --rules {rules} --adversary opposite,ratchet --nodes 2,9 --zipf 0,10 --q 0,0.5 --p0 0,1 \
             --k 1,7 --beta 0,0.5 --l 3 --max-rounds 4 --runs 2 --svg @edges.svg"
        );
        assert_eq!(run(&line), Ok(()));
    }
}

#[test]
fn the_edges_of_a_stage_run_under_all_rules_and_a_genesis_file_can_name_them() {
    let edges = "--adversary berserk,lure --nodes 2,9 --zipf 0,10 --q 0,0.5 --k 1,7 --offline 0,0.5 --stagger 0,3 --rivals 1,4 --max-rounds 10 --runs 1";
    for rules in ["--rules vanilla,improved,hardened,certified", "--genesis g --loss 0,0.3"] {
        assert_eq!(run(&format!("sim {rules} {edges}")), Ok(()));
    }
    assert_eq!(run("plan --mana table --genesis g --runs 3"), Ok(()));
}

#[test]
fn a_sweep_is_plotted_against_its_parameter() {
    run("sim --rules vanilla,hardened --mana table --q 0.1:0.3:0.1 --runs 50 --csv --svg @sweep.svg").unwrap();
    let svg = fs::read_to_string(file("sweep.svg")).unwrap();
    assert!(["\nq\n", "rules=vanilla", "rules=hardened"].iter().all(|label| svg.contains(label)));
}

#[test]
fn a_figure_comes_with_its_points() {
    run("figures --only mana-distribution --mana table --out @figures").unwrap();
    let read = |name| fs::read_to_string(file("figures").join(name)).unwrap();
    assert_eq!(read("mana-distribution.csv").matches("adversary").count(), 20);
    assert!(read("zipf-fit.svg").contains("Zipf fit, s = 1.0"));
}

#[test]
fn the_check_matches_a_rate_of_the_authors_simulator_and_refuses_a_wrong_one() {
    let check = |failure: f64| {
        let header =
            "rules,runs,nodes,k,q,zipf,adversary,p0,beta,strict_failure,integrity,mean_node_rounds";
        let row = format!("authors,5000,100,20,0.25,0,mana-ivs,0.66,0.3,{failure},0.2155,20.241");
        fs::write(file("rates.csv"), format!("{header}\n{row}\n")).unwrap();
        run("sim --check @rates.csv")
    };
    assert_eq!(check(0.11457), Ok(()));
    assert_eq!(check(0.16), Err("1 of 1 rows differ".into()));
}
