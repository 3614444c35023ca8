//! What all nodes of a network must have in common.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use fpc_proto::{
    Digest, NetworkId, Schedule,
    mana::{Gossipers, ManaTable},
    rules::{Certification, Ratio, Rules},
};
use serde::{Deserialize, Serialize};

use super::text::{self, Access, MAX_FILE_BYTES};
pub use crate::beacon::{BeaconSource, CommitteeKey, DrandChain};
use crate::beacon::{Committee, Verifier};

pub const PERIOD_MS: std::ops::RangeInclusive<u64> = 20..=600_000;
/// The year 2286, which also catches a time in microseconds.
const MAX_START_MS: u64 = 10_000_000_000_000;
const MAX_NAME_BYTES: usize = 256;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Genesis {
    /// 2 under the certified rules, which the first release must not take for its own.
    pub version: u64,
    /// Sets apart networks that are otherwise the same, as two on one drand chain can be.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// When round 1 begins, in Unix milliseconds.
    pub start_ms: u64,
    pub period_ms: u64,
    pub rules: Rules,
    /// The digest of the table that the network begins with. Only the certified rules use it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mana: Option<Digest>,
    pub gossipers: Gossipers,
    pub vlist_probability: Ratio,
    pub beacon: BeaconSource,
    /// Whether votes can have parents, and winners get positions. Releases before 0.1.1 refuse the field.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub checkpoints: bool,
}

/// Sorted keys, two spaces and a last newline, as fpcd writes the file.
fn canonical(mut value: serde_json::Value) -> String {
    value.sort_all_objects();
    format!("{value:#}\n")
}

/// jq and JavaScript write 1.0 as 1, which would change the network's id.
fn write_whole_numbers_as_integers(value: &mut serde_json::Value) {
    if let Some(fields) = value.as_object_mut() {
        fields.values_mut().for_each(write_whole_numbers_as_integers);
    } else if let Some(whole) = value.as_f64().filter(|it| value.is_f64() && it.fract() == 0.0) {
        *value = (whole as u64).into();
    }
}

impl Genesis {
    pub fn schedule(&self) -> Schedule {
        Schedule::new(self.start_ms, self.period_ms)
    }

    pub(crate) fn validate(&self) -> Result<()> {
        let (period_ms, first, last) = (self.period_ms, PERIOD_MS.start(), PERIOD_MS.end());
        ensure!(
            PERIOD_MS.contains(&period_ms),
            "the period is {period_ms} ms, but must be from {first} to {last}"
        );
        ensure!(self.start_ms <= MAX_START_MS, "start_ms is not a Unix time in milliseconds");
        ensure!(
            self.name.as_ref().is_none_or(|name| name.len() <= MAX_NAME_BYTES),
            "the name is longer than {MAX_NAME_BYTES} bytes"
        );
        self.rules.validate()?;
        ensure!(
            !self.checkpoints || self.rules.is_certified(),
            "only the certified rules have checkpoints"
        );
        ensure!(
            (self.version == 2) == self.rules.is_certified()
                && (self.version == 2 || self.mana.is_none()),
            "version 2 goes with the certified rules and `mana`, and version 1 with all others"
        );
        match &self.beacon {
            BeaconSource::Committee(key) => Committee::new(key).map(drop),
            BeaconSource::Drand(chain) => {
                Verifier::new(chain.scheme, &chain.public_key.0).map(drop)
            }
        }
    }

    /// Names the table that the network begins with, where the rules count by it.
    #[must_use]
    pub fn founded_on(self, table: &ManaTable) -> Self {
        Self { mana: self.rules.is_certified().then(|| table.digest()), ..self }
    }

    /// The network id is the hash of the file in its canonical layout, so that an editor or a
    /// transfer that changes line ends does not change the network.
    pub fn read(path: &Path) -> Result<(Self, NetworkId)> {
        let content = text::read(path, MAX_FILE_BYTES)?;
        let parse = || {
            let genesis: Self = text::parse_json_up_to(&content, 2)?;
            genesis.validate()?;
            let id = blake3::hash(canonical(serde_json::from_str(&content)?).as_bytes());
            anyhow::Ok((genesis, NetworkId(id.into())))
        };
        parse().with_context(|| format!("{} is not a valid genesis file", path.display()))
    }

    pub fn write(&self, path: &Path) -> Result<NetworkId> {
        self.validate()?;
        let mut value = serde_json::to_value(self)?;
        write_whole_numbers_as_integers(&mut value);
        let content = canonical(value);
        text::write(path, &content, Access::Public)?;
        Ok(NetworkId(blake3::hash(content.as_bytes()).into()))
    }
}

/// The choices of a new network's founders.
#[derive(Debug, Clone, Default, clap::Args, Deserialize)]
#[command(next_help_heading = "Protocol")]
#[serde(default, deny_unknown_fields)]
pub struct Parameters {
    /// certified; or, to study the paper, vanilla, improved or hardened [default: certified, or
    /// hardened if an option of the older rules is given]
    #[arg(long)]
    pub rules: Option<String>,
    /// Peers to ask in a round [default: 20]
    #[arg(long)]
    pub k: Option<u32>,
    /// Threshold of a vote's first round [default: 0.66]
    #[arg(long)]
    pub tau: Option<f64>,
    /// Later thresholds lie between beta and 1 - beta [default: 0.3]
    #[arg(long)]
    pub beta: Option<f64>,
    /// Older rules: rounds without a change that make an opinion final [default: 10]
    #[arg(long)]
    pub l: Option<u16>,
    /// Older rules: how many of those use the threshold 0.5; 0 switches this off [default: by rules]
    #[arg(long)]
    pub l2: Option<u16>,
    /// Older rules: counted rounds after which a vote is undecided [default: 100]
    #[arg(long)]
    pub max_rounds: Option<u16>,
    /// Older rules: count the own opinion by exact mana [default: by rules]
    #[arg(long, value_name = "BOOL")]
    pub own_bias: Option<bool>,
    /// Older rules: draw until k distinct peers [default: by rules]
    #[arg(long, value_name = "BOOL")]
    pub distinct_peers: Option<bool>,
    /// Certified: in a large network, two of every so many rounds ask for a quorum [default: 8]
    #[arg(long, value_name = "ROUNDS")]
    pub full_every: Option<u32>,
    /// Certified: parents, and one log of winners; false lets fpcd 0.1.0 take part [default: true]
    #[arg(long, value_name = "BOOL")]
    pub checkpoints: Option<bool>,
    /// How many top holders publish their opinions: log2, balanced or a number
    #[arg(long, default_value_t)]
    pub gossipers: Gossipers,
    /// The chance that a query also asks for a v-list [default: 0.1]
    #[arg(long)]
    pub vlist_probability: Option<f64>,
}

impl Parameters {
    fn preset(&self) -> Result<Rules> {
        let is_older = self.l.or(self.l2).or(self.max_rounds).is_some()
            || self.own_bias.or(self.distinct_peers).is_some();
        let name = self.rules.as_deref().unwrap_or(if is_older { "hardened" } else { "certified" });
        let rules = Rules::named(name).with_context(|| {
            format!(
                "unknown rules {}; choose one of {}",
                text::quoted(name),
                Rules::NAMES.join(", ")
            )
        })?;
        ensure!(
            !(is_older && rules.is_certified()),
            "l, l2, max_rounds, own_bias and distinct_peers do not apply to the certified rules"
        );
        ensure!(
            self.full_every.is_none() || rules.is_certified(),
            "full_every applies only to the certified rules"
        );
        Ok(rules)
    }

    pub fn genesis(&self, start_ms: u64, period_ms: u64, beacon: BeaconSource) -> Result<Genesis> {
        let base = self.preset()?;
        let ratio = |name: &'static str, given: Option<f64>, default: Ratio| {
            given.map_or(Ok(default), Ratio::try_from).context(name)
        };
        let rules = Rules {
            k: self.k.unwrap_or(base.k),
            tau: ratio("tau", self.tau, base.tau)?,
            beta: ratio("beta", self.beta, base.beta)?,
            l: self.l.unwrap_or(base.l),
            l2: self.l2.unwrap_or(base.l2.min(self.l.unwrap_or(base.l))),
            max_rounds: self.max_rounds.unwrap_or(base.max_rounds),
            own_bias: self.own_bias.unwrap_or(base.own_bias),
            distinct_peers: self.distinct_peers.unwrap_or(base.distinct_peers),
            certification: base.certification.map(|it| Certification {
                full_every: self.full_every.unwrap_or(it.full_every),
                ..it
            }),
            ..base
        };
        let vlist_probability = ratio(
            "vlist_probability",
            self.vlist_probability,
            fpc_proto::engine::DEFAULT_VLIST_PROBABILITY,
        )?;
        let gossipers = self.gossipers;
        let genesis = Genesis {
            version: 1 + u64::from(rules.is_certified()),
            name: None,
            mana: None,
            checkpoints: self.checkpoints.unwrap_or(rules.is_certified()),
            start_ms,
            period_ms,
            rules,
            gossipers,
            vlist_probability,
            beacon,
        };
        genesis.validate()?;
        Ok(genesis)
    }
}
