//! Why a node cannot do its job.

use fpc_proto::{
    NodeId,
    engine::{Obstacle, Progress},
    mana::ManaTable,
    statement::MAX_AMENDED_HOLDERS,
};

use super::Driver;
use crate::daemon::{limits, metrics::CAUSES};

/// How many missing peers a reason names.
const MAX_NAMED: usize = 32;
/// Fewer rounds in a row without a value in time are a hiccup.
const MAX_SKIPPED_ROUNDS: u64 = 3;

/// The mana that answers and is able to sign.
pub(super) struct Reach {
    pub share: f64,
    pub is_quorum: bool,
    /// By rank.
    pub missing: Vec<NodeId>,
}

pub(super) fn named(nodes: &[NodeId]) -> String {
    let names: Vec<_> = nodes.iter().take(MAX_NAMED).map(NodeId::to_string).collect();
    names.join(", ") + if nodes.len() > MAX_NAMED { " and more" } else { "" }
}

impl Driver {
    pub(super) fn is_reachable(&self, peer: &NodeId) -> bool {
        self.engine().is_reachable(peer)
            && !self.duty.presence.off_duty.contains(peer)
            && !self.governance.has_forced_otherwise(peer)
    }

    /// The other holders by which this node judges the network: all, or the sample that it keeps.
    pub(super) fn counted_holders(&self, table: &ManaTable) -> Vec<NodeId> {
        let engine = self.engine();
        let mut holders: Vec<_> = match table.speakers().is_empty() {
            true => self.network.kept_peers().filter(|peer| table.rank(peer).is_some()).collect(),
            false => table.ids().to_vec(),
        };
        holders.retain(|peer| *peer != engine.id() && !engine.proofs().contains_key(peer));
        holders
    }

    pub(super) fn reach(&self) -> Reach {
        self.reach_in(self.quorum_table(), |peer| self.is_reachable(peer))
    }

    /// It is exact unless the counted holders are a sample.
    pub(super) fn reach_in(&self, table: &ManaTable, is_up: impl FnMut(&NodeId) -> bool) -> Reach {
        let (reached, mut missing): (Vec<_>, Vec<_>) =
            self.counted_holders(table).into_iter().partition(is_up);
        missing.sort_by_key(|peer| table.rank(peer));
        let sum =
            |peers: &[NodeId]| peers.iter().map(|peer| u128::from(table.mana(peer))).sum::<u128>();
        // Blacklisted holders stay in the total, and are neither kept nor part of the sample.
        let ((own, rest), total) = (self.own_and_other_mana(table), table.weights().total());
        let (reached, sampled) = (sum(&reached), sum(&reached) + sum(&missing));
        let others = match sampled {
            _ if sampled == rest => reached,
            0 => 0,
            _ => (rest as f64 * reached as f64 / sampled as f64) as u128,
        };
        Reach {
            share: (own + others) as f64 / total.max(1) as f64,
            is_quorum: (own + others) * 3 > total * 2,
            missing,
        }
    }

    /// Of a member of the present committee, as far as it has said.
    pub(super) fn has_share(&self, member: &NodeId) -> bool {
        match *member == self.engine().id() {
            true => self.beacon.is_member(),
            false => !self.governance.standing_of(member).lacks_share,
        }
    }

    pub(super) fn beacon_margin(&self) -> Option<i64> {
        let id = self.engine().id();
        // A node of a large network is not connected to the committee, and cannot tell.
        let kept: Vec<_> = self.network.kept_peers().collect();
        let can_tell =
            self.beacon.members().iter().all(|member| *member == id || kept.contains(member));
        let serves = |member: &NodeId| {
            self.has_share(member) && (*member == id || self.engine().is_reachable(member))
        };
        self.beacon.margin(serves).filter(|_| can_tell)
    }

    fn beacon_problem(&self) -> Option<String> {
        let engine = self.engine();

        if engine.round() == 0 {
            Some(format!("the network starts at {} (Unix ms)", engine.config().schedule.start_ms))
        } else if !engine.beacon_is_live() {
            let since =
                engine.beacon().map_or("the start".into(), |(round, _)| format!("round {round}"));
            let short = self
                .beacon_margin()
                .filter(|it| *it < 0)
                .map(|it| format!("its committee is {} short", -it));
            Some(format!(
                "no beacon value since {since}{}",
                self.relays.problem().or(short).map(|it| format!(": {it}")).unwrap_or_default()
            ))
        } else if engine.rounds_without_beacon() >= MAX_SKIPPED_ROUNDS {
            Some(format!(
                "beacon values come too late or not at all; {}",
                self.relays.problem().unwrap_or("check this node's clock".into())
            ))
        } else {
            None
        }
    }

    pub(super) fn catch_up_problem(&self) -> Option<String> {
        let Progress { handover, rounds, read_mana, learned, obstacle } =
            self.engine().catching_up()?;
        let what = match handover {
            Some(_) if rounds < MAX_SKIPPED_ROUNDS && self.duty.has_been_ready => return None,
            Some(epoch) => format!("it is catching up to epoch {epoch}"),
            None => "it is catching up".into(),
        };
        let percent = read_mana * 100.0;
        let epoch = self.engine().electorate()?.epoch();
        let cause = match obstacle {
            _ if self.governance.forced_by_peers() == Some(epoch + 1) => format!(
                "its peers say that their operators have forced the next epoch; if they have, stop it and run the same `fpcd amend force --epoch {epoch}`"
            ),
            None => format!(
                "has read all of holders with {percent:.1}% of the mana; it needs more than 2/3"
            ),
            Some(Obstacle::UnknownEpoch(epoch)) => format!(
                "its home has been in epoch {epoch}, which no peer has shown it; start a node that has that epoch, or if none is left, stop this one and delete its fpcd.run"
            ),
            Some(Obstacle::OldHolders(epoch)) => format!(
                "it lacks the handover from epoch {epoch}, and reaches holders with {percent:.1}% of that epoch's mana; start all of today's holders, or if some are lost, run `fpcd amend force` on the others"
            ),
        };
        Some(format!(
            "{what}, and signs nothing yet: it has learned {learned} decisions and locks, and {cause}"
        ))
    }

    /// The node works on meanwhile, so this is no reason to be not ready.
    pub(super) fn table_notice(&self) -> Option<String> {
        let (engine, electorate) = (self.engine(), self.engine().electorate()?);
        let given = self.other_table(&engine.id())?;
        let outlook = if self.state.vetting.table_obstacle.is_some() {
            "this node holds it back, since the network may halt under it; see `fpcd amend show`"
                .into()
        } else if engine.full_table().ids().len() <= MAX_AMENDED_HOLDERS {
            "quorums count by it only once holders with more than 2/3 of the mana have put the same"
                .into()
        } else {
            format!(
                "it guides only the draws, as a new epoch can have at most {MAX_AMENDED_HOLDERS} holders"
            )
        };
        Some(format!(
            "this node's mana table ({given:.12}) differs from that of epoch {} ({:.12}); {outlook}",
            electorate.epoch(),
            electorate.table_digest()
        ))
    }

    pub(super) fn force_notice(&self) -> Option<String> {
        let (epoch, digest) = self.governance.standing.forced?;
        let others: Vec<_> = self
            .network
            .connected_peers()
            .filter(|it| self.governance.has_forced_otherwise(it))
            .collect();
        (!others.is_empty()).then(|| {
            format!(
                "this node has forced epoch {epoch} with the digest {digest:.12}, and {} with another; stop those that are wrong, and run the right `fpcd amend force` there",
                named(&others)
            )
        })
    }

    /// In the order of [`CAUSES`].
    pub(super) fn problems(
        &self,
        Reach { share, is_quorum, missing }: &Reach,
    ) -> [Option<String>; CAUSES.len()] {
        let engine = self.engine();
        let too_little = || {
            format!(
                "{:.1}% of the mana is reachable, and finality needs more than 2/3; missing: {}{}",
                share * 100.0,
                named(missing),
                self.force_notice().map(|it| format!("; {it}")).unwrap_or_default()
            )
        };
        let blacklisted = engine.proofs().get(&engine.id()).map(|proof| {
            format!(
                "this node is blacklisted for good: its key signed two opinions in round {}; see /v1/proofs",
                proof.round
            )
        });
        let contradicted = engine.contradictions().first().map(|found| {
            format!(
                "two valid certificates contradict each other on vote {}: a third of the mana or more has lied; see /v1/contradictions",
                found.own.id
            )
        });
        [
            blacklisted,
            contradicted,
            self.reason_for_silence(),
            self.writer.stall().or(self.store.stall()),
            limits::problem(),
            self.duty.time.as_ref().and_then(|time| time.problem(self.now())),
            // It takes no values while it doubts the time.
            self.beacon_problem().filter(|_| self.duty.trusts_time()),
            (!is_quorum).then(too_little),
            self.catch_up_problem(),
        ]
    }
}
