//! `fpcd found`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use fpc_daemon::{
    files::{
        config::{Config, Settings},
        genesis::Parameters,
        mana,
    },
    governance,
    signals::Stop,
};
use fpc_proto::NodeId;

use super::{HomeArg, genesis::DEFAULT_ROUND_MS};

/// Three of these may fail.
const DEFAULT_COMMITTEE: usize = 7;

#[derive(clap::Args)]
pub struct Found {
    #[command(flatten)]
    home: HomeArg,
    /// The table that the network begins with
    #[arg(long, value_name = "FILE")]
    mana: PathBuf,
    /// The peer ids of the beacon's committee [default: the top 7 holders]
    #[arg(long, value_delimiter = ',', value_name = "ID")]
    committee: Vec<NodeId>,
    /// The length of a round
    #[arg(long, default_value_t = DEFAULT_ROUND_MS, value_name = "MS")]
    round_ms: u64,
    #[command(flatten)]
    parameters: Parameters,
    #[command(flatten)]
    settings: Settings,
}

impl Found {
    pub async fn run(mut self) -> Result<()> {
        let (mut stop, home) = (Stop::listen()?, self.home.home());
        let _lock = home.lock()?;
        ensure!(
            !home.genesis().exists(),
            "{} exists already; a founder's home is made with `fpcd init --join`",
            home.genesis().display()
        );
        let (table, config) = (mana::read(&self.mana)?, Config::load(&home, self.settings)?);
        if self.committee.is_empty() {
            self.committee.extend(table.ids().iter().take(DEFAULT_COMMITTEE));
        }
        let (founders, terms) = ((table, self.committee), (&self.parameters, self.round_ms));
        let network = stop
            .unless_stopped(governance::found((&home, &config), founders, terms, |news| {
                eprintln!("{news}")
            }))
            .await?;
        config.write(&home)?;
        eprintln!(
            "Start the node with `fpcd run --home {}`. All founders must see this network id:",
            home.path().display()
        );
        say!("{network}");
        Ok(())
    }
}
