//! The answer of a drand relay's `/info` route.
//!
//! A value verifies whenever it is shown. So with a false start or period, a network would run on
//! values that have long been public. The chain's hash covers both.

use anyhow::{Result, ensure};
use fpc_proto::{Digest, Schedule, wire::Bytes};
use serde::Deserialize;
use sha2::{Digest as _, Sha256};

use super::Scheme;

/// The League of Entropy's chains: the name, how the public key begins, the start and the period.
const KNOWN_CHAINS: [(&str, &str, u64, u64); 2] = [
    ("quicknet", "83cf0f2896adee7eb8b5f01fcad3912212c437e0073e911f", 1_692_803_367, 3),
    ("default", "868f005eb8e6e4ca0a47c8a77ceaa5309a47978a7c71bc5c", 1_595_431_050, 30),
];

/// The aliases are the names in version 2 of drand's API.
#[derive(Debug, Deserialize)]
pub struct ChainInfo {
    pub public_key: Bytes,
    /// In seconds.
    period: u32,
    genesis_time: u64,
    #[serde(alias = "chain_hash")]
    pub hash: Option<Digest>,
    #[serde(alias = "schemeID")]
    pub scheme: Scheme,
    #[serde(rename = "groupHash", alias = "genesis_seed")]
    seed: Option<Bytes>,
    #[serde(default)]
    metadata: Metadata,
    beacon_id: Option<String>,
}

#[derive(Debug, Default, Deserialize)]
struct Metadata {
    #[serde(rename = "beaconID")]
    beacon_id: Option<String>,
}

/// Returns whether the key is that of a well-known chain. Fails if that has another schedule.
pub fn check_known_chain(key: &Bytes, schedule: Schedule) -> Result<bool> {
    let key = hex::encode(&key.0);
    let Some((name, _, start, period)) = KNOWN_CHAINS.iter().find(|chain| key.starts_with(chain.1))
    else {
        return Ok(false);
    };
    ensure!(
        (schedule.start_ms, schedule.period_ms) == (start * 1000, period * 1000),
        "the key is that of drand's {name} chain, whose chain hash covers genesis_time {start} and period {period}; with others, its values would be known in advance"
    );
    Ok(true)
}

impl ChainInfo {
    pub fn schedule(&self) -> Schedule {
        Schedule::new(self.genesis_time.saturating_mul(1000), u64::from(self.period) * 1000)
    }

    /// Returns whether it holds enough to check the start and the period.
    pub fn check(&self) -> Result<bool> {
        let is_known = check_known_chain(&self.public_key, self.schedule())?;
        let Some((stated, seed)) = self.hash.zip(self.seed.as_ref()) else { return Ok(is_known) };
        let name = self
            .beacon_id
            .as_deref()
            .or(self.metadata.beacon_id.as_deref())
            .filter(|name| *name != "default");
        let parts = [
            &self.period.to_be_bytes()[..],
            &self.genesis_time.to_be_bytes(),
            &self.public_key.0,
            &seed.0,
            name.unwrap_or_default().as_bytes(),
        ];
        let found = Digest(Sha256::digest(parts.concat()).into());
        ensure!(
            found == stated,
            "its fields give the chain hash {found}, not {stated}; genesis_time, period or another field was changed"
        );
        Ok(true)
    }
}
