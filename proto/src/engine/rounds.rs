//! Moving from round to round. The beacon drives this; the clock only gives up on it.

use std::sync::Arc;

use rand::seq::IteratorRandom;

use super::{
    Engine, Note, RoundOutcome,
    requests::Purpose,
    signer::{Denied, Permit},
    vlists::{EVIDENCE_ROUNDS, Heard},
};
use crate::{
    Digest, Round,
    votes::{Answers, Archive},
    wire::Request,
};

/// Without a value this recent, the node neither asks nor signs. So a clock that is far ahead
/// cannot push the signing guard into the future.
const BEACON_LIVE_ROUNDS: Round = 4;
const PEERS_ASKED_FOR_BEACON: usize = 2;

impl Engine {
    pub fn beacon_is_live(&self) -> bool {
        self.beacon.is_some_and(|(round, _)| round + BEACON_LIVE_ROUNDS >= self.round)
    }

    pub(super) fn permit(&mut self) -> Result<Permit, Denied> {
        if !self.beacon_is_live() {
            return Err(Denied::Never);
        }
        self.signer.permit(self.round, &mut self.out)
    }

    pub(super) fn on_beacon(
        &mut self,
        round: Round,
        randomness: Digest,
        encoded: Vec<u8>,
        archive: &dyn Archive,
    ) {
        if self.beacon.is_some_and(|(latest, _)| latest >= round) {
            return;
        }
        (self.beacon, self.beacon_value) = (Some((round, randomness)), encoded);
        if round >= self.round {
            let randomness = (round == self.round).then_some(randomness);
            self.next_round(randomness, round + 1, archive);
        } else if !self.beacon_is_live() && self.config.schedule.round_at(self.now_ms) <= round + 1
        {
            // The clock had run far ahead and was set back: it and the beacon agree again.
            self.signer.forbid_guarded_rounds();
            self.heard.clear();
            self.small_draws_until = 0;
            self.next_round(None, round + 1, archive);
        }
    }

    /// Gossip can lose a value, and a peer that gets it ignored here also blocks every copy.
    pub(super) fn ask_for_beacon(&mut self) {
        if self.ask_for_beacon_ms.take_if(|at_ms| *at_ms <= self.now_ms).is_some() {
            let holders = self.links.peers().filter(|peer| self.table.rank(peer).is_some());
            for peer in holders.sample(&mut self.rng, PEERS_ASKED_FOR_BEACON) {
                self.request(peer, Purpose::Beacon, &Request::Beacon { round: self.round });
            }
        }
    }

    pub(super) fn give_up_on_beacon(&mut self, archive: &dyn Archive) {
        if self.now_ms >= self.config.schedule.give_up_ms(self.round) {
            self.next_round(None, self.round + 1, archive);
        }
    }

    /// The only place where the node's opinions change.
    fn next_round(&mut self, randomness: Option<Digest>, at_least: Round, archive: &dyn Archive) {
        let finished_list = self.book.list().clone();
        let outcome = match randomness {
            None => RoundOutcome::NoBeacon,
            Some(_) if finished_list.is_empty() => RoundOutcome::Idle,
            Some(randomness) => self.count(randomness, archive),
        };
        self.rounds_without_beacon = randomness.map_or(self.rounds_without_beacon + 1, |_| 0);
        self.out.note(Note::RoundEnded { round: self.round, outcome });

        let round = at_least.max(self.config.schedule.round_at(self.now_ms));
        self.answering.next_round(round == self.round + 1);
        self.round = round;
        let schedule = self.config.schedule;
        self.ask_for_beacon_ms = Some(schedule.end_ms(round).midpoint(schedule.give_up_ms(round)));
        self.previous_list = finished_list;
        self.refresh_table();
        self.book.expire(round, 2 * Round::from(self.config.rules.l), self.out.stored());
        let admitted = self.book.admit(round, archive, &mut self.out);
        self.traces.start_round(&admitted, self.book.list());
        self.heard.retain(|heard, _| heard + EVIDENCE_ROUNDS > round);
        self.heard.insert(round, Heard::new(self.book.list().clone()));
        self.budgets.expire(self.now_ms);
        self.wanted.expire(round);

        self.start_asking();
        self.start_gossip();
        self.start_proof_sync();
    }

    fn count(&mut self, randomness: Digest, archive: &dyn Archive) -> RoundOutcome {
        let drawn = &self.asking.drawn;
        let answers = Answers {
            round: self.round,
            randomness,
            now_ms: self.now_ms,
            draw_was_cut: self.asking.is_cut,
            own_weight: self.asking.own_weight,
            peers: drawn.values().map(|peer| (peer.weight, peer.answer.as_ref())).collect(),
        };
        let outcome =
            self.book.count(&self.config, &answers, archive, &mut self.traces, &mut self.out);
        let by_peer = drawn.iter().map(|(id, peer)| (*id, peer.answer.as_ref()));
        self.traces.add_peers(self.book.list(), by_peer);
        outcome
    }

    /// Applies a new table and new blacklistings.
    pub(super) fn refresh_table(&mut self) {
        if !std::mem::take(&mut self.table_is_stale) {
            return;
        }
        self.table = if self.proofs.is_empty() {
            self.full_table.clone()
        } else {
            Arc::new(self.full_table.without(|node| self.proofs.contains_key(node)))
        };
        self.gossipers = self.config.gossipers.count(self.table.weights());
        self.budgets.gossipers = self.gossipers;
        self.last_statements.retain(|node, _| self.full_table.rank(node).is_some());
    }
}
