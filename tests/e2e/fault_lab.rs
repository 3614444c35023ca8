//! The checker, the history, users' programs, the search and the blame, as a researcher meets them.

use std::{fs, path::Path};

use serde_json::Value;
use tempfile::TempDir;

use crate::support::*;

const RIVALS: &str =
    "vote = [{name = '<a>', spends = ['x'], like = 0}, {name = 'b', spends = ['x'], like = 1}]\n";
const FLATTERER: &str = r#"import json, sys
for line in map(json.loads, sys.stdin):
    if line["event"] == "say":
        votes = {it: "like-marked" for it in line["votes"] if it == ["<a>", "b", ""][min(line["to"] or 0, 2)]}
        print(json.dumps({"votes": votes, "delay_ms": 5, "drop": line["to"] is None}), flush=True)
"#;

fn folder_with(scenario: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("s.toml"), scenario).unwrap();
    folder
}

fn read(folder: &Path, name: &str) -> String {
    fs::read_to_string(folder.join(name)).unwrap()
}

fn remove_logs(folder: &Path) {
    let report: Value = serde_json::from_str(&read(folder, "s.report.json")).unwrap();
    report["logs"].as_str().into_iter().for_each(|logs| fs::remove_dir_all(logs).unwrap());
}

fn attacked_by(strategy: &str) -> String {
    format!(
        "network = {{nodes = 4, mana = [1, 1, 4, 4]}}\nadversary = [{{nodes = [2, 3], strategy = '{strategy}'}}]\n{RIVALS}"
    )
}

#[tokio::test]
async fn a_fork_fails_a_run_that_did_not_ask_and_is_drawn_unless_the_file_means_it() {
    let (_room, scenario) = (room_for(4).await, attacked_by("exec:python3 liar.py"));
    let folder = folder_with(&scenario);
    let folder = folder.path();
    fs::write(folder.join("liar.py"), FLATTERER).unwrap();
    fails(folder, "scenario s.toml", "add --allow-exec").await;
    for how in ["--virtual", ""] {
        fails(folder, format!("scenario s.toml --allow-exec {how}"), "faulty nodes hold 80%").await;
        remove_logs(folder);
        let page = read(folder, "s.history.html");
        assert_eq!(page.matches("class='lane'").count(), 4);
        contains(&page, "<line class='violation'").unwrap();
        assert!(page.contains("&lt;a&gt;") && !page.contains("<a>"));
    }
    fs::write(folder.join("s.toml"), format!("breaks_safety = true\n{scenario}")).unwrap();
    succeeds(folder, "scenario s.toml --allow-exec --virtual").await;
    fs::write(folder.join("s.toml"), format!("breaks_safety = true\n{}", attacked_by("silent")))
        .unwrap();
    contains(&run(folder, "scenario s.toml --virtual").await.1, "safety breaks; but it held")
        .unwrap();
}

#[tokio::test]
async fn a_program_that_dies_hangs_or_writes_nonsense_is_named_with_its_fault() {
    let _room = room_for(4).await;
    for (command, how, cause) in [
        ("true", "", "has ended"),
        ("true", "--virtual", "has ended"),
        ("sleep 600", "--virtual", "does it flush its output?"),
        ("echo hello; cat >/dev/null", "--virtual", "an answer is a JSON object"),
        ("cat", "--virtual", "unknown field"),
        (r#"echo {\"votes\":{\"c\":\"like\"}}; cat"#, "--virtual", "did not list the vote \"c\""),
        ("cat /dev/zero", "--virtual", "a line of over 32 MiB"),
    ] {
        let folder = folder_with(&attacked_by(&format!("exec:{command}")));
        fails(folder.path(), format!("scenario s.toml --allow-exec {how}"), cause).await;
        remove_logs(folder.path());
    }
}

#[tokio::test]
async fn a_seed_gives_the_same_history_each_time() {
    let folder = folder_with(&read(&repository(), "tests/scenarios/bad-links.toml"));
    let mut histories = Vec::new();
    for seed in [1, 1, 2] {
        succeeds(folder.path(), format!("scenario s.toml --virtual --seed {seed}")).await;
        histories.push(read(folder.path(), "s.history.json"));
    }
    assert!(histories[0] == histories[1] && histories[1] != histories[2]);
}

#[tokio::test]
async fn a_mistake_in_a_fault_is_named_with_its_line() {
    for (line, cause) in [
        (
            "fault = [{at = 0, action = 'link', nodes = 0, loss = nan}]",
            "line 3: loss must be from 0 to 1",
        ),
        (
            "fault = [{at = 0, action = 'kill', nodes = 0, loss = 0.5}]",
            "line 3: kill takes no `loss`",
        ),
        (
            "fault = [{at = 0, action = 'restore', nodes = 0}]",
            "line 3: restore needs an earlier backup",
        ),
        (
            "fault = [{at = 0, action = 'table', nodes = 0, mana = [1]}]",
            "line 3: mana needs one amount",
        ),
        (
            "fault = [{at = 0, action = 'amend', nodes = 0, change = {round_ms = 9}}]",
            "can change only checkpoints, k",
        ),
        ("adversary = [{nodes = 3, strategy = 'like'}]", "line 3: a twin runs unchanged"),
        ("adversary = [{nodes = 2, strategy = 'exec:'}]", "line 3: exec: needs a command"),
        ("breaks_safety = true", "line 3: safety can break only if"),
    ] {
        let folder = folder_with(&format!("network = {{nodes = 4, twins = [3]}}\n{RIVALS}{line}"));
        fails(folder.path(), "scenario s.toml --virtual", cause).await;
    }
}

#[tokio::test]
async fn the_search_finds_nothing_below_a_third_and_else_a_small_fork_that_replays() {
    let (_room, folder) = (room_for(8).await, tempfile::tempdir().unwrap());
    let folder = folder.path();
    let report = succeeds(folder, "explore --twins 1 --count 500 --seconds 9999").await;
    assert!(report.starts_with("Played 500 ") && report.ends_with("No violation."), "{report}");
    for flags in ["--twins 2", "--twins 1 --rules hardened"] {
        let search = format!("explore {flags} --count 500 --seconds 9999 --out s.toml");
        fails(folder, search, "finalized").await;
        assert!(read(folder, "s.toml").matches("[[").count() <= 12);
        fails(folder, "scenario s.toml --virtual", "safety broke").await;
    }
}

/// The only holder forgets its first decision, and so makes a second.
#[tokio::test]
async fn two_certificates_of_different_rounds_blame_nobody() {
    let (mut node, (folder, _room)) = alone(1, "").await;
    let folder = folder.path();
    for (vote, file) in [(0, "a.json"), (1, "b.json")] {
        node.start("").await;
        node.client.decide(&[spending(vote, "coin")], PATIENCE).await.unwrap();
        let certificate = node.client.certificate(&id(vote)).await.unwrap();
        fs::write(folder.join(file), certificate.to_string()).unwrap();
        fs::write(folder.join("epochs.json"), node.client.epochs(0).await.unwrap().to_string())
            .unwrap();
        node.stop().await;
        fs::remove_file(node.home.join("fpcd.redb")).unwrap();
    }
    let blame = |files| {
        format!("certificate blame {files} --genesis node/genesis.json --epochs epochs.json")
    };
    fails(folder, blame("a.json b.json"), "cannot prove who").await;
    fails(folder, blame("a.json a.json"), "do not contradict each other").await;
    fails(folder, blame("a.json epochs.json"), "epochs.json is not a valid certificate").await;
}

#[tokio::test]
async fn logs_that_differ_fail_a_run_also_if_it_ends_early_or_a_node_is_killed() {
    let split = "network = {nodes = 3, mana = [2, 1, 1], twins = [0]}\n\
        vote = [{name = 'a', spends = ['x'], like = [0, 1]}, {name = 'b', spends = ['y'], like = [2, 3]}]\n\
        [[fault]]\nat = 0\naction = 'partition'\nnodes = [0, 1]\n";
    for more in ["", "[[fault]]\nat = 40\naction = 'kill'\nnodes = 2\n"] {
        let folder = folder_with(&format!("{split}{more}"));
        fails(folder.path(), "scenario s.toml --virtual", "").await;
        contains(&read(folder.path(), "s.report.json"), "at position 1").unwrap();
    }
}
