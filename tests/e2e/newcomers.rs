//! The command line in a newcomer's first minutes.

use std::{fs, path::Path, process::Stdio};

use rustix::process::{Pid, kill_process};
use serde_json::Value;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::Child,
};

use crate::support::*;

async fn start_testnet(folder: &Path, line: &str) -> Child {
    let mut process =
        command(folder, line).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(process.stderr.as_mut().unwrap()).lines();
    while !lines.next_line().await.unwrap().expect("it has ended").starts_with("Ready") {}
    process
}

async fn stop(mut process: Child) {
    kill_process(Pid::from_raw(process.id().unwrap() as i32).unwrap(), Signal::INT).unwrap();
    assert!(process.wait().await.unwrap().success());
}

#[tokio::test]
async fn a_whole_testnet_takes_votes_and_starts_again_with_them() {
    let (_room, folder) = (room_for(5).await, tempfile::tempdir().unwrap());
    let (folder, line) =
        (folder.path(), "testnet --dir net --nodes 5 --round-ms 150 --adversary like:1");
    fails(folder, "double-spend --testnet net", "start `fpcd testnet --dir net`").await;
    let testnet = start_testnet(folder, line).await;
    fails(folder, line, "still running").await;

    let alone = format!("vote {} like --wait 1 --home net/node-0", id(0));
    let shown = eventually(async || {
        let (_, shown, error) = run(folder, &alone).await;
        contains(&error, "`--testnet DIR` gives it").map(|()| shown)
    })
    .await;
    contains(&shown, "lacks it  12D3").unwrap();
    let whole = format!("vote {} like --testnet net --wait", id(0));
    contains(&succeeds(folder, whole).await, "like final").unwrap();
    let settled = succeeds(folder, "double-spend coin-7 --testnet net").await;
    assert!(
        settled.starts_with("\"coin-7\" went to") && settled.contains("; lost to"),
        "{settled}"
    );
    stop(testnet).await;

    for (line, vote) in [(line, 1), ("testnet --dir net", 2)] {
        let testnet = start_testnet(folder, line).await;
        assert_eq!(succeeds(folder, "spend coin-7 --testnet net").await, settled);
        succeeds(folder, format!("vote {} like --wait --testnet net", id(vote))).await;
        let listing = fs::read_to_string(folder.join("net/testnet.json")).unwrap();
        let listing: Value = serde_json::from_str(&listing).unwrap();
        assert_eq!(listing["nodes"][4]["strategy"], "like");
        stop(testnet).await;
    }
    fails(folder, "double-spend --testnet net", "no node of the testnet took it").await;
    edit(&folder.join("net/testnet.json"), "http://127.0.0.1", "http://node.invalid");
    fails(folder, "double-spend --testnet net", "not a loopback address").await;
}

#[tokio::test]
async fn votes_are_submitted_listed_and_followed_from_the_command_line() {
    let (mut node, _guard) = alone(1, "").await;
    node.start("").await;
    let (home, zeros) = (&node.home, "0".repeat(64));
    assert_eq!(succeeds(home, "votes --json --home .").await, "[]");
    let mut follower =
        command(home, "events --after 0 --home .").stdout(Stdio::piped()).spawn().unwrap();
    for line in [
        format!("--wait {} like --spends \u{1b}[2J", id(0)),
        format!("{} --wait like", id(1)),
        format!("--wait {zeros} like"),
        format!("--wait 100 {} like", id(2)),
    ] {
        contains(&succeeds(home, format!("vote --home . {line}")).await, "like final").unwrap();
    }
    fails(home, format!("vote --wait {} like", &id(0)[1..]), "64 hex digits").await;
    let (success, _, error) = run(home, format!("vote {} dislike --home .", id(0))).await;
    assert!(success && error.contains("the opinion dislike is ignored"), "{error}");

    let listed = succeeds(home, "votes --status final --json --home .").await;
    assert_eq!(serde_json::from_str::<Vec<Vote>>(&listed).unwrap().len(), 4);
    assert_eq!(succeeds(home, "votes --spends \u{1b}[2J --home .").await.lines().count(), 1);
    assert_eq!(succeeds(home, "events --no-follow --json --home .").await.lines().count(), 4);
    let first = BufReader::new(follower.stdout.as_mut().unwrap()).lines().next_line().await;
    assert_eq!(
        first.unwrap().unwrap().split_once(' ').unwrap().1,
        format!("decision {} like; spends \"\\u{{1b}}[2J\"", id(0))
    );
    stop(follower).await;
}

#[tokio::test]
async fn localhost_with_a_port_is_an_address() {
    let (mut first, (folder, _room)) = alone(2, "").await;
    edit(&first.home.join("config.toml"), "api = \"127.0.0.1", "api = \"localhost");
    first.start("").await;
    let port = first.ports.peers;
    let flags =
        format!("--genesis node/genesis.json --mana node/mana.csv --bootstrap localhost:{port}");
    let mut second = Operator::init(folder.path(), "second", &flags).await;
    second.start("").await;
    ready(&[second.client.clone()]).await;
    fails(folder.path(), "init --home third --bootstrap localhost", "write HOST:PORT").await;
}

#[tokio::test]
async fn every_command_has_a_group_in_the_help_and_completions() {
    let folder = tempfile::tempdir().unwrap();
    let help = succeeds(folder.path(), "--help").await;
    assert!(help.contains("Try it:\n  demo") && !help.contains("Other commands"), "{help}");
    for shell in ["bash", "zsh", "fish"] {
        contains(&succeeds(folder.path(), format!("completions {shell}")).await, "double-spend")
            .unwrap();
    }
}
