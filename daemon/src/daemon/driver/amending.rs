//! Routes announcements about amendments, and replaces the engine when the terms have changed.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use fpc_proto::{
    NodeId,
    engine::{Handle, Input},
    mana::{Electorate, ManaTable, is_quorum},
    statement::Amendment,
};

use super::Driver;
use crate::{
    daemon::assembly::Parts,
    governance::{Audience, Backed, Change, Report},
};

/// From one peer. Real use is up to ten.
const ANNOUNCEMENTS_PER_SECOND: u32 = 30;
/// Each may be answered with a whole table, and keys are free.
const STRANGERS_ANNOUNCEMENTS_PER_SECOND: u32 = 64;

impl Driver {
    /// The tables that holders have put, other than the one in force.
    fn proposed_tables(&self) -> Vec<Backed> {
        let (table, own) = (self.quorum_table(), self.engine().id());
        let mut by_digest = BTreeMap::<_, Vec<_>>::new();
        for node in table.ids().iter().filter(|node| **node != own).chain([&own]) {
            self.other_table(node)
                .into_iter()
                .for_each(|it| by_digest.entry(it).or_default().push(*node));
        }
        let describe = |(digest, nodes): (_, Vec<_>)| {
            let backed = Backed::new((digest, "a mana table"), (&nodes, own), table, &[]);
            let mana = nodes.iter().map(|node| u128::from(table.mana(node))).sum();
            let waits_for = self.state.vetting.table_obstacle.clone().or_else(|| {
                (!is_quorum(mana, table.weights().total()))
                    .then(|| "holders with more than 2/3 of the mana have yet to put it".into())
            });
            Backed { waits_for: waits_for.filter(|_| backed.approved_here), ..backed }
        };
        by_digest.into_iter().map(describe).collect()
    }

    pub(super) fn amendment_report(&self) -> Report {
        let (engine, electorate) = (self.engine(), self.engine().electorate());
        let mut report = Report {
            terms: serde_json::to_value(self.governance.terms()).unwrap_or_default(),
            proposals: self.governance.proposals(self.quorum_table()),
            epoch: electorate.map(Electorate::epoch),
            table: electorate.map(|it| it.table_digest().to_string()),
            is_handing_over: !engine.has_handed_over(&engine.id()),
            tables: self.proposed_tables(),
        };
        let step = match engine.is_backfilling() {
            true => "the decisions of the older rules are still getting their certificates",
            false => {
                "the holders are deciding it; if that takes long, see `fpcd amend show` on the others"
            }
        };
        for own in
            report.proposals.iter_mut().chain(&mut report.tables).filter(|it| it.approved_here)
        {
            own.waits_for.get_or_insert(step.into());
        }
        report
    }

    pub(super) fn override_checks(&mut self) -> Result<Report> {
        self.override_vetting()?;
        self.review_governance()?;
        Ok(self.amendment_report())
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
                self.store.vote(&first)?.map(|_| first).or(next).filter(|id| id.is_reserved())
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
        self.vet_table()?;
        self.vet_terms();
        let table = self.quorum_table().clone();
        self.governance.review(&Audience { table: &table, kept: self.counted_holders(&table) })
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
        self.network.set_period(terms.period_ms);
        self.network.forget_exchanges();
        self.network.hear_shares(beacon.is_member())?;
        (self.actor, self.beacon, self.relays, self.governance) =
            (actor, beacon, relays, governance);
        self.duty.restart(time);
        (self.state.has_new_terms, self.state.motion, self.state.tickets, self.state.vetting) =
            Default::default();
        self.vet_table()?;
        self.review_silence()?;
        for peer in self.network.identified_peers().collect::<Vec<_>>() {
            self.ask_time_if_needed(peer);
            self.feed(Input::Connected(peer))?;
        }
        Ok(())
    }
}
