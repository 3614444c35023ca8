use std::{fs, path::Path, process::Stdio};

use fpc_lab::adversary::{Script, Strategy};
use rustix::process::{Pid, Signal, kill_process, test_kill_process};
use serde_json::Value;

use crate::support::*;

fn pid(number: u64) -> Pid {
    Pid::from_raw(number as i32).unwrap()
}

fn json(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

#[tokio::test]
async fn the_demo_agrees_and_catches_its_berserk_node_in_an_empty_folder() {
    let (_room, folder) = (room_for(11).await, tempfile::tempdir().unwrap());
    let shown = succeeds(folder.path(), "demo").await;
    for part in ["All 10 honest nodes agree", "because it lost to", "was caught", " is valid"] {
        contains(&shown, part).unwrap();
    }
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[tokio::test]
async fn a_testnet_lists_its_nodes_outlives_one_of_them_and_leaves_no_process() {
    let (_room, folder) = (room_for(5).await, tempfile::tempdir().unwrap());
    let line =
        "testnet --dir net --nodes 5 --zipf 1 --round-ms 150 --committee 1 --adversary opposite:1";
    let mut testnet =
        command(folder.path(), line).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    let listing =
        eventually(async || Ok(fs::read_to_string(folder.path().join("net/testnet.json"))?)).await;
    let nodes = json(&listing)["nodes"].as_array().unwrap().clone();
    let column = |key: &str| nodes.iter().map(|node| node[key].clone()).collect::<Vec<_>>();
    assert_eq!(column("strategy"), ["honest", "honest", "honest", "honest", "opposite"]);
    let shares: Vec<_> =
        column("mana").iter().map(|mana| (mana.as_f64().unwrap() * 1000.0).round()).collect();
    assert_eq!(shares, [384.0, 192.0, 128.0, 96.0, 200.0]);
    assert!(
        fs::read_to_string(folder.path().join("net/node-4/node.log"))
            .unwrap()
            .contains("MISBEHAVES")
    );

    let pids: Vec<_> = column("pid").iter().map(|number| pid(number.as_u64().unwrap())).collect();
    kill_process(pids[3], Signal::KILL).unwrap();
    eventually(async || holds(test_kill_process(pids[3]).is_err())).await;
    let mut restarted =
        command(folder.path(), "run --home net/node-3").stderr(Stdio::null()).spawn().unwrap();
    let clients: Vec<_> =
        column("api")[..4].iter().map(|api| Client::new(api.as_str().unwrap()).unwrap()).collect();
    eventually(async || Ok(clients[3].health().await?)).await;
    submit(&clients[1..], 0..1, |_, _| false).await;
    let vote = json(
        &succeeds(folder.path(), format!("vote {} dislike --wait --json --home net/node-0", id(0)))
            .await,
    );
    assert_eq!((&vote["opinion"], &vote["status"]), (&"dislike".into(), &"final".into()));
    assert_eq!(
        json(&succeeds(folder.path(), "peers --json --home net/node-0").await)
            .as_array()
            .unwrap()
            .len(),
        4
    );

    for process in [&mut restarted, &mut testnet] {
        kill_process(pid(process.id().unwrap().into()), Signal::TERM).unwrap();
        assert!(process.wait().await.unwrap().success());
    }
    assert!(pids.iter().all(|pid| test_kill_process(*pid).is_err()));
    fails(folder.path(), format!("{line} --quic"), "already holds a testnet").await;
    fails(folder.path(), "status --home net/node-0", "is `fpcd run` running there?").await;
}

#[tokio::test]
async fn a_proof_from_the_api_verifies_offline_and_a_changed_one_does_not() {
    let adversaries = [(4, Script::always(Strategy::Berserk))].into();
    let mut plan = Plan { adversaries, ..Plan::new(5, 150) };
    plan.parameters.vlist_probability = Some(0.5);
    let mut net = Net::start(plan).await;
    submit(&net.clients(), 0..1, |node, _| node < 2).await;
    let mut proof = eventually(async || {
        net.nodes[0].client.proofs().await?.pop().ok_or(anyhow::anyhow!("none"))
    })
    .await;
    net.stop().await;
    let (folder, offender) = (net.folder.path(), net.nodes[4].member.id.to_string());
    fs::write(folder.join("proof.json"), proof.to_string()).unwrap();
    assert!(
        succeeds(folder, "proof verify proof.json --genesis node-0/genesis.json")
            .await
            .contains(&offender)
    );
    proof["id"] = net.nodes[0].member.id.to_string().into();
    fs::write(folder.join("proof.json"), proof.to_string()).unwrap();
    fails(folder, "proof verify proof.json", "not signed by that node").await;
}

#[tokio::test]
async fn mana_show_analyses_a_table_of_100_000_holders() {
    let folder = tempfile::tempdir().unwrap();
    let node = |rank: u64| fpc_proto::NodeId(blake3::hash(&rank.to_le_bytes()).into());
    let rows: String =
        (1..=100_000).rev().map(|rank| format!("{},{}\n", node(rank), u64::MAX / rank)).collect();
    fs::write(folder.path().join("mana.csv"), format!("node,mana\n{rows}")).unwrap();
    let shown = json(&succeeds(folder.path(), "mana show mana.csv --json").await);
    assert!((shown["zipf_exponent"].as_f64().unwrap() - 1.0).abs() < 1e-6);
    assert_eq!(
        [&shown["holders"], &shown["gossipers"], &shown["effective_nodes"]],
        [100_000, 17, 8271]
    );
    assert_eq!(
        (&shown["nodes"][0]["node"], &shown["nodes"][0]["mana"]),
        (&node(1).to_string().into(), &u64::MAX.into())
    );
}

#[tokio::test]
async fn the_shipped_compose_file_is_what_the_command_writes() {
    let folder = tempfile::tempdir().unwrap();
    succeeds(
        folder.path(),
        "testnet --dir . --compose --build-from .. --nodes 9 --adversary berserk:1",
    )
    .await;
    let read = |folder: &Path| fs::read_to_string(folder.join("compose.yaml")).unwrap();
    assert_eq!(read(folder.path()), read(&repository().join("docker")));
}
