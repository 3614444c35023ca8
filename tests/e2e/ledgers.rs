//! What a ledger asks of its node.

use fpc_client::{EventKind, Reason};
use fpc_daemon::files::config::Settings;
use serde_json::{Value, json};

use crate::support::*;

const COIN: &str = "coin <7> & ü/?#+%";

async fn get(net: &Net, path: &str) -> reqwest::Response {
    let request = http().get(format!("{}{path}", net.nodes[0].api));
    request.header("accept", "application/json").send().await.unwrap()
}

fn sorted(numbers: &[usize]) -> Vec<String> {
    let mut ids: Vec<_> = numbers.iter().copied().map(id).collect();
    ids.sort();
    ids
}

#[tokio::test]
async fn one_post_returns_the_decisions_and_every_answer_says_who_got_the_coin() {
    for plan in [Plan::new(1, 50), hardened(Plan::new(1, 50))] {
        let net = Net::start(plan).await;
        let client = &net.nodes[0].client;
        let has_texts = client.status().await.unwrap().rules == "certified";
        let votes = [
            spending(0, COIN),
            NewVote::new(id(1), Dislike).spending([COIN]),
            NewVote::invalid(id(2)).spending(["another"]),
            NewVote::new(id(3), Dislike),
            spending(0, COIN),
        ];
        let answer = client.decide(&votes, PATIENCE).await.unwrap();
        let votes = answer.votes.unwrap();
        let reasons = [None, Some(Reason::Lost), Some(Reason::Invalid), Some(Reason::Rejected)];
        assert_eq!(votes.iter().map(|vote| vote.reason).collect::<Vec<_>>(), reasons);
        assert_eq!((answer.accepted, &votes[1].lost_to), (5, &Some(id(0))));
        assert_eq!(votes[0].spends == [COIN], has_texts);

        let spend = client.spend(COIN).await.unwrap();
        assert_eq!((spend.winner, spend.votes), (Some(id(0)), sorted(&[0, 1])));
        assert_eq!(client.spend("another").await.unwrap().winner, None);
        assert_eq!(client.spend("coin").await.unwrap_err().status(), Some(404));
        let listed = client.votes_spending(COIN, None, None).await.unwrap().votes;
        assert_eq!(listed.into_iter().map(|vote| vote.id).collect::<Vec<_>>(), sorted(&[0, 1]));

        let mut events = client.events(Some(0)).await.unwrap();
        for paged in client.feed(0).await.unwrap().events {
            let vote = votes.iter().find(|vote| vote.id == paged.id).unwrap();
            assert_eq!((&paged.spends, &paged.lost_to), (&vote.spends, &vote.lost_to));
            assert_eq!(paged.reason, vote.reason);
            assert_eq!(events.next().await.unwrap(), paged);
        }
        assert_eq!(events.cursor(), client.status().await.unwrap().last_event);
    }
}

#[tokio::test]
async fn open_rivals_are_found_by_their_spend_in_pages_and_name_the_absent_holders() {
    let mut net = Net::start(Plan { committee: Some(1), ..Plan::new(4, 100) }).await;
    net.nodes[3].kill().await;
    let (client, ids) = (&net.nodes[0].client, sorted(&[0, 1, 2]));
    let votes = [spending(0, "x"), spending(1, "x"), spending(2, "x"), spending(3, "y")];
    let answer = client.decide(&votes, std::time::Duration::from_millis(50)).await.unwrap();
    assert!(answer.votes.unwrap().iter().all(|vote| vote.status == VoteStatus::Voting));
    let peer = |node: usize| net.nodes[node].member.id.to_string();
    eventually(async || {
        let spend = client.spend("x").await?;
        assert_eq!((spend.winner, &spend.votes), (None, &ids));
        let vote = client.vote(&id(3)).await?;
        ensure!(
            (&vote.lacking, &vote.silent) == (&vec![peer(1), peer(2)], &vec![peer(3)]),
            "{vote:?}"
        );
        contains(&vote.waiting.unwrap_or_default(), "2 holders lack this vote")?;
        contains(&client.status().await?.notices.concat(), "2 of the holders lack it")
    })
    .await;
    let page: Value = get(&net, "/v1/votes?spends=x&limit=2").await.json().await.unwrap();
    assert_eq!(page["next"], ids[1]);
    let rest = client.votes_spending("x", None, Some(&ids[1])).await.unwrap();
    assert_eq!((rest.votes.len(), &rest.votes[0].id, rest.next), (1, &ids[2], None));
    assert_eq!(client.votes_spending("x", Some(VoteStatus::Final), None).await.unwrap().votes, []);
}

#[tokio::test]
async fn a_parameter_that_a_route_ignores_is_named() {
    let net = Net::start(Plan::new(1, 50)).await;
    let answer = get(&net, "/v1/votes?spend=x&limit=1&%0D%0Aü=1").await;
    assert_eq!(answer.headers()["fpcd-ignored-parameters"], "\\r\\n\\u{fc}, spend");
    let body: Value = answer.json().await.unwrap();
    assert_eq!(body, json!({"ignored_parameters": ["\r\nü", "spend"], "votes": [], "next": null}));
    let answer = get(&net, "/v1/blacklist?limit=1").await;
    assert_eq!(answer.headers()["fpcd-ignored-parameters"], "limit");
    assert_eq!(answer.text().await.unwrap(), "[]");
    let stream = http().get(format!("{}/v1/events?wait=1&after=0", net.nodes[0].api));
    assert_eq!(stream.send().await.unwrap().headers()["fpcd-ignored-parameters"], "wait");
    assert!(
        !get(&net, "/v1/events?wait=0").await.headers().contains_key("fpcd-ignored-parameters")
    );
}

#[tokio::test]
async fn events_come_in_pages_that_leave_out_only_huge_spends() {
    let net = Net::start(Plan::new(1, 50)).await;
    let client = &net.nodes[0].client;
    let page = async |query: &str| {
        get(&net, &format!("/v1/events{query}")).await.json::<Value>().await.unwrap()
    };
    assert_eq!(page("").await, json!({"events": [], "next": 0}));
    client.decide(&[spending(0, "x")], PATIENCE).await.unwrap();
    let wide = NewVote::new(id(1), Like).spending((0..2000).map(|n| format!("{n:1000}")));
    client.decide(&[wide], PATIENCE).await.unwrap();
    let last = client.status().await.unwrap().last_event;
    let (first, second) = (page("?limit=1").await, page(&format!("?after={}", last - 1)).await);
    assert_eq!(
        page(&format!("?after={}&limit=1", last - 100)).await,
        first,
        "a client may count back too far"
    );
    assert_eq!((&first["events"][0]["spends"], &first["next"]), (&json!(["x"]), &json!(last - 1)));
    assert_eq!(
        (&second["events"][0]["spends_omitted"], &second["next"]),
        (&json!(true), &json!(last))
    );
    assert!(client.events(Some(last - 1)).await.unwrap().next().await.unwrap().spends_omitted);
    assert_eq!(client.vote(&id(1)).await.unwrap().spends.len(), 2000);
    assert_eq!(
        page(&format!("?after={last}&wait=0.05")).await,
        json!({"events": [], "next": last})
    );
    assert_eq!(get(&net, &format!("/v1/events?after={}", last + 1)).await.status(), 410);
}

#[tokio::test]
async fn after_expiry_a_repeat_ends_as_before_and_the_feed_still_has_every_coin() {
    let settings = Settings { keep_decisions: Some("1s".parse().unwrap()), ..Settings::default() };
    let mut net = Net::start(Plan { settings, ..Plan::new(3, 100) }).await;
    let clients = net.clients();
    submit_all(&clients, &[spending(0, COIN), NewVote::invalid(id(2)).spending(["y"])]).await;
    agreed(&clients, 0).await;
    agreed(&clients, 2).await;
    submit_all(&clients, &[spending(1, COIN), NewVote::new(id(3), Dislike)]).await;
    for client in &clients {
        eventually(async || holds(client.vote(&id(3)).await.is_err())).await;
    }
    net.stop().await;
    succeeds(net.folder.path(), "backup --home node-1 --out backup").await;
    succeeds(net.folder.path(), "restore backup --home node-1").await;
    net.start().await.unwrap();

    for client in &clients {
        let repeats = [spending(1, COIN), spending(4, COIN), spending(0, COIN), spending(2, "y")];
        let votes = client.decide(&repeats, PATIENCE).await.unwrap().votes.unwrap();
        let outcomes: Vec<_> = votes.into_iter().map(|it| (it.opinion, it.lost_to)).collect();
        let lost = (Dislike, Some(id(0)));
        assert_eq!(outcomes, [lost.clone(), lost, (Like, None), (Dislike, None)]);
        let bare = client.decide(&[NewVote::new(id(1), Like)], PATIENCE).await.unwrap();
        assert_eq!((bare.votes.unwrap()[0].opinion, bare.notices.len()), (Dislike, 1));
        assert_eq!(client.spend(COIN).await.unwrap().votes, sorted(&[0, 1, 4]));

        assert_eq!(client.events(Some(0)).await.unwrap_err().status(), Some(410));
        for cursor in [0, u64::MAX] {
            let page = client.feed(cursor).await.unwrap();
            let decisions = page.events.into_iter().filter(|it| it.kind == EventKind::Decision);
            let mut ids: Vec<_> = decisions.map(|event| event.id).collect();
            ids.sort();
            assert_eq!((ids, page.gap), (sorted(&[0, 1, 2, 4]), true));
        }
    }
}

#[tokio::test]
async fn a_node_reopens_its_undecided_vote_once_the_others_have_it() {
    let settings = Settings { give_up_after: Some("1s".parse().unwrap()), ..Settings::default() };
    let net = Net::start(Plan { settings, ..Plan::new(2, 50) }).await;
    let clients = net.clients();
    let alone = clients[0].decide(&[spending(0, COIN)], PATIENCE).await.unwrap();
    assert_eq!(alone.votes.unwrap()[0].status, VoteStatus::Undecided);
    assert_eq!(clients[0].spend(COIN).await.unwrap().votes, [id(0)]);
    submit_all(&clients[1..], &[spending(0, COIN)]).await;
    eventually(async || holds(clients[0].spend(COIN).await?.winner == Some(id(0)))).await;
}

#[tokio::test]
async fn decisions_of_the_older_rules_read_the_same_once_they_have_certificates() {
    let net = Net::start(hardened(Plan::new(1, 50))).await;
    let (client, votes) = (&net.nodes[0].client, [spending(0, COIN), spending(1, COIN)]);
    let before = client.decide(&votes, PATIENCE).await.unwrap().votes;
    succeeds(net.folder.path(), "amend --rules certified --home node-0").await;
    for vote in &votes {
        eventually(async || Ok(client.certificate(&vote.id).await?)).await;
    }
    assert_eq!(client.decide(&votes, PATIENCE).await.unwrap().votes, before);
}
