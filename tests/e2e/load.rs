//! Votes that do not wait for a round, and more votes than a network can finish.

use crate::support::*;

#[tokio::test]
async fn an_uncontested_vote_is_certified_in_the_round_of_its_submission() {
    let net = Net::start(Plan::new(4, 2000)).await;
    let (clients, mut vote) = (net.clients(), 0);
    // A round's end can interrupt one, but without briefs none would do.
    eventually(async || {
        let round = clients[0].status().await?.round;
        vote += 1;
        submit_all(&clients, &[spending(vote, &format!("coin {vote}"))]).await;
        agreed(&clients, vote).await;
        holds(clients[0].certificate(&id(vote)).await?["quorum"]["round"] == round)
    })
    .await;
}

#[tokio::test]
async fn a_node_refuses_what_the_network_does_not_finish_and_takes_it_later() {
    let mut net = Net::start(Plan { committee: Some(1), ..Plan::new(3, 200) }).await;
    submit_all(&net.clients(), &[spending(0, "coin")]).await;
    agreed(&net.clients(), 0).await;
    net.nodes[2].stop().await;
    submit(&net.clients(), 1..3000, |_, _| true).await;
    let more: Vec<_> = (3000..3064).map(|vote| spending(vote, &id(vote))).collect();
    let refusal = net.clients()[0].submit(&more).await.unwrap_err();
    assert!(
        matches!(refusal, fpc_client::Error::Refused { status: 429, retry_after: Some(_), .. }),
        "{refusal}"
    );
    assert_eq!(net.clients()[0].vote(&id(3000)).await.unwrap_err().status(), Some(404));

    net.start().await.unwrap();
    submit(&net.clients()[2..], 1..3000, |_, _| true).await;
    for client in net.clients() {
        eventually(async || Ok(client.submit(&more).await?)).await;
    }
    for vote in [1, 2999, 3000] {
        assert_eq!(agreed(&net.clients(), vote).await[0].opinion, Like);
    }
}

#[tokio::test]
async fn the_generator_accounts_for_every_spend_that_it_offers() {
    let net = Net::start(Plan::new(4, 200)).await;
    let (folder, apis) = (
        net.folder.path(),
        net.nodes.iter().map(|node| &node.api[..]).collect::<Vec<_>>().join(" "),
    );
    for (flags, so_far) in [("", 200), ("--spread-ms 50", 400), ("--minority 1", 600)] {
        let line = format!("load --rate 100 --seconds 2 --contested 0.2 {flags} --json {apis}");
        let report: serde_json::Value =
            serde_json::from_str(&succeeds(folder, line).await).unwrap();
        assert_eq!(
            ["offered", "decided", "dropped"].map(|key| report[key].as_u64().unwrap()),
            [200, 200, 0]
        );
        assert!(report["p99_ms"].as_u64() >= report["p50_ms"].as_u64());
        assert!(
            ["mean_ms", "uncontested_mean_ms"].iter().all(|it| report[it].as_f64() > Some(0.0))
        );
        let votes = net.nodes[0].all_votes().await.unwrap();
        assert_eq!(votes.values().filter(|vote| vote.opinion == Like).count(), so_far);
        assert!(votes.len() > so_far, "some were contested");
    }
    fails(folder, format!("load --rate 1 --contested 2 {apis}"), "from 0 to 1").await;
    fails(folder, format!("load --seconds 2 {apis}"), "--rate").await;
}
