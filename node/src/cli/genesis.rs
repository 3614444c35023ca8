//! `fpcd genesis`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use fpc_proto::Schedule;

use fpc_daemon::{
    beacon::ChainInfo,
    clock::unix_ms,
    dkg::CommitteeFile,
    files::{
        genesis::{BeaconSource, DrandChain, Genesis, Parameters},
        mana,
        text::{self, MAX_FILE_BYTES},
    },
};

pub(super) const DEFAULT_ROUND_MS: u64 = 1000;

#[derive(clap::Args)]
pub struct NewGenesis {
    /// The committee.json of a finished key generation
    #[arg(long, value_name = "FILE", required_unless_present = "drand_info")]
    committee: Option<PathBuf>,
    /// The saved answer of a drand relay's /info route; the chain sets start and period
    #[arg(long, value_name = "FILE", conflicts_with_all = ["committee", "round_ms", "start_ms"])]
    drand_info: Option<PathBuf>,
    /// The mana file that the network begins with, so that no node can start with another
    #[arg(long, value_name = "FILE")]
    mana: Option<PathBuf>,
    /// The length of a round
    #[arg(long, default_value_t = DEFAULT_ROUND_MS, value_name = "MS")]
    round_ms: u64,
    /// When round 1 begins, in Unix milliseconds [default: now]
    #[arg(long, value_name = "MS")]
    start_ms: Option<u64>,
    /// Goes into the network id [default: none, or with drand a random one]
    #[arg(long)]
    name: Option<String>,
    #[arg(long, default_value = "genesis.json", value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    parameters: Parameters,
}

pub(super) fn read_chain(path: &Path) -> Result<(DrandChain, Schedule)> {
    let info: ChainInfo =
        serde_json::from_str(&text::read(path, MAX_FILE_BYTES)?).with_context(|| {
            format!("{} is not the info of a supported drand chain", path.display())
        })?;
    if !info.check().with_context(|| format!("{} is not the chain's true info", path.display()))? {
        eprintln!(
            "WARNING: it lacks the hash or the groupHash, so its genesis_time and period cannot be checked."
        );
    }
    let schedule = info.schedule();
    Ok((
        DrandChain { scheme: info.scheme, public_key: info.public_key, chain_hash: info.hash },
        schedule,
    ))
}

impl NewGenesis {
    pub fn run(self) -> Result<()> {
        ensure!(!self.out.exists(), "{} exists already; choose another --out", self.out.display());
        let genesis = match (&self.committee, &self.drand_info) {
            (Some(path), _) => {
                let file = CommitteeFile::read(path)?;
                eprintln!("The committee's fingerprint is {}.", file.fingerprint()?);
                let start_ms = self.start_ms.unwrap_or_else(unix_ms);
                self.parameters.genesis(
                    start_ms,
                    self.round_ms,
                    BeaconSource::Committee(file.committee),
                )?
            }
            (None, Some(path)) => {
                let (chain, Schedule { start_ms, period_ms, .. }) = read_chain(path)?;
                self.parameters.genesis(start_ms, period_ms, BeaconSource::Drand(chain))?
            }
            (None, None) => bail!("give --committee or --drand-info"),
        };
        let table = self.mana.as_deref().map(mana::read).transpose()?;
        if table.is_none() && genesis.rules.is_certified() {
            eprintln!(
                "Without --mana, every node must have the same mana file at its first start."
            );
        }
        let genesis = table.iter().fold(genesis, Genesis::founded_on);
        // On one chain nothing else need differ, and one network would take the other's signatures.
        let random = || self.drand_info.as_ref().map(|_| format!("{:016x}", rand::random::<u64>()));
        let network = Genesis { name: self.name.or_else(random), ..genesis }.write(&self.out)?;
        eprintln!("Wrote {}. The network id is:", self.out.display());
        say!("{network}");
        Ok(())
    }
}
