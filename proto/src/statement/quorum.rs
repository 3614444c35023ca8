//! What more than two thirds of the mana signed on one vote in one round, cut from their statements.

use std::{
    cell::OnceCell,
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use super::{Excerpt, Statement, Version, list, merkle::Tree};
use crate::{
    Digest, Epoch, NodeId, Opinion, Round, VoteId,
    codec::Bytes,
    mana::{Electorate, is_quorum},
};

/// What a quorum is said to show.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Claim {
    pub id: VoteId,
    /// Of the vote's spends.
    pub seal: Digest,
    pub opinion: Opinion,
    /// Whether the statements are marks.
    pub is_final: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Quorum {
    pub epoch: Epoch,
    pub round: Round,
    pub lists: Vec<Signers>,
}

/// The vote's place in one list, and those who signed that list.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Signers {
    pub len: u32,
    pub index: u32,
    /// The leaf that holds the vote.
    pub ids: Vec<VoteId>,
    pub seals: Vec<Digest>,
    pub path: Vec<Digest>,
    pub signers: Vec<Signed>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Signed {
    pub node: NodeId,
    /// The leaf that holds its stance on the vote.
    pub stances: Bytes,
    pub path: Vec<Digest>,
    pub signature: Bytes,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum QuorumError {
    #[error("its statements are about another vote, or other spends")]
    OtherVote,
    #[error("a statement of {0} is damaged, or not signed for this network, table and round")]
    Signature(NodeId),
    #[error("{0} did not sign that opinion")]
    OtherStance(NodeId),
    #[error("{0} holds no mana in the table, or is named twice")]
    Signer(NodeId),
    #[error("its signers do not hold more than 2/3 of the mana")]
    TooLittleMana,
}

/// The signatures that were checked already. One statement can stand in many quorums.
#[derive(Debug, Default)]
pub struct Checked(BTreeSet<Digest>);

impl Quorum {
    /// Each statement in the form that proofs against berserk nodes use.
    pub fn excerpts(&self, scope: Digest) -> impl Iterator<Item = (NodeId, Excerpt)> + '_ {
        self.lists.iter().flat_map(move |list| {
            let ids_path = [&[list::leaf_of_seals(&list.seals)], &list.path[..], &[scope]].concat();
            list.signers.iter().map(move |signed| {
                let excerpt = Excerpt {
                    len: list.len,
                    index: list.index,
                    ids: list.ids.clone(),
                    ids_path: ids_path.clone(),
                    opinions: signed.stances.clone(),
                    opinions_path: signed.path.clone(),
                    signature: signed.signature.clone(),
                };
                (signed.node, excerpt)
            })
        })
    }

    pub fn signers(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.lists.iter().flat_map(|list| &list.signers).map(|signed| signed.node)
    }

    /// About how many bytes a quorum of this many signers takes.
    pub fn size(signers: usize) -> usize {
        800 + 300 * signers
    }

    /// The checks that cost no hash. Until they pass, [`Self::excerpts`] may be far larger than this.
    pub fn check_shape(&self, electorate: &Electorate) -> Result<(), QuorumError> {
        let is_sound = |list: &Signers| {
            list.ids.len() == list.seals.len()
                && list.ids.len() <= Version::V2.ids_per_leaf()
                && list.path.len() < u32::BITS as usize
                && !list.signers.is_empty()
        };
        if !self.lists.iter().all(is_sound) {
            return Err(QuorumError::OtherVote);
        }
        let (mut seen, mut mana) = (BTreeSet::new(), 0);
        for node in self.signers() {
            if electorate.mana(&node) == 0 || !seen.insert(node) {
                return Err(QuorumError::Signer(node));
            }
            mana += electorate.mana(&node);
        }
        is_quorum(mana, electorate.total()).then_some(()).ok_or(QuorumError::TooLittleMana)
    }

    pub fn verify(
        &self,
        claim: Claim,
        electorate: &Electorate,
        checked: &mut Checked,
    ) -> Result<(), QuorumError> {
        self.check_shape(electorate)?;
        let names_vote = |list: &Signers| {
            let slot = list.index as usize % Version::V2.ids_per_leaf();
            (list.ids.get(slot), list.seals.get(slot)) == (Some(&claim.id), Some(&claim.seal))
        };
        if !self.lists.iter().all(names_vote) {
            return Err(QuorumError::OtherVote);
        }
        for (node, excerpt) in self.excerpts(electorate.scope()) {
            let opened =
                excerpt.open(Version::V2, electorate.network(), (node, self.round, claim.id));
            let (signable, stance) = opened.map_err(|_| QuorumError::Signature(node))?;
            let fingerprint = signable.fingerprint(&excerpt.signature);
            if !checked.0.contains(&fingerprint) && !signable.is_signed(&excerpt.signature) {
                return Err(QuorumError::Signature(node));
            } else if !stance.supports(claim.opinion, claim.is_final) {
                return Err(QuorumError::OtherStance(node));
            }
            checked.0.insert(fingerprint);
        }
        Ok(())
    }
}

/// The statements of one round, ready to have many quorums cut from them.
pub struct CertificateBuilder {
    electorate: Electorate,
    /// Heaviest first, which makes a quorum short.
    statements: Vec<(Arc<Statement>, OnceCell<Tree>)>,
}

impl CertificateBuilder {
    pub fn new(mut statements: Vec<Arc<Statement>>, electorate: &Electorate) -> Self {
        // A round that came twice, as after a clock was set back, can hold those of two epochs.
        let scope = Some(electorate.scope());
        statements.retain(|statement| statement.list.scope() == scope);
        statements.sort_by_key(|statement| Reverse(electorate.mana(&statement.signer)));
        Self {
            electorate: electorate.clone(),
            statements: statements.into_iter().map(|it| (it, OnceCell::new())).collect(),
        }
    }

    /// `None` unless the statements hold such a quorum.
    pub fn cut(&self, claim: Claim) -> Option<Quorum> {
        let (mut lists, mut seen, mut mana) = (BTreeMap::new(), BTreeSet::new(), 0);
        for (statement, tree) in &self.statements {
            let Statement { signer, round, list, opinions, signature } = &**statement;
            let index = list.position(&claim.id).filter(|&index| {
                list.seal(index) == Some(claim.seal)
                    && opinions.stance(index).supports(claim.opinion, claim.is_final)
            });
            let Some(index) = index.filter(|_| seen.insert(*signer)) else { continue };
            let group = lists.entry(list.root()).or_insert_with(|| {
                let (ids, seals, path) = list.leaf_at(index);
                let (len, index) = (list.len() as u32, index as u32);
                Signers {
                    len,
                    index,
                    ids: ids.to_vec(),
                    seals: seals.to_vec(),
                    path,
                    signers: Vec::new(),
                }
            });
            let leaf = index / Version::V2.opinions_per_leaf();
            group.signers.push(Signed {
                node: *signer,
                stances: Bytes(opinions.leaves().nth(leaf)?.to_vec()),
                path: tree.get_or_init(|| opinions.tree()).path(leaf),
                signature: signature.clone(),
            });
            mana += self.electorate.mana(signer);
            if is_quorum(mana, self.electorate.total()) {
                return Some(Quorum {
                    epoch: self.electorate.epoch(),
                    round: *round,
                    lists: lists.into_values().collect(),
                });
            }
        }
        None
    }
}
