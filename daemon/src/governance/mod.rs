//! Carries the operators' approvals from node to node, until an amendment can be put to the vote.
//!
//! It owns this node's approval and what the peers have said of theirs. Nothing that it hears makes
//! an amendment count: that takes the engine's quorum, or an adoption's signatures.

mod announcement;
mod approval;
mod ceremony;
mod change;
mod founding;
mod report;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
use ed25519_dalek::SigningKey;
use fpc_proto::{
    Digest, Epoch, NetworkId, NodeId,
    mana::{ManaTable, is_quorum},
    statement::{Adoption, Motion},
};

pub use self::{
    announcement::Standing,
    change::{Change, Proposal, Seats},
    founding::found,
    report::{Backed, Report},
};
use self::{
    announcement::{Announcement, Card},
    approval::{Approval, Backers},
};
use crate::files::{
    home::Home,
    mana,
    terms::Terms,
    text::{self, Access},
};

/// A node of the older rules asks one peer this often whether those have ended.
const ASK_EVERY_SECONDS: u64 = 5;

pub struct Governance {
    home: Home,
    key: SigningKey,
    network: NetworkId,
    terms: Terms,
    approval: Option<Approval>,
    /// Of connected peers that count.
    cards: BTreeMap<NodeId, Card>,
    standings: BTreeMap<NodeId, Standing>,
    pub standing: Standing,
    /// Why the network may not work under the approved terms. The node then neither likes nor signs them.
    pub obstacle: Option<String>,
    /// With its table. Once this is set under the older rules, the node must start on the certified ones.
    adoption: Option<(Adoption, ManaTable)>,
    /// The complete terms, while a quorum approves them.
    outcome: Option<Terms>,
    waits_for: Option<String>,
    tells_all: bool,
    to_tell: BTreeSet<NodeId>,
    seconds: u64,
    has_warned: bool,
}

/// Whose approval matters, as far as this node can see.
pub struct Audience<'a> {
    /// The table that decisions count by.
    pub table: &'a ManaTable,
    /// The holders that this node keeps in touch with. In a large network they are a sample.
    pub kept: Vec<NodeId>,
}

pub fn read_adoption(home: &Home) -> Result<Option<Adoption>> {
    let path = home.adoption();
    let read = || text::parse_json(&text::read(&path, mana::MAX_MANA_BYTES)?);
    path.exists()
        .then(read)
        .transpose()
        .with_context(|| format!("{} is not a valid adoption file", path.display()))
}

impl Governance {
    pub fn new(
        (home, key, network): (Home, SigningKey, NetworkId),
        terms: Terms,
        adoption: Option<(Adoption, ManaTable)>,
    ) -> Result<Self> {
        let mut approval = Approval::load(&home, (NodeId::of(&key), &terms))?;
        // A restored node passes through older terms, so only one that is overtaken goes.
        if approval.take_if(|it| it.proposal().terms.amended <= terms.amended).is_some() {
            Approval::remove(&home)?;
        }
        approval.take_if(|it| it.proposal().terms.amended != terms.amended + 1);
        let (
            cards,
            standings,
            standing,
            obstacle,
            outcome,
            waits_for,
            to_tell,
            seconds,
            has_warned,
        ) = Default::default();
        Ok(Self {
            home,
            key,
            network,
            terms,
            approval,
            cards,
            standings,
            standing,
            obstacle,
            adoption,
            outcome,
            waits_for,
            tells_all: true,
            to_tell,
            seconds,
            has_warned,
        })
    }

    fn id(&self) -> NodeId {
        NodeId::of(&self.key)
    }

    pub fn terms(&self) -> &Terms {
        &self.terms
    }

    pub fn adoption(&self) -> Option<&Adoption> {
        self.adoption.as_ref().map(|(adoption, _)| adoption)
    }

    pub fn has_just_adopted(&self) -> bool {
        self.adoption.is_some() && !self.terms.rules.is_certified()
    }

    /// The members of the committee that is being made.
    pub fn candidates(&self) -> &[NodeId] {
        self.approval.as_ref().map_or(&[], Approval::candidates)
    }

    pub fn proposal(&self) -> Option<&Proposal> {
        self.approval.as_ref().map(Approval::proposal)
    }

    /// Whether only an obstacle could still keep the proposal from the vote.
    pub fn is_complete(&self) -> bool {
        self.outcome.is_some()
    }

    pub fn standing_of(&self, peer: &NodeId) -> Standing {
        self.standings.get(peer).copied().unwrap_or_default()
    }

    /// Whether the member has approved its own move, and will take its share along.
    pub fn carries_share(&self, old: &NodeId) -> bool {
        self.backers().get(old).is_some_and(|card| !card.moves_away)
    }

    /// The latest epoch that a peer's operator has forced.
    pub fn forced_by_peers(&self) -> Option<Epoch> {
        self.standings.values().filter_map(|it| Some(it.forced?.0)).max()
    }

    /// Whether the peer has forced the same epoch with another table or other terms.
    pub fn has_forced_otherwise(&self, peer: &NodeId) -> bool {
        let forced = self.standing.forced.zip(self.standing_of(peer).forced);
        forced.is_some_and(|(own, other)| own.0 == other.0 && own.1 != other.1)
    }

    pub fn is_adopting(&self) -> bool {
        self.approval.as_ref().is_some_and(|it| it.adoption.is_some())
    }

    /// Takes the place of any earlier approval. `None` only withdraws that.
    pub fn approve(&mut self, proposal: Option<Proposal>) -> Result<()> {
        if self.proposal() == proposal.as_ref() {
            return Ok(());
        }
        ensure!(
            !self.approval.as_ref().is_some_and(Approval::has_signed),
            "this node has signed a move to the certified rules, and a second one could split the network; see docs/upkeep.md"
        );
        (self.approval, self.outcome, self.waits_for, self.tells_all) = (None, None, None, true);
        Approval::remove(&self.home)?;
        self.approval = proposal
            .map(|it| Approval::create(it, &self.home, (self.id(), &self.terms)))
            .transpose()?;
        Ok(())
    }

    fn announcement(&self, to: &NodeId) -> Announcement {
        let approval = self.approval.as_ref();
        let ceremony = approval.and_then(|it| it.ceremony.as_ref()).filter(|ceremony| {
            let is_at_work =
                |card: &Card| card.ceremony == Some(ceremony.id()) && card.committee.is_none();
            ceremony.involves(to) && self.cards.get(to).is_some_and(is_at_work)
        });
        Announcement {
            version: 1,
            amended: self.terms.amended,
            card: approval.map(|it| it.card.clone()),
            standing: self.standing,
            files: ceremony.map(|it| it.own_files.clone()).unwrap_or_default(),
            signatures: approval
                .and_then(|it| Some(it.adoption.as_ref()?.0.signatures.clone()))
                .unwrap_or_default(),
            adoption: None,
        }
    }

    /// Takes a request or a reply, and returns the reply to a request. `Err` if it is malformed.
    pub fn receive(
        &mut self,
        from: NodeId,
        (bytes, is_request): (&[u8], bool),
        table: &ManaTable,
    ) -> Result<Option<Vec<u8>>> {
        let is_classic = !self.terms.rules.is_certified();
        let announcement = Announcement::read(bytes, is_classic && !is_request)
            .context("an announcement is malformed")?;
        let counts = table.mana(&from) > 0
            || self.terms.members().contains(&from)
            || self.candidates().contains(&from);
        self.standings.extend(counts.then_some((from, announcement.standing)));
        match announcement.card.filter(|_| counts && announcement.amended == self.terms.amended) {
            Some(card) => {
                if let Some(approval) =
                    self.approval.as_mut().filter(|it| it.card.proposal == card.proposal)
                {
                    approval.take_signatures(
                        announcement.signatures,
                        self.network,
                        self.terms.members(),
                    );
                    let ceremony =
                        approval.ceremony.as_mut().filter(|it| Some(it.id()) == card.ceremony);
                    ceremony
                        .into_iter()
                        .for_each(|it| it.receive(from, announcement.files.clone()));
                }
                self.cards.insert(from, card);
            }
            None => _ = self.cards.remove(&from),
        }
        if is_classic && announcement.amended > 0 && self.adoption.is_none() {
            match announcement.adoption {
                Some((adoption, rows)) => self.adopt_from_peer(adoption, &rows, table),
                None if is_request => _ = self.to_tell.insert(from),
                None => {}
            }
        }
        let adoption = self.adoption.as_ref().filter(|_| is_request && announcement.amended == 0);
        let adoption = adoption.map(|(adoption, table)| (adoption.clone(), mana::to_rows(table)));
        Ok(is_request.then(|| Announcement { adoption, ..self.announcement(&from) }.to_bytes()))
    }

    /// The genesis file names no table, so this node's own must vouch for the new one.
    fn adopt_from_peer(
        &mut self,
        adoption: Adoption,
        rows: &[fpc_client::ManaRow],
        own: &ManaTable,
    ) {
        let adopted = match adoption.has_quorum_of(own) {
            true => mana::from_rows(rows).and_then(|table| self.adopt(adoption, table)),
            false => Err(anyhow::anyhow!(
                "its signers hold too little in this node's mana table; if it is true, put the network's founders.csv"
            )),
        };
        if let Err(error) = adopted
            && !std::mem::replace(&mut self.has_warned, true)
        {
            tracing::warn!(
                "a peer says that the network has moved to the certified rules, but {error:#}"
            );
        }
    }

    fn adopt(&mut self, adoption: Adoption, table: ManaTable) -> Result<()> {
        adoption.verify(self.network, &table, self.terms.members())?;
        text::write(&self.home.founders(), &mana::to_csv(&table), Access::Public)?;
        text::write_json(&self.home.adoption(), &adoption, Access::Public)?;
        self.adoption = Some((adoption, table));
        Ok(())
    }

    pub fn on_connected(&mut self, peer: NodeId) {
        let has_news = self.approval.is_some() || self.standing != Standing::default();
        if has_news || !self.terms.rules.is_certified() {
            self.to_tell.insert(peer);
        }
    }

    pub fn on_disconnected(&mut self, peer: &NodeId) {
        self.cards.remove(peer);
        self.standings.remove(peer);
    }

    fn backers(&self) -> Backers<'_> {
        let Some(own) = self.approval.as_ref().map(|it| &it.card) else { return Backers::new() };
        let others = self.cards.iter().filter(|(_, card)| card.proposal == own.proposal);
        others.map(|(node, card)| (*node, card)).chain([(self.id(), own)]).collect()
    }

    /// Call several times a second.
    pub fn review(&mut self, Audience { table, kept }: &Audience<'_>) -> Result<()> {
        let (id, backers) = (self.id(), self.backers());
        let Some(approval) = &self.approval else { return Ok(()) };
        let table = approval.adoption.as_ref().map_or(*table, |(_, table)| table);
        let seen: BTreeSet<_> = kept.iter().chain(backers.keys()).collect();
        let mana = |node: &NodeId| u128::from(table.mana(node));
        let whole = if seen.iter().filter(|it| mana(it) > 0).count() > 1 {
            seen.into_iter().map(mana).sum()
        } else {
            table.weights().total()
        };
        let has_quorum = is_quorum(backers.keys().map(mana).sum(), whole);
        let (outcome, plan) =
            (approval.outcome(&backers).filter(|_| has_quorum), approval.plan(&backers));

        let Some(approval) = &mut self.approval else { return Ok(()) };
        let before = approval.card.clone();
        self.waits_for = match plan {
            _ if !has_quorum => {
                Some("holders with more than 2/3 of the mana have yet to approve it".into())
            }
            Some(Err(absent)) if outcome.is_none() => Some(absent),
            Some(Ok(plan)) if outcome.is_none() => Some(match approval.join(plan, id) {
                true => approval
                    .ceremony
                    .as_ref()
                    .and_then(|it| it.problem.clone())
                    .unwrap_or("the new members are making their shares".into()),
                false => "too many ceremonies were begun; withdraw it, and approve it again".into(),
            }),
            _ => self.obstacle.clone(),
        };
        if let Some(ceremony) = &mut approval.ceremony {
            self.tells_all |= ceremony.advance(&self.home, &self.key);
            approval.card.committee = ceremony.result.clone();
        }
        // Checking a committee's key is slow, so each is checked once.
        if outcome != self.outcome {
            self.outcome = outcome.filter(|terms| terms.clone().into_genesis().validate().is_ok());
            let text = self.outcome.as_ref().map(Terms::text).transpose()?;
            approval.card.outcome = text.map(|text| Digest(blake3::hash(text.as_bytes()).into()));
        }
        if (has_quorum && self.obstacle.is_none()) || approval.has_signed() {
            approval.sign(&self.home, &self.key, self.network)?;
        }
        self.tells_all |= approval.card != before;
        let members = self.terms.members();
        match approval
            .adoption
            .clone()
            .filter(|(it, table)| it.has_quorum_of(table) && self.adoption.is_none())
        {
            Some((adoption, table)) if adoption.has_majority_of(members) => {
                self.adopt(adoption, table)?
            }
            Some(_) => {
                self.waits_for =
                    Some("a majority of the beacon's committee has yet to approve it".into())
            }
            None => {}
        }
        Ok(())
    }

    /// What the engine should put to the vote.
    pub fn motion(&self) -> Option<Motion> {
        let (terms, approval) = self
            .outcome
            .as_ref()
            .zip(self.approval.as_ref())
            .filter(|_| self.obstacle.is_none())?;
        Some(Motion { terms: terms.text().ok()?.into(), moves: approval.proposal().moves.clone() })
    }

    /// The announcements that are due, among these connected peers.
    pub fn announcements(
        &mut self,
        peers: &[NodeId],
        is_new_second: bool,
    ) -> Vec<(NodeId, Vec<u8>)> {
        self.seconds += u64::from(is_new_second);
        if let Some(approval) = self.approval.as_mut().filter(|_| is_new_second) {
            approval.look_for_share(&self.home, NodeId::of(&self.key));
        }
        let tells_all =
            std::mem::take(&mut self.tells_all) || (is_new_second && self.approval.is_some());
        let mut due = std::mem::take(&mut self.to_tell);
        if is_new_second
            && !self.terms.rules.is_certified()
            && self.seconds.is_multiple_of(ASK_EVERY_SECONDS)
        {
            due.extend(peers.get((self.seconds / ASK_EVERY_SECONDS) as usize % peers.len().max(1)));
        }
        let due = peers.iter().filter(|peer| tells_all || due.contains(peer));
        due.map(|peer| (*peer, self.announcement(peer).to_bytes())).collect()
    }
}
