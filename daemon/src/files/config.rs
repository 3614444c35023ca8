//! A node's own settings: `config.toml`, overridden by the environment, overridden by flags.

use std::{net::SocketAddr, path::PathBuf, str::FromStr, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use fpc_proto::wire::MAX_LIST_LEN;
use libp2p::Multiaddr;
use serde::{Deserialize, Serialize};

use super::{
    address,
    home::Home,
    text::{self, Access, MAX_FILE_BYTES},
};

pub const DEFAULT_API: &str = "127.0.0.1:7601";
const DEFAULT_LISTEN: [&str; 2] = ["/ip4/0.0.0.0/tcp/7600", "/ip4/0.0.0.0/udp/7600/quic-v1"];
pub const DEFAULT_MAX_PEERS: usize = 128;
const MAX_ADDRESSES: usize = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

/// A time such as `90s` or `7d`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Span(pub Duration);

const UNITS: [(char, u64); 4] = [('d', 86_400), ('h', 3600), ('m', 60), ('s', 1)];

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.ends_with('M') {
            return Err(
                "M could mean months or minutes; write days, as in 180d, or minutes, as in 6m"
                    .into(),
            );
        }
        let seconds = UNITS.iter().find_map(|&(unit, seconds)| {
            let count = text.to_ascii_lowercase().strip_suffix(unit)?.trim().parse::<u32>().ok()?;
            (count > 0).then_some(u64::from(count) * seconds)
        });
        let seconds = seconds.ok_or("expected a time such as 90s, 30m, 12h or 7d")?;
        Ok(Self(Duration::from_secs(seconds)))
    }
}

impl TryFrom<String> for Span {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Span> for String {
    fn from(Span(duration): Span) -> String {
        let seconds = duration.as_secs();
        let (unit, size) =
            UNITS.into_iter().find(|(_, size)| seconds % size == 0).unwrap_or(('s', 1));
        format!("{}{unit}", seconds / size)
    }
}

/// One layer of settings. The help texts are also the comments of the file.
#[derive(Debug, Clone, Default, Serialize, Deserialize, clap::Args)]
#[command(next_help_heading = "Settings (each also a key of config.toml)")]
#[serde(deny_unknown_fields)]
pub struct Settings {
    #[arg(skip)]
    pub version: Option<u64>,
    /// Addresses to listen on for peers: IP:PORT for TCP, or a multiaddr
    #[arg(long, env = "FPCD_LISTEN", value_delimiter = ',', value_name = "ADDRESS", value_parser = address::listen)]
    #[serde(default, deserialize_with = "address::read_listen")]
    pub listen: Option<Vec<Multiaddr>>,
    /// Addresses to tell peers in place of those, such as node.example:7600
    #[arg(long, env = "FPCD_ADVERTISE", value_delimiter = ',', value_name = "ADDRESS", value_parser = address::peer)]
    #[serde(default, deserialize_with = "address::read_peers")]
    pub advertise: Option<Vec<Multiaddr>>,
    /// Peers to dial first, as HOST:PORT or a multiaddr; the others are found through them
    #[arg(long, env = "FPCD_BOOTSTRAP", value_delimiter = ',', value_name = "ADDRESS", value_parser = address::peer)]
    #[serde(default, deserialize_with = "address::read_peers")]
    pub bootstrap: Option<Vec<Multiaddr>>,
    /// Holders to stay connected to, beside the top 256 if those are a quorum; the rest are dialled when drawn
    #[arg(long, env = "FPCD_MAX_PEERS")]
    pub max_peers: Option<usize>,
    /// Where the HTTP API listens; beyond loopback it needs token_file
    #[arg(long, env = "FPCD_API", value_name = "IP:PORT", value_parser = address::api)]
    #[serde(default, deserialize_with = "address::read_api")]
    pub api: Option<SocketAddr>,
    /// A file with the bearer token that the API then requires, relative to the home
    #[arg(long, env = "FPCD_TOKEN_FILE", value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    /// A file with a second token, which allows only GET requests
    #[arg(long, env = "FPCD_READ_TOKEN_FILE", value_name = "FILE")]
    pub read_token_file: Option<PathBuf>,
    /// The mana table, CSV or JSON, relative to the home
    #[arg(long, env = "FPCD_MANA_FILE", value_name = "FILE")]
    pub mana_file: Option<PathBuf>,
    /// HTTP relays, if the genesis file names a drand chain
    #[arg(
        long,
        env = "FPCD_DRAND_RELAYS",
        hide_env_values = true,
        value_delimiter = ',',
        value_name = "URL"
    )]
    pub drand_relays: Option<Vec<String>>,
    /// Submissions past this many open votes get HTTP 429
    #[arg(long, env = "FPCD_MAX_OPEN_VOTES")]
    pub max_open_votes: Option<usize>,
    /// A vote that gets no counted round for this long, since too few nodes have it, is undecided
    #[arg(long, env = "FPCD_GIVE_UP_AFTER", value_name = "TIME")]
    pub give_up_after: Option<Span>,
    /// How long certificates and events stay on disk, such as 12h or 30d; certified winners stay for good
    #[arg(long, env = "FPCD_KEEP_DECISIONS", value_name = "TIME")]
    pub keep_decisions: Option<Span>,
    /// Drop the signatures behind winners after that time too, once a checkpoint proves them
    #[arg(long, env = "FPCD_PRUNE", value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    pub prune: Option<bool>,
    /// Send a wave of briefs only every second, and none if heavier holders have 3/4 of the mana; for many nodes on few cores
    #[arg(long, env = "FPCD_SPARSE_BRIEFS", value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    pub sparse_briefs: Option<bool>,
    /// error, warn, info or debug, or a tracing filter such as info,libp2p=debug
    #[arg(long, env = "FPCD_LOG_LEVEL", value_name = "FILTER")]
    pub log_level: Option<String>,
    /// text or json
    #[arg(long, env = "FPCD_LOG_FORMAT")]
    pub log_format: Option<LogFormat>,
}

/// All layers together.
#[derive(Debug, Clone, Serialize)]
pub struct Config {
    pub listen: Vec<Multiaddr>,
    pub advertise: Vec<Multiaddr>,
    pub bootstrap: Vec<Multiaddr>,
    pub max_peers: usize,
    pub api: SocketAddr,
    pub token_file: Option<PathBuf>,
    pub read_token_file: Option<PathBuf>,
    pub mana_file: PathBuf,
    pub drand_relays: Vec<String>,
    pub max_open_votes: usize,
    pub give_up_after: Span,
    pub keep_decisions: Span,
    /// Releases before 0.1.1 refuse this key and the next.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub prune: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub sparse_briefs: bool,
    pub log_level: String,
    pub log_format: LogFormat,
}

/// The parser's own message quotes the line, which may hold a token or a relay's password.
fn without_values(content: &str, error: &toml::de::Error) -> anyhow::Error {
    let cause = match error.message().rsplit_once(", expected ") {
        Some((found, expected)) if found.starts_with("invalid type") => {
            format!("expected {expected}")
        }
        _ => error.message().to_owned(),
    };
    let number = text::line_of(content, error.span().map_or(0, |span| span.start));
    let is_key = |key: &&str| key.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'_');
    let key = content.lines().nth(number - 1).and_then(|line| Some(line.split_once('=')?.0.trim()));
    let key = key.filter(is_key).map(|key| format!(" ({key})"));
    anyhow!("line {number}{}: {cause}", key.unwrap_or_default())
}

impl Config {
    pub fn load(home: &Home, flags: Settings) -> Result<Self> {
        let content = text::read(&home.config(), MAX_FILE_BYTES)?;
        let explain = |error| without_values(&content, &error);
        let parse = || {
            let table = content.parse::<toml::Table>().map_err(explain)?;
            ensure!(!table.is_empty(), "it is empty; for all defaults, write `version = 1`");
            let version = table.get("version").and_then(toml::Value::as_integer);
            text::check_version(version.map_or(1, i64::unsigned_abs), 1)?;
            toml::from_str(&content).map_err(explain)
        };
        let file = parse()
            .with_context(|| format!("{} is not a valid config file", home.config().display()))?;
        Self::layered(flags, file)
    }

    pub fn layered(over: Settings, under: Settings) -> Result<Self> {
        let default_listen =
            DEFAULT_LISTEN.iter().map(|address| address.parse()).collect::<Result<_, _>>()?;
        let config = Self {
            listen: over.listen.or(under.listen).unwrap_or(default_listen),
            advertise: over.advertise.or(under.advertise).unwrap_or_default(),
            bootstrap: over.bootstrap.or(under.bootstrap).unwrap_or_default(),
            max_peers: over.max_peers.or(under.max_peers).unwrap_or(DEFAULT_MAX_PEERS),
            api: over.api.or(under.api).unwrap_or(DEFAULT_API.parse()?),
            token_file: over.token_file.or(under.token_file),
            read_token_file: over.read_token_file.or(under.read_token_file),
            mana_file: over.mana_file.or(under.mana_file).unwrap_or("mana.csv".into()),
            drand_relays: over.drand_relays.or(under.drand_relays).unwrap_or_default(),
            max_open_votes: over.max_open_votes.or(under.max_open_votes).unwrap_or(MAX_LIST_LEN),
            give_up_after: (over.give_up_after.or(under.give_up_after))
                .unwrap_or(Span(Duration::from_secs(3600))),
            keep_decisions: (over.keep_decisions.or(under.keep_decisions))
                .unwrap_or(Span(Duration::from_secs(30 * 86_400))),
            prune: over.prune.or(under.prune).unwrap_or(false),
            sparse_briefs: over.sparse_briefs.or(under.sparse_briefs).unwrap_or(false),
            log_level: over.log_level.or(under.log_level).unwrap_or("info".into()),
            log_format: over.log_format.or(under.log_format).unwrap_or(LogFormat::Text),
        };
        ensure!(
            (1..=MAX_LIST_LEN).contains(&config.max_open_votes),
            "max_open_votes must be from 1 to {MAX_LIST_LEN}"
        );
        ensure!((16..=100_000).contains(&config.max_peers), "max_peers must be from 16 to 100000");
        ensure!(
            config.read_token_file.is_none() || config.token_file.is_some(),
            "read_token_file needs token_file, as without that the API asks for no token"
        );
        let lists = [&config.listen, &config.advertise, &config.bootstrap];
        ensure!(
            lists.iter().all(|list| list.len() <= MAX_ADDRESSES),
            "a list holds at most {MAX_ADDRESSES} addresses"
        );
        Ok(config)
    }

    /// Writes every key under its explanation.
    pub fn write(&self, home: &Home) -> Result<()> {
        let values = toml::Table::try_from(self)?;
        let mut content = String::from(
            "# fpcd settings. Flags (--max-peers) and the environment (FPCD_MAX_PEERS) override them.\nversion = 1\n",
        );
        for argument in
            <Settings as clap::Args>::augment_args(clap::Command::new("")).get_arguments()
        {
            let (key, help) =
                (argument.get_id().as_str(), argument.get_help().cloned().unwrap_or_default());
            let line = match values.get(key) {
                Some(value) => {
                    toml::to_string_pretty(&toml::Table::from_iter([(key.into(), value.clone())]))?
                }
                None if matches!(key, "prune" | "sparse_briefs") => format!("# {key} = true\n"),
                None if key == "token_file" => format!("# {key} = \"api.token\"\n"),
                None => format!("# {key} = \"read.token\"\n"),
            };
            content += &format!("\n# {help}.\n{line}");
        }
        text::write(&home.config(), &content, Access::Public)
    }
}
