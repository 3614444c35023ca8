//! Input within the limit on bytes, which would take many times its size once parsed.

use crate::support::*;

#[tokio::test]
async fn it_is_refused_while_it_is_read() {
    let (mut node, _guard) = alone(7, "").await;
    node.start("").await;
    let send = async |method, route, kind, body: String| {
        let request = http().request(method, format!("http://127.0.0.1:{}{route}", node.ports.api));
        let answer = request.header("content-type", kind).body(body).send().await.unwrap();
        assert!(answer.status().is_client_error(), "{}", answer.status());
        answer.text().await.unwrap()
    };
    let commas = ",".repeat(120_000_000);
    for table in [commas.clone(), format!("node,mana\n{commas}")] {
        std::fs::write(node.home.join("wide.csv"), &table).unwrap();
        fails(&node.home, "mana show wide.csv", "the row is longer").await;
        contains(
            &send(reqwest::Method::PUT, "/v1/mana", "text/csv", table).await,
            "the row is longer",
        )
        .unwrap();
    }
    let vote = format!(
        r#"{{"id": "{}", "opinion": "like", "spends": [{}"a"]}}"#,
        id(0),
        "\"a\",".repeat(8_000_000)
    );
    let posts =
        (0..3).map(|_| send(reqwest::Method::POST, "/v1/votes", "application/json", vote.clone()));
    assert!(futures::future::join_all(posts).await.iter().all(|error| error.contains("values")));
    assert!(node.figure("status", "VmHWM:") < 600 << 10);

    std::fs::write(node.home.join("wide.json"), format!("[{}0]", "0,".repeat(30_000_000))).unwrap();
    fails(&node.home, "proof verify wide.json", "values").await;
    fails(
        &node.home,
        "certificate verify wide.json --genesis genesis.json --mana mana.csv",
        "values",
    )
    .await;
    fails(&node.home, "sim --check wide.csv", "larger than").await;
}
