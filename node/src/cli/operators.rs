//! The commands that make a node and its keys.

use std::{os::unix::fs::DirBuilderExt, path::PathBuf, time::Duration};

use anyhow::{Context, Result, ensure};
use fpc_proto::{NodeId, mana::ManaTable};

use super::{HomeArg, amend::Reshare, genesis::DEFAULT_ROUND_MS};
use fpc_daemon::{
    beacon,
    clock::unix_ms,
    dkg::{self, Progress},
    files::{
        config::{Config, Settings},
        genesis::{BeaconSource, Genesis, Parameters},
        home::Home,
        keys, mana,
        text::{self, Access, MAX_FILE_BYTES},
    },
};

#[derive(clap::Args)]
pub struct Init {
    #[command(flatten)]
    home: HomeArg,
    /// Make only the key and the config, for a network whose genesis and mana files come later.
    /// Without this or --genesis, the node is a network of its own
    #[arg(long, conflicts_with = "genesis")]
    join: bool,
    /// Join the network of this genesis file
    #[arg(long, value_name = "FILE", requires = "mana")]
    genesis: Option<PathBuf>,
    /// That network's mana file
    #[arg(long, value_name = "FILE", requires = "genesis")]
    mana: Option<PathBuf>,
    #[command(flatten)]
    settings: Settings,
}

impl Init {
    pub fn run(self) -> Result<()> {
        let home = self.home.home();
        let shown = home.path().display();
        // The config is written last. Without it, the key is of an interrupted run or was saved, and stays.
        for file in [home.config(), home.database()] {
            ensure!(
                !file.exists(),
                "{} exists already; init never overwrites a node",
                file.display()
            );
        }
        let mut config = Config::layered(self.settings, Settings::default())?;
        let mana_file = home.path().join(&config.mana_file);
        let is_alone = !self.join && self.genesis.is_none();
        for file in [home.genesis(), mana_file.clone(), home.beacon_key()] {
            ensure!(
                !is_alone || !file.exists(),
                "{} exists already; use --join to keep it, or remove it",
                file.display()
            );
        }
        self.genesis.as_deref().map(Genesis::read).transpose()?;
        let table = self.mana.as_deref().map(mana::read).transpose()?;

        let mut builder = std::fs::DirBuilder::new();
        builder
            .recursive(true)
            .mode(0o700)
            .create(home.path())
            .with_context(|| format!("cannot create {shown}"))?;
        let id = NodeId::of(&keys::read_or_create_node_key(&home.node_key())?);
        if !config.api.ip().is_loopback() {
            config.token_file.get_or_insert("api.token".into());
        }
        let token_files = config.token_file.iter().chain(&config.read_token_file);
        for file in token_files.map(|file| home.path().join(file)).filter(|file| !file.exists()) {
            text::write(&file, &keys::new_token(), Access::OwnerOnly)?;
            eprintln!("A token for the API is in {}.", file.display());
        }

        if let Some((genesis, table)) = self.genesis.zip(table) {
            text::write(&home.genesis(), &text::read(&genesis, MAX_FILE_BYTES)?, Access::Public)?;
            text::write(&mana_file, &mana::to_csv(&table), Access::Public)?;
        } else if is_alone {
            let (committee, shares) = beacon::deal(vec![id])?;
            keys::write_secret(&home.beacon_key(), id, shares[0])?;
            let beacon = BeaconSource::Committee(committee);
            let table = ManaTable::new(vec![(id, 1)])?;
            Parameters::default()
                .genesis(unix_ms(), DEFAULT_ROUND_MS, beacon)?
                .founded_on(&table)
                .write(&home.genesis())?;
            text::write(&mana_file, &mana::to_csv(&table), Access::Public)?;
        }
        config.write(&home)?;
        let first = if self.join {
            "Run `fpcd found` or add the network's genesis.json and mana.csv, then start"
        } else {
            "Start"
        };
        eprintln!("Created {shown}. {first} it with `fpcd run --home {shown}`. Its peer id is:");
        print_id(&home)
    }
}

pub fn print_id(home: &Home) -> Result<()> {
    say!("{}", NodeId::of(&keys::read_node_key(&home.node_key())?));
    Ok(())
}

pub fn compact(home: &Home) -> Result<()> {
    let (before, after) = fpc_daemon::daemon::compact(home)?;
    say!("The database is whole. It took {} kB, and now takes {} kB.", before / 1000, after / 1000);
    Ok(())
}

#[derive(clap::Subcommand)]
pub enum Dkg {
    /// Begin a ceremony; one operator does this and shares the folder
    New {
        /// The folder whose files the operators exchange
        #[arg(long)]
        dir: PathBuf,
        /// The peer ids of all members
        #[arg(required = true)]
        members: Vec<NodeId>,
    },
    /// Do this member's next stages; run it again after each exchange of files
    Step {
        #[command(flatten)]
        home: HomeArg,
        /// The folder whose files the operators exchange
        #[arg(long)]
        dir: PathBuf,
        /// Keep going until the key is made, for a folder that all members share
        #[arg(long)]
        wait: bool,
    },
    /// Approve a new committee on a running node; the nodes then make its shares among themselves
    Reshare(Reshare),
}

impl Dkg {
    pub fn run(self) -> Result<()> {
        let (home, dir, wait) = match self {
            Self::New { dir, members } => {
                say!("{}", dkg::begin(&dir, members)?.display());
                return Ok(());
            }
            Self::Step { home, dir, wait } => (home.home(), dir, wait),
            Self::Reshare(reshare) => return super::block_on(reshare.run()),
        };
        // A node that has run may go on, as the new share is kept beside its old one.
        let _lock = (!home.database().exists()).then(|| home.lock()).transpose()?;
        if !dkg::is_signed(&dir)? {
            eprintln!(
                "Warning: this ceremony has version 1, whose files are not signed. Unless an older fpcd began it, someone has changed ceremony.json."
            );
        }
        loop {
            match dkg::step(&home, &dir)? {
                Progress::Done { fingerprint, committee_file } => {
                    eprintln!(
                        "Wrote {}, and this member's share in {}.",
                        committee_file.display(),
                        home.path().display()
                    );
                    eprintln!("Check with every other member that they see the same fingerprint.");
                    say!("done {fingerprint}");
                    return Ok(());
                }
                Progress::Waiting(files) => {
                    files.iter().for_each(|file| say!("waiting for {}", file.display()));
                    if !wait {
                        return Ok(());
                    }
                    while !files.iter().all(|file| file.exists()) {
                        std::thread::sleep(Duration::from_millis(200));
                    }
                }
            }
        }
    }
}
