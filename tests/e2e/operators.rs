//! The steps of docs/operators.md, with no `testnet` command.

use std::{fs, path::Path};

use crate::support::*;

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
async fn a_member_that_deals_a_bad_share_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let operators = begin_ceremony(folder, 3).await;
    for number in 0..2 {
        succeeds(folder, format!("dkg step --home op{number} --dir dkg")).await;
    }
    let file = |number: usize| folder.join(format!("dkg/deal-{}.json", operators[number].id));
    let read = |number| {
        serde_json::from_slice::<serde_json::Value>(&fs::read(file(number)).unwrap()).unwrap()
    };
    let mut deal = read(1);
    deal["parts"][0] = read(0)["parts"][0].clone();
    fs::write(file(1), deal.to_string()).unwrap();
    fails(
        folder,
        "dkg step --home op2 --dir dkg",
        &format!("deal-{}.json is damaged", operators[1].id),
    )
    .await;
}
