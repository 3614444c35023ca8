//! Generates or reshares the committee's key without a dealer, by signed files.
//!
//! The protocol is commonware's Feldman/Desmedt DKG. Every member must take part in every stage:
//! a member that is missing or cheats stops the ceremony and is named, and no share is ever revealed.
//! Here the operators carry the files; among running nodes `governance` does.

mod files;
pub(crate) mod shares;
mod stages;

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use fpc_proto::{Digest, NodeId};

pub use self::files::CommitteeFile;
pub(crate) use self::{
    files::{CeremonyFile, Folder, Resharing, Stage, VERSION},
    stages::{Reached, advance},
};
use crate::{
    beacon::committee,
    files::{
        genesis::{BeaconSource, Genesis},
        home::Home,
        keys,
        text::{self, Access},
    },
};

pub enum Progress {
    /// These files of other members have to arrive first.
    Waiting(Vec<PathBuf>),
    /// All members must see the same fingerprint.
    Done { fingerprint: Digest, committee_file: PathBuf },
}

pub(crate) fn check_members(members: &[NodeId]) -> Result<()> {
    committee::check_members(members)?;
    members.iter().try_for_each(|member| stages::public_key(*member).map(drop))
}

pub fn begin(folder: &Path, mut members: Vec<NodeId>) -> Result<PathBuf> {
    let path = folder.join("ceremony.json");
    ensure!(!path.exists(), "{} exists; begin each ceremony in a new folder", path.display());
    check_members(&members)?;
    members.sort();
    let file = CeremonyFile {
        version: VERSION,
        ceremony: Digest(rand::random()),
        members,
        resharing: None,
    };
    text::write_json(&path, &file, Access::Public)?;
    Ok(path)
}

/// Only the ceremonies of the first release are not.
pub fn is_signed(folder: &Path) -> Result<bool> {
    Ok(CeremonyFile::read(&folder.join("ceremony.json"))?.is_signed())
}

/// Does every stage that the files in `folder` allow. Running it again is harmless.
pub fn step(home: &Home, folder: &Path) -> Result<Progress> {
    let key = keys::read_node_key(&home.node_key())?;
    let ceremony = CeremonyFile::read(&folder.join("ceremony.json"))?;
    let (committee, secret) =
        match advance(&Folder { path: folder, ceremony: &ceremony }, &key, home.path(), None)? {
            Reached::Share(committee, secret) => (committee, secret),
            Reached::Waiting(files) => return Ok(Progress::Waiting(files)),
            Reached::Dealt => return Ok(Progress::Waiting(Vec::new())),
        };
    // A node that has run needs its old share and its genesis file until an amendment passes.
    let (is_new, share_file) = (!home.database().exists(), home.beacon_key());
    ensure!(
        !is_new || !share_file.exists() || keys::read_secret(&share_file)?.1 == secret,
        "{} holds a share of another committee; move it away first",
        share_file.display()
    );
    shares::keep(home, &committee, (NodeId::of(&key), secret))?;
    let (result, committee_file) =
        (CommitteeFile { version: 1, committee }, folder.join("committee.json"));
    for file in [&committee_file].into_iter().chain(is_new.then_some(&home.committee())) {
        text::write_json(file, &result, Access::Public)?;
    }
    Ok(Progress::Done { fingerprint: result.fingerprint()?, committee_file })
}

/// Or whoever writes the genesis file could put in a key that it knows, and be a dealer after all.
pub fn check_genesis(home: &Home, genesis: &Genesis) -> Result<()> {
    let file = home.committee();
    if file.exists() {
        let made = CommitteeFile::read(&file)?.committee;
        ensure!(
            matches!(&genesis.beacon, BeaconSource::Committee(named) if *named == made),
            "the genesis file does not name the beacon key that this node helped to generate; ask its author why, and if that is as agreed, delete {}",
            file.display()
        );
    }
    Ok(())
}
