//! The steps of docs/operators.md, with no `testnet` command.

use std::{fs, path::Path};

use ed25519_dalek::Signer;
use fpc_daemon::files::keys;
use fpc_proto::{Digest, NodeId, wire};
use serde_json::{Value, from_value};

use crate::{
    released::{FIRST, released},
    support::*,
};

async fn begin_ceremony(folder: &Path, count: usize) -> Vec<Operator> {
    let mut operators = Vec::new();
    for number in 0..count {
        operators.push(Operator::init(folder, &format!("op{number}"), "--join").await);
    }
    let members: Vec<_> = operators[..3].iter().map(|operator| operator.id.as_str()).collect();
    succeeds(folder, format!("dkg new --dir dkg {}", members.join(" "))).await;
    operators
}

#[tokio::test]
async fn a_network_made_with_the_key_generation_finds_its_peers_and_finalizes() {
    let (_room, folder) = (room_for(5).await, tempfile::tempdir().unwrap());
    let folder = folder.path();
    let mut operators = begin_ceremony(folder, 5).await;
    assert!(succeeds(folder, "dkg step --home op0 --dir dkg").await.starts_with("waiting for"));
    let steps = (0..3)
        .map(|number| succeeds(folder, format!("dkg step --home op{number} --dir dkg --wait")));
    let outputs = futures::future::join_all(steps).await;
    let done = succeeds(folder, "dkg step --home op0 --dir dkg").await;
    assert!(
        done.starts_with("done ") && outputs.iter().all(|output| output.ends_with(&done)),
        "{outputs:?}"
    );
    let network = succeeds(folder, "genesis --committee dkg/committee.json --round-ms 150").await;
    assert_eq!(network, blake3::hash(&fs::read(folder.join("genesis.json")).unwrap()).to_string());

    Operator::init(folder, "dealer", "").await;
    fs::copy(folder.join("dealer/genesis.json"), folder.join("op0/genesis.json")).unwrap();
    fails(folder, "run --home op0", "does not name the beacon key").await;

    let clients = launch(folder, &mut operators, "").await;
    let status = clients[4].status().await.unwrap();
    assert_eq!((status.network, status.beacon.margin), (network, Some(1)));
    operators[1].process.take().unwrap().kill().await.unwrap();
    let clients = [&clients[..1], &clients[2..]].concat();
    submit(&clients, 0..1, |node, _| node > 0).await;
    agreed(&clients, 0).await;
    eventually(async || holds(clients[3].status().await?.beacon.margin == Some(0))).await;
}

#[tokio::test]
async fn a_changed_or_misnamed_file_blames_nobody_and_a_signed_bad_deal_its_member() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let operators = begin_ceremony(folder, 3).await;
    for number in 0..2 {
        succeeds(folder, format!("dkg step --home op{number} --dir dkg")).await;
    }
    let file = |number: usize| folder.join(format!("dkg/deal-{}.json", operators[number].id));
    let read = |path| serde_json::from_slice::<Value>(&fs::read(path).unwrap()).unwrap();
    let (mut deal, mut unsigned) = (read(file(1)), read(file(1)));
    deal["parts"][0] = read(file(0))["parts"][0].clone();
    (unsigned["version"], unsigned["signature"]) = (1.into(), Value::Null);
    for content in [&deal, &unsigned, &read(file(0))] {
        fs::write(file(1), content.to_string()).unwrap();
        fails(folder, "dkg step --home op2 --dir dkg", "shows no fault of its member").await;
    }

    let key = keys::read_node_key(&operators[1].home.join("node.key")).unwrap();
    let ceremony = read(folder.join("dkg/ceremony.json"));
    let signed = (
        from_value::<Digest>(ceremony["ceremony"].clone()).unwrap(),
        from_value::<Vec<NodeId>>(ceremony["members"].clone()).unwrap(),
        0u8,
        NodeId::of(&key),
        from_value::<Vec<wire::Bytes>>(deal["parts"].clone()).unwrap(),
    );
    deal["signature"] = hex::encode(
        key.sign(&[&b"fpcd v2 dkg file\0"[..], &wire::encode(&signed)].concat()).to_bytes(),
    )
    .into();
    fs::write(file(1), deal.to_string()).unwrap();
    let blame = format!("member {} has signed a bad deal", operators[1].id);
    fails(folder, "dkg step --home op2 --dir dkg", &blame).await;
}

#[tokio::test]
async fn a_ceremony_that_the_release_began_is_finished_by_both_binaries() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    begin_ceremony(folder, 3).await;
    edit(&folder.join("dkg/ceremony.json"), "\"version\": 2", "\"version\": 1");
    contains(&run(folder, "dkg step --home op2 --dir dkg").await.2, "not signed").unwrap();
    let (mut outputs, release) = (Vec::new(), released(FIRST));
    for turn in 0..12 {
        let program = release.as_deref().filter(|_| turn < 2 || turn % 3 == 0);
        let mut step = tokio::process::Command::new(program.unwrap_or(FPCD.as_ref()));
        step.args(["dkg", "step", "--dir", "dkg", "--home", &format!("op{}", turn % 3)]);
        outputs.push(step.current_dir(folder).output().await.unwrap().stdout);
    }
    assert!(
        outputs[9..].iter().all(|output| output.starts_with(b"done ") && *output == outputs[9])
    );
}
