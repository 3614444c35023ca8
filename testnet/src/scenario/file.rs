//! The scenario file as it is written. `docs/scenarios.md` explains it.

use fpc_client::Opinion;
use serde::Deserialize;
use toml::Spanned;

use fpc_daemon::files::genesis::Parameters;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    pub version: Option<Spanned<u64>>,
    #[serde(default)]
    pub description: String,
    /// How long the expectations without `at` may take, after the last timed entry.
    pub patience_rounds: Option<u32>,
    /// Whether each honest node gets a vote that it reports as unknown.
    #[serde(default)]
    pub fetch_unknown: bool,
    /// Whether the run is meant to end in a violation.
    pub breaks_safety: Option<Spanned<bool>>,
    /// For virtual time.
    pub seed: Option<u64>,
    pub network: Spanned<Network>,
    pub protocol: Option<Spanned<Parameters>>,
    #[serde(default)]
    pub adversary: Vec<Spanned<Adversary>>,
    #[serde(default)]
    pub vote: Vec<Spanned<Vote>>,
    #[serde(default)]
    pub fault: Vec<Spanned<Fault>>,
    #[serde(default)]
    pub expect: Vec<Spanned<Expect>>,
}

/// `[0, 2]`, `3`, `"0-4"` or `"all"`.
#[derive(Debug, Clone, Deserialize)]
#[serde(
    untagged,
    expecting = "nodes must be a number, a list of numbers, a range such as \"0-4\", or \"all\""
)]
pub enum Nodes {
    One(usize),
    List(Vec<usize>),
    Text(String),
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Network {
    pub nodes: usize,
    #[serde(default)]
    pub zipf: f64,
    pub mana: Option<Vec<u64>>,
    pub round_ms: Option<u64>,
    pub committee: Option<usize>,
    #[serde(default)]
    pub quic: bool,
    #[serde(default)]
    pub twins: Vec<usize>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Adversary {
    pub nodes: Spanned<Nodes>,
    pub strategy: Spanned<String>,
    pub rounds: Option<Spanned<(u32, u32)>>,
    pub targets: Option<Spanned<Nodes>>,
    pub votes: Option<Spanned<Vec<String>>>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Vote {
    pub name: Spanned<String>,
    #[serde(default)]
    pub at: u32,
    pub count: Option<Spanned<u32>>,
    pub like: Option<Spanned<Nodes>>,
    pub dislike: Option<Spanned<Nodes>>,
    pub invalid: Option<Spanned<Nodes>>,
    #[serde(default)]
    pub spends: Vec<String>,
    /// The names of other votes.
    #[serde(default)]
    pub parents: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Kill,
    Restart,
    Pause,
    Resume,
    Partition,
    Heal,
    Skew,
    Link,
    Wipe,
    Backup,
    Restore,
    Table,
    Amend,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Fault {
    pub at: u32,
    pub action: Action,
    pub nodes: Option<Spanned<Nodes>>,
    pub peers: Option<Spanned<Nodes>>,
    pub one_way: Option<bool>,
    pub ms: Option<i32>,
    pub delay_ms: Option<u32>,
    pub jitter_ms: Option<u32>,
    pub loss: Option<f64>,
    pub mana: Option<Vec<u64>>,
    pub change: Option<toml::Table>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Claim {
    Agreement,
    OneWinner,
    Logged,
    Open,
    Blacklist,
    Ready,
    NotReady,
    Gossip,
    Refused,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Expect {
    pub that: Claim,
    pub at: Option<u32>,
    pub nodes: Option<Spanned<Nodes>>,
    pub votes: Option<Spanned<Vec<String>>>,
    pub opinion: Option<Opinion>,
    pub offenders: Option<Spanned<Nodes>>,
    pub reason: Option<String>,
}
