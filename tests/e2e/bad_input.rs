use std::{fs, os::unix::fs::PermissionsExt};

use crate::support::*;

#[tokio::test]
async fn a_broken_file_is_named_with_its_cause() {
    let folder = tempfile::tempdir().unwrap();
    let node = Operator::init(folder.path(), "node", "").await;
    for (file, from, to, cause) in [
        ("config.toml", "max_peers = 128", "max_pears = 128", "unknown field `max_pears`"),
        ("config.toml", "version = 1", "version = 2", "format version 2"),
        ("config.toml", "api = \"127.0.0.1", "api = \"0.0.0.0", "without a bearer token"),
        ("config.toml", "\"info\"", "\"loud\"", "log_level"),
        ("genesis.json", "\"k\": 20", "\"k\": 0", "k is 0"),
        ("genesis.json", "\"version\": 2", "\"version\": 1", "version 2 goes with the certified"),
        ("genesis.json", "\"period_ms\": 1000", "\"period_ms\": 0", "the period is 0"),
        ("genesis.json", "\"public_key\": \"", "\"public_key\": \"00", "public key"),
        ("genesis.json", "\"commitments\": [", "\"commitments\": [\"00\"", "not a majority"),
        ("genesis.json", "{", "[", "not a valid genesis file"),
        ("node.key", "\"secret\": \"", "\"secret\": \"z", "node.key is not a valid key file"),
        ("beacon.key", "\"version\": 1", "\"version\": 9", "format version 9"),
        ("mana.csv", ",1", ",-1", "line 2"),
    ] {
        let path = node.home.join(file);
        let good = fs::read_to_string(&path).unwrap();
        fs::write(&path, good.replacen(from, to, 1)).unwrap();
        fails(folder.path(), "run --home node", cause).await;
        fs::write(&path, good).unwrap();
    }
    let config = fs::read(node.home.join("config.toml")).unwrap();
    for (line, cause) in [
        ("token = \"SECRET\"", "line 1 (token): unknown field"),
        ("drand_relays = \"https://me:SECRET@relay.invalid\"", "expected a sequence"),
        ("token_file = SECRET", "line 1 (token_file)"),
    ] {
        fs::write(node.home.join("config.toml"), line).unwrap();
        assert!(!fails(folder.path(), "run --home node", cause).await.contains("SECRET"));
    }
    fs::write(node.home.join("config.toml"), config).unwrap();
    fs::write(node.home.join("fpcd.redb"), "not a database").unwrap();
    fails(folder.path(), "run --home node", "cannot open the database").await;
    fs::set_permissions(node.home.join("node.key"), fs::Permissions::from_mode(0o644)).unwrap();
    fails(folder.path(), "run --home node", "chmod 600").await;
    fails(folder.path(), "run --home nowhere", "fpcd init").await;
    fails(folder.path(), "init --home node", "never overwrites").await;
}

#[tokio::test]
async fn a_home_or_port_in_use_and_a_peer_of_another_network_are_named() {
    let folder = tempfile::tempdir().unwrap();
    let mut first = Operator::init(folder.path(), "first", "").await;
    let mut second = Operator::init(folder.path(), "second", "").await;
    first.start("").await;
    let (address, api) = (format!("/ip4/127.0.0.1/tcp/{}", first.ports.peers), first.ports.api);
    fails(folder.path(), "run --home first", "in use by another fpcd").await;
    fails(folder.path(), format!("run --home second --listen {address}"), "already in use").await;
    fails(folder.path(), format!("run --home second --api 127.0.0.1:{api}"), "already in use")
        .await;
    second.start(&format!("--bootstrap {address}/p2p/{}", first.id)).await;
    for node in [&first, &second] {
        eventually(async || holds(node.log().contains("is on another network"))).await;
    }
}

#[tokio::test]
async fn a_mistake_in_a_scenario_is_reported_with_its_line() {
    let folder = tempfile::tempdir().unwrap();
    for (entry, cause) in [
        ("[[adversary]]\nnodes = [1]\nstrategy = \"rude\"", "line 5"),
        (
            "[[adversary]]\nnodes = [7]\nstrategy = \"silent\"",
            "line 4: the nodes are numbered from 0 to 2",
        ),
        ("[[fault]]\nat = 1\naction = \"kill\"", "line 3: kill needs `nodes`"),
        ("[[expect]]\nthat = \"agreement\"\nvotes = [\"x\"]", "line 5: no vote is named \"x\""),
        ("[protocol]\nk = 0", "line 3: k is 0"),
        ("", "no [[expect]]"),
    ] {
        fs::write(folder.path().join("s.toml"), format!("[network]\r\nnodes = 3\r\n{entry}"))
            .unwrap();
        fails(folder.path(), "scenario s.toml", cause).await;
    }
}
