//! The files that the operators exchange. All are public: shares in them are encrypted.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use fpc_proto::{Digest, NodeId, wire::Bytes};
use serde::{Deserialize, Serialize};

use crate::files::{
    genesis::CommitteeKey,
    text::{self, Access},
};

#[derive(Serialize, Deserialize)]
pub(super) struct CeremonyFile {
    pub version: u64,
    /// Random, so that no message of one ceremony is valid in another.
    pub ceremony: Digest,
    /// Sorted.
    pub members: Vec<NodeId>,
}

/// The result, and the input of `fpcd genesis`.
#[derive(Serialize, Deserialize)]
pub struct CommitteeFile {
    pub version: u64,
    pub committee: CommitteeKey,
}

impl CommitteeFile {
    pub fn read(path: &Path) -> Result<Self> {
        text::read_json(path, "committee file")
    }

    pub fn fingerprint(&self) -> Result<Digest> {
        Ok(Digest(blake3::hash(&serde_json::to_vec(self)?).into()))
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Stage {
    /// The dealer's commitment, then one sealed share for each member.
    Deal,
    /// One signed acknowledgement for each dealer.
    Ack,
    /// The dealer's signed record of all acknowledgements.
    Log,
}

#[derive(Serialize, Deserialize)]
struct StageFile {
    version: u64,
    ceremony: Digest,
    parts: Vec<Bytes>,
}

pub(super) struct Folder<'a> {
    pub path: &'a Path,
    pub ceremony: &'a CeremonyFile,
}

impl Folder<'_> {
    pub fn file(&self, stage: Stage, member: NodeId) -> PathBuf {
        self.path.join(format!("{}-{member}.json", format!("{stage:?}").to_lowercase()))
    }

    pub fn write(&self, stage: Stage, member: NodeId, parts: Vec<Bytes>) -> Result<()> {
        let file = StageFile { version: 1, ceremony: self.ceremony.ceremony, parts };
        text::write_json(&self.file(stage, member), &file, Access::Public)
    }

    pub fn missing(&self, stage: Stage) -> Vec<PathBuf> {
        let files = self.ceremony.members.iter().map(|member| self.file(stage, *member));
        files.filter(|file| !file.exists()).collect()
    }

    pub fn read(&self, stage: Stage, member: NodeId) -> Result<Vec<Bytes>> {
        let path = self.file(stage, member);
        let file: StageFile = text::read_json(&path, "key generation file")?;
        ensure!(
            file.ceremony == self.ceremony.ceremony,
            "{} belongs to another ceremony",
            path.display()
        );
        let members = self.ceremony.members.len();
        let expected = match stage {
            Stage::Deal => members + 1,
            Stage::Ack => members,
            Stage::Log => 1,
        };
        ensure!(file.parts.len() == expected, "{} is incomplete", path.display());
        Ok(file.parts)
    }
}
