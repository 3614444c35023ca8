//! What the API shows of a running node.

use std::sync::Arc;

use fpc_client::{BeaconStatus, Peer, Status};
use fpc_proto::{
    Digest, NodeId, VoteId,
    engine::{Absence, Engine},
    mana::{Electorate, ManaTable},
};

use super::Driver;

const NEARLY_FULL: f64 = 0.9;

impl Driver {
    pub fn engine(&self) -> &Engine {
        self.actor.engine()
    }

    /// The table whose mana a decision needs.
    pub(super) fn quorum_table(&self) -> &Arc<ManaTable> {
        self.engine().electorate().map_or(self.engine().table(), Electorate::table)
    }

    /// This node's mana in the table, and that of all other holders that are not blacklisted.
    pub(super) fn own_and_other_mana(&self, table: &ManaTable) -> (u128, u128) {
        let id = self.engine().id();
        let banned = self.engine().proofs().keys().filter(|peer| **peer != id);
        let banned: u128 = banned.map(|peer| u128::from(table.mana(peer))).sum();
        let own = table.mana(&id).into();
        (own, table.weights().total() - own - banned)
    }

    fn quorum_digest(&self) -> Option<Digest> {
        self.engine()
            .electorate()
            .map(Electorate::table_digest)
            .or_else(|| self.engine().table_given_to(&self.engine().id()))
    }

    /// The digest of the table that a node was given, unless that is the epoch's.
    pub(super) fn other_table(&self, node: &NodeId) -> Option<Digest> {
        let given = self.engine().table_given_to(node)?;
        (Some(given) != self.quorum_digest()).then_some(given)
    }

    pub(super) fn absences(&self, ids: &[VoteId]) -> Vec<Option<Absence>> {
        ids.iter().map(|id| self.engine().absence(id)).collect()
    }

    /// A healthy network still cannot decide a vote that too few nodes were given.
    fn vote_notice(&self) -> Option<String> {
        let engine = self.engine();
        engine.traced_votes().iter().rev().find_map(|id| {
            engine.live_vote(id)?.last_step?;
            let Absence { lacking, differing, .. } = engine.absence(id)?;
            let lacking = Some(lacking.len() + differing.len()).filter(|n| *n > 0)?;
            Some(format!(
                "vote {id} waits, as {lacking} of the holders lack it; `fpcd vote ID` names them"
            ))
        })
    }

    fn notices(&self) -> Vec<String> {
        let share = self.engine().fullness();
        let full = (share >= NEARLY_FULL).then(|| {
            format!("the node is full: its open votes take {:.0}% of their limit, so new ones may get 429", share * 100.0)
        });
        let overruled = self.state.overruled.map(|id| {
            format!("the ledger gave vote {id} wrong spends; its reported loss was replaced by a new decision")
        });
        let others =
            [self.force_notice(), self.table_notice(), self.vote_notice(), full, overruled];
        self.lost_duties().into_iter().chain(others).flatten().collect()
    }

    pub fn status(&self) -> Status {
        let (engine, reach) = (self.engine(), self.reach());
        let (id, config) = (engine.id(), engine.config());
        let reasons: Vec<_> = self.problems(&reach).into_iter().flatten().collect();
        // An operator who sees the new epoch here may stop the old holders.
        let (epoch, table) = engine.settled_epoch().unwrap_or((0, self.quorum_digest()));
        Status {
            rules: config.rules.name().into(),
            epoch,
            table: table.map(|digest| digest.to_string()),
            proposed_table: self.other_table(&id).map(|it| it.to_string()),
            notices: self.notices(),
            id: id.to_string(),
            network: config.network.to_string(),
            version: self.assembly.version.into(),
            round: engine.round(),
            period_ms: config.schedule.period_ms,
            open_votes: engine.open_votes() as u64,
            mana: engine.table().share(&id),
            reachable_mana: reach.share,
            ready: reasons.is_empty(),
            reasons,
            beacon: BeaconStatus {
                live: engine.beacon_is_live(),
                round: engine.beacon().map(|(round, _)| round),
                randomness: engine.beacon().map(|(_, randomness)| randomness.to_string()),
                threshold: engine
                    .beacon()
                    .map(|(_, value)| config.rules.random_threshold(&value).into()),
                margin: self.beacon_margin(),
                committee: self.beacon.members().iter().map(ToString::to_string).collect(),
            },
            clock_offset_ms: engine.clock_offset_ms(),
            last_event: *self.last_event.borrow(),
            checkpoint: engine.log_head().map(|head| head.number),
            position: engine.log_head().map(|head| head.tree.size()),
            recent_votes: engine.traced_votes().iter().map(ToString::to_string).collect(),
        }
    }

    /// The top `limit` holders, then the connected nodes without mana.
    pub fn peers(&self, limit: usize) -> Vec<Peer> {
        let (engine, table) = (self.engine(), self.engine().full_table());
        let voters = self.quorum_table().ids().iter().filter(|peer| table.rank(peer).is_none());
        let mut followers: Vec<_> = self
            .network
            .connected_peers()
            .filter(|peer| table.rank(peer).or(self.quorum_table().rank(peer)).is_none())
            .collect();
        followers.sort();
        let peers =
            table.ids().iter().chain(voters).chain(&followers).filter(|peer| **peer != engine.id());
        let describe = |peer: &NodeId| Peer {
            id: peer.to_string(),
            mana: engine.table().share(peer),
            reachable: self.is_reachable(peer),
            gossiper: engine.is_gossiper(peer),
            quiet: engine.is_gossiper(peer) && engine.is_quiet(peer),
            blacklisted: engine.proofs().contains_key(peer),
            last_statement: engine.last_statement(peer),
            proposed_table: self.other_table(peer).map(|it| it.to_string()),
            version: self.network.version_of(*peer).map(String::from),
        };
        peers.take(limit).map(describe).collect()
    }

    pub fn metrics_text(&self) -> String {
        let engine = self.engine();
        let gossipers = engine.table().ids().iter().take_while(|peer| engine.is_gossiper(peer));
        let quiet = gossipers.filter(|peer| **peer != engine.id() && engine.is_quiet(peer)).count();
        let (file_bytes, free_bytes) = self.writer.bytes();
        let gauges = [
            (
                "connected_peers",
                "Peers with an open connection",
                self.network.connected_peers().count() as f64,
            ),
            ("blacklisted_peers", "Nodes proven berserk", engine.proofs().len() as f64),
            ("quiet_gossipers", "Top holders whose statements have stopped", quiet as f64),
            (
                "clock_lead_seconds",
                "The time in use ahead of the system clock",
                self.now().lead_ms as f64 / 1000.0,
            ),
            (
                "key_copies",
                "Later processes found with this node's key",
                self.duty.presence.twins.len() as f64,
            ),
            ("fullness", "The share of their limit that the open votes take", engine.fullness()),
            (
                "checkpoint",
                "The number of the last checkpoint",
                engine.log_head().map_or(0, |it| it.number) as f64,
            ),
            (
                "log_size",
                "The winners that have a position",
                engine.log_head().map_or(0, |it| it.tree.size()) as f64,
            ),
            ("database_bytes", "The size of the database file", file_bytes as f64),
            ("disk_free_bytes", "The room left beside it", free_bytes as f64),
        ];
        let problems = self.problems(&self.reach()).map(|problem| problem.is_some());
        let lost = self.lost_duties().map(|duty| duty.is_some());
        self.metrics.render(&self.status(), &gauges, (problems, lost), self.log.dropped_lines())
    }
}
