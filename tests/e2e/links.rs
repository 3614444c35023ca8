//! Finding peers, and staying in touch, within libp2p's limits.

use std::path::Path;

use crate::support::*;

/// Operators with a genesis file in the folder, whose beacon is the first one's.
async fn operators(folder: &Path, count: usize, round_ms: u64) -> Vec<Operator> {
    let mut operators = Vec::new();
    for number in 0..count {
        operators.push(Operator::init(folder, &format!("op{number}"), "--join").await);
    }
    succeeds(folder, format!("dkg new --dir dkg {}", operators[count - 1].id)).await;
    succeeds(folder, format!("dkg step --home op{} --dir dkg", count - 1)).await;
    succeeds(folder, format!("genesis --committee dkg/committee.json --round-ms {round_ms}")).await;
    operators
}

fn listen_on(operator: &Operator, hosts: usize) {
    let address = |host| format!("\"/ip4/127.0.0.{host}/tcp/{}\"", operator.ports.peers);
    let all: Vec<_> = (1..=hosts).map(address).collect();
    edit(&operator.home.join("config.toml"), &all[0], &all.join(", "));
}

#[tokio::test]
async fn nodes_meet_again_after_their_only_bootstrap_peer_has_died() {
    let (_room, folder) = (room_for(5).await, tempfile::tempdir().unwrap());
    let mut operators = operators(folder.path(), 5, 150).await;
    let clients = launch(folder.path(), &mut operators, "").await;
    for operator in &operators {
        let others = || operators.iter().filter(|other| other.id != operator.id);
        let remembered = || std::fs::read_to_string(operator.home.join("peers.json"));
        eventually(async || others().try_for_each(|other| contains(&remembered()?, &other.id)))
            .await;
    }
    for operator in &mut operators {
        operator.process.take().unwrap().kill().await.unwrap();
    }
    std::fs::write(operators[1].home.join("peers.json"), "{").unwrap();
    for operator in &mut operators[1..] {
        operator.start("").await;
    }
    submit(&clients[1..], 0..1, |_, _| true).await;
    agreed(&clients[1..], 0).await;
}

#[tokio::test]
async fn twenty_four_nodes_with_many_addresses_all_meet_and_one_with_too_many_says_so() {
    let (_room, folder) = (room_for(24).await, tempfile::tempdir().unwrap());
    let mut operators = operators(folder.path(), 24, 2000).await;
    for (number, operator) in operators.iter().enumerate() {
        listen_on(operator, if number == 5 { 180 } else { 16 });
    }
    launch(folder.path(), &mut operators, "").await;
    operators[5].logs("too many addresses").await;
}

#[tokio::test]
async fn gossip_goes_on_when_its_list_of_recent_messages_is_long() {
    let mut plan = Plan { committee: Some(1), ..Plan::new(6, 20) };
    plan.parameters.gossipers = fpc_proto::mana::Gossipers::Top(6);
    let (_room, folder) = (room_for(14).await, tempfile::tempdir().unwrap());
    let mut net =
        fpc_testnet::Testnet::create(Path::new(FPCD), folder.path(), &hardened(plan)).unwrap();
    net.start().await.unwrap();
    let clients: Vec<_> = net.nodes.iter().map(|node| node.client.clone()).collect();
    let (end, mut vote) = (net.round() + 400, 0);
    while net.round() < end {
        vote += 1;
        submit(&clients, vote..vote + 1, |_, _| true).await;
        tokio::time::sleep(std::time::Duration::from_millis(50)).await;
    }
    // It waits until each node hears the gossip of every other.
    net.start().await.unwrap();
}
