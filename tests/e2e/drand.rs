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
        json!({"public_key": hex::encode(key), "period": 1, "genesis_time": self.genesis_time, "hash": id(0), "schemeID": scheme})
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

    /// Serves three relays: one that is stuck, one that forges, and one that fails each first try.
    async fn serve(self) -> String {
        let tried = Arc::new(Mutex::new(BTreeSet::new()));
        let answer = move |Path((relay, round)): Path<(String, u64)>| async move {
            let is_due = (self.genesis_time + round - 1) * 1000 <= unix_ms();
            match relay.as_str() {
                "stuck" => Ok(Json(self.beacon(1))),
                "forger" => Ok(Json(
                    json!({"round": round, "signature": self.beacon(1)["signature"], "previous_signature": "00"}),
                )),
                _ if is_due && !tried.lock().unwrap().insert(round) => Ok(Json(self.beacon(round))),
                _ => Err(StatusCode::from_u16([404, 425, 500][round as usize % 3]).unwrap()),
            }
        };
        let router =
            Router::new().route(&format!("/{{relay}}/{}/public/{{round}}", id(0)), get(answer));
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(async { axum::serve(listener, router).await });
        ["stuck", "forger", "flaky"].map(|relay| format!("http://{address}/{relay}")).join(",")
    }
}

async fn finalizes_with(chained: bool) {
    let (_room, folder) = (room_for(2).await, tempfile::tempdir().unwrap());
    let folder = folder.path();
    let chain = Chain { chained, genesis_time: unix_ms() / 1000 };
    std::fs::write(folder.join("info.json"), chain.info().to_string()).unwrap();
    let genesis = async |flags| {
        succeeds(folder, format!("genesis --drand-info info.json --l 4 {flags}")).await
    };
    assert_ne!(genesis("").await, genesis("--out other.json").await);
    assert_eq!(genesis("--name x --out x1.json").await, genesis("--name x --out x2.json").await);
    let mut operators =
        [Operator::init(folder, "a", "--join").await, Operator::init(folder, "b", "--join").await];
    let clients =
        launch(folder, &mut operators, &format!("--drand-relays {}", chain.serve().await)).await;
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
