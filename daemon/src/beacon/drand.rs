//! Fetches an external drand chain's values over its HTTP API. The caller verifies each.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use fpc_proto::{
    Digest, Round, Schedule,
    wire::{BeaconValue, Bytes},
};
use reqwest::Url;
use serde::Deserialize;
use tokio::sync::{mpsc, watch};

use super::{DrandChain, Scheme};
use crate::clock::Clock;

const MAX_RELAYS: usize = 16;
const MAX_BODY_BYTES: usize = 4096;
const TRIES_PER_ROUND: u64 = 16;
/// A relay that fails is reported again after this long.
const COMPLAIN_EVERY_MS: u64 = 60_000;

/// drand's round 1 is due at the genesis time, so the value that ends our round r is its r + 1.
pub fn chain_round(round: Round) -> u64 {
    round.saturating_add(1)
}

/// The answer of a relay's `/info` route.
#[derive(Debug, Deserialize)]
pub struct ChainInfo {
    pub public_key: Bytes,
    /// In seconds.
    pub period: u64,
    pub genesis_time: u64,
    #[serde(alias = "chain_hash")]
    pub hash: Option<Digest>,
    #[serde(alias = "schemeID")]
    pub scheme: Scheme,
}

#[derive(Deserialize)]
struct Answer {
    round: u64,
    signature: Bytes,
    #[serde(default)]
    previous_signature: Option<Bytes>,
}

pub fn parse_answer(body: &[u8], round: Round) -> Result<BeaconValue> {
    let answer: Answer =
        serde_json::from_slice(body).ok().context("its answer is not a drand beacon")?;
    ensure!(answer.round == chain_round(round), "it is stuck on round {}", answer.round);
    let previous_signature = answer.previous_signature.unwrap_or_default();
    Ok(BeaconValue { round, signature: answer.signature, previous_signature })
}

struct Relay {
    http: reqwest::Client,
    /// Up to and including `public`.
    url: Url,
    schedule: Schedule,
    clock: Clock,
}

/// Asks all relays side by side, so that a slow or stuck one costs nothing. `latest` is the newest
/// verified round, from whatever source.
pub fn follow(
    relays: &[String],
    chain: &DrandChain,
    (schedule, clock): (Schedule, &Clock),
    latest: &watch::Receiver<Round>,
    values: &mpsc::Sender<(Arc<str>, BeaconValue)>,
) -> Result<()> {
    ensure!(
        (1..=MAX_RELAYS).contains(&relays.len()),
        "the genesis file names a drand chain: set drand_relays to between 1 and {MAX_RELAYS} of its HTTP relays"
    );
    // The system's roots, or those of SSL_CERT_FILE, and built-in ones for a minimal image.
    let roots = webpki_root_certs::TLS_SERVER_ROOT_CERTS.iter();
    let http = reqwest::Client::builder()
        .tls_certs_merge(roots.flat_map(|root| reqwest::Certificate::from_der(root)))
        .redirect(reqwest::redirect::Policy::none())
        .timeout(Duration::from_millis(schedule.period_ms))
        .build()?;
    for (relay, number) in relays.iter().zip(1..) {
        let url = Url::parse(relay).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let mut url = url.with_context(|| {
            format!(
                "entry {number} of drand_relays is not a URL that begins with http:// or https://"
            )
        })?;
        let hash =
            chain.chain_hash.map(|hash| hash.to_string()).filter(|hash| !relay.contains(hash));
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().extend(hash).push("public");
        }
        let relay = Relay { http: http.clone(), url, schedule, clock: clock.clone() };
        tokio::spawn(relay.run(latest.clone(), values.clone()));
    }
    Ok(())
}

impl Relay {
    async fn run(
        self,
        latest: watch::Receiver<Round>,
        values: mpsc::Sender<(Arc<str>, BeaconValue)>,
    ) {
        // Only the origin is logged: the rest of a URL may hold a secret.
        let name: Arc<str> = self.url.origin().ascii_serialization().into();
        let mut complained_ms = 0;
        let mut failure: Option<(Round, anyhow::Error)> = None;
        loop {
            let now_ms = self.clock.now_ms();
            let ended = self.schedule.round_at(now_ms).saturating_sub(1);
            // A 404, 425 or 500 just after the boundary is usual; only a whole round missed is news.
            if let Some((round, error)) = failure.take_if(|(round, _)| *round != ended)
                && round > *latest.borrow()
                && now_ms.abs_diff(complained_ms) > COMPLAIN_EVERY_MS
            {
                complained_ms = now_ms;
                tracing::warn!(relay = %name, round, "a drand relay gave no value: {error:#}");
            }
            let mut pause_ms = self.schedule.end_ms(ended + 1).saturating_sub(now_ms);
            if ended > *latest.borrow() {
                match self.fetch(ended).await {
                    Ok(value) => {
                        failure = None;
                        _ = values.send((name.clone(), value)).await;
                    }
                    Err(error) => failure = Some((ended, error)),
                }
                pause_ms = self.schedule.period_ms / TRIES_PER_ROUND;
            }
            tokio::time::sleep(Duration::from_millis(pause_ms.min(self.schedule.period_ms))).await;
        }
    }

    async fn fetch(&self, round: Round) -> Result<BeaconValue> {
        let mut url = self.url.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.push(&chain_round(round).to_string());
        }
        let mut response = self.http.get(url).send().await.map_err(reqwest::Error::without_url)?;
        ensure!(response.status().is_success(), "it answers {}", response.status());
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(reqwest::Error::without_url)? {
            body.extend_from_slice(&chunk);
            ensure!(
                body.len() <= MAX_BODY_BYTES,
                "its answer is larger than {MAX_BODY_BYTES} bytes"
            );
        }
        parse_answer(&body, round)
    }
}
