//! The event loop: it carries out the nodes' actions and checks them.

use fpc_proto::{
    Digest, Round, VoteId,
    engine::Write,
    engine::{Action, Handle, Input, Note},
    statement::Statement,
    votes::{Archive, MAX_OPEN_SPENDS, MAX_READ_BYTES},
    wire::{self, Topic},
};
use rand::{RngExt, seq::IndexedRandom};

use super::VirtualNet;
use crate::safety::{Observation, Violation};

const REQUEST_TIMEOUT_ROUNDS: u64 = 3;

pub(super) enum Event {
    Beacon(Round),
    Deliver { node: usize, run: u64, input: Input },
    Wake { node: usize },
    Write { node: usize, run: u64 },
    Gossip { node: usize, from: usize, relay: Relay },
    Timeout(Handle),
}

/// A request that is under way.
pub(super) struct Call {
    asker: usize,
    run: u64,
    handle: Handle,
}

#[derive(Clone)]
pub(super) struct Relay {
    topic: Topic,
    bytes: Vec<u8>,
}

/// A few tasks can share a step, and each may end with a wide record. What it rewrites comes on top.
const MAX_STEP_READ_BYTES: usize = 6 * MAX_READ_BYTES;
/// All that a node can hold open, and as much that makes room for it, with the hash of each spend.
const MAX_STEP_WRITE_BYTES: usize = 2 * 112 * MAX_OPEN_SPENDS;

fn bytes_written(actions: &[Action]) -> usize {
    let writes = actions.iter().flat_map(|action| match action {
        Action::Store { writes, .. } => &writes[..],
        _ => &[],
    });
    let bytes = writes.map(|write| match write {
        Write::Vote(_, record) => super::disk::size(record),
        Write::Statements(_, records) => wire::encode(records).len(),
        _ => 64,
    });
    bytes.sum()
}

impl VirtualNet {
    pub fn run_ms(&mut self, duration_ms: u64) {
        let until_ms = self.now_ms + duration_ms;
        while let Some(next) = self.queue.first_entry().filter(|next| next.key().0 <= until_ms) {
            self.now_ms = next.key().0;
            let event = next.remove();
            self.dispatch(event);
        }
        self.now_ms = until_ms;
    }

    /// Gives a node that is up an input now, and carries out its actions.
    pub fn feed(&mut self, node: usize, input: Input) {
        if let Some(waiting) = &mut self.nodes[node].waiting {
            return waiting.push(input);
        }
        let actions = self.probe(node, input);
        // A statement may carry the mark of a decision whose write follows it.
        for action in &actions {
            if let Action::Store { writes, .. } = action
                && self.is_refereed(node)
                && let Err(violation) =
                    writes.iter().try_for_each(|write| self.referee.see_issued(node, write))
            {
                self.observe(node, Observation::Violation(violation));
            }
        }
        // A ban feeds the node again, and that input's batch must not pass this one's.
        let (bans, others): (Vec<_>, _) =
            actions.into_iter().partition(|it| matches!(it, Action::Ban(_)));
        others.into_iter().chain(bans).for_each(|action| self.carry_out(node, action));
    }

    /// Like [`Self::feed`], but hands the actions to the caller.
    pub fn probe(&mut self, node: usize, input: Input) -> Vec<Action> {
        let clock_ms = self.clock_ms(node);
        let state = &mut self.nodes[node];
        let Some(actor) = &mut state.actor else { return Vec::new() };
        let before = state.disk.bytes_read();
        let actions = actor.handle(clock_ms, input, &state.disk);
        let (read, written) = (state.disk.bytes_read() - before, bytes_written(&actions));
        let (seed, work) = (self.setup.seed, &mut state.counts.disk_bytes);
        assert!(
            read <= MAX_STEP_READ_BYTES + written && written <= MAX_STEP_WRITE_BYTES,
            "seed {seed}, node {node}: one step has read {read} bytes, and written {written}"
        );
        *work += read + written;
        actions.iter().for_each(|action| self.fingerprint.add(self.now_ms, node, action));
        let wake_ms = self.now_ms + actor.wake_ms().saturating_sub(clock_ms).max(1);
        if std::mem::replace(&mut state.wake_ms, wake_ms) != wake_ms {
            self.schedule(wake_ms, Event::Wake { node });
        }
        actions
    }

    pub(super) fn schedule(&mut self, at_ms: u64, event: Event) {
        let number = self.number();
        self.queue.insert((at_ms, number), event);
    }

    fn number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    /// The beacon's values come from no node.
    fn transmit(&mut self, (from, to): (Option<usize>, usize), event: Event) {
        let impairment = from.and_then(|from| self.links.impairment(from, to));
        if !self.rng.random_bool(self.weather.loss)
            && let Some(extra_ms) = impairment.map_or(Some(0), |it| it.draw(&mut self.rng))
        {
            let delay_ms = self.rng.random_range(self.weather.delay_ms.clone());
            self.schedule(self.now_ms + delay_ms + extra_ms, event);
        }
    }

    fn send(&mut self, from: Option<usize>, node: usize, input: Input) {
        self.transmit((from, node), Event::Deliver { node, run: self.nodes[node].run, input });
    }

    fn dispatch(&mut self, event: Event) {
        match event {
            Event::Beacon(round) => {
                self.schedule(self.config().schedule.end_ms(round + 1), Event::Beacon(round + 1));
                let randomness = Digest(self.rng.random());
                for node in 0..self.nodes.len() * usize::from(self.weather.beacon_runs) {
                    self.send(
                        None,
                        node,
                        Input::Beacon {
                            round,
                            randomness,
                            encoded: wire::encode(&(round, randomness)),
                        },
                    );
                }
            }
            Event::Deliver { node, run, input } if self.nodes[node].run == run => {
                // A reply ends its call only on arrival, so a lost one still times out.
                let input = match input {
                    Input::Reply { handle, bytes } => match self.calls.remove(&handle) {
                        Some(call) => Input::Reply { handle: call.handle, bytes },
                        None => return,
                    },
                    input => input,
                };
                self.feed(node, input);
            }
            Event::Timeout(handle) => {
                if let Some(&Call { asker: node, run, .. }) = self.calls.get(&handle) {
                    let input = Input::Reply { handle, bytes: None };
                    self.dispatch(Event::Deliver { node, run, input });
                    self.calls.remove(&handle);
                }
            }
            Event::Wake { node } if self.nodes[node].wake_ms == self.now_ms => {
                self.feed(node, Input::Tick)
            }
            Event::Write { node, run } if self.nodes[node].run == run => {
                if let Some(ticket) = self.write_next(node) {
                    self.feed(node, Input::Stored(ticket));
                    self.take_up_new_terms(node);
                }
            }
            Event::Gossip { node, from, relay } => {
                if self.linked(node, from) && self.nodes[node].seen_gossip.insert(relay.id()) {
                    let (handle, Relay { topic, bytes }) = (self.number(), relay.clone());
                    self.relays.insert(handle, relay);
                    self.feed(node, Input::Gossip { handle, from: self.id(from), topic, bytes });
                }
            }
            Event::Deliver { .. } | Event::Wake { .. } | Event::Write { .. } => {}
        }
    }

    pub(super) fn write_next(&mut self, node: usize) -> Option<u64> {
        let (ticket, writes) = self.nodes[node].unwritten.pop_front()?;
        for write in writes {
            self.referee.see_stored(node, &write);
            match &write {
                Write::Vote(id, vote) if let Some(opinion) = vote.decision() => {
                    self.observe(node, Observation::Decided(*id, opinion, vote.spends.to_vec()))
                }
                Write::Epoch(ended) => self.observe(node, Observation::Epoch(ended.epoch + 1)),
                Write::Wanted(id) => self.observe(node, Observation::UnknownVote(*id)),
                Write::Proof(proof) => self.observe(node, Observation::Blacklisted(proof.id)),
                _ => {}
            }
            if let Err(problem) = self.nodes[node].disk.apply(write) {
                self.violation(node, &problem);
            }
        }
        Some(ticket)
    }

    fn spread(&mut self, from: usize, relay: &Relay) {
        for node in 0..self.nodes.len() {
            if !self.nodes[node].seen_gossip.contains(&relay.id()) {
                let event = Event::Gossip { node, from, relay: relay.clone() };
                self.transmit((Some(from), node), event);
            }
        }
    }

    fn carry_out(&mut self, node: usize, action: Action) {
        if let Action::Request { bytes, .. }
        | Action::Reply { bytes, .. }
        | Action::Publish { bytes, .. } = &action
        {
            self.nodes[node].counts.messages_sent += 1;
            self.nodes[node].counts.bytes_sent += bytes.len() as u64;
        }
        let (run, counts) = (self.nodes[node].run, &mut self.nodes[node].counts);
        match action {
            Action::Request { handle, to, bytes } => {
                let number = self.number();
                self.calls.insert(number, Call { asker: node, run, handle });
                let timeout_ms = REQUEST_TIMEOUT_ROUNDS * self.setup.period_ms;
                self.schedule(self.now_ms + timeout_ms, Event::Timeout(number));
                let peers: Vec<_> = self.linked_with_key(node, to).collect();
                let twins = Some(&peers).filter(|peers| peers.len() > 1);
                if let Some(&peer) = twins.map_or(peers.first(), |it| it.choose(&mut self.rng)) {
                    let input = Input::Request { handle: number, from: self.id(node), bytes };
                    self.send(Some(node), peer, input);
                }
            }
            Action::Reply { handle, bytes } => {
                if let Some(&Call { asker, run, .. }) = self.calls.get(&handle)
                    && self.linked(node, asker)
                {
                    let input = Input::Reply { handle, bytes: Some(bytes) };
                    self.transmit((Some(node), asker), Event::Deliver { node: asker, run, input });
                }
            }
            Action::Publish { topic, bytes } => {
                let relay = Relay { topic, bytes };
                self.nodes[node].seen_gossip.insert(relay.id());
                self.spread(node, &relay);
            }
            Action::Validate { handle, forward } => {
                if let Some(relay) = self.relays.remove(&handle).filter(|_| forward) {
                    self.spread(node, &relay);
                }
            }
            Action::Store { ticket, writes } => {
                self.nodes[node].unwritten.push_back((ticket, writes));
                let delay_ms = self.rng.random_range(self.weather.disk_ms.clone());
                self.schedule(self.now_ms + delay_ms, Event::Write { node, run });
            }
            Action::CheckBeacon { bytes, .. } => {
                if let Ok((round, randomness)) = wire::decode(&bytes) {
                    let input = Input::Beacon { round, randomness, encoded: bytes };
                    self.schedule(self.now_ms, Event::Deliver { node, run, input });
                }
            }
            Action::Acknowledge { result, .. } => counts.acknowledged.push(result),
            Action::Suspend(peer) => _ = counts.suspended.insert(peer),
            Action::Ban(offender) => {
                if let Some(honest) = self.honest().into_iter().find(|it| self.id(*it) == offender)
                {
                    self.observe(node, Observation::Violation(Violation::Framed(honest)));
                }
                self.feed(node, Input::Disconnected(offender));
            }
            Action::Note(Note::Traffic(kind)) => *counts.traffic.entry(kind).or_default() += 1,
            Action::Note(Note::Refused { reason, .. }) => {
                *counts.refusals.entry(reason).or_default() += 1
            }
            Action::Note(Note::Signed(statement)) => self.check_signature(node, &statement),
            Action::Note(Note::SignerRefused(vote)) => {
                self.violation(node, &format!("its signer had to refuse a statement on {vote}"))
            }
            Action::Note(_) | Action::Reconnect(_) => {}
        }
    }

    fn check_signature(&mut self, node: usize, statement: &Statement) {
        let round = statement.round;
        if self.nodes[node].disk.guard < round {
            self.violation(
                node,
                &format!("it signed in round {round} before its guard was stored"),
            );
        }
        if self.is_refereed(node)
            && let Err(problem) = self.referee.see_signed(node, statement)
        {
            self.violation(node, &problem);
        }
        for (vote, said) in statement.list.ids().iter().zip(statement.opinions.iter()) {
            if let Some(said) = said
                && self.nodes[node].signed.insert((round, *vote), said) == Some(!said)
            {
                self.violation(
                    node,
                    &format!("it signed both opinions on {vote} in round {round}"),
                );
            }
        }
    }

    fn violation(&mut self, node: usize, problem: &str) {
        self.observe(node, Observation::Violation(Violation::BrokenRule(problem.into())));
    }

    pub(super) fn observe(&mut self, node: usize, observation: Observation) {
        if self.setup.is_observed {
            self.observations.push((self.now_ms, node, observation));
        } else if let Observation::Violation(violation) = observation {
            panic!("seed {}: {}", self.setup.seed, violation.describe(node, VoteId::to_string))
        }
    }
}

impl Relay {
    fn id(&self) -> [u8; 32] {
        blake3::hash(&self.bytes).into()
    }
}
