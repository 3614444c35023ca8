//! The engine: it holds the parts and routes between them, and keeps no state of the protocol.
//!
//! An input goes to `rounds` if it is about time, and to `messages` if it comes from a peer. After
//! each, `speech` says whatever has become due.

mod absence;
mod briefs;
mod checkpoints;
mod handover;
mod messages;
mod quorums;
mod rounds;
mod speech;
mod view;

use ed25519_dalek::SigningKey;
use rand::{SeedableRng, rngs::ChaCha12Rng};

pub use self::absence::Absence;
use super::{
    Action, Config, Input, Note, Saved, Write,
    audit::{Blacklist, EquivocationDetector},
    catch_up::CatchUp,
    clock::RoundClock,
    fetcher::CertificateFetcher,
    flow::FlowControl,
    gossip::Gossip,
    lists::Lists,
    missing::Missing,
    other_spends::OtherSpends,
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
    mana::Electorate,
    parents_in,
    votes::{
        AnyVoter, Archive, CertifiedVoter, Changes, ClassicVoter, Context, Epochs, Limits,
        Submission, SubmitError,
    },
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
    voter: AnyVoter,
    lists: Lists,
    flow: FlowControl,
    poll: Poll,
    /// Only to say who was absent.
    last_poll: Poll,
    responder: Responder,
    statements: Statements,
    signer: Signer,
    gossip: Gossip,
    detector: EquivocationDetector,
    blacklist: Blacklist,
    fetcher: CertificateFetcher,
    /// Only under the certified rules.
    catch_up: Option<CatchUp>,
    /// The classic rules use the first, and the certified ones the second.
    wanted: Wanted,
    missing: Missing,
    other_spends: OtherSpends,
    traces: Traces,
}

impl Engine {
    /// `seed` must be secret: whoever knows it knows whom this node will draw.
    pub fn new(config: Config, key: SigningKey, saved: Saved, seed: [u8; 32], now_ms: u64) -> Self {
        let Config { network, schedule, max_open_votes, max_idle_rounds, sparse_briefs, .. } =
            config;
        let (id, clock) =
            (NodeId::of(&key), RoundClock::new(schedule, config.beacon_patience_ms, now_ms));
        let limits = Limits { max_open_votes, max_idle_rounds, sparse_briefs };
        let founders = config.rules.is_certified().then_some(saved.founding_table);
        let voter = match founders.map(|table| Electorate::founding(network, table)) {
            None => AnyVoter::Classic(
                ClassicVoter::resume((network, config.rules, limits), saved.open_votes, now_ms)
                    .into(),
            ),
            Some(founders) => {
                let epochs = Epochs::resume(founders, &saved.amendments);
                let kept = (saved.open_votes, saved.contradictions);
                AnyVoter::Certified(
                    CertifiedVoter::resume(
                        (id, config.rules, limits),
                        epochs,
                        kept,
                        (saved.backfill, saved.log),
                        now_ms,
                    )
                    .into(),
                )
            }
        };
        let catch_up = voter.certified().map(|voter| {
            let stored = (voter.epochs().latest().epoch(), saved.handed_over);
            CatchUp::new(id, schedule.period_ms, (stored, saved.reached), saved.cursors)
        });
        let empty = voter.list().clone();
        let mut engine = Self {
            config,
            id,
            rng: ChaCha12Rng::from_seed(seed),
            now_ms,
            out: Outbox::default(),
            timers: Timers::default(),
            table: Table::new(saved.mana, config.gossipers),
            peers: Peers::new(schedule.period_ms),
            voter,
            lists: Lists::new(empty.clone()),
            poll: Poll::default(),
            flow: FlowControl::default(),
            last_poll: Poll::default(),
            responder: Responder::new(network, clock.round()),
            statements: Statements::default(),
            signer: Signer::new(key, network, schedule.period_ms, saved.guard),
            gossip: Gossip::new(network, clock.round(), &empty),
            detector: EquivocationDetector::new(id, network, empty.version()),
            blacklist: Blacklist::new(network, empty.version(), saved.proofs),
            fetcher: CertificateFetcher::default(),
            catch_up,
            wanted: Wanted::default(),
            missing: Missing::default(),
            other_spends: OtherSpends::default(),
            traces: Traces::default(),
            clock,
        };
        engine.table.expires = saved.mana_expires;
        engine.timers.set(Timer::GiveUp, Some(engine.clock.give_up_ms()));
        if let Some((catch_up, voter)) = engine.catch_up.as_ref().zip(engine.voter.certified_mut())
        {
            voter.propose(engine.table.given());
            engine.table.set_electorates(
                catch_up.electorates(voter.epochs()).map(|it| it.table().clone()).collect(),
            );
        }
        engine.refresh_table();
        engine
    }

    fn context<'a>(&self, archive: &'a dyn Archive) -> Context<'a> {
        let (ticket, stored) = (self.out.next_ticket(), self.out.stored());
        let (round, is_in_time) = (self.clock.round(), self.poll.is_open(self.now_ms));
        Context { now_ms: self.now_ms, round, is_in_time, ticket, stored, archive }
    }

    /// Follows every call that may change the voter.
    fn store_changes(&mut self) {
        let Changes {
            records,
            took_ms,
            statements,
            learned,
            corrected,
            overruled,
            contradictions,
            proofs,
            amendment,
            epochs,
            proven,
            backfill,
            locked_checkpoint,
            extensions,
            certificates,
        } = self.voter.take_changes();
        records.iter().for_each(|(id, _)| self.missing.note_submitted(id));
        let writes = (statements
            .into_iter()
            .map(|(round, statements)| Write::Statements(round, statements)))
        .chain(learned.into_iter().map(Write::Wanted))
        .chain(corrected.into_iter().map(|(id, spends)| Write::Corrected(id, spends)))
        .chain(records.into_iter().map(|(id, record)| Write::Vote(id, record)))
        .chain(proven.into_iter().map(|(id, record)| Write::Proven(id, record)))
        .chain(backfill.map(Write::Backfilled))
        .chain(contradictions.into_iter().map(Write::Contradiction))
        .chain(extensions.into_iter().map(Write::Log))
        .chain(locked_checkpoint.map(|(id, record)| Write::LockedCheckpoint(id, record)))
        .chain(amendment.map(Write::Amendment));
        self.out.write_all(writes);
        epochs.into_iter().for_each(|amendment| self.end_epoch(amendment));
        took_ms.into_iter().for_each(|took_ms| self.out.note(Note::Finalized { took_ms }));
        overruled.into_iter().for_each(|id| self.out.note(Note::Overruled(id)));
        certificates.into_iter().for_each(|it| self.out.note(Note::Certified(it)));
        proofs.into_iter().for_each(|proof| self.convict(proof));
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
            Input::Request { handle, from, bytes } => {
                self.on_request(handle, from, &bytes, archive)
            }
            Input::Reply { handle, bytes } => self.on_reply(handle, bytes.as_deref(), archive),
            Input::Gossip { handle, from, topic, bytes } => {
                self.on_gossip(handle, from, topic, &bytes, archive)
            }
            Input::Announce { topic, bytes } => self.out.push(Action::Publish { topic, bytes }),
            Input::Connected(peer) => {
                self.peers.links.open(peer);
                self.with_catch_up(|it, epochs| it.note_link(peer, epochs));
                self.request(peer, Purpose::Ping, &Request::Ping);
                if self.sync_proofs(peer) {
                    self.compare_decisions(peer, archive);
                }
            }
            Input::Disconnected(peer) => self.peers.links.close(&peer),
            Input::Submit { handle, votes } => {
                let at = self.context(archive);
                let has_parents = |it: &Submission| parents_in(it.spends.texts()).next().is_some();
                let result = match self.log_head().is_none() && votes.iter().any(has_parents) {
                    true => Err(SubmitError::NoCheckpoints),
                    false => self.voter.submit(votes, at),
                };
                self.store_changes();
                match result {
                    Ok(()) => self.out.acknowledge_when_stored(handle),
                    Err(_) => self.out.push(Action::Acknowledge { handle, result }),
                }
            }
            Input::Recertify(id) => {
                self.voter.certified_mut().into_iter().for_each(|it| it.recertify(id))
            }
            Input::SetMana { handle, table, expires } => {
                self.give_table(table, expires);
                self.out.acknowledge_when_stored(handle);
            }
            Input::SetMotion(motion) => {
                if let Some(voter) = self.voter.certified_mut() {
                    voter.set_motion(motion);
                }
            }
            Input::WithholdTable(is_withheld) => {
                self.voter.certified_mut().into_iter().for_each(|it| it.withhold_table(is_withheld))
            }
            Input::Silence(is_silent) => self.signer.is_silent = is_silent,
            Input::Stored(ticket) => {
                self.out.mark_stored(ticket);
                self.voter.certified_mut().into_iter().for_each(|voter| voter.note_stored(ticket));
                self.with_catch_up(|it, epochs| it.note_stored(ticket, epochs));
            }
        }
        self.review_briefs(archive);
        self.count_own_statement(archive);
        self.follow_decisions(archive);
        self.note_updates();
        self.brief_if_due(archive);
        self.widen_poll();
        self.publish_if_due(archive);
        self.answer_waiting(archive);
        self.read_peers(archive);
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
