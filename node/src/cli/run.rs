use std::path::PathBuf;

use anyhow::Result;
use fpc_lab::adversary::Script;

use super::HomeArg;
use fpc_daemon::{
    daemon::{self, Launch},
    files::{config::Settings, home::Home},
};
use fpc_testnet::compose;

#[derive(clap::Args)]
pub struct Run {
    #[command(flatten)]
    home: HomeArg,
    /// Attack the network with this strategy, for tests only; docs/scenarios.md lists them
    #[arg(long, value_name = "STRATEGY")]
    misbehave: Option<Option<Script>>,
    /// If the home has no key yet, first copy this folder into it
    #[arg(long, value_name = "DIR")]
    copy_home_from: Option<PathBuf>,
    #[arg(long, hide = true)]
    supervised: bool,
    #[command(flatten)]
    settings: Settings,
}

impl Run {
    pub async fn run(self) -> Result<()> {
        let home = self.home.home();
        if let Some(source) = self.copy_home_from {
            compose::copy_home(&Home::new(source), &home)?;
        }
        // A supervisor sends the script later.
        anyhow::ensure!(
            self.supervised || self.misbehave != Some(None),
            "--misbehave needs a strategy"
        );
        let script = self.misbehave.map(Option::unwrap_or_default);
        daemon::run(Launch {
            home,
            version: crate::VERSION,
            settings: self.settings,
            make_actor: (self.supervised || script.is_some()).then(|| crate::faults::wrap(script)),
            supervised: self.supervised,
        })
        .await
    }
}
