//! Runs the library in `tests/scenarios`, in virtual time and on processes.

use std::fs;

use crate::support::*;

fn report(folder: &std::path::Path) -> serde_json::Value {
    serde_json::from_slice(&fs::read(folder.join("s.report.json")).unwrap()).unwrap()
}

async fn passes(name: &str) {
    let text = fs::read_to_string(
        repository().join(format!("tests/scenarios/{}.toml", name.replace('_', "-"))),
    )
    .unwrap();
    let nodes = text.parse::<toml::Table>().unwrap()["network"]["nodes"].as_integer().unwrap();
    let (_room, folder) = (room_for(nodes as usize).await, tempfile::tempdir().unwrap());
    fs::write(folder.path().join("s.toml"), text).unwrap();
    let seeds = (0..5).filter(|_| !["beacon_saboteurs", "idle_replay"].contains(&name));
    for flags in seeds.map(|seed| format!("--virtual --seed {seed}")).chain([String::new()]) {
        succeeds(folder.path(), format!("scenario s.toml {flags}")).await;
        assert_eq!(report(folder.path())["passed"], true);
        let history = fs::read_to_string(folder.path().join("s.history.json")).unwrap();
        assert_eq!(history.contains("began epoch"), name == "lost_database", "{flags}");
    }
}

macro_rules! library {
    ($($name:ident),*) => {
        $(#[tokio::test]
        async fn $name() {
            passes(stringify!($name)).await;
        })*

        #[test]
        fn every_scenario_is_run_and_explained() {
            let manual = fs::read_to_string(repository().join("docs/scenarios.md")).unwrap();
            for entry in fs::read_dir(repository().join("tests/scenarios")).unwrap() {
                let name = entry.unwrap().path().file_stem().unwrap().to_str().unwrap().to_owned();
                assert!([$(stringify!($name)),*].contains(&name.replace('-', "_").as_str()), "{name}");
                assert!(manual.contains(&format!("`{name}`")), "{name}");
            }
        }
    };
}

library!(
    bad_links,
    beacon_outage,
    beacon_saboteurs,
    berserk_pair,
    clock_skew,
    custom_attack,
    double_spends,
    equivocation,
    flood,
    framing,
    idle_replay,
    invalid_afterwards,
    late_chain,
    late_invalid,
    late_rival,
    lock_attacks,
    lost_database,
    lying_proposers,
    lying_sources,
    partial_burst,
    partition,
    paused_like,
    silent_quarter,
    slow_chain,
    staggered_like,
    three_sides,
    top_holder_restart,
    twins
);

#[tokio::test]
async fn a_failed_expectation_fails_the_command_and_keeps_the_logs() {
    let folder = tempfile::tempdir().unwrap();
    let text = "network = {nodes = 1, round_ms = 50}\npatience_rounds = 40\nvote = [{name = 'a', like = 'all'}]\n\
                expect = [{that = 'agreement', opinion = 'dislike'}]";
    fs::write(folder.path().join("s.toml"), text).unwrap();
    fails(folder.path(), "scenario s.toml", "the logs are in").await;
    let report = report(folder.path());
    assert_eq!((&report["passed"], &report["checks"][0]["line"]), (&false.into(), &4.into()));
    let logs = std::path::Path::new(report["logs"].as_str().unwrap());
    assert!(fs::read_to_string(logs.join("node-0/node.log")).unwrap().contains("stopped"));
    fs::remove_dir_all(logs).unwrap();
}
