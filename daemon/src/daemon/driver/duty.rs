//! Routes what decides whether this node may sign: the time, its key's other users, and its home.

use std::collections::HashMap;

use anyhow::Result;
use fpc_proto::{
    NodeId, Round,
    engine::{Handle, Input},
    mana::is_quorum,
    wire::{self, Topic},
};

use super::Driver;
use crate::{
    clock::{spoken, uptime_ms},
    daemon::{
        presence::Presence,
        timekeeper::{Now, Timekeeper, tolerance_ms},
    },
    store::Noted,
};

/// From one peer. Real use is up to five.
const HELLOS_PER_SECOND: u32 = 30;
/// A copy that has yielded stays this long, so that the original learns of it.
const FAREWELL_MS: u64 = 2000;

pub struct Duty {
    /// `None` with drand, whose values cannot come early.
    pub time: Option<Timekeeper>,
    pub presence: Presence,
    /// An earlier run may have signed in this round, whatever the database says.
    first_round: Option<Round>,
    is_silent: bool,
    /// Whether it has caught up since its start.
    pub has_been_ready: bool,
    hellos: HashMap<NodeId, u32>,
    was_ahead: bool,
}

impl Duty {
    pub fn new(time: Option<Timekeeper>, presence: Presence, first_round: Round) -> Self {
        Self {
            time,
            presence,
            first_round: Some(first_round),
            is_silent: false,
            has_been_ready: false,
            hellos: HashMap::new(),
            was_ahead: false,
        }
    }

    /// For a new engine, which has not been silenced.
    pub fn restart(&mut self, time: Option<Timekeeper>) {
        (self.time, self.is_silent) = (time, false);
    }

    pub fn note_ended(&mut self, round: Round) {
        self.first_round.take_if(|first| *first <= round);
    }

    pub fn trusts_time(&self) -> bool {
        self.time.as_ref().is_none_or(Timekeeper::is_confirmed)
    }
}

impl Driver {
    pub(super) fn now(&self) -> Now {
        Now::of(&self.clock)
    }

    pub(super) fn is_holder(&self, node: &NodeId) -> bool {
        self.engine().contacts().rank(node).is_some()
    }

    fn connected_holders(&self) -> Vec<NodeId> {
        self.network.connected_peers().filter(|peer| self.is_holder(peer)).collect()
    }

    /// Why this node signs nothing, time aside.
    pub(super) fn reason_for_silence(&self) -> Option<String> {
        let (table, id) = (self.quorum_table(), self.engine().id());
        let needs_no_peer = is_quorum(table.mana(&id).into(), table.weights().total());
        let starting =
            self.duty.first_round.map(|_| "it signs only from the round after its start");
        let problem = self.duty.presence.problem(uptime_ms(), needs_no_peer).or(starting);
        self.writer.loss().or(problem.map(String::from))
    }

    /// The newest round whose beacon value is due.
    pub(super) fn horizon(&self) -> Round {
        let schedule = self.engine().config().schedule;
        match &self.duty.time {
            None => Round::MAX,
            Some(time) if time.is_confirmed() => {
                schedule.round_at(self.clock.now_ms() + tolerance_ms(schedule))
            }
            Some(_) => 0,
        }
    }

    fn review_time(&mut self) {
        let (now, holders) = (self.now(), self.counted_holders(self.quorum_table()));
        let (table, mana) =
            (self.quorum_table().clone(), self.own_and_other_mana(self.quorum_table()));
        let Some(time) = &mut self.duty.time else { return };
        let holders: Vec<_> =
            holders.into_iter().map(|peer| (peer, table.mana(&peer).into())).collect();
        self.clock.shift(time.review(now, mana, &holders));
        let now = Now::of(&self.clock);
        time.take_note(now).into_iter().for_each(|time_ms| self.writer.note(Noted::Time, time_ms));
        let is_ahead = time.is_confirmed() && now.lead_ms > 0;
        if time.must_ask(now) {
            self.connected_holders().into_iter().for_each(|peer| self.network.ask_time(peer));
        }
        if !std::mem::replace(&mut self.duty.was_ahead, is_ahead) && is_ahead {
            tracing::warn!(
                "the system clock is {} behind the network's time, which this node keeps instead",
                spoken(now.lead_ms as u64)
            );
        }
    }

    /// Follows whatever may have changed it.
    pub(super) fn review_silence(&mut self) -> Result<()> {
        let round = self.engine().config().schedule.round_at(self.clock.now_ms());
        self.duty.first_round.take_if(|first| *first != round);
        let is_silent = !self.duty.trusts_time() || self.reason_for_silence().is_some();
        let has_signed_ahead =
            self.duty.time.as_ref().and_then(|it| it.signed_ahead_ms(self.now())).is_some();
        self.duty.has_been_ready |= self.engine().catching_up().is_none();
        let is_able = !has_signed_ahead && self.catch_up_problem().is_none();
        self.duty.presence.set_duty(!is_silent && is_able && self.writer.stall().is_none());
        if std::mem::replace(&mut self.duty.is_silent, is_silent) != is_silent {
            self.feed(Input::Silence(is_silent))?;
        }
        Ok(())
    }

    pub(super) fn maintain_duty(&mut self, is_new_second: bool) -> Result<()> {
        self.review_time();
        self.review_silence()?;
        let (now_ms, presence) = (uptime_ms(), &mut self.duty.presence);
        if presence.yielded_ms.is_some_and(|at| now_ms > at + FAREWELL_MS) {
            // Or the peers would keep dropping the original's connections along with these.
            self.network.leave();
        }
        let greets_all = presence.take_news() || presence.is_waiting(now_ms);
        if is_new_second {
            presence.expire(now_ms);
            self.duty.hellos.clear();
        }
        if greets_all || is_new_second {
            let is_due = |peer: &NodeId| {
                greets_all
                    || self.duty.presence.off_duty.contains(peer)
                    || self.duty.presence.asks_again()
            };
            let due: Vec<_> = self.connected_holders().into_iter().filter(is_due).collect();
            due.into_iter().for_each(|peer| self.network.greet(peer, self.duty.presence.hello()));
        }
        Ok(())
    }

    pub(super) fn on_linked(&mut self, peer: NodeId) {
        if self.is_holder(&peer) {
            self.network.greet(peer, self.duty.presence.hello());
        }
    }

    /// The peer is known to be of this network.
    pub(super) fn ask_time_if_needed(&mut self, peer: NodeId) {
        if self.is_holder(&peer)
            && self.duty.time.as_ref().is_some_and(|it| it.needs_readings(self.now()))
        {
            self.network.ask_time(peer);
        }
    }

    pub(super) fn on_time(&mut self, from: NodeId, time_ms: u64, taken_ms: u64) -> Result<()> {
        self.note_lag(from, time_ms, taken_ms);
        self.duty.time.iter_mut().for_each(|time| time.note_reading(from, time_ms, taken_ms));
        if !self.duty.trusts_time() {
            self.review_time();
        }
        self.review_silence()
    }

    pub(super) fn on_hello(&mut self, handle: Handle, from: NodeId, bytes: &[u8]) {
        let count = self.duty.hellos.entry(from).or_default();
        *count += 1;
        if *count > HELLOS_PER_SECOND {
            self.metrics.refused("rate");
            return self.suspend(from, "it floods this node with hellos");
        }
        let (sender, proof) =
            ((from, self.is_holder(&from)), self.actor.engine().proofs().get(&from));
        match self.duty.presence.on_hello(sender, bytes, proof.map(|it| &**it)) {
            Some(reply) => self.network.welcome(handle, reply),
            None => self.metrics.refused("malformed"),
        }
    }

    pub(super) fn on_welcome(&mut self, from: NodeId, bytes: Option<&[u8]>) -> Result<()> {
        let presence = &mut self.duty.presence;
        let known = (presence.twins.len(), presence.yielded_ms);
        let proof = presence.on_welcome(from, bytes, uptime_ms());
        if presence.yielded_ms != known.1 {
            tracing::error!(
                "this node's key is in use by another process; this one stops signing until it is restarted"
            );
        } else if presence.twins.len() > known.0 {
            tracing::error!(
                "this node's key is in use by another process, which started later and stops signing; shut that one down"
            );
        }
        self.review_silence()?;
        // No handle of the network is 0.
        proof.map_or(Ok(()), |proof| {
            self.feed(Input::Gossip {
                handle: 0,
                from,
                topic: Topic::Proofs,
                bytes: wire::encode(&proof),
            })
        })
    }
}
