//! The files that the operators exchange. All are public: shares in them are encrypted.
//!
//! In a ceremony of version 2 each is signed by its member. Version 1 has no signatures.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use fpc_proto::{
    Digest, NodeId,
    wire::{self, Bytes},
};
use serde::{Deserialize, Serialize};

use crate::files::{
    genesis::CommitteeKey,
    text::{self, Access},
};

pub(crate) const VERSION: u64 = 2;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct CeremonyFile {
    pub version: u64,
    /// Random, so that no message of one ceremony is valid in another.
    pub ceremony: Digest,
    /// Sorted.
    pub members: Vec<NodeId>,
    /// Only among running nodes, where `ceremony` is a hash that covers it.
    #[serde(skip)]
    pub resharing: Option<Resharing>,
}

/// The committee whose key is kept.
#[derive(Debug, Clone)]
pub(crate) struct Resharing {
    pub previous: CommitteeKey,
    /// A majority of its members, in the order of their seats.
    pub dealers: Vec<NodeId>,
}

impl CeremonyFile {
    pub fn dealers(&self) -> &[NodeId] {
        self.resharing.as_ref().map_or(&self.members, |it| &it.dealers)
    }

    pub fn authors(&self, stage: Stage) -> &[NodeId] {
        if stage == Stage::Ack { &self.members } else { self.dealers() }
    }
    pub fn read(path: &Path) -> Result<Self> {
        text::read_json_up_to(path, "ceremony file", VERSION)
    }

    pub fn is_signed(&self) -> bool {
        self.version > 1
    }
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

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Stage {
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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    signature: Option<Bytes>,
}

pub(crate) struct Folder<'a> {
    pub path: &'a Path,
    pub ceremony: &'a CeremonyFile,
}

impl Folder<'_> {
    pub fn file(&self, stage: Stage, member: NodeId) -> PathBuf {
        self.path.join(format!("{}-{member}.json", format!("{stage:?}").to_lowercase()))
    }

    fn signed_bytes(&self, stage: Stage, member: NodeId, parts: &[Bytes]) -> Vec<u8> {
        let CeremonyFile { ceremony, members, .. } = self.ceremony;
        [
            &b"fpcd v2 dkg file\0"[..],
            &wire::encode(&(ceremony, members, stage as u8, member, parts)),
        ]
        .concat()
    }

    pub fn write(&self, stage: Stage, key: &SigningKey, parts: Vec<Bytes>) -> Result<()> {
        let (member, &CeremonyFile { version, ceremony, .. }) = (NodeId::of(key), self.ceremony);
        let sign =
            || Bytes(key.sign(&self.signed_bytes(stage, member, &parts)).to_bytes().to_vec());
        let file =
            StageFile { version, ceremony, signature: self.ceremony.is_signed().then(sign), parts };
        text::write_json(&self.file(stage, member), &file, Access::Public)
    }

    /// What to say of a file that was read, and whose content does not check out.
    pub fn blame(&self, stage: Stage, member: NodeId) -> String {
        let path = self.file(stage, member);
        match (self.ceremony.is_signed(), stage) {
            (true, Stage::Deal) => format!(
                "member {member} has signed a bad deal, {}; begin again without it",
                path.display()
            ),
            // An honest member's answer to a second, different deal looks the same.
            (true, _) => format!(
                "{} is signed, but does not fit the deals here; compare the deal files with member {member}",
                path.display()
            ),
            (false, _) => format!(
                "{} is damaged or dishonest, or a deal file is; this ceremony's files are not signed, so nobody can be blamed",
                path.display()
            ),
        }
    }

    pub fn missing(&self, stage: Stage) -> Vec<PathBuf> {
        let files = self.ceremony.authors(stage).iter().map(|member| self.file(stage, *member));
        files.filter(|file| !file.exists()).collect()
    }

    pub fn read(&self, stage: Stage, member: NodeId) -> Result<Vec<Bytes>> {
        let path = self.file(stage, member);
        let file: StageFile = text::read_json_up_to(&path, "key generation file", VERSION)?;
        ensure!(
            file.ceremony == self.ceremony.ceremony,
            "{} belongs to another ceremony",
            path.display()
        );
        let is_members = |signature: &Bytes| {
            let (key, signature) =
                (VerifyingKey::from_bytes(&member.0)?, Signature::from_slice(&signature.0)?);
            key.verify_strict(&self.signed_bytes(stage, member, &file.parts), &signature)
        };
        ensure!(
            !self.ceremony.is_signed()
                || file.signature.as_ref().is_some_and(|it| is_members(it).is_ok()),
            "{} is damaged, misnamed or forged: its signature does not fit. That shows no fault of its member; get the file again",
            path.display()
        );
        let expected = match stage {
            Stage::Deal => self.ceremony.members.len() + 1,
            Stage::Ack => self.ceremony.dealers().len(),
            Stage::Log => 1,
        };
        ensure!(file.parts.len() == expected, "{} is incomplete", path.display());
        Ok(file.parts)
    }
}
