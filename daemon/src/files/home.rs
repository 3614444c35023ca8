use std::{
    fs::{File, TryLockError},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};

/// A node's folder.
#[derive(Debug, Clone)]
pub struct Home(PathBuf);

impl Home {
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self(path.into())
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn config(&self) -> PathBuf {
        self.0.join("config.toml")
    }

    pub fn genesis(&self) -> PathBuf {
        self.0.join("genesis.json")
    }

    pub fn node_key(&self) -> PathBuf {
        self.0.join("node.key")
    }

    pub fn beacon_key(&self) -> PathBuf {
        self.0.join("beacon.key")
    }

    /// The result of the key generation that this node took part in.
    pub fn committee(&self) -> PathBuf {
        self.0.join("committee.json")
    }

    /// The table of epoch 0, for a start without a database once the mana file has changed.
    pub fn founders(&self) -> PathBuf {
        self.0.join("founders.csv")
    }

    /// The key that this node is about to move to.
    pub fn next_key(&self) -> PathBuf {
        self.0.join("next.key")
    }

    /// The amendment that this node's operator has approved.
    pub fn approval(&self) -> PathBuf {
        self.0.join("approval.json")
    }

    /// The signatures by which a network of the older rules took up the certified ones.
    pub fn adoption(&self) -> PathBuf {
        self.0.join("adoption.json")
    }

    /// The files of the key generation that is under way among running nodes.
    pub fn ceremonies(&self) -> PathBuf {
        self.0.join("ceremony")
    }

    /// The addresses that the node has learned.
    pub fn peers(&self) -> PathBuf {
        self.0.join("peers.json")
    }

    pub fn database(&self) -> PathBuf {
        self.0.join("fpcd.redb")
    }

    /// Two processes with one key would contradict each other and get the node blacklisted.
    /// The lock lasts as long as the returned file.
    pub fn lock(&self) -> Result<File> {
        let home = self.0.display();
        ensure!(
            self.0.is_dir(),
            "the home {home} does not exist; create it with `fpcd init --home {home}`"
        );
        let file =
            File::create(self.0.join("lock")).with_context(|| format!("cannot write in {home}"))?;
        match file.try_lock() {
            Ok(()) => Ok(file),
            Err(TryLockError::WouldBlock) => {
                bail!("the home {home} is in use by another fpcd; stop that one first")
            }
            Err(TryLockError::Error(error)) => Err(error).context(format!("cannot lock {home}")),
        }
    }
}
