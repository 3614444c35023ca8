//! What the API shows of a running node.

use fpc_client::{BeaconStatus, Peer, Status};
use fpc_proto::{NodeId, engine::Engine, mana::Electorate};

use super::Driver;

/// How many missing peers a reason names.
const MAX_NAMED: usize = 32;
/// Fewer rounds in a row without a value in time are a hiccup.
const MAX_SKIPPED_ROUNDS: u64 = 3;

impl Driver {
    pub fn engine(&self) -> &Engine {
        self.actor.engine()
    }

    /// The reachable share of the mana, whether that is above 2/3, and the missing holders by rank.
    /// It is exact if all holders are kept peers; otherwise those are a sample of the rest.
    fn reach(&self) -> (f64, bool, Vec<NodeId>) {
        let engine = self.engine();
        let table = engine.electorate().map_or(engine.table(), Electorate::table);
        let holders = self
            .network
            .kept_peers()
            .filter(|peer| table.rank(peer).is_some() && !engine.proofs().contains_key(peer));
        let (reached, mut missing): (Vec<_>, Vec<_>) =
            holders.partition(|peer| engine.is_reachable(peer));
        missing.sort_by_key(|peer| table.rank(peer));
        let sum =
            |peers: &[NodeId]| peers.iter().map(|peer| u128::from(table.mana(peer))).sum::<u128>();
        let (own, total) = (sum(&[engine.id()]), table.weights().total());
        // They stay in the electorate, and are neither kept nor part of the sample.
        let banned: Vec<_> =
            engine.proofs().keys().copied().filter(|peer| *peer != engine.id()).collect();
        let rest = total - own - sum(&banned);
        let (reached, sampled) = (sum(&reached), sum(&reached) + sum(&missing));
        let others = match sampled {
            _ if sampled == rest => reached,
            0 => 0,
            _ => (rest as f64 * reached as f64 / sampled as f64) as u128,
        };
        ((own + others) as f64 / total.max(1) as f64, (own + others) * 3 > total * 2, missing)
    }

    pub fn status(&self) -> Status {
        let engine = self.engine();
        let (id, config) = (engine.id(), engine.config());
        let (reachable_mana, enough, missing) = self.reach();
        let margin = self.beacon.margin(|member| *member == id || engine.is_reachable(member));
        // A node of a large network is not connected to the committee, and cannot tell.
        let kept: Vec<_> = self.network.kept_peers().collect();
        let margin = margin.filter(|_| {
            self.beacon.members().iter().all(|member| *member == id || kept.contains(member))
        });

        let mut reasons = Vec::new();
        if engine.round() == 0 {
            reasons.push(format!("the network starts at {} (Unix ms)", config.schedule.start_ms));
        } else if !engine.beacon_is_live() {
            let since =
                engine.beacon().map_or("the start".into(), |(round, _)| format!("round {round}"));
            let short = margin
                .filter(|margin| *margin < 0)
                .map(|margin| format!(": its committee is {} short", -margin));
            reasons.push(format!("no beacon value since {since}{}", short.unwrap_or_default()));
        } else if engine.rounds_without_beacon() >= MAX_SKIPPED_ROUNDS {
            reasons
                .push("beacon values come too late or not at all; check this node's clock".into());
        }
        if !enough {
            let named: Vec<_> = missing.iter().take(MAX_NAMED).map(NodeId::to_string).collect();
            let more = if missing.len() > MAX_NAMED { " and more" } else { "" };
            reasons.push(format!(
                "{:.1}% of the mana is reachable, and finality needs more than 2/3; missing: {}{more}",
                reachable_mana * 100.0,
                named.join(", ")
            ));
        }
        if engine.proofs().contains_key(&id) {
            reasons
                .push("this node is blacklisted: its key signed two opinions in one round".into());
        }
        if let Some(found) = engine.contradictions().first() {
            reasons.push(format!(
                "two valid certificates contradict each other on vote {}: a third of the mana or more has lied; see /v1/contradictions",
                found.own.id
            ));
        }

        Status {
            rules: config.rules.name().into(),
            epoch: engine.electorate().map_or(0, Electorate::epoch),
            id: id.to_string(),
            network: config.network.to_string(),
            version: env!("CARGO_PKG_VERSION").into(),
            round: engine.round(),
            period_ms: config.schedule.period_ms,
            open_votes: engine.open_votes() as u64,
            mana: engine.table().share(&id),
            reachable_mana,
            ready: reasons.is_empty(),
            reasons,
            beacon: BeaconStatus {
                live: engine.beacon_is_live(),
                round: engine.beacon().map(|(round, _)| round),
                randomness: engine.beacon().map(|(_, randomness)| randomness.to_string()),
                threshold: engine
                    .beacon()
                    .map(|(_, value)| config.rules.random_threshold(&value).into()),
                margin,
            },
            clock_offset_ms: engine.clock_offset_ms(),
            last_event: *self.last_event.borrow(),
            recent_votes: engine.traced_votes().iter().map(ToString::to_string).collect(),
        }
    }

    /// The top `limit` holders, then the connected nodes without mana.
    pub fn peers(&self, limit: usize) -> Vec<Peer> {
        let (engine, table) = (self.engine(), self.engine().full_table());
        let mut followers: Vec<_> =
            self.network.connected_peers().filter(|peer| table.rank(peer).is_none()).collect();
        followers.sort();
        let peers = table.ids().iter().chain(&followers).filter(|peer| **peer != engine.id());
        let describe = |peer: &NodeId| Peer {
            id: peer.to_string(),
            mana: engine.table().share(peer),
            reachable: engine.is_reachable(peer),
            gossiper: engine.is_gossiper(peer),
            quiet: engine.is_gossiper(peer) && engine.is_quiet(peer),
            blacklisted: engine.proofs().contains_key(peer),
            last_statement: engine.last_statement(peer),
        };
        peers.take(limit).map(describe).collect()
    }

    pub fn metrics_text(&self) -> String {
        let engine = self.engine();
        let gossipers = engine.table().ids().iter().take_while(|peer| engine.is_gossiper(peer));
        let quiet = gossipers.filter(|peer| **peer != engine.id() && engine.is_quiet(peer)).count();
        let counts = [self.network.connected_peers().count(), engine.proofs().len(), quiet];
        self.metrics.render(&self.status(), counts)
    }
}
