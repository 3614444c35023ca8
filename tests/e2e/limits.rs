//! Valid input that must not stall a network: wrong spends, old backups and clients that do not read.

use std::fs;

use fpc_client::EventKind;
use tokio::{io::AsyncWriteExt, net::TcpSocket};

use crate::{epochs::*, support::*};

fn with_extra_spend(number: usize, coins: [&str; 2]) -> [NewVote; 1] {
    [NewVote::new(id(number), Like).spending(coins.map(String::from))]
}

#[tokio::test]
async fn a_loss_on_a_wrong_spend_is_replaced_by_a_new_decision_with_an_alarm() {
    let mut net = Net::start(Plan { committee: Some(3), ..Plan::new(4, 150) }).await;
    let clients = net.clients();
    submit_all(&clients, &[spending(0, "won")]).await;
    agreed(&clients, 0).await;
    let loss = clients[3].decide(&with_extra_spend(1, ["won", "true"]), PATIENCE).await.unwrap();
    assert_eq!(loss.votes.unwrap()[0].lost_to, Some(id(0)));
    submit_all(&clients[..3], &[spending(1, "true")]).await;
    eventually(async || contains(&clients[3].metrics().await?, "fpcd_overruled_losses_total 1"))
        .await;
    contains(&clients[3].status().await.unwrap().notices.concat(), "wrong spends").unwrap();
    eventually(async || holds(clients[3].vote(&id(1)).await?.opinion == Like)).await;

    net.nodes[3].stop().await;
    net.start().await.unwrap();
    assert_eq!(clients[3].spend("true").await.unwrap().winner, Some(id(1)));
    assert_eq!(clients[3].spend("won").await.unwrap().votes.len(), 1);
    let events = clients[3].feed(0).await.unwrap().events;
    let decisions = events.iter().filter(|it| it.kind == EventKind::Decision && it.id == id(1));
    assert_eq!(decisions.map(|it| it.opinion).collect::<Vec<_>>(), [Some(Dislike), Some(Like)]);
}

#[tokio::test]
async fn other_spends_are_named_and_only_an_explicit_request_corrects_them() {
    let mut net = Net::start(Plan { committee: Some(3), ..Plan::new(4, 150) }).await;
    net.nodes[3].stop().await;
    let (clients, right) = (net.clients(), [spending(0, "true")]);
    submit_all(&clients[..2], &right).await;
    clients[2].submit(&with_extra_spend(0, ["extra", "true"])).await.unwrap();
    let wrong = [net.nodes[2].member.id.to_string()];
    eventually(async || {
        let vote = clients[0].vote(&id(0)).await?;
        holds(vote.differing == wrong && vote.lacking.is_empty())?;
        contains(&vote.waiting.unwrap_or_default(), "correct=true")
    })
    .await;
    assert_eq!(clients[2].submit(&right).await.unwrap_err().status(), Some(409));
    clients[2].correct(&right).await.unwrap();
    assert!(agreed(&clients, 0).await.iter().all(|it| it.opinion == Like && it.spends == ["true"]));
    assert_eq!(clients[2].spend("extra").await.unwrap_err().status(), Some(404));
    assert_eq!(clients[2].correct(&[spending(0, "other")]).await.unwrap_err().status(), Some(409));

    // The extra spend is won, so the wrong ledger's node reports a loss.
    let right = [spending(1, "second")];
    let loss = clients[2].decide(&with_extra_spend(1, ["second", "true"]), PATIENCE).await.unwrap();
    assert_eq!(loss.votes.unwrap()[0].lost_to, Some(id(0)));
    submit_all(&clients[..2], &right).await;
    contains(&clients[2].submit(&right).await.unwrap_err().to_string(), "correct=true").unwrap();
    clients[2].correct(&right).await.unwrap();
    assert_eq!(agreed(&clients, 1).await[2].opinion, Like);
    net.nodes[2].kill().await;
    net.start().await.unwrap();
    assert_eq!(clients[2].spend("second").await.unwrap().winner, Some(id(1)));
    assert_eq!(clients[2].vote(&id(1)).await.unwrap().opinion, Like);
}

#[tokio::test]
async fn a_network_that_is_restored_from_backups_of_different_epochs_goes_on() {
    for forgets_runs in [false, true] {
        let mut net = Net::start(Plan::new(4, 150)).await;
        let (clients, folder) = (net.clients(), net.folder.path().to_owned());
        let back_up =
            async |node| succeeds(&folder, format!("backup --home node-{node} --out {node}")).await;
        for node in 1..4 {
            back_up(node).await;
        }
        for epoch in 1..=2 {
            put(&clients, &table(&net, &[10 + epoch, 10, 10, 10])).await;
            reach_epoch(&clients, epoch).await;
        }
        submit_all(&clients, &[spending(0, "coin")]).await;
        agreed(&clients, 0).await;
        back_up(0).await;
        for node in 0..4 {
            net.nodes[node].stop().await;
            succeeds(&folder, format!("restore {node} --home node-{node}")).await;
            if forgets_runs {
                fs::remove_file(folder.join(format!("node-{node}/fpcd.run"))).unwrap();
            }
        }
        net.start().await.unwrap();
        reach_epoch(&clients, 2).await;
        submit_all(&clients, &[spending(1, "coin"), spending(2, "other")]).await;
        assert_eq!(agreed(&clients, 1).await[0].lost_to, Some(id(0)));
        assert_eq!(agreed(&clients, 2).await[0].opinion, Like);
    }
}

#[tokio::test]
async fn streams_that_do_not_read_share_one_bound_and_one_that_reads_gets_every_event() {
    const VOTES: usize = 3000;
    let (mut node, _guard) = alone(7, "").await;
    node.start_after("true").await;
    let votes: Vec<_> = (0..VOTES).map(|vote| spending(vote, &id(vote).repeat(16))).collect();
    node.client.decide(&votes, PATIENCE).await.unwrap();
    let mut streams = Vec::new();
    for _ in 0..700 {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(4096).unwrap();
        let mut stream = socket.connect(([127, 0, 0, 1], node.ports.api).into()).await.unwrap();
        stream
            .write_all(b"GET /v1/events?after=0 HTTP/1.1\r\nHost: localhost\r\n\r\n")
            .await
            .unwrap();
        stream.readable().await.unwrap();
        streams.push(stream);
    }
    let mut events = node.client.events(Some(0)).await.unwrap();
    for _ in 0..VOTES {
        let event = tokio::time::timeout(PATIENCE, events.next()).await.unwrap().unwrap();
        assert_eq!(event.spends, [event.id.repeat(16)]);
    }
    assert!(node.figure("status", "VmHWM:") < 500 << 10);
}
