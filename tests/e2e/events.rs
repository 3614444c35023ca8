use fpc_client::EventKind;
use fpc_daemon::files::config::Settings;

use crate::support::*;

#[tokio::test]
async fn a_client_that_reconnects_after_a_restart_misses_no_event() {
    let mut net = Net::start(Plan::new(1, 50)).await;
    let client = net.nodes[0].client.clone();
    let mut events = client.events(None).await.unwrap();
    submit(&net.clients(), 0..3, |_, _| true).await;
    let first = events.next().await.unwrap();
    assert_eq!((first.kind, first.opinion), (EventKind::Decision, Some(Like)));

    submit(&net.clients(), 3..5, |_, _| false).await;
    net.nodes[0].kill().await;
    net.start().await.unwrap();
    let mut events = client.events(Some(events.cursor())).await.unwrap();
    let last = first.seq + 4;
    for seq in first.seq + 1..=last {
        assert_eq!(events.next().await.unwrap().seq, seq);
    }
    assert_eq!(client.events(None).await.unwrap().cursor(), last);
    let request =
        http().get(format!("{}/v1/events", net.nodes[0].api)).header("Last-Event-ID", last - 1);
    let (mut response, mut text) = (request.send().await.unwrap(), String::new());
    while !text.contains("data:") {
        text += std::str::from_utf8(&response.chunk().await.unwrap().unwrap()).unwrap();
    }
    assert!(
        text.contains(&format!("id: {last}\nevent: decision\n"))
            && text.matches("id: ").count() == 1,
        "{text}"
    );
}

#[tokio::test]
async fn decisions_expire_and_a_cursor_that_is_too_old_is_told_so() {
    let settings = Settings { keep_decisions: Some("2s".parse().unwrap()), ..Settings::default() };
    let net = Net::start(Plan { settings, ..Plan::new(1, 50) }).await;
    let client = &net.nodes[0].client;
    submit(&net.clients(), 0..1, |_, _| false).await;
    eventually(async || {
        holds(client.vote(&id(0)).await.is_err_and(|error| error.status() == Some(404)))
    })
    .await;
    let error = client.events(Some(0)).await.unwrap_err();
    assert!(error.status() == Some(410) && error.to_string().contains("too old"), "{error}");
    assert_eq!(succeeds(net.folder.path(), "events --no-follow --home node-0").await, "");
}

#[tokio::test]
async fn a_ledger_is_told_of_a_vote_that_it_lacks_and_then_reaches_the_others_decision() {
    let net = Net::start(Plan::new(4, 100)).await;
    let clients = net.clients();
    submit(&clients[..3], 0..1, |_, _| true).await;
    let event = clients[3].events(Some(0)).await.unwrap().next().await.unwrap();
    assert_eq!((event.kind, event.id), (EventKind::UnknownVote, id(0)));
    agreed(&clients[..3], 0).await;
    net.pass_rounds(25).await;
    submit(&clients[3..], 0..1, |_, _| false).await;
    assert_eq!(agreed(&clients, 0).await[3].opinion, Like);
}

#[tokio::test]
async fn a_vote_that_only_one_ledger_submits_is_reported_as_undecided() {
    let settings = Settings { give_up_after: Some("1s".parse().unwrap()), ..Settings::default() };
    let net = Net::start(Plan { settings, ..Plan::new(2, 50) }).await;
    submit(&net.clients()[..1], 0..1, |_, _| true).await;
    let event = net.nodes[0].client.events(Some(0)).await.unwrap().next().await.unwrap();
    assert_eq!((event.kind, event.id, event.rounds), (EventKind::Undecided, id(0), Some(0)));
}
