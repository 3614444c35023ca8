//! The engine: it holds the parts and routes between them, and keeps no state of the protocol.
//!
//! An input goes to `rounds` if it is about time, and to `messages` if it comes from a peer. After
//! each, `speech` says whatever has become due.

mod messages;
mod rounds;
mod speech;
mod view;

use ed25519_dalek::SigningKey;
use rand::{SeedableRng, rngs::ChaCha12Rng};

use super::{
    Action, Config, Input, Note, Saved, Write,
    audit::{Blacklist, Detective},
    clock::RoundClock,
    gossip::Gossip,
    lists::Lists,
    outbox::Outbox,
    peers::{Peers, Purpose, Sender},
    poll::Poll,
    responder::Responder,
    signer::Signer,
    statements::Statements,
    table::Table,
    timers::{Timer, Timers},
    traces::Traces,
    wanted::Wanted,
};
use crate::{
    NodeId,
    votes::{Archive, Book, Changes, ClassicBook, Limits, Moment},
    wire::Request,
};

/// The honest engine, or something wrapped around it.
pub trait Actor {
    fn handle(&mut self, now_ms: u64, input: Input, archive: &dyn Archive) -> Vec<Action>;
    /// When [`Input::Tick`] is next due.
    fn wake_ms(&self) -> u64;
    fn engine(&self) -> &Engine;
}

pub struct Engine {
    config: Config,
    id: NodeId,
    rng: ChaCha12Rng,
    now_ms: u64,
    out: Outbox,
    timers: Timers,

    clock: RoundClock,
    table: Table,
    peers: Peers,
    book: Box<dyn Book>,
    lists: Lists,
    poll: Poll,
    responder: Responder,
    statements: Statements,
    signer: Signer,
    gossip: Gossip,
    detective: Detective,
    blacklist: Blacklist,
    wanted: Wanted,
    traces: Traces,
}

impl Engine {
    /// `seed` must be secret: whoever knows it knows whom this node will draw.
    pub fn new(config: Config, key: SigningKey, saved: Saved, seed: [u8; 32], now_ms: u64) -> Self {
        let Config { network, schedule, max_open_votes, max_idle_rounds, .. } = config;
        let (id, clock) = (NodeId::of(&key), RoundClock::new(schedule, now_ms));
        let limits = Limits { max_open_votes, max_idle_rounds };
        let mut engine = Self {
            config,
            id,
            rng: ChaCha12Rng::from_seed(seed),
            now_ms,
            out: Outbox::default(),
            timers: Timers::default(),
            table: Table::new(saved.mana, config.gossipers),
            peers: Peers::new(schedule.period_ms),
            book: Box::new(ClassicBook::resume(config.rules, limits, saved.open_votes, now_ms)),
            lists: Lists::default(),
            poll: Poll::default(),
            responder: Responder::new(network, clock.round()),
            statements: Statements::default(),
            signer: Signer::new(key, network, schedule.period_ms, saved.guard),
            gossip: Gossip::new(network, clock.round()),
            detective: Detective::new(id, network),
            blacklist: Blacklist::new(network, saved.proofs),
            wanted: Wanted::default(),
            traces: Traces::default(),
            clock,
        };
        engine.timers.set(Timer::GiveUp, Some(engine.clock.give_up_ms()));
        engine.refresh_table();
        engine
    }

    fn moment<'a>(&self, archive: &'a dyn Archive) -> Moment<'a> {
        let (ticket, stored) = (self.out.next_ticket(), self.out.stored());
        Moment { now_ms: self.now_ms, round: self.clock.round(), ticket, stored, archive }
    }

    /// Follows every call that may change the book.
    fn store_changes(&mut self) {
        let Changes { records, took_ms } = self.book.take_changes();
        records.into_iter().for_each(|(id, record)| self.out.write(Write::Vote(id, record)));
        took_ms.into_iter().for_each(|took_ms| self.out.note(Note::Finalized { took_ms }));
    }

    fn sender(&self, id: NodeId) -> Sender {
        Sender { id, is_holder: self.table.is_holder(&id), now_ms: self.now_ms }
    }

    fn request(&mut self, peer: NodeId, purpose: Purpose, request: &Request) {
        self.out.push(self.peers.request(peer, purpose, request, self.now_ms));
    }

    fn time_link_check(&mut self) {
        self.timers.set(Timer::CheckLinks, self.peers.links.next_check_ms(self.now_ms));
    }
}

impl Actor for Engine {
    fn handle(&mut self, now_ms: u64, input: Input, archive: &dyn Archive) -> Vec<Action> {
        self.now_ms = now_ms;
        match input {
            Input::Tick => self.on_tick(archive),
            Input::Beacon { round, randomness, encoded } => {
                if let Some(turn) = self.clock.on_beacon((round, randomness), encoded, now_ms) {
                    self.turn_round(turn, archive);
                }
            }
            Input::Request { handle, from, bytes } => self.on_request(handle, from, &bytes),
            Input::Reply { handle, bytes } => self.on_reply(handle, bytes.as_deref()),
            Input::Gossip { handle, from, topic, bytes } => {
                self.on_gossip(handle, from, topic, &bytes)
            }
            Input::Announce { topic, bytes } => self.out.push(Action::Publish { topic, bytes }),
            Input::Connected(peer) => {
                self.peers.links.open(peer);
                self.request(peer, Purpose::Ping, &Request::Ping);
                self.sync_proofs(peer);
            }
            Input::Disconnected(peer) => self.peers.links.close(&peer),
            Input::Submit { handle, votes } => {
                let result = self.book.submit(votes, self.moment(archive));
                self.store_changes();
                match result {
                    Ok(()) => self.out.acknowledge_when_stored(handle),
                    Err(_) => self.out.push(Action::Acknowledge { handle, result }),
                }
            }
            Input::SetMana { handle, table } => {
                self.table.replace(table.clone());
                self.out.write(Write::Mana(table));
                self.out.acknowledge_when_stored(handle);
            }
            Input::Stored(ticket) => self.out.mark_stored(ticket),
        }
        self.publish_if_due(archive);
        self.answer_waiting(archive);
        self.time_link_check();
        self.out.flush()
    }

    fn wake_ms(&self) -> u64 {
        self.timers.next_ms()
    }

    fn engine(&self) -> &Engine {
        self
    }
}
