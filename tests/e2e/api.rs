use fpc_daemon::files::config::Settings;
use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};

use crate::support::*;

async fn refusal(request: RequestBuilder) -> (u16, String) {
    let response = request.send().await.unwrap();
    (
        response.status().as_u16(),
        response.json::<Value>().await.unwrap()["error"].as_str().unwrap().into(),
    )
}

#[tokio::test]
async fn ten_thousand_votes_fit_in_one_request_and_are_listed_in_pages() {
    let net = Net::start(Plan::new(1, 100)).await;
    let client = &net.nodes[0].client;
    submit(&net.clients(), 0..10_000, |_, vote| vote % 2 == 0).await;
    let vote = client.wait(&format!("0x{}", id(2).to_uppercase()), PATIENCE).await.unwrap();
    submit(&net.clients(), 2..3, |_, _| false).await;
    assert_eq!(client.vote(&id(2)).await.unwrap(), vote, "a repeat is harmless");
    assert_eq!((vote.id, vote.opinion, vote.status), (id(2), Like, VoteStatus::Final));
    assert_eq!(net.nodes[0].all_votes().await.unwrap().len(), 10_000);
    assert_eq!(client.votes(Some(VoteStatus::Voting), None).await.unwrap().votes, []);
}

#[tokio::test]
async fn bad_requests_get_a_json_error_with_the_cause_and_store_nothing() {
    let net = Net::start(Plan::new(1, 100)).await;
    let request =
        |method, path: &str| http().request(method, format!("{}{path}", net.nodes[0].api));
    let post = |body: Value| request(Method::POST, "/v1/votes").json(&body);
    let raw = |method, path, kind, body: String| {
        request(method, path).header("content-type", kind).body(body)
    };
    let good = json!({"id": id(0), "opinion": "like"});
    let spending = |spend: &str| json!({"id": id(1), "opinion": "like", "spends": [spend]});
    for (request, status, cause) in [
        (post(json!([good, {"id": "12", "opinion": "like"}])), 400, "vote 2: bad vote id"),
        (post(json!({"id": id(0), "opinion": "maybe"})), 400, "maybe"),
        (post(json!({"id": id(0), "opinion": "like", "spend": []})), 400, "unknown field `spend`"),
        (post(json!({"id": id(0), "opinion": "like", "invalid": true})), 400, "invalid"),
        (post(spending(&"x".repeat(2000))), 400, "1024 bytes"),
        (post(spending("m\u{fffd}nze")), 400, "not UTF-8"),
        (post(json!([good, spending("a"), spending("b")])), 409, "other spends"),
        (raw(Method::POST, "/v1/votes", "application/json", "[".repeat(100_000)), 400, "line 1"),
        (raw(Method::POST, "/v1/votes", "text/plain", good.to_string()), 415, "application/json"),
        (raw(Method::PUT, "/v1/mana", "text/csv", "node,mana\nx,1".into()), 400, "line 2"),
        (post(good.clone()).header("origin", "https://other.example"), 403, "another site"),
        (request(Method::GET, "/v1/status").header("host", "other.example"), 403, "Host"),
        (
            request(Method::GET, "/v1/status").header("sec-fetch-site", "cross-site"),
            403,
            "another site",
        ),
        (request(Method::GET, &format!("/v1/votes/{}", id(0))), 404, "unknown"),
        (request(Method::GET, &format!("/v1/votes/{}?wait=NaN", id(0))), 400, "wait"),
        (request(Method::GET, "/v1/votes/%ff"), 400, "UTF-8"),
        (request(Method::GET, "/v1/votes?status=open"), 400, "voting"),
        (request(Method::POST, "/v1/votes?wait=-1").json(&good), 400, "wait"),
        (request(Method::GET, "/v1/votes?spends=a&spends=b"), 400, "duplicate field `spends`"),
        (request(Method::GET, "/v1/spends"), 400, "`spend`"),
        (request(Method::GET, "/v1/spends?spend=%ff"), 400, "not UTF-8"),
        (request(Method::GET, "/v1/spends?spend=a%0A"), 404, "spends \"a\\n\""),
        (request(Method::GET, "/v1/feed?limit=0"), 400, "limit"),
        (request(Method::POST, "/v1/testnet/votes").json(&good), 409, "not part of"),
        (request(Method::GET, "/v1/nothing"), 404, "no such route"),
        (request(Method::DELETE, "/v1/votes"), 405, "method"),
    ] {
        let (got, message) = refusal(request).await;
        assert!(
            got == status && message.contains(cause),
            "expected {status} {cause}, got {got} {message}"
        );
    }
    assert!(net.nodes[0].all_votes().await.unwrap().is_empty());
}

#[tokio::test]
async fn overload_gives_429_with_retry_after_and_loses_nothing() {
    let settings = Settings { max_open_votes: Some(5), ..Settings::default() };
    let net = Net::start(Plan { settings, ..Plan::new(2, 200) }).await;
    submit(&net.clients()[..1], 0..4, |_, _| true).await;
    let more = [4, 5].map(|vote| NewVote::new(id(vote), Like));
    let error = net.nodes[0].client.submit(&more).await.unwrap_err();
    assert!(
        matches!(error, fpc_client::Error::Refused { status: 429, retry_after: Some(_), .. }),
        "{error:?}"
    );
    submit(&net.clients()[1..], 0..4, |_, _| true).await;
    eventually(async || Ok(net.nodes[0].client.submit(&more).await?)).await;
    let too_many: Vec<_> = (6..12).map(|vote| NewVote::new(id(vote), Like)).collect();
    assert_eq!(net.nodes[0].client.submit(&too_many).await.unwrap_err().status(), Some(413));
    assert_eq!(net.nodes[0].all_votes().await.unwrap().len(), 6);
}

#[tokio::test]
async fn every_route_of_the_openapi_document_answers() {
    let net = Net::start(Plan::new(1, 100)).await;
    submit_all(&net.clients(), &[spending(0, "coin")]).await;
    assert_eq!(net.nodes[0].client.log(0, PATIENCE).await.unwrap().entries.len(), 1);
    let get =
        async |path: &str| http().get(format!("{}{path}", net.nodes[0].api)).send().await.unwrap();
    let document: Value = get("/openapi.json").await.json().await.unwrap();
    let paths = document["paths"].as_object().unwrap();
    assert_eq!(paths.len(), 24);
    for path in paths.keys().map(String::as_str).chain(["/"]) {
        let expected = if path == "/" || paths[path]["get"].is_object() { 200 } else { 405 };
        let path = path.replace("{id}", &id(0)).replace("/v1/spends", "/v1/spends?spend=coin");
        assert_eq!(get(&path.replace("{number}", "1")).await.status(), expected, "{path}");
    }
    let schemas = &document["components"]["schemas"];
    assert!(!schemas["EventKind"]["enum"].as_array().unwrap().contains(&"other".into()));
    assert!(schemas["NewVote"]["properties"]["id"]["pattern"].is_string());
    for reference in document.to_string().split("#/components/schemas/").skip(1) {
        let name = reference.split('"').next().unwrap();
        assert!(document["components"]["schemas"][name].is_object(), "{name}");
    }
}

#[tokio::test]
async fn a_token_is_required_once_set_and_never_reaches_the_log() {
    let folder = tempfile::tempdir().unwrap();
    let mut node = Operator::init(folder.path(), "node", "--token-file api.token").await;
    node.start("--log-level trace --log-format json").await;
    let token = std::fs::read_to_string(node.home.join("api.token")).unwrap();
    for client in [node.client.clone(), node.client.clone().with_token("not the right token")] {
        assert_eq!(client.status().await.unwrap_err().status(), Some(401));
        assert_eq!(client.metrics().await.unwrap_err().status(), Some(401));
    }
    assert!(succeeds(folder.path(), "status --home node").await.contains(&node.id));
    let key: Value =
        serde_json::from_slice(&std::fs::read(node.home.join("node.key")).unwrap()).unwrap();
    let log = node.log();
    assert!(!log.contains(&token) && !log.contains(key["secret"].as_str().unwrap()));
    assert!(
        serde_json::from_str::<Value>(log.lines().next().unwrap()).unwrap()["message"].is_string()
    );
}

#[tokio::test]
async fn the_alert_rules_and_the_grafana_dashboard_use_only_metrics_that_exist() {
    let net = Net::start(Plan::new(2, 100)).await;
    for file in ["alerts.yaml", "grafana.json"] {
        let text =
            std::fs::read_to_string(repository().join("docker/monitoring").join(file)).unwrap();
        let words = text.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
        for name in words.filter(|word| word.starts_with("fpcd_")) {
            net.nodes[0].metric(name).await.unwrap();
        }
    }
}
