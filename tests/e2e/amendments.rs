//! Founding a network, and changing its terms.

use std::fs;

use futures::future::join_all;

use crate::{
    epochs::{address, join, put, reach_epoch, table},
    support::*,
};

#[tokio::test]
async fn four_operators_found_a_network_with_three_commands_each() {
    let (_room, folder) = (room_for(4).await, tempfile::tempdir().unwrap());
    let mut operators = Vec::new();
    for name in ["a", "b", "c", "d"] {
        operators.push(Operator::init(folder.path(), name, "--join").await);
    }
    let rows: String = operators.iter().map(|it| format!("{},5\n", it.id)).collect();
    fs::write(folder.path().join("mana.csv"), format!("node,mana\n{rows}")).unwrap();
    let (peer, members) =
        (operators[0].ports.peers, [1, 2, 3].map(|it| &operators[it].id[..]).join(","));
    let line = format!(
        "found --home . --mana ../mana.csv --round-ms 100 --committee {members} --bootstrap /ip4/127.0.0.1/tcp/{peer}"
    );
    let networks = join_all(operators.iter().map(|it| succeeds(&it.home, &line))).await;
    for operator in &mut operators {
        operator.start("").await;
    }
    let clients: Vec<_> = operators.iter().map(|it| it.client.clone()).collect();
    submit_all(&clients, &[spending(0, "coin")]).await;
    assert_eq!(agreed(&clients, 0).await[0].opinion, Like);
    assert_eq!(networks, vec![clients[0].status().await.unwrap().network; 4]);
    operators[0].stop().await;
    fails(&operators[0].home, line, "exists already").await;
}

#[tokio::test]
async fn an_amendment_waits_for_a_quorum_and_reaches_nodes_that_were_away_or_are_restored() {
    let mut net = Net::start(Plan { committee: Some(3), ..Plan::new(4, 100) }).await;
    let (folder, ids) =
        (net.folder.path().to_owned(), [0, 1, 2, 3].map(|it| net.nodes[it].member.id));
    succeeds(&folder, "backup --home node-1 --out old.redb").await;
    for (flags, cause) in [
        ("--round-ms 100".into(), "changes nothing"),
        ("--round-ms 1".into(), "must be from 20"),
        ("--rules hardened".into(), "can only become certified"),
        ("--tau 7".into(), "tau"),
        (format!("--move {}={}", ids[0], ids[1]), "has mana or a seat already"),
    ] {
        fails(&folder, format!("amend {flags} --home node-0"), cause).await;
    }
    net.nodes[3].stop().await;
    succeeds(&folder, "amend --round-ms 250 --home node-0").await;
    succeeds(&folder, "amend --round-ms 250 --home node-1").await;
    succeeds(&folder, "amend --round-ms 300 --home node-2").await;
    eventually(async || {
        let shown = succeeds(&folder, "amend show --home node-2").await;
        contains(
            &shown,
            "round-ms 250\napproved    by 2 nodes with 50.0% of the mana, not this one",
        )?;
        contains(&shown, &format!("not yet     {}", ids[3]))
    })
    .await;
    // An approval outlives a restart.
    net.nodes[1].kill().await;
    net.nodes[1].start().await.unwrap();
    ready(&net.clients()).await;
    assert_eq!(net.clients()[0].status().await.unwrap().period_ms, 100);
    succeeds(&folder, "amend --round-ms 250 --home node-2").await;
    reach_epoch(&net.clients(), 1).await;
    submit_all(&net.clients(), &[spending(0, "coin")]).await;
    agreed(&net.clients(), 0).await;

    net.nodes[1].stop().await;
    succeeds(&folder, "restore old.redb --home node-1").await;
    for node in [1, 3] {
        net.nodes[node].start().await.unwrap();
    }
    reach_epoch(&net.clients(), 1).await;
    submit_all(&net.clients(), &[spending(1, "coin")]).await;
    assert!(agreed(&net.clients(), 1).await.iter().all(|vote| vote.lost_to == Some(id(0))));
    for client in net.clients() {
        assert_eq!(client.status().await.unwrap().period_ms, 250);
    }
    contains(&succeeds(&folder, "amend --home node-1").await, "No amendment is pending").unwrap();
}

#[tokio::test]
async fn half_of_the_mana_and_the_committee_are_lost_and_the_rest_force_an_epoch() {
    let mut net = Net::start(Plan { committee: Some(4), ..Plan::new(4, 100) }).await;
    let (folder, ids) = (net.folder.path().to_owned(), [0, 1].map(|it| net.nodes[it].member.id));
    submit_all(&net.clients(), &[spending(0, "coin")]).await;
    agreed(&net.clients(), 0).await;
    net.stop().await;
    succeeds(&folder, format!("dkg new --dir dkg {} {}", ids[0], ids[1])).await;
    join_all(
        [0, 1]
            .map(|node| succeeds(&folder, format!("dkg step --dir dkg --wait --home node-{node}"))),
    )
    .await;
    fs::write(folder.join("left.csv"), format!("node,mana\n{},1\n{},1", ids[0], ids[1])).unwrap();
    let force = "amend force --mana left.csv --committee dkg/committee.json";
    fails(&folder, format!("{force} --epoch 0 --home node-0"), "gives up three things").await;
    fails(&folder, format!("{force} --epoch 1 --accept-the-risk --home node-0"), "is in epoch 0")
        .await;
    let mistaken =
        succeeds(&folder, "amend force --mana left.csv --epoch 0 --accept-the-risk --home node-0")
            .await;
    let mut digests = Vec::new();
    for node in 0..2 {
        digests.push(
            succeeds(&folder, format!("{force} --epoch 0 --accept-the-risk --home node-{node}"))
                .await,
        );
        net.nodes[node].start().await.unwrap();
    }
    assert!(digests[0] == digests[1] && digests[0] != mistaken);
    let clients = net.clients();
    reach_epoch(&clients, 1).await;
    submit_all(&clients, &[spending(1, "coin"), spending(2, "note")]).await;
    assert_eq!(agreed(&clients, 1).await[0].lost_to, Some(id(0)));
    agreed(&clients, 2).await;

    fs::write(folder.join("c.json"), clients[0].certificate(&id(2)).await.unwrap().to_string())
        .unwrap();
    fs::write(folder.join("e.json"), clients[0].epochs(0).await.unwrap().to_string()).unwrap();
    let verify = "certificate verify c.json --genesis node-0/genesis.json --epochs e.json";
    fails(&folder, verify, "nobody has signed the amendment of epoch 0").await;
    fails(&folder, format!("{verify} --forced node-0/founders.csv"), "nobody has signed").await;
    contains(&succeeds(&folder, format!("{verify} --forced left.csv")).await, "of epoch 1")
        .unwrap();

    let hidden = format!("\"{}\"", fpc_proto::SpendId::of("note").placeholder());
    edit(&folder.join("c.json"), "\"note\"", &hidden);
    fails(&folder, format!("{verify} --forced left.csv"), "hides a spend").await;

    let mut new = join(&folder, "new", &address(&net, 0)).await;
    not_ready(&new.client, "catching_up", "catching up").await;
    new.stop().await;
    succeeds(&folder, format!("{force} --epoch 0 --accept-the-risk --home new")).await;
    new.start("").await;
    reach_epoch(std::slice::from_ref(&new.client), 1).await;
    assert_eq!(new.client.vote(&id(0)).await.unwrap().opinion, Like);
}

#[tokio::test]
async fn a_node_stops_on_terms_or_a_run_file_of_a_later_release() {
    let mut net = Net::start(hardened(Plan::new(1, 100))).await;
    let home = net.nodes[0].member.home.path().to_owned();
    fails(&home, "amend --round-ms 200 --home .", "first approve `--rules certified`").await;
    succeeds(&home, "amend --rules certified --home .").await;
    eventually(async || holds(net.nodes[0].client.status().await?.rules == "certified")).await;
    net.stop().await;
    edit(&home.join("adoption.json"), r#"{\"version\":1"#, r#"{\"version\":2"#);
    fails(&home, "run --home .", "this fpcd is too old for the terms of epoch 0").await;
    edit(&home.join("fpcd.run"), "\"version\": 1", "\"version\": 2");
    fails(&home, "run --home .", "is not a valid run file").await;
}

#[tokio::test]
async fn an_offline_committee_takes_over_only_once_every_member_has_its_share() {
    let net = Net::start(Plan { committee: Some(1), ..Plan::new(3, 100) }).await;
    let (folder, ids) = (net.folder.path(), [1, 2].map(|it| net.nodes[it].member.id));
    succeeds(folder, format!("dkg new --dir dkg {} {}", ids[0], ids[1])).await;
    for node in [1, 2, 1, 2] {
        succeeds(folder, format!("dkg step --dir dkg --home node-{node}")).await;
    }
    for node in 0..3 {
        succeeds(folder, format!("amend --committee dkg/committee.json --home node-{node}")).await;
    }
    let waiting = format!("the new member {} has not approved it, or has not finished", ids[0]);
    eventually(async || contains(&succeeds(folder, "amend show --home node-0").await, &waiting))
        .await;
    succeeds(folder, "dkg step --dir dkg --home node-1").await;
    reach_epoch(&net.clients(), 1).await;
    submit_all(&net.clients(), &[spending(0, "coin")]).await;
    agreed(&net.clients(), 0).await;
}

#[tokio::test]
async fn a_key_switches_only_after_its_move_and_no_older_table_brings_it_back() {
    let mut net = Net::start(Plan { committee: Some(1), ..Plan::new(4, 100) }).await;
    let (folder, older) = (net.folder.path().to_owned(), table(&net, &[1, 2, 3, 1]));
    let new = succeeds(&folder, "key new --home node-3").await;
    net.nodes[3].stop().await;
    fails(&folder, "key switch --home node-3", "has not seen its move pass").await;
    put(&net.clients()[..2], &older).await;
    for node in 0..3 {
        succeeds(&folder, format!("amend --move {}={new} --home node-{node}", older[3].node)).await;
    }
    reach_epoch(&net.clients(), 1).await;
    put(&net.clients()[2..], &older).await;
    reach_epoch(&net.clients(), 2).await;
    for client in net.clients() {
        assert!(client.mana().await.unwrap().contains(&fpc_client::ManaRow::new(&new, 1)));
        assert_eq!(client.status().await.unwrap().proposed_table, None);
    }
}

#[tokio::test]
async fn a_new_holder_learns_a_winner_whose_event_has_long_expired() {
    let mut plan = Plan::new(1, 20);
    plan.settings.keep_decisions = Some("1s".parse().unwrap());
    let net = Net::start(plan).await;
    let (old, folder) = (net.clients(), net.folder.path());

    submit_all(&old, &[spending(0, "coin")]).await;
    agreed(&old, 0).await;
    eventually(async || holds(old[0].events(Some(0)).await.is_err())).await;
    // Past the margin by which a round's statements outlive its decisions.
    net.pass_rounds(400).await;

    let new = join(folder, "new", &address(&net, 0)).await;
    put(&old, &[fpc_client::ManaRow::new(&new.id, 1)]).await;
    let heirs = std::slice::from_ref(&new.client);
    reach_epoch(heirs, 1).await;
    submit_all(heirs, &[spending(1, "coin")]).await;
    assert_eq!(agreed(heirs, 1).await[0].lost_to, Some(id(0)));
}

#[tokio::test]
async fn the_older_rules_are_not_left_with_a_decision_that_could_not_be_handed_on() {
    let net = Net::start(hardened(Plan::new(1, 100))).await;
    let reserved = format!("ff66706364007632{}", "7".repeat(48));
    net.nodes[0].client.submit(&[NewVote::new(&reserved, Like)]).await.unwrap();
    fails(net.folder.path(), "amend --rules certified --home node-0", &reserved).await;
}
