//! The loop that feeds the engine and carries out its actions.

mod amending;
mod beacon_input;
mod duty;
mod readiness;
mod reload;
mod roles;
mod submissions;
mod vetting;
mod views;

use std::{collections::HashMap, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use fpc_proto::{
    NodeId, VoteId,
    engine::{Action, Actor, Handle, Input, Note, Ticket, Write},
    mana::Electorate,
    statement::{Certificate, Motion},
    wire::{self, BeaconValue, Topic},
};
use tokio::{
    sync::{mpsc, watch},
    time::{Instant, MissedTickBehavior},
};

pub(super) use self::{
    duty::Duty,
    reload::{Files, Reloader},
};
use super::{
    Metrics, Orders, admission::Admission, assembly::Assembly, database, healing::Healing,
    metrics::CAUSES,
};
use crate::{
    beacon::{Beacon, drand::Relays},
    clock::{Clock, uptime_ms},
    control::{Acknowledgement, Answer, Command, Live, Refused},
    files::peers,
    governance::Governance,
    logging::Log,
    net::{NetEvent, Network},
    signals::{Hangup, Stop},
    store::{Store, StoreArchive, Writer},
};

const MAINTAIN_EVERY: Duration = Duration::from_millis(200);
const YIELD_EVERY: Duration = Duration::from_millis(10);
/// Health is logged, and the beacon's rate limit starts again, after this many of those.
const MAINTENANCES_PER_SECOND: u64 = 5;
/// A node that is not ready this soon is only starting.
const QUIET_SECONDS: u64 = 5;

pub(super) struct Inbox {
    pub commands: mpsc::Receiver<Command>,
    pub stored: mpsc::UnboundedReceiver<Result<Ticket>>,
    /// Unverified values, with the name of their drand relay.
    pub relayed: mpsc::Receiver<(Arc<str>, BeaconValue)>,
    pub orders: watch::Receiver<Orders>,
    pub stop: Stop,
    pub hangup: Hangup,
}

#[derive(Default)]
pub(super) struct State {
    acknowledgements: HashMap<Handle, Acknowledgement>,
    last_handle: Handle,
    recertifying: Vec<(VoteId, Answer<Arc<Certificate>>)>,
    admission: Admission<submissions::Request>,
    pub beacon_messages: HashMap<NodeId, u32>,
    maintenances: u64,
    /// Which kinds of reasons were last logged.
    logged: Option<[bool; CAUSES.len()]>,
    dropped_lines: usize,
    logged_notices: Vec<String>,
    /// The last vote whose reported loss a certificate has replaced.
    overruled: Option<VoteId>,
    healing: Healing,
    pub warned_of_relay: bool,
    /// In this second, by sender. Nodes without mana share `None`.
    announcements: HashMap<Option<NodeId>, u32>,
    motion: Option<Motion>,
    /// The engine is to be replaced, and until then hears only of its writes.
    has_new_terms: bool,
    /// The engine's last batch, and the last that is on disk.
    tickets: (Ticket, Ticket),
    vetting: vetting::Vetting,
    /// See [`crate::store::Noted::Duties`].
    past_duties: u64,
    /// The node is to start again, under its next key.
    pub switches_key: bool,
}

impl State {
    pub fn new(past_duties: u64) -> Self {
        Self { past_duties, ..Self::default() }
    }
}

pub struct Driver {
    pub(super) actor: Box<dyn Actor>,
    pub(super) network: Network,
    pub(super) beacon: Beacon,
    pub(super) store: Store,
    pub(super) writer: Writer,
    pub(super) clock: Clock,
    pub(super) metrics: Metrics,
    pub(super) last_event: watch::Receiver<u64>,
    pub(super) assembly: Assembly,
    pub(super) governance: Governance,
    pub(super) relays: Relays,
    pub(super) duty: Duty,
    pub(super) reloader: Reloader,
    pub(super) log: Log,
    pub(super) state: State,
}

impl Driver {
    /// Ends on a signal, or on a storage error: a node that cannot store must not sign.
    pub(super) async fn run(&mut self, mut inbox: Inbox) -> Result<()> {
        let mut maintenance = tokio::time::interval(MAINTAIN_EVERY);
        maintenance.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut timer = std::pin::pin!(tokio::time::sleep(Duration::ZERO));
        let mut armed_ms = None;
        self.maintain()?;
        let mut yielded = Instant::now();
        while !self.state.switches_key {
            // The connections share this thread. A beacon value must not wait there for all queued briefs.
            if yielded.elapsed() > YIELD_EVERY {
                tokio::task::yield_now().await;
                yielded = Instant::now();
            }
            if self.state.has_new_terms && self.state.tickets.0 == self.state.tickets.1 {
                self.take_up_new_terms()?;
            }
            self.admit()?;
            let (now_ms, is_current) = (self.clock.now_ms(), !self.state.has_new_terms);
            let release_ms =
                self.beacon.next_release_ms(now_ms).filter(|_| self.duty.trusts_time());
            let wake_ms = self.actor.wake_ms().min(release_ms.unwrap_or(u64::MAX));
            if armed_ms.replace(wake_ms) != Some(wake_ms) {
                let pause = Duration::from_millis(wake_ms.saturating_sub(now_ms));
                timer.as_mut().reset(Instant::now() + pause.min(Duration::from_secs(60)));
            }
            tokio::select! {
                event = self.network.next() => self.on_network(event)?,
                () = &mut timer, if is_current => {
                    armed_ms = None;
                    self.on_timer()?;
                }
                _ = maintenance.tick() => {
                    // The wall clock may have been stepped since the timer was set.
                    armed_ms = None;
                    self.maintain()?;
                }
                Some(command) = inbox.commands.recv(), if is_current => self.on_command(command)?,
                stored = inbox.stored.recv() => {
                    self.state.tickets.1 = stored.context("the store's thread has ended")??;
                    self.feed(Input::Stored(self.state.tickets.1))?;
                }
                Some((relay, value)) = inbox.relayed.recv() => self.on_relayed(&relay, value)?,
                changed = inbox.orders.changed() => {
                    let Ok(()) = changed else { return Ok(()) };
                    let orders = inbox.orders.borrow();
                    self.clock.skew(orders.skew_ms);
                    self.network.cut_off(&orders.cut_off);
                }
                () = inbox.hangup.wait(), if is_current => self.reload()?,
                () = inbox.stop.wait() => return Ok(()),
            }
        }
        Ok(())
    }

    pub(super) fn feed(&mut self, input: Input) -> Result<()> {
        if self.state.has_new_terms && !matches!(input, Input::Stored(_)) {
            return Ok(());
        }
        let archive = StoreArchive::new(&self.store);
        let actions = self.actor.handle(self.clock.now_ms(), input, &archive);
        archive.finish().context("cannot read the database")?;
        let ended =
            actions.iter().filter(|it| matches!(it, Action::Note(Note::Finalized { .. }))).count();
        if ended > 0 {
            self.metrics.attendance.has_decided = true;
            self.state.admission.note_ended(ended, self.horizon_ms(), uptime_ms());
        }
        actions.into_iter().try_for_each(|action| self.carry_out(action))
    }

    fn carry_out(&mut self, action: Action) -> Result<()> {
        match action {
            Action::Request { handle, to, bytes } => {
                self.metrics.sent("request", bytes.len());
                self.network.request(handle, to, bytes);
            }
            Action::Reply { handle, bytes } => {
                self.metrics.sent("reply", bytes.len());
                self.network.reply(handle, bytes);
            }
            Action::Publish { topic, bytes } => {
                self.metrics.sent("gossip", bytes.len());
                self.network.publish(topic, bytes);
            }
            Action::Validate { handle, forward } => self.network.validate(handle, forward),
            Action::CheckBeacon { from, bytes } => self.on_asked_value(from, &bytes)?,
            Action::Store { ticket, writes } => {
                self.state.tickets.0 = ticket;
                self.metrics.storing(&writes);
                writes.iter().for_each(|write| self.notice(write));
                let reached = writes.iter().filter_map(|write| match write {
                    Write::Epoch(amendment) => Some((amendment.epoch + 1, 0)),
                    Write::HandedOver(epoch) => Some((*epoch, *epoch)),
                    _ => None,
                });
                let reached = reached.reduce(|one, other| (one.0.max(other.0), one.1.max(other.1)));
                self.writer.write((ticket, writes));
                if let Some((reached, founders)) = reached.zip(self.engine().founders()) {
                    let (home, founders) = (self.reloader.home.clone(), founders.table().clone());
                    self.writer
                        .when_free(move || database::note_reached(&home, &founders, reached));
                }
            }
            Action::Acknowledge { handle, result } => {
                if let Some(waiter) = self.state.acknowledgements.remove(&handle) {
                    _ = waiter.send(result.map_err(Refused::Engine));
                }
            }
            Action::Reconnect(peer) => self.network.reconnect(peer),
            Action::Suspend(peer) => {
                self.suspend(peer, "it exceeds its rate or sends invalid messages")
            }
            Action::Ban(peer) if peer == self.engine().id() => {
                tracing::error!(
                    "this node is blacklisted for good: its key signed both like and dislike for one vote in one round"
                )
            }
            Action::Ban(peer) => {
                tracing::warn!(%peer, "blacklisted: it signed both like and dislike for one vote in one round");
                self.network.ban(peer);
            }
            Action::Note(note) => {
                match &note {
                    Note::RoundEnded { round, outcome } => {
                        let (table, engine) = (self.quorum_table().clone(), self.actor.engine());
                        self.metrics.attendance.end_round(&table, |node| {
                            *node == engine.id() || engine.last_statement(node) >= Some(*round)
                        });
                        tracing::debug!(round, outcome = outcome.name(), "round ended")
                    }
                    Note::Refused { from, reason } => {
                        tracing::debug!(%from, reason = reason.name(), "message refused")
                    }
                    Note::SignerRefused(vote) => {
                        tracing::error!(%vote, "the signer refused to contradict itself; please report this bug")
                    }
                    Note::Certified(certificate) => {
                        let waiters =
                            self.state.recertifying.extract_if(.., |(id, _)| *id == certificate.id);
                        waiters.for_each(|(_, waiter)| _ = waiter.send(certificate.clone()));
                    }
                    Note::Overruled(vote) => {
                        tracing::error!(%vote, "the ledger gave this vote wrong spends, so the loss that was reported is replaced");
                        self.state.overruled = Some(*vote);
                    }
                    _ => {}
                }
                self.metrics.note(&note);
            }
        }
        Ok(())
    }

    fn notice(&mut self, write: &Write) {
        match write {
            Write::Guard(round) => {
                let start_ms = self.engine().config().schedule.end_ms(round.saturating_sub(1));
                self.duty.time.iter_mut().for_each(|time| time.signed_until_ms = start_ms);
            }
            Write::Contradiction(found) => {
                let (own, other) = (found.own.id, found.other.id);
                tracing::error!(
                    %own, %other,
                    "two valid certificates contradict each other, so a third of the mana or more has lied; see /v1/contradictions"
                );
            }
            Write::Epoch(amendment) => {
                let Some(next) = amendment.successor() else { return };
                let (epoch, table) = (next.epoch(), next.table_digest());
                let (holders, mana) =
                    (next.table().ids().len(), next.table().share(&self.engine().id()));
                tracing::info!(epoch, %table, holders, mana, "a new mana table has been decided");
                let differs =
                    |new: &str| self.governance.terms().text().is_ok_and(|old| old != new);
                self.state.has_new_terms |= next.terms().is_some_and(|new| differs(new));
            }
            Write::HandedOver(epoch) => tracing::info!(epoch, "the handover is complete"),
            _ => {}
        }
    }

    pub(super) fn suspend(&mut self, peer: NodeId, why: &str) {
        if self.network.suspend(peer) {
            tracing::warn!(%peer, "refusing a peer for a while: {why}");
        }
    }

    fn on_command(&mut self, command: Command) -> Result<()> {
        let engine = self.actor.engine();
        // An asker that has gone needs no answer.
        match command {
            Command::Submit(votes, waiter) => self.queue(votes, waiter),
            Command::SetMana(_, named @ Some(_), waiter)
                if named != engine.electorate().map(Electorate::epoch) =>
            {
                _ = waiter
                    .send(Err(Refused::OtherEpoch(engine.electorate().map(Electorate::epoch))))
            }
            Command::Recertify(id, answer) => {
                self.state.recertifying.push((id, answer));
                self.feed(Input::Recertify(id))?
            }
            Command::SetMana(table, epoch, waiter) => {
                let table = self.governance.terms().follow_moves(table)?;
                self.change(waiter, |handle| Input::SetMana {
                    handle,
                    table,
                    expires: epoch.is_some(),
                })?;
                self.vet_table()?;
            }
            Command::Status(answer) => _ = answer.send(self.status()),
            Command::Peers(limit, answer) => _ = answer.send(self.peers(limit)),
            Command::Proofs(answer) => _ = answer.send(engine.proofs().values().cloned().collect()),
            Command::Mana(answer) => {
                _ = answer.send([engine.full_table().clone(), self.quorum_table().clone()])
            }
            Command::Metrics(answer) => _ = answer.send(self.metrics_text()),
            Command::Live(ids, answer) => {
                let votes = ids.iter().map(|id| engine.live_vote(id)).collect();
                _ = answer.send(Live { votes, has_beacon: engine.rounds_without_beacon() == 0 });
            }
            Command::Absences(ids, answer) => _ = answer.send(self.absences(&ids)),
            Command::Founders(answer) => _ = answer.send(engine.founders().cloned()),
            Command::Issue(certificate, answer) => _ = answer.send(engine.issue(*certificate)),
            Command::Contradictions(answer) => _ = answer.send(engine.contradictions().to_vec()),
            Command::Amendment(answer) => _ = answer.send(self.amendment_report()),
            Command::Approve(change, answer) => _ = answer.send(self.approve(change.map(|it| *it))),
            Command::Override(answer) => _ = answer.send(self.override_checks()),
            Command::Adoption(answer) => _ = answer.send(self.governance.adoption().cloned()),
            Command::Trace(id, answer) => _ = answer.send(engine.trace(&id)),
        }
        Ok(())
    }

    fn on_timer(&mut self) -> Result<()> {
        if self.duty.trusts_time()
            && let Some(share) = self.beacon.release(self.clock.now_ms())
        {
            self.feed(Input::Announce { topic: Topic::Shares, bytes: wire::encode(&share) })?;
            self.combine_shares(share.round)?;
        }
        self.feed(Input::Tick)
    }

    fn maintain(&mut self) -> Result<()> {
        let next_speakers = self.proposed_table().map_or(&[][..], |table| table.speakers());
        let awaited = [self.governance.candidates(), next_speakers, &self.fellow_movers()].concat();
        let needs_members = self.beacon.is_member() || !awaited.is_empty();
        let members = [self.beacon.members(), &awaited].concat();
        let table = self.quorum_table().clone();
        self.network.follow(
            (self.actor.engine().contacts(), table.speakers()),
            &members,
            needs_members,
        );
        self.network.maintain();
        self.state.maintenances += 1;
        let is_new_second = self.state.maintenances.is_multiple_of(MAINTENANCES_PER_SECOND);
        if is_new_second {
            self.state.beacon_messages.clear();
            self.state.recertifying.retain(|(_, waiter)| !waiter.is_closed());
            self.log_health();
            self.heal_gossip();
            if let Some(known) = self.network.changed_addresses() {
                let path = self.reloader.home.peers();
                self.writer.when_free(move || peers::write(&path, known));
            }
        }
        self.maintain_governance(is_new_second)?;
        self.maintain_roles()?;
        self.maintain_duty(is_new_second)
    }

    fn log_health(&mut self) {
        let problems = self.problems(&self.reach());
        let causes = problems.each_ref().map(Option::is_some);
        let reasons: Vec<_> = problems.into_iter().flatten().collect();
        self.state.admission.note_readiness(reasons.is_empty(), self.actor.engine().workload());
        let is_starting = self.state.logged.is_none()
            && self.state.maintenances < QUIET_SECONDS * MAINTENANCES_PER_SECOND;
        if (reasons.is_empty() || !is_starting) && self.state.logged.replace(causes) != Some(causes)
        {
            match reasons.is_empty() {
                true => tracing::info!(round = self.engine().round(), "ready"),
                false => tracing::warn!("not ready: {}", reasons.join("; ")),
            }
        }
        let notices: Vec<_> =
            self.lost_duties().into_iter().chain([self.table_notice()]).flatten().collect();
        for notice in notices.iter().filter(|it| !self.state.logged_notices.contains(it)) {
            tracing::warn!("{notice}");
        }
        self.state.logged_notices = notices;
        let dropped = self.log.dropped_lines();
        if std::mem::replace(&mut self.state.dropped_lines, dropped) != dropped {
            tracing::warn!(
                "standard error is not being read fast enough; {dropped} log lines are lost so far"
            );
        }
    }

    fn heal_gossip(&mut self) {
        let engine = self.engine();
        let is_unheard = |peer: &NodeId| {
            (engine.beacon_is_live() && engine.is_gossiper(peer) && engine.is_quiet(peer))
                || self.beacon.misses_share_of(peer)
        };
        let unheard = self
            .network
            .connected_peers()
            .filter(|peer| self.duty.trusts_time() && is_unheard(peer) && self.is_reachable(peer));
        let (unheard, period_ms): (Vec<_>, _) =
            (unheard.collect(), engine.config().schedule.period_ms);
        for peer in self.state.healing.check(&unheard, period_ms, uptime_ms()) {
            tracing::info!(%peer, "reconnecting to a peer that answers, but whose gossip does not arrive");
            self.network.reconnect(peer);
        }
    }

    fn on_network(&mut self, event: NetEvent) -> Result<()> {
        match event {
            NetEvent::Input(Input::Gossip {
                handle,
                from,
                topic: topic @ (Topic::Shares | Topic::Beacon),
                bytes,
            }) => self.on_beacon_gossip(handle, from, topic, &bytes)?,
            NetEvent::Input(input) => {
                match input {
                    Input::Connected(peer) => {
                        self.governance.on_connected(peer);
                        self.ask_time_if_needed(peer)
                    }
                    Input::Disconnected(peer) => {
                        self.governance.on_disconnected(&peer);
                        self.duty.presence.on_disconnected(peer, uptime_ms())
                    }
                    _ => {}
                }
                self.feed(input)?
            }
            NetEvent::OtherNetwork => self.metrics.refused("other_network"),
            NetEvent::Announcement { handle, from, bytes } => {
                self.on_announcement(handle, from, &bytes)
            }
            NetEvent::Linked(peer) => self.on_linked(peer),
            NetEvent::Hello { handle, from, bytes } => self.on_hello(handle, from, &bytes),
            NetEvent::Welcome { from, bytes } => self.on_welcome(from, bytes.as_deref())?,
            NetEvent::Time { from, time_ms, taken_ms } => self.on_time(from, time_ms, taken_ms)?,
        }
        Ok(())
    }
}
