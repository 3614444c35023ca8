//! Routes announcements about amendments, and replaces the engine when the terms have changed.

use anyhow::{Result, bail, ensure};
use fpc_proto::{
    NodeId,
    engine::{Handle, Input},
    mana::ManaTable,
    statement::Amendment,
};

use super::Driver;
use crate::{
    daemon::assembly::Parts,
    governance::{Audience, Change, Report},
};

/// From one peer. Real use is up to ten.
const ANNOUNCEMENTS_PER_SECOND: u32 = 30;
/// Each may be answered with a whole table, and keys are free.
const STRANGERS_ANNOUNCEMENTS_PER_SECOND: u32 = 64;

impl Driver {
    pub(super) fn amendment_report(&self) -> Report {
        let mut report = self.governance.report(self.quorum_table());
        for own in
            report.proposals.iter_mut().filter(|it| it.approved_here && it.waits_for.is_none())
        {
            own.waits_for = Some(match self.engine().is_backfilling() {
                true => {
                    "the decisions of the older rules are still getting their certificates".into()
                }
                false => "the holders are deciding it".into(),
            });
        }
        report
    }

    pub(super) fn approve(&mut self, change: Option<Change>) -> Result<Report> {
        ensure!(
            change.as_ref().is_none_or(|it| it.drand.is_none())
                || !self.assembly.config.drand_relays.is_empty(),
            "first set drand_relays, and restart the node"
        );
        if change.is_some() && !self.governance.terms().rules.is_certified() {
            let first = *Amendment::all_ids().start();
            let next = self.store.ids(None, Some(first), 1)?.pop();
            if let Some(id) =
                self.store.vote(&first)?.map(|_| first).or(next).filter(|id| id.is_amendment())
            {
                bail!(
                    "vote {id} has an id that the certified rules keep for amendments; wait until it has expired"
                );
            }
        }
        let engine = self.engine();
        let table = engine.electorate().map_or(engine.full_table(), |it| it.table());
        let proposal = change.map(|it| it.propose(self.governance.terms(), table)).transpose()?;
        self.governance.approve(proposal)?;
        self.review_governance()?;
        Ok(self.amendment_report())
    }

    fn review_governance(&mut self) -> Result<()> {
        let table = self.quorum_table().clone();
        self.governance.review(&Audience { table: &table, kept: self.counted_holders() })
    }

    pub(super) fn maintain_governance(&mut self, is_new_second: bool) -> Result<()> {
        if is_new_second {
            self.state.announcements.clear();
        }
        self.review_governance()?;
        let peers: Vec<_> = self.network.identified_peers().collect();
        for (peer, announcement) in self.governance.announcements(&peers, is_new_second) {
            self.network.send_announcement(peer, announcement);
        }
        self.state.has_new_terms |= self.governance.has_just_adopted();
        let motion = self.governance.motion();
        if std::mem::replace(&mut self.state.motion, motion.clone()) != motion {
            self.feed(Input::SetMotion(motion))?;
        }
        Ok(())
    }

    pub(super) fn on_announcement(&mut self, handle: Option<Handle>, from: NodeId, bytes: &[u8]) {
        let is_known = self.is_holder(&from)
            || self.beacon.members().contains(&from)
            || self.governance.candidates().contains(&from);
        let (sender, most) = if is_known {
            (Some(from), ANNOUNCEMENTS_PER_SECOND)
        } else {
            (None, STRANGERS_ANNOUNCEMENTS_PER_SECOND)
        };
        let count = self.state.announcements.entry(sender).or_default();
        *count += u32::from(handle.is_some()) * (1 + bytes.len() as u32 / (256 << 10));
        let reply = if handle.is_some() && *count > most {
            Err("rate")
        } else {
            let table = self.quorum_table().clone();
            self.governance
                .receive(from, (bytes, handle.is_some()), &table)
                .map_err(|_| "malformed")
        };
        self.network.answer_announcement(
            handle,
            reply.inspect_err(|why| self.metrics.refused(why)).unwrap_or_default(),
        );
    }

    /// To the protocol this is a restart, which is safe at any moment. The connections stay.
    pub(super) fn take_up_new_terms(&mut self) -> Result<()> {
        let table = ManaTable::clone(self.engine().full_table());
        let Parts { actor, beacon, time, relays, governance } =
            self.assembly.build(&self.store, table, &self.clock)?;
        let terms = governance.terms();
        tracing::info!(
            rules = terms.rules.name(),
            period_ms = terms.period_ms,
            committee = terms.members().len(),
            "the network's terms have been amended"
        );
        self.writer.set_period(terms.period_ms);
        self.network.forget_exchanges();
        self.network.hear_shares(beacon.is_member())?;
        (self.actor, self.beacon, self.relays, self.governance) =
            (actor, beacon, relays, governance);
        self.duty.restart(time);
        (self.state.has_new_terms, self.state.motion, self.state.tickets) = Default::default();
        self.review_silence()?;
        for peer in self.network.identified_peers().collect::<Vec<_>>() {
            self.ask_time_if_needed(peer);
            self.feed(Input::Connected(peer))?;
        }
        Ok(())
    }
}
