//! What more than two thirds of the mana signed on one vote in one round, cut from their statements.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, OnceLock},
};

use serde::{Deserialize, Serialize};

use super::{Excerpt, Statement, Version, list, merkle::Tree};
use crate::{
    Digest, Epoch, NodeId, Opinion, Round, Stance, VoteId,
    codec::Bytes,
    mana::Electorate,
    rules::certified::{Counts, Seat, Tally},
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
        let mut tally = Tally::default();
        for node in self.signers() {
            add_signer(&mut tally, node, electorate).ok_or(QuorumError::Signer(node))?;
        }
        tally.reached(electorate.total()).map(drop).ok_or(QuorumError::TooLittleMana)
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

    /// The shortest quorum among these statements of one round. `None` unless they hold one.
    pub fn cut<'a>(
        claim: Claim,
        statements: impl Iterator<Item = &'a Provable>,
        electorate: &Electorate,
    ) -> Option<Self> {
        // A round that came twice, as after a clock was set back, can hold those of two epochs.
        let scope = Some(electorate.scope());
        let mut statements: Vec<_> =
            statements.filter(|it| it.statement.list.scope() == scope).collect();
        statements.sort_by_cached_key(|it| Reverse(electorate.mana(&it.statement.signer)));
        let (mut lists, mut tally) = (BTreeMap::new(), Tally::default());
        for Provable { statement, tree } in statements {
            let Statement { signer, round, list, opinions, signature } = &**statement;
            let index = list.position(&claim.id).filter(|&index| {
                list.seal(index) == Some(claim.seal)
                    && opinions.stance(index).supports(claim.opinion, claim.is_final)
            });
            let Some(index) = index else { continue };
            let Some(is_complete) = add_signer(&mut tally, *signer, electorate) else { continue };
            let group = lists.entry(list.root()).or_insert_with(|| {
                let (ids, seals, path) = list.leaf_at(index);
                let (len, index) = (list.len() as u32, index as u32);
                let (ids, seals) = (ids.to_vec(), seals.to_vec());
                Signers { len, index, ids, seals, path, signers: Vec::new() }
            });
            let leaf = index / Version::V2.opinions_per_leaf();
            group.signers.push(Signed {
                node: *signer,
                stances: Bytes(opinions.leaves().nth(leaf)?.to_vec()),
                path: tree.get_or_init(|| opinions.tree()).path(leaf),
                signature: signature.clone(),
            });
            if is_complete {
                let lists = lists.into_values().collect();
                return Some(Self { epoch: electorate.epoch(), round: *round, lists });
            }
        }
        None
    }
}

/// For a tally of signers that agree. Returns whether this one completes the quorum, and `None` if
/// it has no mana or is in already.
fn add_signer(tally: &mut Tally, node: NodeId, electorate: &Electorate) -> Option<bool> {
    let seat = Seat { index: electorate.table().rank(&node)?, mana: electorate.mana(&node) };
    let added =
        tally.add(seat, Stance::plain(Some(Opinion::Like)), Counts::All, electorate.total());
    added.is_news.then_some(added.reached.is_some())
}

/// A statement from which many quorums can be cut, for one hashing of its stances.
#[derive(Debug)]
pub struct Provable {
    pub statement: Arc<Statement>,
    tree: OnceLock<Tree>,
}

impl From<Arc<Statement>> for Provable {
    fn from(statement: Arc<Statement>) -> Self {
        Self { statement, tree: OnceLock::new() }
    }
}
