use fpc_client::ManaRow;
use fpc_daemon::files::config::Settings;
use fpc_proto::mana::Gossipers;

use crate::support::*;

async fn check_unanimous_and_split_votes(plan: Plan) {
    let net = Net::start(plan).await;
    let clients = net.clients();
    let is_certified = clients[0].status().await.unwrap().rules == "certified";
    submit(&clients, 0..202, |node, vote| {
        vote == 0 || (vote > 1 && (node + vote) % 10 < vote % 11)
    })
    .await;
    for (vote, opinion) in [(0, Like), (1, Dislike)] {
        let votes = agreed(&clients, vote).await;
        let is_right = |vote: &Vote| vote.opinion == opinion && (is_certified || vote.rounds == 10);
        assert!(votes.iter().all(is_right), "{votes:?}");
    }
    for vote in 2..202 {
        agreed(&clients, vote).await;
    }
}

#[tokio::test]
async fn ten_nodes_agree_on_200_mixed_votes() {
    check_unanimous_and_split_votes(Plan::new(10, 250)).await;
}

#[tokio::test]
async fn so_they_do_under_hardened_where_unanimous_ones_take_l_rounds() {
    check_unanimous_and_split_votes(hardened(Plan::new(10, 250))).await;
}

#[tokio::test]
async fn so_do_one_node_two_over_quic_and_a_network_with_a_99_percent_holder() {
    let whale = Plan { mana: Some(vec![396, 1, 1, 1, 1]), ..Plan::new(5, 150) };
    for plan in [Plan::new(1, 50), Plan { quic: true, ..Plan::new(2, 100) }, whale] {
        check_unanimous_and_split_votes(plan).await;
    }
}

/// A statement that is half a round late costs a query, so the share that gossip spares depends on
/// the machine. The virtual networks assert it.
#[tokio::test]
async fn so_do_30_nodes_where_gossip_spares_queries() {
    for gossipers in [Gossipers::Top(0), Gossipers::Log2] {
        let mut plan = Plan { zipf: 1.1, ..Plan::new(30, 700) };
        plan.parameters.gossipers = gossipers;
        let net = Net::start(plan).await;
        submit(&net.clients(), 0..2, |node, vote| vote == 0 || node % 2 == 0).await;
        assert_eq!(agreed(&net.clients(), 0).await[0].opinion, Like);
        agreed(&net.clients(), 1).await;
        let mut spared = 0.0;
        for node in &net.nodes {
            spared += node.metric("fpcd_statements_total{event=\"used\"}").await.unwrap();
        }
        let answered = net.nodes[0].metric("fpcd_queries_total{event=\"answered\"}").await.unwrap();
        println!(
            "{gossipers:?}: {spared} queries were spared, and the top holder answered {answered}"
        );
        assert_eq!(spared > 0.0, gossipers == Gossipers::Log2);
    }
}

#[tokio::test]
async fn with_half_of_the_mana_frozen_nothing_finalizes_and_readyz_names_the_missing() {
    let mut net = Net::start(Plan { committee: Some(3), ..Plan::new(6, 150) }).await;
    net.nodes[3..].iter_mut().for_each(|node| node.set_paused(true));
    submit(&net.clients(), 0..1, |_, _| true).await;
    let url = format!("{}/readyz", net.nodes[0].api);
    eventually(async || {
        let response = http().get(&url).send().await?;
        ensure!(response.status() == 503);
        let reasons = response.text().await?;
        ensure!(
            net.nodes[3..].iter().all(|node| reasons.contains(&node.member.id.to_string())),
            reasons
        );
        Ok(())
    })
    .await;
    net.pass_rounds(15).await;
    let (status, vote) = (
        net.nodes[0].client.status().await.unwrap(),
        net.nodes[0].client.vote(&id(0)).await.unwrap(),
    );
    assert_eq!((status.reachable_mana, status.beacon.live), (0.5, true));
    assert_eq!((vote.status, vote.rounds, vote.waiting.is_some()), (VoteStatus::Voting, 0, true));

    net.nodes[3..].iter_mut().for_each(|node| node.set_paused(false));
    submit(&net.clients(), 0..1, |_, _| false).await;
    agreed(&net.clients(), 0).await;
}

#[tokio::test]
async fn under_hardened_a_new_table_outlives_a_restart_and_a_node_without_mana_follows() {
    let mut net = Net::start(hardened(Plan { committee: Some(1), ..Plan::new(3, 100) })).await;
    let rows: Vec<_> = net.nodes[..2]
        .iter()
        .map(|node| ManaRow::new(node.member.id.to_string(), u64::MAX))
        .collect();
    for client in net.clients() {
        client.set_mana(&rows).await.unwrap();
    }
    net.nodes[2].kill().await;
    net.start().await.unwrap();
    assert_eq!(net.nodes[2].client.mana().await.unwrap(), rows);
    submit(&net.clients(), 0..1, |node, _| node < 2).await;
    assert_eq!(agreed(&net.clients(), 0).await[2].opinion, Like);
    assert_eq!(net.nodes[2].metric("fpcd_queries_total{event=\"answered\"}").await.unwrap(), 0.0);
}

#[tokio::test]
async fn nodes_that_know_only_two_peers_look_up_the_rest_and_agree() {
    let settings = Settings { max_peers: Some(16), ..Settings::default() };
    let net = Net::start(Plan { settings, committee: Some(3), ..Plan::new(20, 500) }).await;
    submit(&net.clients(), 0..1, |_, _| true).await;
    assert_eq!(agreed(&net.clients(), 0).await[0].opinion, Like);
}

/// The eight heaviest of 400 holders have 77% of the mana, and the others never come.
#[tokio::test]
async fn the_top_holders_of_a_long_table_are_ready_and_decide_without_asking() {
    let amounts: Vec<_> = (1..=400).map(|rank| (1e12 / f64::from(rank).powf(1.5)) as u64).collect();
    let share = amounts[..8].iter().sum::<u64>() as f64 / amounts.iter().sum::<u64>() as f64;
    let net = Net::start(Plan::new(8, 2000).with_weights(amounts).unwrap()).await;
    let clients = net.clients();
    for client in &clients {
        eventually(async || holds((client.status().await?.reachable_mana - share).abs() < 1e-3))
            .await;
    }
    let mut rounds = Vec::new();
    for vote in 100..110 {
        submit_all(&clients, &[spending(vote, &format!("own coin {vote}"))]).await;
        rounds.push(agreed(&clients, vote).await[0].rounds);
    }
    assert_eq!(rounds.iter().max(), Some(&1), "no round has counted them: {rounds:?}");
    crate::epochs::double_spends(&clients, 0..5, |node| node % 2).await;
    crate::epochs::each_coin_is_spent_once(&clients, 0..5).await;
}
