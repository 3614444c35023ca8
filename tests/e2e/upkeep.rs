//! Upkeep that could halt a network or hide a fault, also with steps that come too early or twice.

use std::{fs, path::Path};

use fpc_client::{ManaRow, Status};

use crate::{epochs::*, support::*};

async fn shows(folder: &Path, node: usize, text: &str) {
    let line = format!("amend show --home node-{node}");
    eventually(async || contains(&succeeds(folder, &line).await, text)).await;
}

async fn goes_on(clients: &[Client], vote: usize) {
    for client in clients {
        eventually(async || Ok(client.submit(&[spending(vote, &id(vote))]).await?)).await;
    }
    assert_eq!(agreed(clients, vote).await[0].opinion, Like);
}

async fn has_lost(client: &Client, duty: &str, notice: &str) {
    eventually(async || {
        contains(&client.status().await?.notices.concat(), notice)?;
        contains(&client.metrics().await?, &format!("fpcd_duty_lost{{duty=\"{duty}\"}} 1"))
    })
    .await;
}

#[tokio::test]
async fn a_table_waits_until_its_holders_are_up_unless_the_operators_override_that() {
    let net = Net::start(Plan::new(3, 100)).await;
    let (clients, folder) = (net.clients(), net.folder.path());
    let flags = format!(
        "--genesis node-0/genesis.json --mana node-0/founders.csv --bootstrap {}",
        address(&net, 0)
    );
    let mut new = Operator::init(folder, "new", &flags).await;
    let (old, with_new) = (
        clients[0].mana().await.unwrap(),
        [table(&net, &[2; 3]), vec![ManaRow::new(&new.id, 3)]].concat(),
    );
    fails(folder, "amend override --home node-0", "holds no change back").await;
    put(&clients, &with_new).await;
    shows(
        folder,
        0,
        &format!(
            "only 66.7% of the new table is up, and it needs more than 2/3; not up: {}",
            new.id
        ),
    )
    .await;
    net.pass_rounds(12).await;
    goes_on(&clients, 0).await;
    assert_eq!(clients[0].mana_in_force().await.unwrap(), old);
    put(&clients, &old).await;
    shows(folder, 0, "in force    epoch 0").await;
    shows(folder, 0, "No amendment is pending").await;

    put(&clients, &with_new).await;
    new.start("").await;
    let all = [clients.clone(), vec![new.client.clone()]].concat();
    reach_epoch(&all, 1).await;
    shows(folder, 0, "in force    epoch 1").await;
    contains(
        &succeeds(folder, "mana get --home node-0").await,
        &format!("node,mana\n{},3", new.id),
    )
    .unwrap();
    goes_on(&all, 1).await;

    // This one drops node 2, and needs a holder that is about to be started.
    let mut late = Operator::init(folder, "late", &flags).await;
    put(&all, &[table(&net, &[1; 2]), vec![ManaRow::new(&late.id, 1)]].concat()).await;
    for home in ["node-0", "node-1", "new"] {
        succeeds(folder, format!("amend override --home {home}")).await;
    }
    has_lost(&clients[2], "mana", "dropped from the mana table").await;
    late.start("").await;
    goes_on(&[clients[0].clone(), clients[1].clone(), late.client.clone()], 2).await;
}

#[tokio::test]
async fn a_shorter_period_waits_for_clocks_that_fit_it_and_a_minority_cannot_hold_it_back() {
    let mut net = Net::start(Plan { committee: Some(1), ..Plan::new(4, 600) }).await;
    let (clients, folder) = (net.clients(), net.folder.path().to_owned());
    for (node, skew_ms) in [(2, 160), (3, -160)] {
        net.nodes[node].skew(skew_ms).await.unwrap();
    }
    for node in 0..4 {
        succeeds(&folder, format!("amend --round-ms 200 --home node-{node}")).await;
    }
    shows(&folder, 0, "only 50.0% of the mana is up and within 100 ms").await;
    net.pass_rounds(5).await;
    assert_eq!(clients[0].status().await.unwrap().period_ms, 600);
    net.nodes[2].skew(0).await.unwrap();
    reach_epoch(&clients[..3], 1).await;
    goes_on(&clients[..3], 0).await;
}

/// `movers` of the equal holders move their keys in one amendment, and node 0 is switched by hand as early as can be.
async fn keys_move(nodes: usize, movers: usize) {
    let mut net = Net::start(Plan::new(nodes, 150)).await;
    let (clients, folder, mut ids, mut line) =
        (net.clients(), net.folder.path().to_owned(), Vec::new(), "amend".to_owned());
    for node in 0..movers {
        ids.push(succeeds(&folder, format!("key new --home node-{node}")).await);
        assert_eq!(succeeds(&folder, format!("key new --home node-{node}")).await, ids[node]);
        line += &format!(" --move {}={}", net.nodes[node].member.id, ids[node]);
    }
    fails(&folder, "key switch --home node-0", "in use").await;
    net.nodes[0].stop().await;
    fails(&folder, "key switch --home node-0", "has not seen its move pass").await;
    net.start().await.unwrap();
    for node in [0].into_iter().chain(0..nodes) {
        let (success, _, error) = run(&folder, format!("{line} --home node-{node}")).await;
        assert!(success || error.contains("no mana and no seat"), "{error}");
    }
    eventually(async || holds(clients[0].amendment().await?["epoch"] == 1)).await;
    net.nodes[0].stop().await;
    for _ in 0..2 {
        assert_eq!(succeeds(&folder, "key switch --home node-0").await, ids[0]);
    }
    net.nodes[0].start().await.unwrap();
    for (client, id) in clients.iter().zip(&ids) {
        eventually(async || holds(client.status().await?.id == *id)).await;
    }
    reach_epoch(&clients, 1).await;
    goes_on(&clients, 0).await;
    assert!(folder.join(format!("node-0/retired-{}.key", net.nodes[0].member.id)).exists());
    assert_eq!(clients[0].status().await.unwrap().notices, [""; 0]);
}

#[tokio::test]
async fn no_timing_of_a_key_switch_halts_three_or_four_equal_holders() {
    for (nodes, movers) in [(3, 1), (3, 3), (4, 2)] {
        keys_move(nodes, movers).await;
    }
}

#[tokio::test]
async fn a_node_does_not_like_its_move_to_a_key_that_nobody_has_and_says_when_it_runs_a_retired_one()
 {
    let net = Net::start(Plan { committee: Some(1), ..Plan::new(4, 100) }).await;
    let (folder, lost) = (net.folder.path(), Operator::init(net.folder.path(), "lost", "").await);
    let approve = async |node| {
        succeeds(
            folder,
            format!("amend --move {}={} --home node-{node}", net.nodes[3].member.id, lost.id),
        )
        .await
    };
    for node in 1..4 {
        approve(node).await;
    }
    shows(folder, 3, "which is not its next.key").await;
    net.pass_rounds(12).await;
    assert_eq!(net.nodes[1].client.status().await.unwrap().epoch, 0);
    approve(0).await;
    has_lost(&net.nodes[3].client, "key", "runs a retired key").await;
}

#[tokio::test]
async fn a_wrong_forced_table_is_named_and_can_be_corrected_until_it_has_decided() {
    let mut net = Net::start(Plan { committee: Some(1), ..Plan::new(4, 100) }).await;
    let (folder, ids) = (net.folder.path().to_owned(), [0, 1].map(|it| net.nodes[it].member.id));
    goes_on(&net.clients(), 0).await;
    net.stop().await;
    for (name, mana) in [("right", 2), ("wrong", 3)] {
        fs::write(folder.join(name), format!("node,mana\n{},2\n{},{mana}", ids[0], ids[1]))
            .unwrap();
    }
    let force = |node, table| {
        format!("amend force --epoch 0 --mana {table} --accept-the-risk --home node-{node}")
    };
    for (node, table) in [(0, "right"), (1, "wrong")] {
        succeeds(&folder, force(node, table)).await;
        net.nodes[node].start().await.unwrap();
    }
    let clients = net.clients();
    for client in &clients {
        not_ready(client, "mana", "run the right `fpcd amend force`").await;
    }
    submit_all(&clients, &[spending(1, "coin")]).await;
    net.pass_rounds(20).await;
    net.nodes[1].stop().await;
    assert_eq!(
        succeeds(&folder, force(1, "right")).await,
        succeeds(&folder, force(1, "right")).await
    );
    net.nodes[1].start().await.unwrap();
    reach_epoch(&clients, 1).await;
    agreed(&clients, 1).await;
    net.nodes[2].start().await.unwrap();
    not_ready(&net.nodes[2].client, "catching_up", "fpcd amend force --epoch 0").await;
    net.nodes[1].stop().await;
    fails(&folder, force(1, "wrong"), "has locked or decided").await;
}

#[tokio::test]
async fn the_status_shows_the_committee_the_versions_and_who_is_heard_and_counts_no_empty_seat() {
    let mut net = Net::start(Plan { committee: Some(3), ..Plan::new(4, 150) }).await;
    let (clients, ids) =
        (net.clients(), [0, 1, 2, 3].map(|it| net.nodes[it].member.id.to_string()));
    let Status { version, beacon, .. } = clients[3].status().await.unwrap();
    assert!(
        !version.starts_with("0.1.0") && ids[..3].iter().all(|id| beacon.committee.contains(id))
    );
    assert!(
        clients[3]
            .peers()
            .await
            .unwrap()
            .iter()
            .all(|peer| peer.version.as_ref() == Some(&version))
    );

    net.nodes[0].stop().await;
    net.pass_rounds(2).await;
    let series = |node: usize, outcome| {
        format!("fpcd_holder_rounds_total{{holder=\"{}\",outcome=\"{outcome}\"}}", ids[node])
    };
    let mut votes = 0..;
    eventually(async || {
        goes_on(&clients[1..], votes.next().unwrap()).await;
        let [heard, missed] = [series(1, "in_time"), series(0, "missed")];
        holds(net.nodes[3].metric(&heard).await? > 0.0 && net.nodes[3].metric(&missed).await? > 0.0)
    })
    .await;
    assert_eq!(net.nodes[3].metric(&series(0, "in_time")).await.unwrap(), 0.0);

    fs::remove_file(net.nodes[0].member.home.beacon_key()).unwrap();
    net.start().await.unwrap();
    has_lost(&clients[0], "seat", "lacks its share").await;
    for client in &clients {
        eventually(async || holds(client.status().await?.beacon.margin == Some(0))).await;
    }

    // A resharing gives it a new share, and the others' old ones are marked.
    for node in 0..3 {
        succeeds(
            net.folder.path(),
            format!("dkg reshare {} --home node-{node}", ids[..3].join(" ")),
        )
        .await;
    }
    reach_epoch(&clients, 1).await;
    eventually(async || holds(clients[0].status().await?.notices.is_empty())).await;
    net.nodes[1].stop().await;
    let names = fs::read_dir(net.nodes[1].member.home.path()).unwrap().map(|it| it.unwrap().path());
    let retired: Vec<_> = names.filter(|it| it.to_str().unwrap().contains("/retired-")).collect();
    assert_eq!(retired.len(), 1);
    fs::remove_file(&retired[0]).unwrap();
    net.start().await.unwrap();
    eventually(async || holds(clients[3].status().await?.beacon.margin == Some(1))).await;
}

#[tokio::test]
async fn a_move_waits_while_it_would_leave_the_beacon_without_a_majority_of_shares() {
    let mut net = Net::start(Plan::new(4, 100)).await;
    let (folder, clients) = (net.folder.path().to_owned(), net.clients());
    net.nodes[0].stop().await;
    fs::remove_file(net.nodes[0].member.home.beacon_key()).unwrap();
    net.start().await.unwrap();
    let (old, mistyped) =
        (net.nodes[3].member.id, Operator::init(&folder, "other", "").await.id.clone());
    let new = succeeds(&folder, "key new --home node-3").await;
    for node in 0..4 {
        succeeds(&folder, format!("amend --move {old}={mistyped} --home node-{node}")).await;
    }
    shows(&folder, 1, "must have its share afterwards").await;
    net.pass_rounds(12).await;
    assert_eq!(clients[1].amendment().await.unwrap()["epoch"], 0);
    for node in [3, 0, 1] {
        succeeds(&folder, format!("amend --move {old}={new} --home node-{node}")).await;
    }
    eventually(async || holds(clients[3].status().await?.id == new)).await;
    goes_on(&clients, 0).await;
}

#[tokio::test]
async fn a_switch_that_came_before_its_move_can_be_undone() {
    let mut net = Net::start(Plan::new(3, 100)).await;
    let (folder, clients, old) =
        (net.folder.path().to_owned(), net.clients(), net.nodes[0].member.id);
    let new = succeeds(&folder, "key new --home node-0").await;
    let back = format!("key switch --back {old} --home node-0");
    net.nodes[0].stop().await;
    assert!(run(&folder, "key switch --now --home node-0").await.2.contains("key switch --back"));
    for _ in 0..2 {
        assert_eq!(succeeds(&folder, &back).await, old.to_string());
    }
    net.start().await.unwrap();
    for node in 0..3 {
        succeeds(&folder, format!("amend --move {old}={new} --home node-{node}")).await;
    }
    eventually(async || holds(clients[0].status().await?.id == new)).await;
    goes_on(&clients, 0).await;
    net.stop().await;
    fails(&folder, &back, "retired for good").await;

    succeeds(&folder, "key new --home node-1").await;
    fs::remove_file(net.nodes[1].member.home.database()).unwrap();
    fails(&folder, "key switch --home node-1", "has not seen its move pass").await;
}
