//! The one proposal that this node's operator has approved, and the work on it.
//!
//! It owns `approval.json`, and promises to sign at most one move to the certified rules.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use ed25519_dalek::SigningKey;
use fpc_proto::{
    Digest, NetworkId, NodeId,
    mana::ManaTable,
    statement::Adoption,
    wire::{self, Bytes},
};
use serde::{Deserialize, Serialize};

use super::{
    announcement::Card,
    ceremony::Ceremony,
    change::{Proposal, Seats},
};
use crate::{
    beacon::{BeaconSource, CommitteeKey},
    clock::unix_ms,
    dkg::{self, CeremonyFile, Resharing, shares},
    files::{
        home::Home,
        keys,
        mana::MAX_MANA_BYTES,
        terms::Terms,
        text::{self, Access},
    },
};

/// Each leaves files behind, and a member can begin one by approving anew.
const MAX_CEREMONIES: usize = 32;

#[derive(Serialize, Deserialize)]
struct ApprovalFile {
    version: u64,
    proposal: Proposal,
    nonce: Digest,
    time_ms: u64,
    has_signed: bool,
}

pub(super) struct Approval {
    file: ApprovalFile,
    pub card: Card,
    pub ceremony: Option<Ceremony>,
    ceremonies: usize,
    /// The new committee, if an offline ceremony is to have made it.
    offline: Option<CommitteeKey>,
    /// The move to the certified rules with its table, if this is one.
    pub adoption: Option<(Adoption, ManaTable)>,
}

/// The cards of those who have approved the same proposal, this node's included.
pub(super) type Backers<'a> = BTreeMap<NodeId, &'a Card>;

impl Approval {
    fn of(file: ApprovalFile, home: &Home, (id, terms): (NodeId, &Terms)) -> Result<Self> {
        let ApprovalFile { ref proposal, nonce, time_ms, .. } = file;
        let reshares = proposal.seats.as_ref().is_some_and(|seats| !seats.new_key);
        let share = terms
            .committee()
            .filter(|_| reshares)
            .map(|key| shares::find(home, key, id))
            .transpose()?;
        let card = Card {
            proposal: proposal.digest()?,
            summary: proposal.summary(terms)?,
            nonce,
            time_ms,
            can_deal: share.flatten().is_some(),
            moves_away: proposal
                .moves
                .iter()
                .any(|(old, new)| *old == id && keys::next_id(home) != Some(*new)),
            ceremony: None,
            committee: None,
            outcome: None,
        };
        let table =
            proposal.table()?.filter(|_| !terms.rules.is_certified() && proposal.seats.is_none());
        let text = proposal.terms.text()?;
        let adoption = table.map(|table| (Adoption::unsigned(table.digest(), text), table));
        let is_new =
            |key: &&CommitteeKey| terms.committee() != Some(key) && proposal.moves.is_empty();
        let offline = proposal.terms.committee().filter(is_new).cloned();
        Ok(Self { file, card, ceremony: None, ceremonies: 0, offline, adoption })
    }

    pub fn create(proposal: Proposal, home: &Home, node: (NodeId, &Terms)) -> Result<Self> {
        let file = ApprovalFile {
            version: 1,
            proposal,
            nonce: Digest(rand::random()),
            time_ms: unix_ms(),
            has_signed: false,
        };
        let approval = Self::of(file, home, node)?;
        text::write_json(&home.approval(), &approval.file, Access::Public)?;
        Ok(approval)
    }

    pub fn load(home: &Home, node: (NodeId, &Terms)) -> Result<Option<Self>> {
        let path = home.approval();
        let load = || Self::of(text::parse_json(&text::read(&path, MAX_MANA_BYTES)?)?, home, node);
        path.exists().then(load).transpose().with_context(|| {
            format!("{} is not a valid approval; delete it, and approve again", path.display())
        })
    }

    /// The ceremony's seeds go too: with them, the new shares could be worked out.
    pub fn remove(home: &Home) -> Result<()> {
        _ = std::fs::remove_dir_all(home.ceremonies());
        let path = home.approval();
        path.exists()
            .then(|| std::fs::remove_file(&path))
            .transpose()
            .with_context(|| format!("cannot remove {}", path.display()))?;
        Ok(())
    }

    pub fn proposal(&self) -> &Proposal {
        &self.file.proposal
    }

    /// The members of the new committee, if there is one.
    pub fn candidates(&self) -> &[NodeId] {
        let seats = self.proposal().seats.as_ref().map(|it| &it.members[..]);
        seats.or(self.offline.as_ref().map(|it| &it.members[..])).unwrap_or_default()
    }

    /// An offline ceremony can end after its result was approved.
    pub fn look_for_share(&mut self, home: &Home, id: NodeId) {
        if let Some(key) = self
            .offline
            .as_ref()
            .filter(|it| self.card.committee.is_none() && it.members.contains(&id))
            && shares::find(home, key, id).is_ok_and(|share| share.is_some())
        {
            self.card.committee = Some(key.clone());
        }
    }

    pub fn has_signed(&self) -> bool {
        self.file.has_signed
    }

    pub fn sign(&mut self, home: &Home, key: &SigningKey, network: NetworkId) -> Result<()> {
        let id = NodeId::of(key);
        let Some((adoption, _)) =
            self.adoption.as_mut().filter(|(it, _)| !it.signatures.contains_key(&id))
        else {
            return Ok(());
        };
        self.file.has_signed = true;
        text::write_json(&home.approval(), &self.file, Access::Public)?;
        adoption.signatures.insert(id, adoption.signable(network, id).sign(key));
        Ok(())
    }

    /// Stops at the first that is forged, so that an announcement costs at most one check in vain.
    pub fn take_signatures(
        &mut self,
        signatures: BTreeMap<NodeId, Bytes>,
        network: NetworkId,
        members: &[NodeId],
    ) {
        let Some((adoption, table)) = &mut self.adoption else { return };
        for (node, signature) in signatures {
            if (table.mana(&node) > 0 || members.contains(&node))
                && !adoption.signatures.contains_key(&node)
            {
                if !adoption.signable(network, node).is_signed(&signature) {
                    return;
                }
                adoption.signatures.insert(node, signature);
            }
        }
    }

    /// The complete terms, once every new member has its share of one key.
    pub fn outcome(&self, backers: &Backers<'_>) -> Option<Terms> {
        let Proposal { terms, seats, .. } = self.proposal();
        let key_of = |member: &NodeId| backers.get(member)?.committee.as_ref();
        let Some(Seats { members, new_key, .. }) = seats else {
            return self
                .candidates()
                .iter()
                .all(|member| key_of(member) == self.offline.as_ref())
                .then(|| terms.clone());
        };
        let key = key_of(members.first()?)?;
        let is_sound = members.iter().all(|member| key_of(member) == Some(key))
            && key.members == *members
            && (*new_key || terms.committee().is_some_and(|old| old.public_key == key.public_key));
        is_sound.then(|| Terms { beacon: BeaconSource::Committee(key.clone()), ..terms.clone() })
    }

    /// Nodes that see the same backers come to the same ceremony. `Err` says whom it waits for.
    pub fn plan(&self, backers: &Backers<'_>) -> Option<Result<CeremonyFile, String>> {
        let lacks_share =
            |node: &&NodeId| backers.get(node).is_none_or(|card| card.committee != self.offline);
        if let Some(member) = self.offline.iter().flat_map(|it| &it.members).find(lacks_share) {
            return Some(Err(format!(
                "the new member {member} has not approved it, or has not finished `fpcd dkg step`"
            )));
        }
        let (Seats { members, new_key, without }, terms) =
            (self.proposal().seats.as_ref()?, &self.proposal().terms);
        if let Some(absent) = members.iter().find(|member| !backers.contains_key(member)) {
            return Some(Err(format!(
                "the new member {absent} has not approved it, or is not connected"
            )));
        }
        let mut resharing = None;
        if let Some(previous) = terms.committee().filter(|_| !new_key) {
            let can_deal = |node: &&NodeId| {
                !without.contains(node) && backers.get(node).is_some_and(|card| card.can_deal)
            };
            let needed = previous.members.len() / 2 + 1;
            let dealers: Vec<_> =
                previous.members.iter().filter(can_deal).take(needed).copied().collect();
            if dealers.len() < needed {
                return Some(Err(format!(
                    "{} old members with their shares have approved it, and resharing needs {needed}",
                    dealers.len()
                )));
            }
            resharing = Some(Resharing { previous: previous.clone(), dealers });
        }
        let cast = members.iter().chain(resharing.iter().flat_map(|it| &it.dealers));
        let nonces: Vec<_> = cast.map(|node| (node, backers[node].nonce)).collect();
        let ceremony = Digest(blake3::derive_key(
            "fpcd v1 ceremony",
            &wire::encode(&(self.card.proposal, nonces)),
        ));
        Some(Ok(CeremonyFile {
            version: dkg::VERSION,
            ceremony,
            members: members.clone(),
            resharing,
        }))
    }

    /// Returns false once it has begun too many.
    pub fn join(&mut self, plan: CeremonyFile, id: NodeId) -> bool {
        if self.card.ceremony != Some(plan.ceremony) && self.ceremonies < MAX_CEREMONIES {
            self.ceremonies += 1;
            (self.card.ceremony, self.card.committee) = (Some(plan.ceremony), None);
            self.ceremony = Some(Ceremony::new(plan)).filter(|it| it.involves(&id));
            return true;
        }
        self.card.ceremony == Some(plan.ceremony)
    }
}
