//! Networks driven by local relays that speak drand's HTTP API. They sign with blst directly.

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex},
};

use axum::{Json, Router, extract::Path, http::StatusCode, routing::get};
use fpc_daemon::clock::unix_ms;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::support::*;

const SEED: [u8; 32] = [5; 32];

#[derive(Clone, Copy)]
struct Chain {
    chained: bool,
    genesis_time: u64,
    period: u64,
}

impl Chain {
    fn info(self) -> Value {
        let (scheme, key) = if self.chained {
            (
                "pedersen-bls-chained",
                blst::min_pk::SecretKey::key_gen(&SEED, &[])
                    .unwrap()
                    .sk_to_pk()
                    .compress()
                    .to_vec(),
            )
        } else {
            (
                "bls-unchained-g1-rfc9380",
                blst::min_sig::SecretKey::key_gen(&SEED, &[])
                    .unwrap()
                    .sk_to_pk()
                    .compress()
                    .to_vec(),
            )
        };
        let Self { genesis_time, period, .. } = self;
        let hash = Sha256::digest(
            [&(period as u32).to_be_bytes()[..], &genesis_time.to_be_bytes(), &key, &SEED].concat(),
        );
        json!({"public_key": hex::encode(key), "period": period, "genesis_time": genesis_time, "hash": hex::encode(hash), "groupHash": hex::encode(SEED), "schemeID": scheme})
    }

    fn signature(self, round: u64, previous: &[u8]) -> Vec<u8> {
        let message =
            Sha256::new().chain_update(previous).chain_update(round.to_be_bytes()).finalize();
        if self.chained {
            let key = blst::min_pk::SecretKey::key_gen(&SEED, &[]).unwrap();
            key.sign(&message, b"BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_NUL_", &[])
                .compress()
                .to_vec()
        } else {
            let key = blst::min_sig::SecretKey::key_gen(&SEED, &[]).unwrap();
            key.sign(&message, b"BLS_SIG_BLS12381G1_XMD:SHA-256_SSWU_RO_NUL_", &[])
                .compress()
                .to_vec()
        }
    }

    fn beacon(self, round: u64) -> Value {
        if !self.chained {
            return json!({"round": round, "signature": hex::encode(self.signature(round, &[]))});
        }
        let previous =
            (1..round).fold(SEED.to_vec(), |previous, round| self.signature(round, &previous));
        json!({"round": round, "signature": hex::encode(self.signature(round, &previous)), "previous_signature": hex::encode(previous)})
    }

    /// Serves relays in both versions of the API: `stuck`, `forger`, `flaky`, which fails each first
    /// try, and any number, which is the milliseconds by which it is late.
    async fn serve(self) -> String {
        let tried = Arc::new(Mutex::new(BTreeSet::new()));
        let answer = move |Path((relay, round)): Path<(String, u64)>| async move {
            let due_ms =
                (self.genesis_time + (round - 1) * self.period) * 1000 + relay.parse().unwrap_or(0);
            let is_willing = || relay != "flaky" || !tried.lock().unwrap().insert(round);
            match relay.as_str() {
                "stuck" => Ok(Json(self.beacon(1))),
                "forger" => Ok(Json(
                    json!({"round": round, "signature": self.beacon(1)["signature"], "previous_signature": "00"}),
                )),
                _ if due_ms <= unix_ms() && is_willing() => Ok(Json(self.beacon(round))),
                _ => Err(StatusCode::from_u16([404, 425, 500][round as usize % 3]).unwrap()),
            }
        };
        let hash = self.info()["hash"].as_str().unwrap().to_owned();
        let router = Router::new()
            .route(&format!("/{{relay}}/{hash}/public/{{round}}"), get(answer.clone()))
            .route(&format!("/{{relay}}/v2/chains/{hash}/rounds/{{round}}"), get(answer));
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(async { axum::serve(listener, router).await });
        format!("http://{address}")
    }
}

async fn finalizes_with(chained: bool) {
    let (_room, folder) = (room_for(2).await, tempfile::tempdir().unwrap());
    let folder = folder.path();
    let chain = Chain { chained, genesis_time: unix_ms() / 1000, period: 1 };
    std::fs::write(folder.join("info.json"), chain.info().to_string()).unwrap();
    let genesis = async |flags| {
        succeeds(folder, format!("genesis --drand-info info.json --l 4 {flags}")).await
    };
    assert_ne!(genesis("").await, genesis("--out other.json").await);
    assert_eq!(genesis("--name x --out x1.json").await, genesis("--name x --out x2.json").await);
    let mut operators =
        [Operator::init(folder, "a", "--join").await, Operator::init(folder, "b", "--join").await];
    let server = chain.serve().await;
    let relays = ["stuck", "forger", "flaky"].map(|relay| format!("{server}/{relay}")).join(",");
    let clients = launch(folder, &mut operators, &format!("--drand-relays {relays}")).await;
    submit(&clients, 0..1, |_, _| true).await;
    assert_eq!(agreed(&clients, 0).await[0].rounds, 4);

    let beacon = clients[0].status().await.unwrap().beacon;
    let (round, info) = (beacon.round.unwrap() + 1, chain.info());
    let value = chain.beacon(round);
    let verify = |round: u64| {
        let line = format!(
            "beacon verify --scheme {} --public-key {} --round {round} --signature {} --previous-signature={}",
            info["schemeID"],
            info["public_key"],
            value["signature"],
            value["previous_signature"].as_str().unwrap_or("")
        );
        line.replace('"', "")
    };
    assert_eq!(Some(succeeds(folder, verify(round)).await), beacon.randomness);
    fails(folder, verify(round + 1), "not valid").await;
    assert!(operators[0].log().contains("does not verify"));
}

#[tokio::test]
async fn quicknets_scheme_and_the_chained_one_drive_the_rounds_despite_bad_relays() {
    tokio::join!(finalizes_with(false), finalizes_with(true));
}

#[tokio::test]
async fn a_relay_of_the_second_api_may_be_over_half_a_round_late_and_a_later_one_is_named() {
    let (_room, folder) = (room_for(2).await, tempfile::tempdir().unwrap());
    let folder = folder.path();
    let chain = Chain { chained: false, genesis_time: unix_ms() / 1000, period: 3 };
    std::fs::write(folder.join("info.json"), chain.info().to_string()).unwrap();
    succeeds(folder, "genesis --drand-info info.json --l 2").await;
    let (server, mut operators) =
        (chain.serve().await, [Operator::init(folder, "a", "--join").await]);
    let clients = launch(folder, &mut operators, &format!("--drand-relays {server}/1600/v2")).await;
    submit(&clients, 0..1, |_, _| true).await;
    agreed(&clients, 0).await;

    operators[0].stop().await;
    operators[0].start(&format!("--drand-relays {server}/2700/v2")).await;
    not_ready(&clients[0], "beacon", &format!("the drand relay {server}")).await;
}

#[tokio::test]
async fn a_move_to_drand_waits_until_a_relay_gives_its_values() {
    let (mut node, _guard) = alone(2, "").await;
    let chain = Chain { chained: false, genesis_time: unix_ms() / 1000, period: 1 };
    std::fs::write(node.home.join("info.json"), chain.info().to_string()).unwrap();
    let (server, clients) = (chain.serve().await, [node.client.clone()]);
    node.start(&format!("--drand-relays {server}/no/such/path")).await;
    succeeds(&node.home, "amend --drand-info info.json --home .").await;
    eventually(async || contains(&succeeds(&node.home, "amend show --home .").await, "404")).await;
    assert_eq!(node.client.status().await.unwrap().period_ms, 100);
    node.stop().await;
    node.start(&format!("--drand-relays {server}/0")).await;
    crate::epochs::reach_epoch(&clients, 1).await;
    submit(&clients, 0..1, |_, _| true).await;
    agreed(&clients, 0).await;
}

#[tokio::test]
async fn a_chain_with_another_start_or_period_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let quicknet = json!({
        "public_key": "83cf0f2896adee7eb8b5f01fcad3912212c437e0073e911fb90022d3e760183c8c4b450b6a0a6c3ac6a5776a2d1064510d1fec758c921cc22b0e17e63aaf4bcb5ed66304de9cf809bd274ca73bab4af5a6e9c76a4bc09e76eae8991ef5ece45a",
        "period": 3, "genesis_time": 1692803367, "scheme": "bls-unchained-g1-rfc9380", "beacon_id": "quicknet",
        "chain_hash": "52db9ba70e0cc0f6eaf7803dd07447a1f5477735fd3f661792ba94600c84e971",
        "genesis_seed": "f477d5c89f21a17c863a7f937c6a6d15859414d2be09cd448d4279af331c5d3e",
    });
    let mut without_seed = quicknet.clone();
    without_seed["genesis_seed"].take();
    let own = Chain { chained: true, genesis_time: 5, period: 3 }.info();
    for (number, info) in [quicknet, without_seed, own].into_iter().enumerate() {
        let line = format!("genesis --drand-info info.json --out {number}.json");
        for field in ["genesis_time", "period"] {
            let mut changed = info.clone();
            changed[field] = 6.into();
            std::fs::write(folder.path().join("info.json"), changed.to_string()).unwrap();
            fails(folder.path(), &line, "chain hash").await;
        }
        std::fs::write(folder.path().join("info.json"), info.to_string()).unwrap();
        succeeds(folder.path(), line).await;
    }
}
