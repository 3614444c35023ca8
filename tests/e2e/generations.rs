//! A network of the released commit outlives every node, key and rule that it began with.

use std::{
    collections::BTreeMap,
    fs,
    path::Path,
    sync::{Arc, Mutex},
    time::Duration,
};

use fpc_client::ManaRow;
use fpc_testnet::Testnet;

use crate::{
    epochs::{address, each_coin_is_spent_once, join, put, reach_epoch, table},
    released::{FIRST, released},
    support::*,
};

/// Each node's ledger by name, with the first coin that its node has not taken yet.
type Ledgers = Arc<Mutex<BTreeMap<String, (Client, usize)>>>;

/// Votes `2n` and `2n + 1` spend coin `n`. One ledger in four sees them in the other order.
fn rivals(coin: usize, ledger: usize) -> [NewVote; 2] {
    let first = usize::from((coin + ledger).is_multiple_of(4)) ^ (coin / 4 % 2);
    [first, 1 - first].map(|side| {
        NewVote::new(id(2 * coin + side), like_if(side == first)).spending([format!("coin {coin}")])
    })
}

async fn spend_steadily(ledgers: Ledgers) {
    for coins in 1.. {
        let all = ledgers.lock().unwrap().clone();
        for (number, (name, (client, first))) in all.into_iter().enumerate() {
            let votes: Vec<_> = (first..coins).flat_map(|coin| rivals(coin, number)).collect();
            if client.submit(&votes).await.is_ok() {
                ledgers.lock().unwrap().entry(name).and_modify(|ledger| ledger.1 = coins);
            }
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

fn clients(ledgers: &Ledgers) -> Vec<Client> {
    ledgers.lock().unwrap().values().map(|(client, _)| client.clone()).collect()
}

fn coins(ledgers: &Ledgers) -> usize {
    ledgers.lock().unwrap().values().map(|(_, coins)| *coins).max().unwrap()
}

/// Returns once a coin that came after the call is settled on all nodes.
async fn goes_on(ledgers: &Ledgers) {
    let coin = coins(ledgers) + 1;
    for client in clients(ledgers) {
        eventually(async || holds(client.vote(&id(2 * coin)).await?.status == VoteStatus::Final))
            .await;
    }
}

async fn all_approve(folder: &Path, ledgers: &Ledgers, line: &str) {
    let homes: Vec<_> = ledgers.lock().unwrap().keys().cloned().collect();
    for home in homes {
        // The last operators may come after it has passed.
        let (success, _, error) = run(folder, format!("{line} --home {home}")).await;
        assert!(
            success || error.contains("changes nothing") || error.contains("no mana and no seat"),
            "{error}"
        );
    }
}

async fn public_key(client: &Client) -> serde_json::Value {
    client.amendment().await.unwrap()["terms"]["beacon"]["committee"]["public_key"].clone()
}

#[tokio::test]
async fn every_node_key_member_and_rule_is_replaced_under_double_spends() {
    let release = released(FIRST).unwrap_or(FPCD.into());
    let (_room, temporary) = (room_for(14).await, tempfile::tempdir().unwrap());
    let (folder, plan) =
        (temporary.path(), hardened(Plan { committee: Some(3), ..Plan::new(4, 150) }));
    let mut net = Testnet::create(&release, folder, &plan).unwrap();
    net.start().await.unwrap();
    fs::copy(folder.join("node-0/genesis.json"), folder.join("first.json")).unwrap();
    let founders =
        net.nodes.iter().map(|node| (node.member.name.clone(), (node.client.clone(), 0)));
    let ledgers = Ledgers::new(Mutex::new(founders.collect()));
    let spender = tokio::spawn(spend_steadily(ledgers.clone()));
    goes_on(&ledgers).await;
    let network = net.nodes[0].client.status().await.unwrap().network;

    for node in 0..4 {
        net.nodes[node].stop().await;
        net.nodes[node].program = FPCD.into();
        net.start().await.unwrap();
    }
    goes_on(&ledgers).await;
    let older = net.nodes[0].all_votes().await.unwrap();
    all_approve(folder, &ledgers, "amend --rules certified").await;
    for client in clients(&ledgers) {
        eventually(async || holds(client.status().await?.rules == "certified")).await;
    }
    goes_on(&ledgers).await;
    all_approve(folder, &ledgers, "amend --round-ms 200 --k 30").await;
    reach_epoch(&clients(&ledgers), 1).await;

    // A member moves to a new key, with its mana, its seat and its database.
    let (mut rows, moved) = (table(&net, &[1; 4]), succeeds(folder, "key new --home node-0").await);
    all_approve(folder, &ledgers, &format!("amend --move {}={moved}", rows[0].node)).await;
    reach_epoch(&clients(&ledgers), 2).await;
    net.nodes[0].stop().await;
    assert_eq!(succeeds(folder, "key switch --home node-0").await, moved);
    net.nodes[0].start().await.unwrap();
    rows[0] = ManaRow::new(&moved, 1);
    eventually(async || {
        let status = net.nodes[0].client.status().await?;
        holds(status.ready && status.mana == 0.25 && status.beacon.margin == Some(1))
    })
    .await;
    let first_key = public_key(&net.nodes[0].client).await;

    let (mut heirs, mut epoch, mut decided) = (Vec::new(), 2, older);
    for step in 0..4 {
        let (name, leaving) = (format!("heir-{step}"), 3 - step);
        let heir = join(folder, &name, &address(&net, 0)).await;
        reach_epoch(std::slice::from_ref(&heir.client), epoch).await;
        let newest = coins(&ledgers);
        ledgers.lock().unwrap().insert(name, (heir.client.clone(), newest.saturating_sub(20)));
        rows[leaving] = ManaRow::new(&heir.id, 1);
        heirs.push(heir);
        put(&clients(&ledgers), &rows).await;
        epoch += 1;
        reach_epoch(&clients(&ledgers), epoch).await;
        decided.extend(
            net.nodes[leaving]
                .all_votes()
                .await
                .unwrap()
                .into_iter()
                .filter(|(_, it)| it.status == VoteStatus::Final),
        );
        ledgers.lock().unwrap().remove(&net.nodes[leaving].member.name);
        net.nodes[leaving].kill().await;
        if step == 1 {
            // One of the three old members is gone, and the one that has moved must deal.
            all_approve(folder, &ledgers, &format!("dkg reshare {} {}", heirs[0].id, heirs[1].id))
                .await;
            epoch += 1;
            reach_epoch(&clients(&ledgers), epoch).await;
            assert_eq!(public_key(&heirs[0].client).await, first_key);
        }
        goes_on(&ledgers).await;
    }
    let members: Vec<_> = heirs[1..].iter().map(|heir| &heir.id[..]).collect();
    for heir in &heirs {
        succeeds(&heir.home, format!("dkg reshare --new-key {} --home .", members.join(" "))).await;
    }
    reach_epoch(&clients(&ledgers), epoch + 1).await;
    assert_ne!(public_key(&heirs[0].client).await, first_key);
    goes_on(&ledgers).await;
    spender.abort();

    // The heirs' ledgers now like whatever lost.
    let (clients, coins) = (clients(&ledgers), coins(&ledgers));
    let all: Vec<_> =
        (0..2 * coins).map(|vote| spending(vote, &format!("coin {}", vote / 2))).collect();
    submit_all(&clients, &all).await;
    each_coin_is_spent_once(&clients, 0..coins).await;
    for (id, vote) in decided.iter().filter(|(_, vote)| vote.status == VoteStatus::Final) {
        assert_eq!(clients[3].vote(id).await.unwrap().opinion, vote.opinion, "{id}");
    }
    let status = clients[3].status().await.unwrap();
    assert_eq!((status.network, status.period_ms), (network, 200));
    assert_eq!(clients[3].blacklist().await.unwrap(), []);

    let (line, epochs) = (
        "certificate verify c.json --genesis first.json --epochs e.json",
        clients[3].epochs(0).await.unwrap(),
    );
    fs::write(folder.join("e.json"), epochs.to_string()).unwrap();
    submit_all(&clients, &[spending(2 * coins + 10, "last")]).await;
    agreed(&clients, 2 * coins + 10).await;
    for (vote, epoch) in [(0, 0), (2 * coins + 10, epoch + 1)] {
        fs::write(
            folder.join("c.json"),
            clients[3].certificate(&id(vote)).await.unwrap().to_string(),
        )
        .unwrap();
        contains(&succeeds(folder, line).await, &format!("of epoch {epoch}")).unwrap();
    }
    let mut forged = epochs;
    forged["adoption"]["terms"] = "other".into();
    fs::write(folder.join("e.json"), forged.to_string()).unwrap();
    fails(folder, line, "did not make").await;
}
