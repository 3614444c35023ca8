//! Against the released binaries. `scripts/build-released` makes them, and `.ci/run` names their
//! folder in `FPCD_RELEASED`. Without that, these tests say that they were skipped.

use std::{io::Write, path::PathBuf};

use fpc_client::Verifier;

use crate::{epochs::*, support::*};

/// It has only the classic rules.
pub const FIRST: &str = "dbbec58";
pub const SECOND: &str = "5388605";

/// `None` if the caller must skip what it does with the release.
pub fn released(commit: &str) -> Option<PathBuf> {
    let Some(folder) = std::env::var_os("FPCD_RELEASED") else {
        let test = std::thread::current().name().unwrap_or_default().to_owned();
        // The harness would hide what `eprintln!` writes in a test that passes.
        _ = writeln!(
            std::io::stderr(),
            "skipped release {commit} in {test}: set FPCD_RELEASED=$(scripts/build-released)"
        );
        return None;
    };
    let program = PathBuf::from(folder).join(format!("fpcd-{commit}"));
    assert!(program.exists(), "{} is missing", program.display());
    Some(program)
}

#[tokio::test]
async fn a_network_of_the_first_release_goes_on_deciding_while_it_is_upgraded_node_by_node() {
    let Some(release) = released(FIRST) else { return };
    let plan = hardened(Plan { committee: Some(3), ..Plan::new(4, 100) });
    let mut net = Net::start_mixed(plan, &release, 4).await;
    let clients = net.clients();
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

/// Uncontested votes, enough to travel as a batch.
fn block(number: usize) -> Vec<NewVote> {
    let votes = 1000 * number..1000 * number + 100;
    votes.map(|vote| spending(vote, &format!("own coin {vote}"))).collect()
}

/// The first `old` nodes of four run the release. One node of each kind misses votes and catches up.
async fn mixed_network_agrees(old: usize) {
    let Some(release) = released(SECOND) else { return };
    let mut net =
        Net::start_mixed(Plan { committee: Some(3), ..Plan::new(4, 200) }, &release, old).await;
    let all = net.clients();
    submit_all(&all, &block(1)).await;
    double_spends(&all, 0..20, |node| node % 2).await;
    each_coin_is_spent_once(&all, 0..20).await;

    for (turn, away) in [(1, 0), (2, 3)] {
        let coins = 40 * turn..40 * turn + 20;
        double_spends(&all, coins.clone(), |node| node / 2).await;
        net.nodes[away].kill().await;
        submit_all(&net.clients(), &block(1 + turn)).await;
        each_coin_is_spent_once(&net.clients(), coins.clone()).await;
        agreed(&net.clients(), 1000 * (1 + turn)).await;
        net.start().await.unwrap();
        each_coin_is_spent_once(&all, coins).await;
    }

    let moved = table(&net, &[3, 2, 2, 3]);
    put(&all[..2], &moved).await;
    double_spends(&all, 200..220, |node| node % 2).await;
    put(&all[2..], &moved).await;
    reach_epoch(&all, 1).await;
    submit_all(&all, &block(4)).await;
    each_coin_is_spent_once(&all, 200..220).await;

    // The home of the release opens whole in this build.
    net.nodes[0].kill().await;
    net.nodes[0].program = FPCD.into();
    net.start().await.unwrap();
    let genesis = std::fs::read_to_string(net.nodes[0].member.home.genesis()).unwrap();
    let (mut verifier, founders) =
        (Verifier::new(&genesis).unwrap(), table(&net, &[1_000_000_000; 4]));
    verifier.trust_table(0, &founders).unwrap();
    verifier.add_epochs(&all[0].epochs(0).await.unwrap()).unwrap();
    for client in &all {
        for vote in (1..=4).flat_map(|block| [1000 * block, 1000 * block + 99]) {
            eventually(async || holds(client.vote(&id(vote)).await?.status == VoteStatus::Final))
                .await;
            let certificate = client.certificate(&id(vote)).await.unwrap();
            assert_eq!(verifier.verify(&certificate, None).unwrap().opinion, Like);
        }
        assert_eq!(client.blacklist().await.unwrap(), []);
    }
}

#[tokio::test]
async fn one_node_of_the_second_release_agrees_with_three_of_this_build() {
    mixed_network_agrees(1).await;
}

#[tokio::test]
async fn two_nodes_of_the_second_release_agree_with_two_of_this_build() {
    mixed_network_agrees(2).await;
}

#[tokio::test]
async fn three_nodes_of_the_second_release_agree_with_one_of_this_build() {
    mixed_network_agrees(3).await;
}
