use std::{
    fs::{File, TryLockError},
    os::unix::fs::{MetadataExt, lchown},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use fpc_proto::NodeId;

/// Begins the name of a secret that the node no longer needs.
pub const RETIRED: &str = "retired-";

/// Held by whoever runs a node or changes its database.
pub struct Lock {
    _file: File,
    home: Home,
}

/// After `sudo`, the files that the store has made must still be of use to the home's owner.
impl Drop for Lock {
    fn drop(&mut self) {
        let Ok(owner) = self.home.0.metadata() else { return };
        let list = |folder: &Path| std::fs::read_dir(folder).into_iter().flatten().flatten();
        let is_made = |name: &str| name == "lock" || Home::is_store_file(name);
        let mut entries: Vec<_> =
            list(&self.home.0).filter(|it| it.file_name().to_str().is_some_and(is_made)).collect();
        while let Some((entry, Ok(found))) = entries.pop().map(|it| (it.path(), it.metadata())) {
            if found.uid() == 0 && owner.uid() != 0 && (found.is_dir() || found.nlink() == 1) {
                _ = lchown(&entry, Some(owner.uid()), Some(owner.gid()));
            }
            entries.extend(found.is_dir().then(|| list(&entry)).into_iter().flatten());
        }
    }
}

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

    pub fn retired_key(&self, id: NodeId) -> PathBuf {
        self.0.join(format!("{RETIRED}{id}.key"))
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

    pub fn is_store_file(name: &str) -> bool {
        let kinds = ["redb", "wal", "run", "index", "index-old", "damaged"];
        name.strip_prefix("fpcd.")
            .is_some_and(|kind| kinds.contains(&kind) || kind.starts_with("replaced-"))
    }

    /// Two processes with one key would contradict each other and get the node blacklisted.
    pub fn lock(&self) -> Result<Lock> {
        let home = self.0.display();
        ensure!(
            self.0.is_dir(),
            "the home {home} does not exist; create it with `fpcd init --home {home}`"
        );
        // Except on NFS, to read it is enough. So one that root has left behind stops nobody.
        let path = self.0.join("lock");
        let file = File::options().append(true).create(!path.is_symlink()).open(&path);
        let file = file.or_else(|error| File::open(&path).map_err(|_| error));
        let file = file.with_context(|| format!("cannot write in {home}"))?;
        match file.try_lock() {
            Ok(()) => Ok(Lock { _file: file, home: self.clone() }),
            Err(TryLockError::WouldBlock) => {
                bail!("the home {home} is in use by another fpcd; stop that one first")
            }
            Err(TryLockError::Error(error)) => Err(error).context(format!("cannot lock {home}")),
        }
    }
}
