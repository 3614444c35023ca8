//! Single entries of statements, and the proof that two of them contradict each other.

use serde::{Deserialize, Serialize};

use super::{Opinions, Signable, Statement, Version, list, merkle};
use crate::{
    Digest, NetworkId, NodeId, Opinion, Round, Stance, VoteId,
    codec::{Bytes, MAX_LIST_LEN},
};

/// One entry of a statement, with what it takes to check the signature.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Excerpt {
    /// Entries in the whole statement.
    pub len: u32,
    pub index: u32,
    /// The leaf of ids that holds the entry.
    pub ids: Vec<VoteId>,
    /// In version 2 it begins with the hash of the leaf's seals, and ends with the scope.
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
    /// That of its statements.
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
    #[error("it has version {0}, and this fpcd reads versions 1 and 2")]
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
        let (ids, seals, mut ids_path) = self.list.leaf_at(index);
        if let Some(scope) = self.list.scope() {
            ids_path = [&[list::leaf_of_seals(seals)], &ids_path[..], &[scope]].concat();
        }
        let opinions_leaf = index / self.opinions.version().opinions_per_leaf();
        Some(Excerpt {
            len: self.list.len() as u32,
            index: index as u32,
            ids: ids.to_vec(),
            ids_path,
            opinions: Bytes(self.opinions.leaves().nth(opinions_leaf)?.to_vec()),
            opinions_path: self.opinions.tree().path(opinions_leaf),
            signature: self.signature.clone(),
        })
    }
}

impl Excerpt {
    /// What the signature must cover, and the stance that it would then prove.
    pub(super) fn open(
        &self,
        version: Version,
        network: NetworkId,
        (signer, round, vote): (NodeId, Round, VoteId),
    ) -> Result<(Signable, Stance), ProofError> {
        let (len, index) = (self.len as usize, self.index as usize);
        let (ids_per_leaf, opinions_per_leaf) =
            (version.ids_per_leaf(), version.opinions_per_leaf());
        let leaf_len = |per_leaf: usize| per_leaf.min(len - index / per_leaf * per_leaf);
        if len > MAX_LIST_LEN || index >= len || self.ids.len() != leaf_len(ids_per_leaf) {
            return Err(ProofError::Shape);
        }
        if self.ids[index % ids_per_leaf] != vote {
            return Err(ProofError::OtherVote);
        }
        let opinions = Opinions::read(version, self.opinions.clone(), leaf_len(opinions_per_leaf))
            .ok_or(ProofError::Shape)?;
        let climb = |leaf: Digest, per_leaf: usize, path: &[Digest]| {
            merkle::climb(leaf, index / per_leaf, len.div_ceil(per_leaf), path)
                .ok_or(ProofError::Shape)
        };
        let ids = list::leaf_of_ids(&self.ids);
        let list_root = match (version, &self.ids_path[..]) {
            (Version::V1, path) => climb(ids, ids_per_leaf, path)?,
            (Version::V2, [seals, path @ .., scope]) => {
                merkle::parent(climb(merkle::parent(ids, *seals), ids_per_leaf, path)?, *scope)
            }
            (Version::V2, _) => return Err(ProofError::Shape),
        };
        let roots = [
            list_root,
            climb(merkle::leaf(&self.opinions.0), opinions_per_leaf, &self.opinions_path)?,
        ];
        let signable = Signable::statement_roots(version, network, signer, round, self.len, roots);
        Ok((signable, opinions.stance(index % opinions_per_leaf)))
    }

    /// The opinion that this signer provably gave on this vote in this round.
    pub fn verify(
        &self,
        version: Version,
        network: NetworkId,
        entry: (NodeId, Round, VoteId),
    ) -> Result<Option<Opinion>, ProofError> {
        let (signable, stance) = self.open(version, network, entry)?;
        signable.is_signed(&self.signature).then(|| stance.opinion()).ok_or(ProofError::Signature)
    }
}

impl Proof {
    /// Puts two excerpts together, of which the first gives `opinion`. Checks nothing.
    pub fn assemble(
        (version, network): (Version, NetworkId),
        (id, round, vote): (NodeId, Round, VoteId),
        opinion: Opinion,
        [first, second]: [Excerpt; 2],
    ) -> Self {
        let (like, dislike) = if opinion.is_like() { (first, second) } else { (second, first) };
        Self { version: version as u32, id, network, round, vote, like, dislike }
    }

    /// The proof that two statements of one signer and round contradict each other, if they do.
    pub fn between(network: NetworkId, one: &Statement, other: &Statement) -> Option<Self> {
        if (one.signer, one.round) != (other.signer, other.round) {
            return None;
        }
        let vote = one.contradiction(other)?;
        let excerpts = [one.excerpt(&vote)?, other.excerpt(&vote)?];
        Some(Self::assemble(
            (one.opinions.version(), network),
            (one.signer, one.round, vote),
            one.opinion_on(&vote)?,
            excerpts,
        ))
    }

    pub fn verify(&self) -> Result<(), ProofError> {
        let known = [Version::V1, Version::V2].into_iter().find(|it| *it as u32 == self.version);
        let version = known.ok_or(ProofError::Version(self.version))?;
        for (excerpt, claimed) in [(&self.like, Opinion::Like), (&self.dislike, Opinion::Dislike)] {
            if excerpt.verify(version, self.network, (self.id, self.round, self.vote))?
                != Some(claimed)
            {
                return Err(ProofError::NoContradiction);
            }
        }
        Ok(())
    }
}
