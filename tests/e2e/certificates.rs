use std::fs;

use ed25519_dalek::SigningKey;
use fpc_client::EventKind;
use fpc_lab::adversary::{Script, Strategy};
use fpc_proto::{NodeId, statement::Certificate};
use serde_json::Value;

use crate::support::*;

const VERIFY: &str =
    "certificate verify c.json --genesis node-0/genesis.json --mana node-0/mana.csv";

fn spending(number: usize, opinion: Opinion) -> NewVote {
    NewVote::new(id(number), opinion).spending(["coin <7>".to_owned(), format!("fee {number}")])
}

/// Copies of a document, each with one value changed or one entry removed.
fn changed(value: &Value) -> Vec<Value> {
    let with = |place: &dyn Fn(&mut Value) -> &mut Value, inner: &Value| {
        let put = |change| {
            let mut copy = value.clone();
            *place(&mut copy) = change;
            copy
        };
        changed(inner).into_iter().map(put).collect::<Vec<_>>()
    };
    match value {
        Value::Object(fields) => {
            fields.iter().flat_map(|(key, it)| with(&|v| &mut v[key], it)).collect()
        }
        Value::Array(items) => {
            let shorter = items.split_last().map(|(_, rest)| rest.into());
            items
                .iter()
                .enumerate()
                .flat_map(|(n, it)| with(&|v| &mut v[n], it))
                .chain(shorter)
                .collect()
        }
        Value::Number(number) => vec![(number.as_u64().unwrap() + 1).into()],
        Value::String(text) => vec![match text.as_str() {
            "like" => "dislike".into(),
            "dislike" => "like".into(),
            _ => format!("{}{}", &text[..text.len() - 1], if text.ends_with('2') { 3 } else { 2 })
                .into(),
        }],
        Value::Null | Value::Bool(_) => Vec::new(),
    }
}

#[tokio::test]
async fn a_certificate_verifies_with_no_node_running_and_not_with_any_field_changed() {
    let mut net = Net::start(Plan::new(4, 100)).await;
    for client in net.clients() {
        let votes = [spending(0, Like), spending(1, Dislike), NewVote::invalid(id(2))];
        client.submit(&votes).await.unwrap();
    }
    for vote in 0..3 {
        agreed(&net.clients(), vote).await;
    }
    // The node proves them from its own disk.
    net.stop().await;
    net.nodes[0].start().await.unwrap();
    let mut certificates = Vec::new();
    for vote in 0..3 {
        certificates
            .push(eventually(async || Ok(net.nodes[0].client.certificate(&id(vote)).await?)).await);
    }
    assert_eq!(net.nodes[0].client.vote(&id(1)).await.unwrap().lost_to, Some(id(0)));
    net.stop().await;

    let folder = net.folder.path();
    for (vote, opinion) in [Like, Dislike, Dislike].into_iter().enumerate() {
        fs::write(folder.join("c.json"), certificates[vote].to_string()).unwrap();
        let verdict = succeeds(folder, VERIFY).await;
        assert!(verdict.contains(&format!("{} is a final {opinion}", id(vote))), "{verdict}");
        assert_eq!(verdict.contains("coin <7>"), vote < 2);
        assert_eq!(verdict.contains("if it has these spends"), vote == 1);
        let forgeries = changed(&certificates[vote]);
        assert!(forgeries.len() > 20);
        for forgery in forgeries {
            fs::write(folder.join("c.json"), forgery.to_string()).unwrap();
            fails(folder, VERIFY, "is not a valid certificate").await;
        }
    }
    // Anyone can claim that some vote shares a spend with a winner.
    let mut forgery: Certificate = serde_json::from_value(certificates[1].clone()).unwrap();
    let key = SigningKey::from_bytes(&[1; 32]);
    forgery.id = id(9).parse().unwrap();
    let signature = forgery.loss_by(NodeId::of(&key)).sign(&key);
    let loss = forgery.lost_to.as_mut().unwrap();
    (loss.issuer, loss.signature) = (NodeId::of(&key), signature);
    fs::write(folder.join("c.json"), serde_json::to_string(&forgery).unwrap()).unwrap();
    fails(folder, VERIFY, "name them (--spends)").await;
    fails(folder, format!("{VERIFY} --spends another"), "other spends than").await;
    let mut known = command(folder, VERIFY);
    known.args(["--spends", "fee 1", "--spends", "coin <7>"]);
    assert!(
        known
            .output()
            .await
            .unwrap()
            .stdout
            .starts_with(format!("valid: vote {} is a final dislike\n", id(9)).as_bytes())
    );

    fs::write(folder.join("node-0/mana.csv"), format!("node,mana\n{},1", net.nodes[0].member.id))
        .unwrap();
    fails(folder, VERIFY, "not the table").await;
}

#[tokio::test]
async fn under_the_older_rules_a_node_says_what_they_do_not_guarantee() {
    let net = Net::start(hardened(Plan::new(1, 50))).await;
    submit(&net.clients(), 0..1, |_, _| true).await;
    agreed(&net.clients(), 0).await;
    assert_eq!(net.nodes[0].client.certificate(&id(0)).await.unwrap_err().status(), Some(409));
    let log = fs::read_to_string(net.nodes[0].log_file()).unwrap();
    assert!(log.lines().take(3).any(|line| line.contains("for studying the paper")), "{log}");
}

/// A holder of most of the mana marks everything. It does so for each honest node while the other is down.
#[tokio::test]
async fn a_node_that_holds_contradicting_certificates_keeps_both_and_is_not_ready() {
    let adversaries = [(2, Script::always(Strategy::Like))].into();
    let plan =
        Plan { adversaries, mana: Some(vec![2, 2, 3]), committee: Some(3), ..Plan::new(3, 100) };
    let mut net = Net::start(plan).await;
    for node in 0..2 {
        net.nodes[1 - node].kill().await;
        net.nodes[2].kill().await;
        fs::remove_file(net.nodes[2].member.home.database()).unwrap();
        for up in [node, 2] {
            net.nodes[up].start().await.unwrap();
        }
        eventually(async || Ok(net.nodes[node].client.submit(&[spending(node, Like)]).await?))
            .await;
        assert_eq!(agreed(&net.clients(), node).await[0].opinion, Like);
    }
    net.nodes[0].start().await.unwrap();
    for _ in 0..2 {
        let is_told = async || {
            holds(net.nodes[1].client.status().await?.reasons.concat().contains("contradict"))
        };
        eventually(is_told).await;
        net.nodes[1].kill().await;
        net.nodes[1].start().await.unwrap();
    }
    let mut events = eventually(async || Ok(net.nodes[1].client.events(Some(0)).await?)).await;
    while events.next().await.unwrap().kind != EventKind::Contradiction {}
    let page = net.nodes[1].client.feed(0).await.unwrap();
    assert!(page.next < events.cursor(), "a ledger's feed stops there");
    assert_eq!(net.nodes[1].client.feed(page.next).await.unwrap_err().status(), Some(409));
    let found = http().get(format!("{}/v1/contradictions", net.nodes[1].api)).send().await.unwrap();
    let found: Value = found.json().await.unwrap();
    for (side, vote) in [("own", 1), ("other", 0)] {
        fs::write(net.folder.path().join("c.json"), found[0][side].to_string()).unwrap();
        assert!(
            succeeds(net.folder.path(), VERIFY)
                .await
                .contains(&format!("{} is a final like", id(vote)))
        );
    }
}
