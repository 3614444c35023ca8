//! Single entries of statements, and the proof that two of them contradict each other.

use serde::{Deserialize, Serialize};

use super::{
    Opinions, Signable, Statement,
    list::{self, IDS_PER_LEAF},
    merkle,
    opinions::OPINIONS_PER_LEAF,
};
use crate::{
    Digest, NetworkId, NodeId, Opinion, Round, VoteId,
    codec::{Bytes, MAX_LIST_LEN},
};

const PROOF_VERSION: u32 = 1;

/// One entry of a statement, with what it takes to check the signature.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Excerpt {
    /// Entries in the whole statement.
    pub len: u32,
    pub index: u32,
    /// The leaf of ids that holds the entry.
    pub ids: Vec<VoteId>,
    pub ids_path: Vec<Digest>,
    /// The leaf of opinions that holds the entry.
    pub opinions: Bytes,
    pub opinions_path: Vec<Digest>,
    pub signature: Bytes,
}

/// Shows that node `id` both liked and disliked one vote in one round.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Proof {
    pub version: u32,
    pub id: NodeId,
    pub network: NetworkId,
    pub round: Round,
    pub vote: VoteId,
    pub like: Excerpt,
    pub dislike: Excerpt,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum ProofError {
    #[error("it has version {0}, and this fpcd reads version {PROOF_VERSION}")]
    Version(u32),
    #[error("an entry does not fit the length of its statement")]
    Shape,
    #[error("an entry is about another vote")]
    OtherVote,
    #[error("a statement is not signed by that node for that network and round")]
    Signature,
    #[error("the statements are not one like and one dislike")]
    NoContradiction,
}

impl Statement {
    pub fn excerpt(&self, vote: &VoteId) -> Option<Excerpt> {
        let index = self.list.position(vote)?;
        let (ids_leaf, opinions_leaf) = (index / IDS_PER_LEAF, index / OPINIONS_PER_LEAF);
        Some(Excerpt {
            len: self.list.len() as u32,
            index: index as u32,
            ids: self.list.ids().chunks(IDS_PER_LEAF).nth(ids_leaf)?.to_vec(),
            ids_path: self.list.tree.path(ids_leaf),
            opinions: Bytes(self.opinions.leaves().nth(opinions_leaf)?.to_vec()),
            opinions_path: self.opinions.tree().path(opinions_leaf),
            signature: self.signature.clone(),
        })
    }
}

impl Excerpt {
    /// The opinion that `signer` provably gave on `vote` in `round`.
    pub fn verify(
        &self,
        network: NetworkId,
        signer: NodeId,
        round: Round,
        vote: VoteId,
    ) -> Result<Option<Opinion>, ProofError> {
        let (len, index) = (self.len as usize, self.index as usize);
        let leaf_len = |per_leaf: usize| per_leaf.min(len - index / per_leaf * per_leaf);
        if len > MAX_LIST_LEN || index >= len || self.ids.len() != leaf_len(IDS_PER_LEAF) {
            return Err(ProofError::Shape);
        }
        if self.ids[index % IDS_PER_LEAF] != vote {
            return Err(ProofError::OtherVote);
        }
        let opinions = Opinions::from_bytes(self.opinions.clone(), leaf_len(OPINIONS_PER_LEAF))
            .ok_or(ProofError::Shape)?;
        let root = |leaf: Digest, per_leaf: usize, path: &[Digest]| {
            merkle::climb(leaf, index / per_leaf, len.div_ceil(per_leaf), path)
                .ok_or(ProofError::Shape)
        };
        let roots = [
            root(list::leaf_of(&self.ids), IDS_PER_LEAF, &self.ids_path)?,
            root(merkle::leaf(&self.opinions.0), OPINIONS_PER_LEAF, &self.opinions_path)?,
        ];
        Signable::statement_roots(network, signer, round, self.len, roots)
            .is_signed(&self.signature)
            .then(|| opinions.get(index % OPINIONS_PER_LEAF))
            .ok_or(ProofError::Signature)
    }
}

impl Proof {
    /// Puts two excerpts together, of which the first gives `opinion`. Checks nothing.
    pub fn assemble(
        network: NetworkId,
        (id, round, vote): (NodeId, Round, VoteId),
        opinion: Opinion,
        [first, second]: [Excerpt; 2],
    ) -> Self {
        let (like, dislike) = if opinion.is_like() { (first, second) } else { (second, first) };
        Self { version: PROOF_VERSION, id, network, round, vote, like, dislike }
    }

    /// The proof that two statements of one signer and round contradict each other, if they do.
    pub fn between(network: NetworkId, one: &Statement, other: &Statement) -> Option<Self> {
        if (one.signer, one.round) != (other.signer, other.round) {
            return None;
        }
        let vote = one.contradiction(other)?;
        let excerpts = [one.excerpt(&vote)?, other.excerpt(&vote)?];
        Some(Self::assemble(
            network,
            (one.signer, one.round, vote),
            one.opinion_on(&vote)?,
            excerpts,
        ))
    }

    pub fn verify(&self) -> Result<(), ProofError> {
        if self.version != PROOF_VERSION {
            return Err(ProofError::Version(self.version));
        }
        for (excerpt, claimed) in [(&self.like, Opinion::Like), (&self.dislike, Opinion::Dislike)] {
            if excerpt.verify(self.network, self.id, self.round, self.vote)? != Some(claimed) {
                return Err(ProofError::NoContradiction);
            }
        }
        Ok(())
    }
}
