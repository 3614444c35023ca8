//! What the engine shows of itself. Nothing here changes it.

use std::{collections::BTreeMap, sync::Arc};

use super::Engine;
use crate::{
    Digest, Epoch, NodeId, Round, VoteId,
    engine::{Config, Progress, TracePoint},
    mana::{Electorate, ManaTable},
    statement::{Certificate, Contradiction, Proof},
    votes::{LiveVote, LogHead, Submission, Workload},
};

impl Engine {
    pub fn id(&self) -> NodeId {
        self.id
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn round(&self) -> Round {
        self.clock.round()
    }

    /// The newest beacon value, with the round that it ended.
    pub fn beacon(&self) -> Option<(Round, Digest)> {
        self.clock.beacon()
    }

    /// How many rounds in a row have ended without their value.
    pub fn rounds_without_beacon(&self) -> u64 {
        self.clock.rounds_without_beacon()
    }

    pub fn open_votes(&self) -> usize {
        self.voter.len() - self.voter.certified().map_or(0, |voter| voter.open_reserved())
    }

    /// Nothing under the classic rules.
    pub fn workload(&self) -> Workload {
        self.voter.certified().map(|voter| voter.workload()).unwrap_or_default()
    }

    /// The share of its limits that the unfinished votes take. It is 0 under the classic rules.
    pub fn fullness(&self) -> f64 {
        self.voter.certified().map_or(0.0, |voter| voter.fullness())
    }

    /// Whether other holders have begun on this vote, and may need this node to finish it.
    pub fn is_awaited(&self, vote: &Submission) -> bool {
        self.missing.has(&vote.id) || self.voter.certified().is_some_and(|it| it.is_awaited(vote))
    }

    /// The same for a whole batch.
    pub fn is_batch_awaited(&self, root: Digest) -> bool {
        self.voter.certified().is_some_and(|voter| voter.is_batch_awaited(root))
    }

    /// What holders that got the same submission call its first batch.
    pub fn batch_root(&self, votes: &[Submission]) -> Option<Digest> {
        self.voter.certified()?.batch_root(votes)
    }

    /// A vote that is open or ended lately. Only the store may call it final.
    pub fn live_vote(&self, id: &VoteId) -> Option<LiveVote> {
        self.voter.live(id)
    }

    /// Empty unless the vote is among [`Self::traced_votes`].
    pub fn trace(&self, id: &VoteId) -> Vec<TracePoint> {
        self.traces.get(id)
    }

    /// The most recent votes, newest first.
    pub fn traced_votes(&self) -> Vec<VoteId> {
        self.traces.newest_first().collect()
    }

    /// The table of this round, without blacklisted holders.
    pub fn table(&self) -> &Arc<ManaTable> {
        self.table.in_use()
    }

    /// The table as last given.
    pub fn full_table(&self) -> &Arc<ManaTable> {
        self.table.given()
    }

    /// The holders to stay in touch with: those of this round's table and of the electorate.
    pub fn contacts(&self) -> &Arc<ManaTable> {
        self.table.contacts()
    }

    /// That of the latest epoch, or `None` under the classic rules.
    pub fn electorate(&self) -> Option<&Electorate> {
        self.voter.certified().map(|voter| voter.epochs().latest())
    }

    /// The latest epoch whose handover is complete here, with its table's digest if that is at hand.
    pub fn settled_epoch(&self) -> Option<(Epoch, Option<Digest>)> {
        let epoch = self.catch_up.as_ref()?.settled_epoch();
        Some((
            epoch,
            self.voter.certified()?.epochs().in_memory(epoch).map(Electorate::table_digest),
        ))
    }

    /// Whether decisions of the older rules still wait for their certificates, and amendments for those.
    pub fn is_backfilling(&self) -> bool {
        self.voter.certified().is_some_and(|voter| voter.is_backfilling())
    }

    /// `None` if the network has no checkpoints.
    pub fn log_head(&self) -> Option<&LogHead> {
        self.voter.certified()?.log_head()
    }

    pub fn founders(&self) -> Option<&Electorate> {
        self.voter.certified().map(|voter| &voter.epochs().founders)
    }

    /// `None` unless the node must still catch up before it signs.
    pub fn catching_up(&self) -> Option<Progress> {
        self.catch_up.as_ref()?.progress(self.voter.certified()?.epochs())
    }

    /// The digest of the table that this node, or a holder that has told it, was last given.
    pub fn table_given_to(&self, node: &NodeId) -> Option<Digest> {
        if *node == self.id {
            Some(self.table.given_digest())
        } else {
            let position = self.catch_up.as_ref()?.position_of(node)?;
            (position.epoch == self.electorate()?.epoch()).then_some(position.table)
        }
    }

    /// Whether this node, or a holder that has told it, has completed the handover to the latest epoch.
    pub fn has_handed_over(&self, node: &NodeId) -> bool {
        let Some((catch_up, latest)) = self.catch_up.as_ref().zip(self.electorate()) else {
            return true;
        };
        let own = (*node == self.id).then(|| catch_up.settled_epoch());
        own.or_else(|| Some(catch_up.position_of(node)?.handed_over)) >= Some(latest.epoch())
    }

    pub fn contradictions(&self) -> &[Arc<Contradiction>] {
        self.voter.certified().map_or(&[], |voter| voter.contradictions())
    }

    /// Completes a loser's certificate with this node's signature.
    pub fn issue(&self, certificate: Certificate) -> Certificate {
        self.signer.issue(certificate)
    }

    /// The blacklist.
    pub fn proofs(&self) -> &BTreeMap<NodeId, Arc<Proof>> {
        self.blacklist.proofs()
    }

    pub fn last_statement(&self, node: &NodeId) -> Option<Round> {
        self.peers.last_statement(node)
    }

    pub fn beacon_is_live(&self) -> bool {
        self.clock.beacon_is_live()
    }

    pub fn is_gossiper(&self, node: &NodeId) -> bool {
        self.table.is_gossiper(node)
    }

    /// Whether a gossiper's statements have stopped coming.
    pub fn is_quiet(&self, gossiper: &NodeId) -> bool {
        self.gossip.is_quiet(gossiper)
    }

    /// Whether the peer is connected and has been answering.
    pub fn is_reachable(&self, peer: &NodeId) -> bool {
        self.peers.links.is_reachable(peer, self.now_ms)
    }

    /// How far this node's clock is ahead of the holders' median clock.
    pub fn clock_offset_ms(&self) -> Option<i64> {
        self.peers.links.clock_offset_ms(|peer| self.table.is_holder(peer))
    }
}
