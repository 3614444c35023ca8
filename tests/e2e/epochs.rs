//! Mana that moves, and nodes that join.

use std::{fs, path::Path};

use fpc_client::{EventKind, ManaRow, Verifier};
use fpc_testnet::Testnet;

use crate::support::*;

pub async fn put(clients: &[Client], table: &[ManaRow]) {
    for client in clients {
        client.set_mana(table).await.unwrap();
    }
}

pub async fn reach_epoch(clients: &[Client], epoch: u64) {
    for client in clients {
        eventually(async || holds(client.status().await?.epoch == epoch)).await;
    }
    ready(clients).await;
}

pub fn table(net: &Testnet, mana: &[u64]) -> Vec<ManaRow> {
    net.nodes
        .iter()
        .zip(mana)
        .map(|(node, mana)| ManaRow::new(node.member.id.to_string(), *mana))
        .collect()
}

/// A new node of the testnet in `folder`, which knows only this peer.
pub async fn join(folder: &Path, name: &str, peer: &str) -> Operator {
    let flags =
        format!("--genesis node-0/genesis.json --mana node-0/founders.csv --bootstrap {peer}");
    let mut node = Operator::init(folder, name, &flags).await;
    node.start("").await;
    node
}

pub fn address(net: &Testnet, node: usize) -> String {
    let config = fs::read_to_string(net.nodes[node].member.home.config()).unwrap();
    config.parse::<toml::Table>().unwrap()["listen"][0].as_str().unwrap().to_owned()
}

/// Vote `2n` and vote `2n + 1` spend coin `n`. Each ledger likes the one that `first` picks.
pub async fn double_spends(
    clients: &[Client],
    coins: std::ops::Range<usize>,
    first: impl Fn(usize) -> usize,
) {
    for (node, client) in clients.iter().enumerate() {
        let rival = |vote: usize| {
            NewVote::new(id(vote), like_if(vote % 2 == first(node)))
                .spending([format!("coin {}", vote / 2)])
        };
        client
            .submit(&(2 * coins.start..2 * coins.end).map(rival).collect::<Vec<_>>())
            .await
            .unwrap();
    }
}

pub async fn each_coin_is_spent_once(clients: &[Client], coins: std::ops::Range<usize>) {
    for coin in coins {
        assert_ne!(
            agreed(clients, 2 * coin).await[0].opinion,
            agreed(clients, 2 * coin + 1).await[0].opinion
        );
    }
}

#[tokio::test]
async fn a_replaced_and_a_restored_node_with_most_of_the_mana_reject_a_settled_coins_rival() {
    let mut net = Net::start(Plan { committee: Some(3), ..Plan::new(4, 150) }).await;
    let folder = net.folder.path().to_owned();
    succeeds(&folder, "backup --home node-2 --out old.redb").await;
    submit_all(&net.clients(), &[spending(0, "coin")]).await;
    agreed(&net.clients(), 0).await;

    net.nodes[3].stop().await;
    let new = join(&folder, "new", &address(&net, 0)).await;
    net.nodes[2].stop().await;
    succeeds(&folder, "restore old.redb --home node-2").await;
    net.nodes[2].start().await.unwrap();
    let clients = [net.clients(), vec![new.client.clone()]].concat();
    ready(&clients[..3]).await;
    put(&clients[..3], &[table(&net, &[10, 10, 40]), vec![ManaRow::new(&new.id, 40)]].concat())
        .await;
    reach_epoch(&clients, 1).await;

    submit_all(&clients, &[spending(1, "coin")]).await;
    assert!(agreed(&clients, 1).await.iter().all(|vote| vote.lost_to == Some(id(0))));
    submit_all(&clients[2..], &[spending(2, "another")]).await;
    assert_eq!(agreed(&clients[2..], 2).await[0].opinion, Like, "the two are a quorum");
}

#[tokio::test]
async fn halves_that_put_a_table_at_different_times_have_one_winner() {
    let net = Net::start(Plan::new(8, 200)).await;
    let (clients, moved) = (net.clients(), table(&net, &[7, 7, 7, 7, 1, 1, 1, 1]));
    put(&clients[..4], &moved).await;
    double_spends(&clients, 0..40, |node| node / 4).await;
    net.pass_rounds(15).await;
    assert_eq!(clients[0].status().await.unwrap().epoch, 0);
    let proposed = clients[0].status().await.unwrap().proposed_table;
    eventually(async || {
        holds(
            clients[7].peers().await?.iter().filter(|it| it.proposed_table == proposed).count()
                == 4,
        )
    })
    .await;

    put(&clients[4..], &moved).await;
    double_spends(&clients, 40..80, |node| node / 4).await;
    reach_epoch(&clients, 1).await;
    each_coin_is_spent_once(&clients, 0..80).await;
    let status = clients[7].status().await.unwrap();
    assert_eq!((&status.table, status.proposed_table), (&proposed, None));
    let mut events = clients[7].events(Some(0)).await.unwrap();
    let event = loop {
        let event = events.next().await.unwrap();
        if event.kind == EventKind::Epoch {
            break event;
        }
    };
    assert_eq!((Some(event.id), event.epoch), (proposed, Some(1)));
}

#[tokio::test]
async fn a_node_whose_table_is_cut_to_its_own_row_decides_nothing_alone_and_says_so() {
    let net = Net::start(Plan::new(3, 100)).await;
    let (node, folder) = (&net.nodes[0], net.folder.path());
    fs::write(folder.join("cut.csv"), format!("node,mana\n{},1", node.member.id)).unwrap();
    succeeds(folder, "mana put cut.csv --home node-0").await;
    submit(&net.clients()[..1], 0..1, |_, _| true).await;
    net.pass_rounds(20).await;
    assert_eq!(node.client.certificate(&id(0)).await.unwrap_err().status(), Some(409));
    contains(&succeeds(folder, "status --home node-0").await, "differs from that of epoch 0")
        .unwrap();
    contains(
        &succeeds(folder, "status --home node-1").await,
        &format!("{} has put the table", node.member.id),
    )
    .unwrap();
    eventually(async || {
        contains(&fs::read_to_string(node.log_file())?, "differs from that of epoch 0")
    })
    .await;
    submit(&net.clients(), 0..1, |_, _| true).await;
    agreed(&net.clients(), 0).await;
    assert_eq!(node.client.status().await.unwrap().open_votes, 0);
}

/// Node 0 stays on without mana, as the beacon's committee.
#[tokio::test]
async fn all_holders_are_replaced_under_double_spends_and_a_light_client_follows() {
    let mut net = Net::start(Plan { committee: Some(1), ..Plan::new(4, 150) }).await;
    let folder = net.folder.path().to_owned();
    let (mut clients, mut rows, mut newcomers) = (net.clients(), table(&net, &[1; 4]), Vec::new());
    for step in 0..4 {
        double_spends(&clients, 20 * step..20 * step + 10, |node| node % 2).await;
        let new = join(&folder, &format!("new-{step}"), &address(&net, 0)).await;
        rows[3 - step] = ManaRow::new(&new.id, 1);
        put(&clients, &rows).await;
        clients[3 - step] = new.client.clone();
        newcomers.push(new);
        double_spends(&clients, 20 * step..20 * step + 20, |node| node % 2).await;
        reach_epoch(&clients, step as u64 + 1).await;
        if step < 3 {
            net.nodes[3 - step].kill().await;
        }
    }
    // The newcomers have learned the winners, but not who lost to them.
    double_spends(&clients, 0..80, |node| node % 2).await;
    each_coin_is_spent_once(&clients, 0..80).await;

    // No founder tells this one anything.
    let peer = format!("/ip4/127.0.0.1/tcp/{}", newcomers[0].ports.peers);
    let late = join(&folder, "late", &peer).await;
    reach_epoch(std::slice::from_ref(&late.client), 4).await;
    let winner = if agreed(&clients, 0).await[0].opinion == Like { 0 } else { 1 };
    assert_eq!(late.client.vote(&id(winner)).await.unwrap().spends, ["coin 0"]);

    submit_all(&clients, &[spending(1000, "last")]).await;
    agreed(&clients, 1000).await;
    let (last, epochs) =
        (clients[0].certificate(&id(1000)).await.unwrap(), late.client.epochs(0).await.unwrap());
    let mut verifier =
        Verifier::new(&fs::read_to_string(folder.join("late/genesis.json")).unwrap()).unwrap();
    assert!(verifier.verify(&last, None).is_err());
    assert_eq!((verifier.add_epochs(&epochs), verifier.epoch()), (Ok(false), 4));
    let first = late.client.certificate(&id(winner)).await.unwrap();
    assert_eq!(verifier.verify(&first, None).unwrap().opinion, Like);

    let line = "certificate verify c.json --genesis late/genesis.json --epochs e.json";
    fs::write(folder.join("c.json"), last.to_string()).unwrap();
    fs::write(folder.join("e.json"), epochs.to_string()).unwrap();
    contains(&succeeds(&folder, line).await, "of epoch 4").unwrap();
    for (from, to) in [("=1 ", "=2 "), ("\"mana\":1000000000", "\"mana\":7")] {
        fs::write(folder.join("e.json"), epochs.to_string().replacen(from, to, 1)).unwrap();
        fails(&folder, line, "not a valid list of epochs").await;
    }
}
