//! Fetches an external drand chain's values over its HTTP API. The caller verifies each.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use fpc_proto::{
    Digest, NodeId, Round, Schedule,
    wire::{BeaconValue, Bytes},
};
use reqwest::Url;
use serde::Deserialize;
use tokio::sync::{mpsc, watch};

use super::{Beacon, BeaconSource, DrandChain, Fresh};
use crate::clock::{Clock, spoken};

const MAX_RELAYS: usize = 16;
const MAX_BODY_BYTES: usize = 4096;
const TRIES_PER_ROUND: u64 = 16;
/// A relay that fails is reported again after this long.
const COMPLAIN_EVERY_MS: u64 = 60_000;

/// drand's round 1 is due at the genesis time, so the value that ends our round r is its r + 1.
pub fn chain_round(round: Round) -> u64 {
    Schedule::count_of(round) + 1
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
    /// A round's number completes it.
    url: Url,
    /// Only the origin: the rest of a URL may hold a secret.
    name: Arc<str>,
    schedule: Schedule,
    clock: Clock,
    trouble: watch::Sender<Option<String>>,
}

/// What was last wrong with each relay.
#[derive(Default)]
pub struct Relays(Vec<watch::Receiver<Option<String>>>);

/// Takes a relay's root or a chain's address on it, in either version of the API.
fn rounds_url(relay: &str, hash: Option<Digest>) -> Option<Url> {
    let mut url = Url::parse(relay).ok().filter(|url| matches!(url.scheme(), "http" | "https"))?;
    let hash = hash.map(|hash| hash.to_string());
    let mut path: Vec<_> = url.path_segments()?.filter(|part| !part.is_empty()).collect();
    path.pop_if(|last| ["info", "public", "rounds"].contains(last));
    let names_chain =
        hash.as_ref().is_none_or(|hash| path.iter().any(|part| part.eq_ignore_ascii_case(hash)));
    let rest = match (&path[..], hash.as_deref()) {
        ([.., "v2", "chains" | "beacons", _], _) => vec!["rounds"],
        ([.., "v2", "chains"], Some(hash)) => vec![hash, "rounds"],
        ([.., "v2"], Some(hash)) => vec!["chains", hash, "rounds"],
        ([.., "v2"], None) => vec!["beacons", "default", "rounds"],
        (_, Some(hash)) if !names_chain => vec![hash, "public"],
        _ => vec!["public"],
    };
    let path = [path, rest].concat().join("/");
    url.set_path(&path);
    Some(url)
}

impl Relays {
    /// Asks all relays side by side, so that a slow or stuck one costs nothing. `latest` is the
    /// newest verified round, from whatever source.
    pub fn follow(
        relays: &[String],
        chain: &DrandChain,
        (schedule, clock): (Schedule, &Clock),
        latest: &watch::Receiver<Round>,
        values: &mpsc::Sender<(Arc<str>, BeaconValue)>,
    ) -> Result<Self> {
        ensure!(
            (1..=MAX_RELAYS).contains(&relays.len()),
            "the genesis file names a drand chain: set drand_relays to between 1 and {MAX_RELAYS} of its HTTP relays"
        );
        if let Err(error) = super::check_known_chain(&chain.public_key, schedule) {
            tracing::error!("the genesis file is unsafe: {error}");
        }
        // The system's roots, or those of SSL_CERT_FILE, and built-in ones for a minimal image.
        let roots = webpki_root_certs::TLS_SERVER_ROOT_CERTS.iter();
        let http = reqwest::Client::builder()
            .tls_certs_merge(roots.flat_map(|root| reqwest::Certificate::from_der(root)))
            .redirect(reqwest::redirect::Policy::none())
            .timeout(Duration::from_millis(schedule.period_ms))
            .build()?;
        let follow = |(relay, number): (&String, usize)| {
            let url = rounds_url(relay, chain.chain_hash).with_context(|| {
                format!("entry {number} of drand_relays is not a URL that begins with http:// or https://")
            })?;
            let (name, (trouble, seen)) =
                (url.origin().ascii_serialization().into(), watch::channel(None));
            let relay =
                Relay { http: http.clone(), url, name, schedule, clock: clock.clone(), trouble };
            tokio::spawn(relay.run(latest.clone(), values.clone()));
            Ok(seen)
        };
        relays.iter().zip(1..).map(follow).collect::<Result<_>>().map(Self)
    }

    pub fn problem(&self) -> Option<String> {
        let troubles: Vec<_> =
            self.0.iter().filter_map(|trouble| trouble.borrow().clone()).collect();
        (!troubles.is_empty()).then(|| troubles.join(", and "))
    }
}

/// How long a node waits for a value. The chain needs up to a second to make it, and a relay more to serve it.
pub fn patience_ms(period_ms: u64) -> u64 {
    period_ms * 4 / 5
}

/// Follows a chain that the network may move to, to see whether its values come in time.
pub struct Trial {
    relays: Relays,
    values: mpsc::Receiver<(Arc<str>, BeaconValue)>,
    latest: watch::Sender<Round>,
    beacon: Beacon,
    clock: Clock,
    /// The last round whose value came in time.
    timely: Option<Round>,
}

impl Trial {
    pub fn begin(
        relays: &[String],
        chain: &DrandChain,
        (schedule, clock): (Schedule, &Clock),
    ) -> Result<Self> {
        let ((sender, values), latest) = (mpsc::channel(MAX_RELAYS), watch::Sender::new(0));
        let relays =
            Relays::follow(relays, chain, (schedule, clock), &latest.subscribe(), &sender)?;
        let source = BeaconSource::Drand(chain.clone());
        let beacon = Beacon::new((&source, schedule), NodeId::default(), || Ok(None), 0)?;
        Ok(Self { relays, values, latest, beacon, clock: clock.clone(), timely: None })
    }

    /// Call several times a second.
    pub fn problem(&mut self) -> Option<String> {
        let (schedule, now_ms) = (self.beacon.schedule, self.clock.now_ms());
        while let Ok((_, value)) = self.values.try_recv() {
            if let Ok(Some(Fresh { value: BeaconValue { round, .. }, .. })) =
                self.beacon.accept(value)
            {
                self.latest.send_replace(round);
                let is_in_time = now_ms <= schedule.end_ms(round) + patience_ms(schedule.period_ms);
                self.timely = is_in_time.then_some(round);
            }
        }
        self.timely.is_none_or(|round| round + 2 < schedule.round_at(now_ms)).then(|| {
            let cause = self.relays.problem().map(|it| format!(": {it}")).unwrap_or_default();
            format!("the new drand chain has given this node no value in time{cause}")
        })
    }
}

impl Relay {
    async fn run(
        self,
        latest: watch::Receiver<Round>,
        values: mpsc::Sender<(Arc<str>, BeaconValue)>,
    ) {
        let (name, mut complained_ms) = (&self.name, 0);
        let mut failure: Option<(Round, anyhow::Error)> = None;
        let mut delivered = 0;
        while !self.trouble.is_closed() {
            let now_ms = self.clock.now_ms();
            let ended = self.schedule.round_at(now_ms).saturating_sub(1);
            // A 404, 425 or 500 just after the boundary is usual; only a whole round missed is news.
            if let Some((round, error)) = failure.take_if(|(round, _)| *round != ended)
                && round > *latest.borrow()
            {
                self.trouble.send_replace(Some(format!("the drand relay {name} has no value a whole period after it is due by this node's clock ({error:#})")));
                if now_ms.abs_diff(complained_ms) > COMPLAIN_EVERY_MS {
                    complained_ms = now_ms;
                    tracing::warn!(relay = %name, round, "a drand relay gave no value: {error:#}");
                }
            }
            let mut pause_ms = self.schedule.end_ms(ended + 1).saturating_sub(now_ms);
            if ended > *latest.borrow() {
                match self.fetch(ended).await {
                    Ok(value) => {
                        failure = None;
                        // It is asked again only if its value did not count.
                        self.note_delivery(
                            ended,
                            std::mem::replace(&mut delivered, ended) == ended,
                        );
                        _ = values.send((name.clone(), value)).await;
                    }
                    Err(error) => failure = Some((ended, error)),
                }
                pause_ms = self.schedule.period_ms / TRIES_PER_ROUND;
            }
            tokio::time::sleep(Duration::from_millis(pause_ms.min(self.schedule.period_ms))).await;
        }
    }

    fn note_delivery(&self, round: Round, is_repeat: bool) {
        let (name, delay_ms) =
            (&self.name, self.clock.now_ms().saturating_sub(self.schedule.end_ms(round)));
        self.trouble.send_replace(match delay_ms > self.schedule.period_ms / 2 {
            _ if is_repeat => Some(format!("the drand relay {name} gives values that do not verify")),
            true => Some(format!("the drand relay {name} has each value only {} after it is due by this node's clock", spoken(delay_ms))),
            false => None,
        });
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_to_write_a_relay_leads_to_its_rounds() {
        let hash = Digest([0xab; 32]);
        for (given, expected) in [
            ("", "/H/public"),
            ("/key/", "/key/H/public"),
            ("/H/info", "/H/public"),
            ("/v2", "/v2/chains/H/rounds"),
            ("/v2/chains/", "/v2/chains/H/rounds"),
            ("/v2/chains/H", "/v2/chains/H/rounds"),
            ("/v2/beacons/quicknet/rounds", "/v2/beacons/quicknet/rounds"),
        ] {
            let [given, expected] = [given, expected]
                .map(|path| format!("http://127.0.0.1{}", path.replace('H', &hash.to_string())));
            assert_eq!(rounds_url(&given, Some(hash)).unwrap().as_str(), expected);
        }
    }
}
