//! Against the released binary. `scripts/build-released` makes it, and `.ci/run` names it in
//! `FPCD_RELEASED`. Without that, both sides are today's binary.

use std::path::PathBuf;

use crate::support::*;

pub fn released() -> PathBuf {
    std::env::var_os("FPCD_RELEASED").map_or(FPCD.into(), PathBuf::from)
}

#[tokio::test]
async fn a_network_of_the_release_goes_on_deciding_while_it_is_upgraded_node_by_node() {
    let _room = room_for(4).await;
    let folder = tempfile::tempdir().unwrap();
    let plan = hardened(Plan { committee: Some(3), ..Plan::new(4, 100) });
    let mut net = fpc_testnet::Testnet::create(&released(), folder.path(), &plan).unwrap();
    let clients: Vec<_> = net.nodes.iter().map(|node| node.client.clone()).collect();
    for upgraded in 0..=4 {
        net.start().await.unwrap();
        submit(&clients, 20 * upgraded..20 * (upgraded + 1), |node, vote| {
            (node + vote) % 4 < vote % 5
        })
        .await;
        for vote in 0..20 * (upgraded + 1) {
            agreed(&clients, vote).await;
        }
        if let Some(node) = net.nodes.get_mut(upgraded) {
            node.stop().await;
            node.program = FPCD.into();
        }
    }
    for client in clients {
        assert_eq!(client.status().await.unwrap().rules, "hardened");
        assert_eq!(client.blacklist().await.unwrap(), []);
    }
}
