//! Parents, the log and its proofs.

use std::{fs, time::Duration};

use fpc_client::{EventKind, LogEntry, Reason, Verifier};
use fpc_daemon::files::config::Settings;
use serde_json::{Value, json};

use crate::{
    epochs::{address, join, put, reach_epoch, table},
    released::{SECOND, released},
    support::*,
};

fn child(number: usize, parent: usize) -> NewVote {
    spending(number, &format!("coin {number}")).with_parents([id(parent)])
}

/// Waits until it has this many entries.
async fn log_of(client: &Client, size: usize) -> Vec<LogEntry> {
    let mut entries = Vec::new();
    eventually(async || {
        entries.extend(client.log(entries.len() as u64, PATIENCE).await?.entries);
        holds(entries.len() == size)
    })
    .await;
    entries
}

async fn verifier_of(net: &Net, client: &Client) -> Verifier {
    let mut verifier =
        Verifier::new(&fs::read_to_string(net.nodes[0].member.home.genesis()).unwrap()).unwrap();
    verifier.add_epochs(&client.epochs(0).await.unwrap()).unwrap();
    verifier
}

#[tokio::test]
async fn a_losers_child_loses_with_it_and_its_coin_stays_free() {
    let net = Net::start(Plan { committee: Some(3), ..Plan::new(4, 100) }).await;
    let clients = net.clients();
    submit_all(&clients, &[child(10, 0), child(11, 1)]).await;
    let waiting = clients[0].vote(&id(10)).await.unwrap();
    assert_eq!((waiting.parents, waiting.spends), (vec![id(0)], vec!["coin 10".to_owned()]));
    contains(&waiting.waiting.unwrap(), &format!("its parent {}", id(0))).unwrap();
    eventually(async || {
        let events = clients[0].feed(0).await?.events;
        holds(events.iter().any(|it| (it.kind, &it.id) == (EventKind::UnknownVote, &id(1))))
    })
    .await;
    for (node, client) in clients.iter().enumerate() {
        for vote in [node % 2, 1 - node % 2] {
            client.submit(&[spending(vote, "x")]).await.unwrap();
        }
    }
    let loser = usize::from(agreed(&clients, 0).await[0].opinion == Like);
    for vote in agreed(&clients, 10 + loser).await {
        assert_eq!(
            (vote.opinion, vote.reason, vote.lost_parent),
            (Dislike, Some(Reason::Rejected), Some(id(loser)))
        );
    }
    assert_eq!(clients[0].certificate(&id(10 + loser)).await.unwrap_err().status(), Some(409));
    submit_all(&clients, &[spending(20, &format!("coin {}", 10 + loser))]).await;
    assert_eq!(agreed(&clients, 20).await[0].opinion, Like);

    let (certificate, coin) =
        (clients[0].certificate(&id(11 - loser)).await.unwrap(), format!("coin {}", 11 - loser));
    let decision =
        verifier_of(&net, &clients[0]).await.verify(&certificate, Some(&[coin])).unwrap();
    assert_eq!(decision.parents, [id(1 - loser)]);
    for (vote, status) in
        [(child(30, 30), 400), (child(30, 0).with_parents(["x"]), 400), (child(10, 1), 409)]
    {
        assert_eq!(clients[0].submit(&[vote]).await.unwrap_err().status(), Some(status));
    }
}

#[tokio::test]
async fn a_node_that_joins_has_a_chain_in_order_and_proves_it_with_and_without_signatures() {
    let net = Net::start(Plan::new(3, 100)).await;
    let (clients, folder) = (net.clients(), net.folder.path());
    for link in 0..20 {
        submit_all(
            &clients,
            &[if link == 0 { NewVote::new(id(0), Like) } else { child(link, link - 1) }],
        )
        .await;
        agreed(&clients, link).await;
    }
    let (log, chain) = (log_of(&clients[0], 20).await, Vec::from_iter((0..20).map(id)));
    assert_eq!(Vec::from_iter(log.iter().map(|it| it.id.clone())), chain);
    let joiner = join(folder, "joiner", &address(&net, 0)).await;
    assert_eq!(log_of(&joiner.client, 20).await, log);
    let decisions = joiner
        .client
        .feed(0)
        .await
        .unwrap()
        .events
        .into_iter()
        .filter(|it| it.kind == EventKind::Decision);
    assert_eq!(Vec::from_iter(decisions.map(|it| it.id)), chain);

    let (verifier, latest) =
        (verifier_of(&net, &joiner.client).await, joiner.client.checkpoint(None).await.unwrap());
    assert_eq!((latest.size, verifier.verify_checkpoint(&latest)), (20, Ok(())));
    let mut newer = latest.clone();
    newer.version = 2;
    assert!(verifier.verify_checkpoint(&newer).unwrap_err().to_string().contains("version 2"));
    for number in 1..=latest.number {
        let [own, theirs] = [&joiner.client, &clients[1]].map(|it| it.checkpoint(Some(number)));
        assert_eq!(own.await.unwrap().root, theirs.await.unwrap().root);
    }
    for entry in &log {
        let proof = joiner.client.inclusion(&entry.id).await.unwrap();
        let winner = verifier.verify_inclusion(&proof, Some(&entry.spends)).unwrap();
        assert_eq!((winner.position, &winner.parents), (entry.position, &entry.parents));
        for (field, lie) in [
            ("position", json!(entry.position % 20 + 1)),
            ("id", json!(id(99))),
            ("spends", json!(["x"])),
        ] {
            let mut forged = proof.clone();
            forged[field] = lie;
            assert!(verifier.verify_inclusion(&forged, None).is_err(), "{field}");
        }
    }
    assert_eq!(
        verifier.verify(&joiner.client.certificate(&id(7)).await.unwrap(), None).unwrap().id,
        id(7)
    );
    assert_eq!(joiner.client.vote(&id(7)).await.unwrap().position, Some(8));
    assert_eq!(joiner.client.log(99, Duration::ZERO).await.unwrap().next, 99);
    assert_eq!(joiner.client.checkpoint(Some(u64::MAX)).await.unwrap_err().status(), Some(404));
}

#[tokio::test]
async fn a_table_replaces_only_the_epoch_that_it_names() {
    let net = Net::start(Plan::new(2, 100)).await;
    let clients = net.clients();
    put(&clients, &table(&net, &[2, 3])).await;
    reach_epoch(&clients, 1).await;
    for epoch in [0, 2] {
        assert_eq!(
            clients[0].replace_mana(epoch, &table(&net, &[1, 1])).await.unwrap_err().status(),
            Some(409)
        );
    }
    assert_eq!(clients[0].status().await.unwrap().proposed_table, None);
    for client in &clients {
        client.replace_mana(1, &table(&net, &[5, 3])).await.unwrap();
    }
    reach_epoch(&clients, 2).await;
}

#[tokio::test]
async fn a_released_network_turns_checkpoints_on_and_keeps_its_history_and_an_old_node_stops_until_it_is_upgraded()
 {
    let Some(release) = released(SECOND) else { return };
    let mut net =
        Net::start_mixed(Plan { committee: Some(3), ..Plan::new(4, 150) }, &release, 4).await;
    let (clients, folder) = (net.clients(), net.folder.path().to_owned());
    submit_all(&clients, &Vec::from_iter((0..100).map(|it| spending(it, &format!("coin {it}")))))
        .await;
    for vote in 0..100 {
        agreed(&clients, vote).await;
    }
    for node in 0..3 {
        net.nodes[node].stop().await;
        net.nodes[node].program = FPCD.into();
        net.start().await.unwrap();
    }
    let refusal = clients[0].submit(&[child(100, 0)]).await.unwrap_err();
    contains(&refusal.to_string(), "fpcd amend --checkpoints").unwrap();
    for node in 0..3 {
        succeeds(&folder, format!("amend --checkpoints --home node-{node}")).await;
    }
    reach_epoch(&clients[..3], 1).await;
    submit_all(&clients[..3], &[child(100, 0)]).await;
    let log = log_of(&clients[0], 101).await;
    eventually(async || contains(&fs::read_to_string(net.nodes[3].log_file())?, "too old")).await;
    net.nodes[3].kill().await;
    net.nodes[3].program = FPCD.into();
    net.start().await.unwrap();
    assert_eq!(log_of(&clients[3], 101).await, log);
}

#[tokio::test]
async fn pruning_drops_the_signatures_of_winners_and_keeps_those_of_rejections_and_a_backup_has_the_log()
 {
    let settings = Settings {
        keep_decisions: Some("1s".parse().unwrap()),
        prune: Some(true),
        ..Settings::default()
    };
    let mut net = Net::start(Plan { settings, ..Plan::new(2, 20) }).await;
    let (clients, folder) = (net.clients(), net.folder.path().to_owned());
    submit_all(
        &clients,
        &[spending(0, "x"), NewVote::invalid(id(1)).spending(["y"]), NewVote::new(id(2), Like)],
    )
    .await;
    log_of(&clients[0], 2).await;
    let first = [
        clients[0].certificate(&id(0)).await.unwrap(),
        clients[0].certificate(&id(1)).await.unwrap(),
    ];
    // A winner without its statements gets a fresh certificate.
    let round = |certificate: &Value| certificate["quorum"]["round"].as_u64();
    eventually(async || holds(round(&clients[0].certificate(&id(0)).await?) > round(&first[0])))
        .await;
    assert_eq!(clients[0].certificate(&id(1)).await.unwrap(), first[1]);

    submit_all(&clients, &[child(3, 2)]).await;
    let log = log_of(&clients[0], 3).await;
    succeeds(&folder, "backup --home node-0 --out backup").await;
    net.stop().await;
    succeeds(&folder, "restore backup --home node-0").await;
    net.nodes[0].start().await.unwrap();
    assert_eq!(log_of(&clients[0], 3).await, log);
    let proof = clients[0].inclusion(&id(0)).await.unwrap();
    assert_eq!(
        verifier_of(&net, &clients[0]).await.verify_inclusion(&proof, None).unwrap().spends,
        ["x"]
    );
}

#[tokio::test]
async fn the_published_vectors_verify() {
    let (folder, vectors) = (tempfile::tempdir().unwrap(), repository().join("docs/vectors"));
    let tables = format!("--genesis {0}/genesis.json --epochs {0}/epochs.json", vectors.display());
    for (file, verdict) in [
        ("certificate", "is a final like"),
        ("loser", "lost to"),
        ("checkpoint", "checkpoint"),
        ("inclusion", "at position"),
    ] {
        let line = format!("certificate verify {}/{file}.json {tables}", vectors.display());
        contains(&succeeds(folder.path(), line).await, verdict).unwrap();
    }
}
