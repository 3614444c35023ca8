//! A scripted adversary: an honest engine whose outputs are delayed, dropped or rewritten.
//!
//! It learns of votes from the queries that it gets, and hands them to the wrapped engine. That
//! engine's own queries then tell it the honest opinions. Under the certified rules it cannot
//! submit them, since it lacks their spends, and a [`spy::Spy`] asks instead.

mod briefs;
mod catch_up;
mod lies;
mod noise;
mod program;
mod proposer;
mod script;
mod spy;
mod subprocess;
mod tamper;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, OnceLock},
};

use ed25519_dalek::SigningKey;
use fpc_proto::{
    NodeId, Opinion, VoteId,
    engine::{Action, Actor, Config, Engine, Handle, Input, Note, Saved},
    rules::{MAX_L, Rules},
    statement::Statement,
    votes::{Archive, Submission},
    wire::{self, Bytes, Proposal, Reply, Request, Topic},
};
use rand::{RngExt, SeedableRng, rngs::ChaCha12Rng};

pub use self::{
    program::Program,
    script::{Rule, Script, Strategy},
};

const MAX_OLD_GOSSIP: usize = 16;
const MAX_LEARNED_VOTES: usize = 10_000;

enum Outgoing {
    Reply(Handle, NodeId, Vec<u8>),
    Gossip(Topic, Vec<u8>),
}

pub struct Adversary {
    inner: Engine,
    key: SigningKey,
    script: Script,
    rng: ChaCha12Rng,
    knowledge: lies::Knowledge,
    spy: spy::Spy,
    askers: BTreeMap<Handle, NodeId>,
    /// The wrapped engine's recent statements, by signature.
    signed: BTreeMap<Bytes, Arc<Statement>>,
    held: Vec<(u64, Outgoing)>,
    session: Option<program::Session>,
    failure: Arc<OnceLock<String>>,
    /// What the program has put off.
    delayed: Vec<(u64, Action)>,
    /// The briefs of this round, by sender and votes.
    answered: BTreeSet<(NodeId, Vec<VoteId>)>,
    old_briefs: Vec<(NodeId, Vec<u8>)>,
    now_ms: u64,
    round_began_ms: u64,
    last_handle: Handle,
    old_replies: BTreeMap<NodeId, Vec<u8>>,
    old_gossip: Vec<(Topic, Vec<u8>)>,
    old_share: Option<Bytes>,
}

impl Adversary {
    pub fn new(
        script: Script,
        config: Config,
        key: SigningKey,
        saved: Saved,
        seed: [u8; 32],
        now_ms: u64,
    ) -> Self {
        let mut rng = ChaCha12Rng::from_seed(seed);
        // It asks widely, and for longer than the honest nodes vote.
        let wide = Rules { k: config.rules.k.max(64), l: MAX_L, ..Rules::IMPROVED };
        let rules = if config.rules.is_certified() { config.rules } else { wide };
        let config = Config { rules, max_open_votes: MAX_LEARNED_VOTES, ..config };
        let mut adversary = Self {
            inner: Engine::new(config, key.clone(), saved, rng.random(), now_ms),
            key,
            script: Script::default(),
            rng,
            knowledge: lies::Knowledge::default(),
            spy: spy::Spy::default(),
            askers: BTreeMap::new(),
            signed: BTreeMap::new(),
            held: Vec::new(),
            session: None,
            failure: Arc::default(),
            delayed: Vec::new(),
            answered: BTreeSet::new(),
            old_briefs: Vec::new(),
            now_ms,
            round_began_ms: now_ms,
            last_handle: noise::FIRST_OWN_HANDLE,
            old_replies: BTreeMap::new(),
            old_gossip: Vec::new(),
            old_share: None,
        };
        adversary.follow(script);
        adversary
    }

    pub fn follow(&mut self, script: Script) {
        if script.program != self.script.program {
            let (party, table) = ((self.inner.id(), &script.allies[..]), self.inner.table());
            let start = |it| program::Session::start(it, party, table, self.failure.clone());
            self.session = script.program.clone().map(start);
        }
        self.script = script;
    }

    /// It is set once the user's program has failed.
    pub fn failure(&self) -> &Arc<OnceLock<String>> {
        &self.failure
    }

    fn learn(&mut self, statement: Arc<Statement>) {
        self.session.iter_mut().for_each(|it| it.hear("round", &statement, self.inner.table()));
        self.knowledge.learn(statement);
    }

    fn does(&self, strategy: Strategy, toward: Option<NodeId>) -> bool {
        self.script.toward(self.inner.round(), toward).any(|rule| rule.strategy == strategy)
    }

    /// Opinions wait a quarter of a round, by when this round's honest answers have come in.
    fn hold(&mut self, outgoing: Outgoing, now_ms: u64) {
        let period_ms = self.inner.config().schedule.period_ms;
        let lies = self.session.is_some()
            || self.script.in_round(self.inner.round()).any(|rule| rule.strategy.sets_opinions());
        let release_ms = match outgoing {
            Outgoing::Reply(_, to, _) if self.does(Strategy::Late, Some(to)) => now_ms + period_ms,
            Outgoing::Reply(..) if self.inner.electorate().is_some() => {
                self.round_began_ms + period_ms / 4
            }
            Outgoing::Reply(..) | Outgoing::Gossip(Topic::Statements, _) if lies => {
                self.round_began_ms + period_ms / 4
            }
            _ => now_ms,
        };
        self.held.push((release_ms, outgoing));
    }

    fn spy_on(&mut self, answer: &Statement, out: &mut Vec<Action>) {
        let Some(electorate) = self.inner.electorate().cloned() else { return };
        let Some(query) = self.spy.copy_query(answer, &self.key, &electorate) else { return };
        for &peer in electorate.table().ids() {
            if peer != self.inner.id() && !self.script.allies.contains(&peer) {
                out.push(self.request(peer, query.clone()));
                self.spy.note_asked(self.last_handle, peer);
                if self.does(Strategy::Replay, Some(peer)) {
                    out.push(self.request(peer, query.clone()));
                }
            }
        }
    }

    /// Sorts one of the engine's actions. Returns the votes that it shows to be new.
    fn intercept(&mut self, action: Action, now_ms: u64, out: &mut Vec<Action>) -> Vec<Submission> {
        match action {
            Action::Reply { handle, bytes } => {
                if let Some(to) = self.askers.remove(&handle) {
                    self.hold(Outgoing::Reply(handle, to, bytes), now_ms);
                }
            }
            Action::Publish { topic, bytes } => self.hold(Outgoing::Gossip(topic, bytes), now_ms),
            Action::Request { to, ref bytes, .. } if self.does(Strategy::Replay, Some(to)) => {
                let copy = self.request(to, bytes.clone());
                out.extend([action, copy]);
            }
            Action::Note(Note::Heard(statement))
                if !self.script.allies.contains(&statement.signer) =>
            {
                self.learn(statement);
            }
            Action::Note(Note::Signed(statement)) => {
                self.signed.insert(statement.signature.clone(), statement.clone());
                if self.inner.electorate().is_some() {
                    self.spy_on(&statement, out);
                    return Vec::new();
                }
                let entries = statement.list.ids().iter().zip(statement.opinions.iter());
                let unknown = entries.filter(|(_, said)| said.is_none()).take(MAX_LEARNED_VOTES);
                return unknown.map(|(id, _)| Submission::plain(*id, Opinion::Dislike)).collect();
            }
            Action::Acknowledge { handle: noise::FIRST_OWN_HANDLE, .. } => {}
            action => out.push(action),
        }
        Vec::new()
    }
}

impl Actor for Adversary {
    fn handle(&mut self, now_ms: u64, input: Input, archive: &dyn Archive) -> Vec<Action> {
        let mut out = Vec::new();
        self.now_ms = now_ms;
        match &input {
            Input::Request { handle, from, bytes } => {
                if self.does(Strategy::Hoard, Some(*from))
                    && let Ok(Request::Show(asks)) = wire::decode(bytes)
                {
                    let bytes = wire::encode(&Reply::Shown(self.spy.show(&asks)));
                    return vec![Action::Reply { handle: *handle, bytes }];
                }
                self.askers.insert(*handle, *from);
                if let Ok(Request::Brief(brief) | Request::Batch(_, brief)) = wire::decode(bytes) {
                    self.answer_brief(*from, &brief, &mut out);
                }
            }
            Input::Reply { handle, bytes: Some(bytes) } => {
                self.spy.take_reply(*handle, bytes).into_iter().for_each(|it| self.learn(it));
            }
            Input::Gossip { topic, bytes, .. } if self.old_gossip.len() < MAX_OLD_GOSSIP => {
                self.old_gossip.push((*topic, bytes.clone()));
            }
            _ => {}
        }
        let round = self.inner.round();
        let mut actions = self.inner.handle(now_ms, input, archive);
        actions.retain_mut(|action| match action {
            Action::Request { to, bytes, .. } if Proposal::is_in(bytes) => {
                self.tamper_with_proposal(*to, bytes, archive).map(|lie| *bytes = lie).is_some()
            }
            _ => true,
        });
        if self.inner.round() != round {
            self.round_began_ms = now_ms;
            self.signed.retain(|_, statement| statement.round + 2 > round);
            self.answered.clear();
            self.make_noise(&mut out);
        }
        let votes: Vec<_> = actions
            .into_iter()
            .flat_map(|action| self.intercept(action, now_ms, &mut out))
            .collect();
        if !votes.is_empty() {
            let submit = Input::Submit { handle: noise::FIRST_OWN_HANDLE, votes };
            for action in self.inner.handle(now_ms, submit, archive) {
                self.intercept(action, now_ms, &mut out);
            }
        }

        let due: Vec<_> =
            self.held.extract_if(.., |(release_ms, _)| *release_ms <= now_ms).collect();
        for (_, outgoing) in due {
            let Some(program::Verdict { opinions, delay_ms }) = self.consult(&outgoing) else {
                continue;
            };
            let actions = match outgoing {
                Outgoing::Reply(handle, to, bytes) => {
                    Vec::from_iter(self.tamper_with_reply(handle, to, bytes, opinions))
                }
                Outgoing::Gossip(topic, bytes) => {
                    let versions = self.tamper_with_gossip(topic, bytes, opinions).into_iter();
                    versions.map(|bytes| Action::Publish { topic, bytes }).collect()
                }
            };
            self.delayed.extend(actions.into_iter().map(|action| (now_ms + delay_ms, action)));
        }
        out.extend(self.delayed.extract_if(.., |it| it.0 <= now_ms).map(|(_, action)| action));
        out
    }

    fn wake_ms(&self) -> u64 {
        let releases = self.held.iter().map(|it| it.0).chain(self.delayed.iter().map(|it| it.0));
        releases.fold(self.inner.wake_ms(), u64::min)
    }

    fn engine(&self) -> &Engine {
        &self.inner
    }
}
