//! The proof of a decision, which anyone can check with the genesis file and the table.

use serde::{Deserialize, Serialize};

use super::{Checked, Claim, Quorum, QuorumError, Signable};
use crate::{
    Digest, Epoch, NetworkId, NodeId, Opinion, Spends, VoteId, codec::Bytes, mana::Electorate,
};

const VERSION: u32 = 1;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Certificate {
    pub version: u32,
    pub network: NetworkId,
    pub epoch: Epoch,
    /// The digest of the mana table that the quorum counts by.
    pub table: Digest,
    pub id: VoteId,
    pub opinion: Opinion,
    pub spends: Spends,
    /// If this is set, the quorum is the winner's.
    pub lost_to: Option<Loss>,
    pub quorum: Quorum,
}

/// The final like that has one of a vote's spends.
///
/// No quorum need ever have heard of the loser. So the node that hands the certificate out signs
/// which spends it was given with the loser's id.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Loss {
    pub id: VoteId,
    pub spends: Spends,
    pub issuer: NodeId,
    pub signature: Bytes,
}

/// Two valid certificates that cannot both be right. A third of the mana or more has lied.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contradiction {
    /// The one that this node has acted on.
    pub own: Certificate,
    pub other: Certificate,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum CertificateError {
    #[error("it has version {0}, and this fpcd reads version {VERSION}")]
    Version(u32),
    #[error("it is of network {0}, and the genesis file is that of another")]
    Network(NetworkId),
    #[error("it counts by another mana table, that of epoch {0} with the digest {1}")]
    Table(Epoch, Digest),
    #[error("a vote that lost must be a dislike, and share a spend with another vote that won")]
    NoRival,
    #[error("its issuer did not sign that vote with those spends")]
    Issuer,
    #[error("it does not decide the table that follows epoch {0}")]
    NoAmendment(Epoch),
    #[error("its certificate is not that of a checkpoint")]
    NoCheckpoint,
    #[error("its path does not lead from that entry to the checkpoint's root")]
    Path,
    #[error(transparent)]
    Quorum(#[from] QuorumError),
}

impl Certificate {
    pub fn new(
        electorate: &Electorate,
        id: VoteId,
        opinion: Opinion,
        spends: Spends,
        quorum: Quorum,
    ) -> Self {
        let (network, epoch, table) =
            (electorate.network(), electorate.epoch(), electorate.table_digest());
        Self { version: VERSION, network, epoch, table, id, opinion, spends, lost_to: None, quorum }
    }

    /// Turns a winner's certificate into that of its rival, which its issuer must still sign.
    pub fn against(self, id: VoteId, spends: Spends) -> Self {
        let (issuer, signature) = Default::default();
        let lost_to = Some(Loss { id: self.id, spends: self.spends, issuer, signature });
        Self { id, opinion: Opinion::Dislike, spends, lost_to, ..self }
    }

    /// What the issuer of a loser's certificate signs.
    pub fn loss_by(&self, issuer: NodeId) -> Signable {
        Signable::loss(self.network, issuer, self.quorum.round, self.id, self.spends.seal())
    }

    pub fn verify(&self, electorate: &Electorate) -> Result<(), CertificateError> {
        if self.version != VERSION {
            return Err(CertificateError::Version(self.version));
        } else if self.network != electorate.network() {
            return Err(CertificateError::Network(self.network));
        } else if (self.epoch, self.table) != (electorate.epoch(), electorate.table_digest())
            || self.quorum.epoch != self.epoch
        {
            return Err(CertificateError::Table(self.epoch, self.table));
        }
        let (id, spends, opinion) = match &self.lost_to {
            None => (self.id, &self.spends, self.opinion),
            Some(Loss { id, spends, issuer, signature }) => {
                if self.opinion.is_like() || *id == self.id || !spends.shares_one_with(&self.spends)
                {
                    return Err(CertificateError::NoRival);
                } else if !self.loss_by(*issuer).is_signed(signature) {
                    return Err(CertificateError::Issuer);
                }
                (*id, spends, Opinion::Like)
            }
        };
        let claim = Claim { id, seal: spends.seal(), opinion, is_final: true };
        Ok(self.quorum.verify(claim, electorate, &mut Checked::default())?)
    }
}
