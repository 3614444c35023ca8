//! Routes the passing of time: the timers, and the turn from one round to the next.

use rand::seq::IteratorRandom;

use super::Engine;
use crate::{
    Digest, NodeId, Round,
    engine::{
        Action, Note, RoundOutcome, Write, clock::Turn, peers::Purpose, poll::Poll, timers::Timer,
    },
    rules,
    votes::Archive,
    wire::Request,
};

const PEERS_ASKED_FOR_BEACON: usize = 2;
const EXTRA_VLISTS: usize = 8;

impl Engine {
    pub(super) fn on_tick(&mut self, archive: &dyn Archive) {
        // The clock may have stepped back.
        self.time_link_check();
        for timer in Timer::ALL {
            if !self.timers.fires(timer, self.now_ms) {
                continue;
            }
            match timer {
                Timer::GiveUp => self.turn_round(self.clock.give_up(self.now_ms), archive),
                Timer::AskForBeacon => {
                    let request = Request::Beacon { round: self.clock.round() };
                    for peer in self.random_holders(PEERS_ASKED_FOR_BEACON) {
                        self.request(peer, Purpose::Beacon, &request);
                    }
                }
                Timer::Fallback => {
                    let is_needed = !self.poll.has_reserve()
                        || self.voter.certified().is_none_or(|voter| voter.shortfall() > 0);
                    self.poll
                        .missing()
                        .into_iter()
                        .filter(|_| is_needed)
                        .for_each(|peer| self.query(peer));
                }
                // Every input ends with a look at that.
                Timer::Brief => {}
                Timer::CheckLinks => {
                    let (dead, stale) = self.peers.links.check(self.now_ms);
                    dead.into_iter().for_each(|peer| self.out.push(Action::Reconnect(peer)));
                    stale
                        .into_iter()
                        .for_each(|peer| self.request(peer, Purpose::Ping, &Request::Ping));
                }
            }
        }
    }

    pub(super) fn random_holders(&mut self, count: usize) -> Vec<NodeId> {
        let holders = self.peers.links.peers().filter(|peer| self.table.is_holder(peer));
        holders.sample(&mut self.rng, count)
    }

    pub(super) fn turn_round(&mut self, turn: Turn, archive: &dyn Archive) {
        let finished = self.clock.round();
        let outcome = match turn.randomness {
            None => RoundOutcome::NoBeacon,
            Some(randomness) => self.count(&randomness, archive),
        };
        let doubts = self.voter.certified().map(|voter| voter.doubts(finished));
        self.out.note(Note::RoundEnded { round: finished, outcome });
        if turn.goes_back {
            self.signer.forbid_guarded_rounds();
        }
        self.clock.advance(turn);
        self.timers.set(Timer::GiveUp, Some(self.clock.give_up_ms()));
        self.timers.set(Timer::AskForBeacon, Some(self.clock.ask_for_beacon_ms()));

        // The table and the voter come first, since all the other parts begin from them.
        let round = turn.next;
        self.begin_catch_up_round(archive);
        self.refresh_table();
        let at = self.context(archive);
        let admitted = self.voter.begin_round(at);
        self.store_changes();
        self.traces.admit(&admitted);
        self.responder.begin_round(round);
        self.statements.begin_round(round == finished + 1);
        self.detector.begin_round(round);
        self.peers.begin_round(self.now_ms);
        let speakers =
            self.voter.certified().map_or(0, |it| it.electorate().table().speakers().len());
        self.flow.begin_round(round, self.peers.links.round_trip_ms(), speakers);
        self.wanted.expire(round);
        self.other_spends.begin_round(round);
        let missing = self.missing.begin_round(round, self.config.schedule.period_ms);
        missing.into_iter().for_each(|id| self.out.write(Write::Wanted(id)));
        let early = self.gossip.begin_round(round, self.table.is_gossiper(&self.id));
        let wants_proofs = self.blacklist.begin_round(round);

        self.begin_poll(turn);
        early.into_iter().for_each(|checked| self.take_gossip(checked, archive));
        doubts.into_iter().for_each(|doubts| self.inquire(doubts, archive));
        let holders = self.peers.links.peers().filter(|peer| self.table.is_holder(peer));
        if wants_proofs && let Some(peer) = holders.choose(&mut self.rng) {
            self.sync_proofs(peer);
            self.compare_decisions(peer, archive);
        }
    }

    fn count(&mut self, beacon: &Digest, archive: &dyn Archive) -> RoundOutcome {
        let at = self.context(archive);
        let outcomes = self.voter.count(&self.poll.answers(), beacon, at);
        self.store_changes();
        self.traces.record((at.round, self.voter.list()), &outcomes, self.poll.by_peer());
        let reached = outcomes.iter().map(|outcome| RoundOutcome::of(outcome.step));
        reached.reduce(RoundOutcome::max).unwrap_or(RoundOutcome::Idle)
    }

    pub(super) fn refresh_table(&mut self) {
        if self.table.refresh(|node| self.blacklist.contains(node)) {
            self.peers.follow(&self.table);
        }
    }

    fn begin_poll(&mut self, Turn { next: round, goes_back, .. }: Turn) {
        let (rules, gossipers) = (self.config.rules, self.table.gossipers());
        let usual = rules.k as usize + gossipers;
        let small_draws_until = if !rules.is_certified()
            && self.poll.was_overloaded(usual, |peer| self.peers.links.is_open(peer))
        {
            round + 2 * Round::from(rules.l)
        } else if goes_back {
            0
        } else {
            self.poll.small_draws_until()
        };
        let (list, deadline_ms) = (self.voter.list(), self.clock.deadline_ms());
        let previous = self.lists.begin_round(list.clone());
        self.last_poll = std::mem::take(&mut self.poll);
        self.poll = Poll::new((round, deadline_ms), list.clone(), previous, small_draws_until);
        self.timers.set(Timer::Fallback, None);
        if list.is_empty() || !self.clock.beacon_is_live() || !self.poll.is_open(self.now_ms) {
            return;
        }

        let (draw, table, in_waves) = match self.full_draw() {
            Some((draw, table)) => (draw, table.clone(), !rules.are_few(table.ids().len())),
            None => {
                let table = self.table.in_use().clone();
                let (own, contested) =
                    (table.rank(&self.id), round >= small_draws_until && self.voter.is_contested());
                (
                    rules::draw(&rules, table.weights(), own, gossipers, contested, &mut self.rng),
                    table,
                    false,
                )
            }
        };
        self.poll.take_draw(&draw, table.ids());
        self.poll.lacks_own = true;
        if rules.is_certified()
            && self.detector.looks_closer(round, self.config.vlist_probability, &*self.voter)
        {
            self.poll.extra_vlists = EXTRA_VLISTS;
        }
        for (rank, _) in draw.peers {
            let peer = table.ids()[rank];
            let gossips = self.table.is_gossiper(&peer) && !self.gossip.is_quiet(&peer);
            if gossips || in_waves {
                self.timers.set(Timer::Fallback, Some(self.now_ms.midpoint(deadline_ms)));
            }
            match (gossips, in_waves) {
                (true, _) => self.poll.expect(&peer),
                (false, true) => self.poll.hold_back(peer),
                (false, false) => self.query(peer),
            }
        }
    }
}
