use std::{collections::BTreeMap, path::Path, process::Stdio, time::Duration};

use rand::{RngExt, SeedableRng, rngs::ChaCha12Rng};

use crate::support::*;

#[tokio::test]
async fn kill_9_at_any_moment_loses_no_acknowledged_vote_or_reported_decision_and_frames_nobody() {
    let mut net = Net::start(Plan { committee: Some(3), ..Plan::new(4, 100) }).await;
    let (clients, mut rng) = (net.clients(), ChaCha12Rng::seed_from_u64(1));
    let (mut acknowledged, mut reported, mut next) = (Vec::new(), BTreeMap::new(), 0);
    for _ in 0..8 {
        let traffic = async {
            loop {
                next += 1;
                submit(&clients[..3], next..next + 1, |node, vote| (node + vote) % 3 > 0).await;
                if clients[3].submit(&[NewVote::new(id(next), Like)]).await.is_ok() {
                    acknowledged.push(next);
                }
                let page = clients[3].votes(Some(VoteStatus::Final), None).await;
                reported.extend(
                    page.into_iter()
                        .flat_map(|page| page.votes)
                        .map(|vote| (vote.id, vote.opinion)),
                );
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        let crash = async {
            tokio::time::sleep(Duration::from_millis(rng.random_range(100..1500))).await;
            net.nodes[3].kill().await;
        };
        tokio::select! { () = traffic => {}, () = crash => {} }

        net.nodes[3].start().await.unwrap();
        let stored = eventually(async || Ok(net.nodes[3].all_votes().await?)).await;
        assert!(acknowledged.iter().all(|vote| stored.contains_key(&id(*vote))));
        assert!(reported.iter().all(|(id, opinion)| (stored[id].status, stored[id].opinion)
            == (VoteStatus::Final, *opinion)));
    }
    for vote in acknowledged {
        agreed(&clients, vote).await;
    }
    for client in clients {
        assert_eq!(client.blacklist().await.unwrap(), []);
    }
}

#[tokio::test]
async fn the_example_ledger_ends_with_the_same_balances_everywhere_though_killed_with_its_node() {
    let mut net = Net::start(Plan { committee: Some(3), ..Plan::new(4, 150) }).await;
    let program = Path::new(FPCD).with_file_name("examples").join("ledger");
    let state = |net: &Net, node: usize| net.folder.path().join(format!("ledger-{node}.json"));
    let spawn = |net: &Net, node: usize| {
        let mut command = tokio::process::Command::new(&program);
        command
            .arg(&net.nodes[node].api)
            .arg(state(net, node))
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        command.kill_on_drop(true).spawn().expect("`cargo test --workspace` builds the example")
    };
    let mut ledgers: Vec<_> = (0..4).map(|node| spawn(&net, node)).collect();
    eventually(async || holds(std::fs::read_to_string(state(&net, 3))?.contains("shop"))).await;
    ledgers[3].kill().await.unwrap();
    net.nodes[3].kill().await;
    ledgers[3] = spawn(&net, 3);
    net.nodes[3].start().await.unwrap();

    let balances = async |ledger: tokio::process::Child| {
        let output =
            tokio::time::timeout(PATIENCE, ledger.wait_with_output()).await.unwrap().unwrap();
        serde_json::from_slice::<BTreeMap<String, u64>>(&output.stdout).unwrap()
    };
    let mut all = futures::future::join_all(ledgers.into_iter().map(balances)).await;
    let unknown_cursor = r#"{"cursor": 1000000, "owners": {}}"#;
    std::fs::write(state(&net, 0), unknown_cursor).unwrap();
    all.push(balances(spawn(&net, 0)).await);
    assert!(all.iter().all(|balances| *balances == all[0]), "{all:?}");
    assert_eq!(all[0].values().sum::<u64>(), 30 * 31 / 2, "each coin was spent exactly once");
}
