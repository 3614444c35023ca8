//! One key in two places.

use std::fs;

use fpc_lab::adversary::{Script, Strategy};
use fpc_testnet::Ports;

use crate::support::*;

#[tokio::test]
async fn a_copied_home_stops_signing_and_both_say_why() {
    let net = Net::start(Plan { committee: Some(3), ..Plan::new(4, 150) }).await;
    let (original, home) = (&net.nodes[3], net.folder.path().join("copy"));
    fs::create_dir(&home).unwrap();
    for file in ["config.toml", "genesis.json", "mana.csv", "node.key"] {
        fs::copy(original.member.home.path().join(file), home.join(file)).unwrap();
    }
    let ports = Ports::claim().unwrap();
    let (flags, api) = (
        format!("--listen /ip4/127.0.0.1/tcp/{}", ports.peers),
        format!("127.0.0.1:{}", ports.api),
    );
    let client = Client::new(&api).unwrap();
    let mut copy =
        Operator { id: original.member.id.to_string(), home, ports, client, process: None };
    copy.start(&format!("{flags} --api {api}")).await;

    let clients = [net.clients(), vec![copy.client.clone()]].concat();
    submit(&clients, 0..20, |node, vote| (node + vote) % 2 == 0).await;
    not_ready(&copy.client, "silent", "key is in use by another process").await;
    eventually(async || contains(&fs::read_to_string(original.log_file())?, "key is in use")).await;
    for vote in 0..20 {
        agreed(&clients[..4], vote).await;
    }
    ready(&clients[..4]).await;
    for client in &clients {
        assert_eq!(client.blacklist().await.unwrap(), []);
    }
}

#[tokio::test]
async fn a_banned_node_is_told_so_even_after_it_has_lost_its_database() {
    let adversaries = [(4, Script::always(Strategy::Berserk))].into();
    let mut net = Net::start(Plan { committee: Some(3), adversaries, ..Plan::new(5, 150) }).await;
    let (clients, mut next) = (net.clients(), 0);
    eventually(async || {
        next += 1;
        submit(&clients, next..next + 1, |node, _| node % 2 == 0).await;
        agreed(&clients, next).await;
        holds(!clients[0].blacklist().await?.is_empty())
    })
    .await;
    net.nodes[4].stop().await;
    let home = net.nodes[4].member.home.clone();
    fs::remove_file(home.database()).unwrap();
    let _honest_now = command(home.path(), "run --home . --log-level off").spawn().unwrap();
    not_ready(&net.nodes[4].client, "blacklisted", "this node is blacklisted").await;
}
