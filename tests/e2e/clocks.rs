//! System clocks that are wrong, for a moment or for good.

use crate::support::*;

const HOUR_MS: i64 = 3_600_000;

async fn skew(net: &mut Net, nodes: &[usize], skew_ms: i64) {
    for node in nodes {
        net.nodes[*node].skew(skew_ms).await.unwrap();
    }
}

async fn decides_in_the_present(net: &Net, vote: usize) {
    let clients = net.clients();
    ready(&clients).await;
    submit(&clients, vote..vote + 1, |node, _| node % 2 == 0).await;
    agreed(&clients, vote).await;
    for client in clients {
        assert!(client.status().await.unwrap().round <= net.round() + 1);
        assert_eq!(client.blacklist().await.unwrap(), []);
    }
}

#[tokio::test]
async fn a_committee_whose_clocks_jump_does_no_lasting_harm_and_expires_nothing() {
    let plan = Plan { committee: Some(3), ..Plan::new(4, 150) };
    for plan in [plan.clone(), hardened(plan)] {
        let mut net = Net::start(plan).await;
        submit_all(&net.clients(), &[spending(100, "coin")]).await;
        agreed(&net.clients(), 100).await;
        for (vote, (hours, restarts)) in
            [(4, false), (960, true), (-4, false)].into_iter().enumerate()
        {
            skew(&mut net, &[0, 1], hours * HOUR_MS).await;
            for node in net.nodes.iter_mut().take(2).filter(|_| restarts) {
                node.stop().await;
                node.start().await.unwrap();
            }
            if hours > 0 {
                not_ready(&net.nodes[0].client, "clock", "ahead").await;
            }
            let end = net.round() + 15;
            eventually(async || holds(net.round() > end)).await;
            skew(&mut net, &[0, 1], 0).await;
            decides_in_the_present(&net, vote).await;
        }
        submit_all(&net.clients(), &[spending(101, "coin")]).await;
        assert_eq!(agreed(&net.clients(), 101).await[0].opinion, Dislike);
    }
}

#[tokio::test]
async fn a_clock_that_stays_behind_follows_the_others_and_one_that_stays_ahead_stops_its_node() {
    let mut net = Net::start(Plan { committee: Some(3), ..Plan::new(4, 150) }).await;
    for (vote, hours) in [(0, -4), (1, 4)] {
        net.nodes[0].stop().await;
        skew(&mut net, &[0], hours * HOUR_MS).await;
        net.nodes[0].start().await.unwrap();
        if hours < 0 {
            decides_in_the_present(&net, vote).await;
            assert!(net.nodes[0].metric("fpcd_clock_lead_seconds").await.unwrap() > 14_000.0);
        } else {
            not_ready(&net.nodes[0].client, "clock", "4.0 hours ahead").await;
            submit(&net.clients()[1..], vote..vote + 1, |_, _| true).await;
            agreed(&net.clients()[1..], vote).await;
        }
    }
}

#[tokio::test]
async fn a_node_that_is_started_forty_days_ahead_keeps_its_winners() {
    let mut net = Net::start(Plan::new(1, 100)).await;
    submit_all(&net.clients(), &[spending(0, "coin")]).await;
    agreed(&net.clients(), 0).await;
    net.stop().await;
    skew(&mut net, &[0], 960 * HOUR_MS).await;
    net.start().await.unwrap();
    let (client, first) =
        (net.clients().remove(0), net.nodes[0].client.status().await.unwrap().round);
    eventually(async || holds(client.status().await?.round > first + 30)).await;
    client.submit(&[spending(1, "coin")]).await.unwrap();
    assert_eq!(agreed(&[client], 1).await[0].opinion, Dislike);
}
