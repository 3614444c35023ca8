//! Holds a change back until there is reason to think that the network will work under it.
//!
//! A halted network cannot vote its way back. Only this node's first like waits: once it has liked a
//! change it goes on, so no lock or certificate is delayed. Each check asks for a quorum, or for a
//! majority of the committee, so a minority cannot hold a change back either.

use std::{collections::HashMap, sync::Arc};

use anyhow::{Result, ensure};
use fpc_proto::{
    Digest, Epoch, NodeId, Round, engine::Input, mana::ManaTable, statement::MAX_AMENDED_HOLDERS,
};

use super::{Driver, readiness::named};
use crate::{
    beacon::{BeaconSource, drand::Trial},
    clock::uptime_ms,
    files::keys,
    governance::Proposal,
};

/// The version of the releases that stop once a network has checkpoints.
const WITHOUT_CHECKPOINTS: &str = "0.1.0";

#[derive(Default)]
pub(super) struct Vetting {
    /// The table that has passed, with the epoch that it would end.
    passed_table: Option<(Epoch, Digest)>,
    pub table_obstacle: Option<String>,
    terms: Option<TermsVetting>,
}

struct TermsVetting {
    proposal: Proposal,
    has_passed: bool,
    is_overridden: bool,
    /// Each peer's round trip, plus the distance between the two clocks.
    lags_ms: HashMap<NodeId, u64>,
    asked_in: Option<Round>,
    trial: Option<Result<Trial>>,
}

impl Driver {
    /// The table that this node would have follow the present one.
    pub(super) fn proposed_table(&self) -> Option<&Arc<ManaTable>> {
        let (engine, table) = (self.engine(), self.engine().full_table());
        let differs = engine.table_given_to(&engine.id())? != engine.electorate()?.table_digest();
        (differs && table.ids().len() <= MAX_AMENDED_HOLDERS).then_some(table)
    }

    fn table_key(&self) -> Option<(Epoch, Digest)> {
        Some((
            self.engine().electorate()?.epoch(),
            self.engine().table_given_to(&self.engine().id())?,
        ))
    }

    /// Whether the holder serves under this id, or under the one that it is leaving or taking.
    fn is_up(
        &self,
        node: &NodeId,
        moves: &[(NodeId, NodeId)],
        fits: impl Fn(&NodeId) -> bool,
    ) -> bool {
        let others = moves
            .iter()
            .filter_map(|(old, new)| (old == node).then_some(new).or((new == node).then_some(old)));
        others
            .chain([node])
            .any(|id| *id == self.engine().id() || (self.is_reachable(id) && fits(id)))
    }

    pub(super) fn vet_table(&mut self) -> Result<()> {
        let key = self.table_key().filter(|_| self.proposed_table().is_some());
        let obstacle = self
            .proposed_table()
            .filter(|_| self.state.vetting.passed_table != key)
            .and_then(|table| {
                let reach = self.reach_in(table, |node| self.is_reachable(node));
                (!reach.is_quorum).then(|| {
                format!(
                    "only {:.1}% of the new table is up, and it needs more than 2/3; not up: {}",
                    reach.share * 100.0,
                    named(&reach.missing)
                )
            })
            });
        let (vetting, is_withheld) = (&mut self.state.vetting, obstacle.is_some());
        vetting.passed_table = key.filter(|_| !is_withheld);
        if std::mem::replace(&mut vetting.table_obstacle, obstacle).is_some() != is_withheld {
            self.feed(Input::WithholdTable(is_withheld))?;
        }
        Ok(())
    }

    pub(super) fn vet_terms(&mut self) {
        let mut known = self
            .state
            .vetting
            .terms
            .take()
            .filter(|it| Some(&it.proposal) == self.governance.proposal());
        known = known.or_else(|| Some(self.begin_vetting(self.governance.proposal()?.clone())));
        self.governance.obstacle = known.as_mut().and_then(|vetting| {
            // Operators may approve days apart, so a pass counts only once all have.
            vetting.has_passed &= self.governance.is_complete();
            if vetting.has_passed || vetting.is_overridden {
                return None;
            }
            self.ask_for_lags(vetting);
            let obstacle = self.terms_obstacle(vetting);
            vetting.has_passed = obstacle.is_none();
            obstacle
        });
        self.state.vetting.terms = known;
    }

    fn begin_vetting(&self, proposal: Proposal) -> TermsVetting {
        let (old, new) = (self.governance.terms(), &proposal.terms);
        let trial = match &new.beacon {
            BeaconSource::Drand(chain) if new.era != old.era && proposal.seats.is_none() => {
                Some(Trial::begin(
                    &self.assembly.config.drand_relays,
                    chain,
                    (new.schedule(), &self.clock),
                ))
            }
            _ => None,
        };
        let (has_passed, is_overridden, lags_ms, asked_in) = Default::default();
        TermsVetting { proposal, has_passed, is_overridden, lags_ms, asked_in, trial }
    }

    fn is_shorter(&self, proposal: &Proposal) -> bool {
        proposal.terms.period_ms < self.governance.terms().period_ms
    }

    fn ask_for_lags(&mut self, vetting: &mut TermsVetting) {
        let round = self.engine().round();
        if self.is_shorter(&vetting.proposal) && vetting.asked_in.replace(round) != Some(round) {
            self.network
                .kept_peers()
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|peer| self.network.ask_time(peer));
        }
    }

    /// The peer's clock showed `time_ms` halfway through the round trip, at the uptime `taken_ms`.
    pub(super) fn note_lag(&mut self, peer: NodeId, time_ms: u64, taken_ms: u64) {
        let one_way_ms = uptime_ms().saturating_sub(taken_ms);
        let offset_ms = self.clock.now_ms().saturating_sub(one_way_ms).abs_diff(time_ms);
        if let Some(vetting) = &mut self.state.vetting.terms {
            vetting.lags_ms.insert(peer, offset_ms.saturating_add(2 * one_way_ms));
        }
    }

    /// `seat` is a member's id after the moves.
    fn keeps_share(&self, seat: &NodeId, moves: &[(NodeId, NodeId)]) -> bool {
        let old = moves.iter().find(|(_, new)| new == seat).map(|(old, _)| old);
        self.has_share(old.unwrap_or(seat))
            && old.is_none_or(|it| self.governance.carries_share(it))
    }

    fn terms_obstacle(&self, vetting: &mut TermsVetting) -> Option<String> {
        let (proposal, own) = (&vetting.proposal, self.engine().id());
        let Proposal { terms, moves, .. } = proposal;
        if let Some((_, new)) = moves.iter().find(|(old, _)| *old == own)
            && keys::next_id(&self.assembly.home) != Some(*new)
            && !self.is_reachable(new)
        {
            return Some(format!(
                "it moves this node to {new}, which is not its next.key and is not up elsewhere"
            ));
        }
        let most_ms = self.is_shorter(proposal).then_some(terms.period_ms / 2);
        let needs_upgrade = terms.checkpoints && !self.governance.terms().checkpoints;
        let is_upgraded = |peer: &NodeId| {
            self.network.version_of(*peer).is_some_and(|it| !it.starts_with(WITHOUT_CHECKPOINTS))
        };
        let fits = |peer: &NodeId| {
            (!needs_upgrade || is_upgraded(peer))
                && most_ms
                    .is_none_or(|most| vetting.lags_ms.get(peer).is_some_and(|lag| *lag <= most))
        };
        let how = most_ms.map_or(String::new(), |ms| {
            format!(" and within {ms} ms, counting the round trip and the clock")
        }) + if needs_upgrade { " and upgraded" } else { "" };
        let reach = self.reach_in(self.quorum_table(), |node| self.is_up(node, moves, fits));
        if !reach.is_quorum {
            let (percent, missing) = (reach.share * 100.0, named(&reach.missing));
            return Some(format!(
                "only {percent:.1}% of the mana is up{how}, and it needs more than 2/3; not so: {missing}"
            ));
        }
        // A node that keeps a sample is not connected to the committee.
        let members = Some(self.governance.candidates())
            .filter(|it| !it.is_empty())
            .unwrap_or(terms.members());
        let absent: Vec<_> =
            members.iter().filter(|it| !self.is_up(it, moves, fits)).copied().collect();
        if !self.network.keeps_sample() && !members.is_empty() && 2 * absent.len() >= members.len()
        {
            return Some(format!(
                "a majority of the beacon's committee must be up{how}; not so: {}",
                named(&absent)
            ));
        }
        let is_empty = |seat: &&NodeId| absent.contains(seat) || !self.keeps_share(seat, moves);
        let empty: Vec<_> = members.iter().filter(is_empty).copied().collect();
        if !self.network.keeps_sample()
            && self.governance.candidates().is_empty()
            && 2 * empty.len() >= members.len().max(1)
        {
            return Some(format!(
                "a majority of the beacon's committee must have its share afterwards, and a moving member keeps it only by approving a move to its own next.key; not so: {}",
                named(&empty)
            ));
        }
        match vetting.trial.as_mut()? {
            Ok(trial) => trial.problem(),
            Err(error) => Some(format!("{error:#}")),
        }
    }

    /// Lets pass what is held back now.
    pub(super) fn override_vetting(&mut self) -> Result<()> {
        let (key, is_held) = (self.table_key(), self.governance.obstacle.is_some());
        let vetting = &mut self.state.vetting;
        ensure!(is_held || vetting.table_obstacle.is_some(), "this node holds no change back");
        vetting.passed_table = key;
        vetting.terms.iter_mut().for_each(|terms| terms.is_overridden |= is_held);
        tracing::warn!("the operator lets a change pass under which the network may halt");
        Ok(())
    }
}
