//! Feeds arbitrary bytes to an engine in mid-vote. Property tests and fuzz targets share this.
//!
//! A fuzzer cannot guess signatures, so whatever decodes is also sent properly signed by a holder.
//! Each function panics if the input blacklists a bystander, opens a vote or goes unanswered.

mod samples;

use std::sync::Arc;

use ed25519_dalek::SigningKey;
use fpc_proto::{
    Backing, Digest, Leaning, NetworkId, NodeId, Opinion, Round, Schedule, Spends, Stance, VoteId,
    engine::{Action, Actor, Config, Engine, Handle, Input, Saved},
    mana::{Electorate, Gossipers, ManaTable},
    rules::{Ratio, Rules},
    statement::{Opinions, Signable, Statement, Version, VoteList},
    votes::{LogHead, Submission},
    wire::{
        self, Bytes, ListBody, Position, Published, Query, Reply, Request, SyncPage, SyncRequest,
        Topic,
    },
};

pub use self::samples::{certificate, certified_samples, samples};
use crate::virtual_net::Disk;

const NETWORK: NetworkId = NetworkId([7; 32]);
const ROUND: Round = 3;
const VOTES: u8 = 10;
const VERSIONS: [Version; 2] = [Version::V1, Version::V2];

fn key(number: u8) -> SigningKey {
    SigningKey::from_bytes(&[number; 32])
}

fn sender() -> NodeId {
    NodeId::of(&key(1))
}

pub fn electorate() -> Electorate {
    let rows = (0..3).map(|number| (NodeId::of(&key(number)), 1)).collect();
    Electorate::founding(NETWORK, Arc::new(ManaTable::new(rows).expect("three distinct holders")))
}

fn list_from(first: u8, version: Version) -> Arc<VoteList> {
    let ids = (first..first + VOTES).map(|n| VoteId([n; 32]));
    let list = match version {
        Version::V1 => VoteList::new(ids.collect()),
        Version::V2 => {
            VoteList::sealed(ids.map(|id| (id, Spends::default().seal())), electorate().scope())
        }
    };
    Arc::new(list.unwrap_or_default())
}

fn list(version: Version) -> Arc<VoteList> {
    list_from(0, version)
}

/// A holder's statement under the certified rules, with one stance on all votes.
fn stated(holder: u8, stance: Stance) -> Statement {
    let stances = (0..VOTES).map(|_| stance).collect();
    Statement::sign(&key(holder), NETWORK, ROUND, list(Version::V2), stances)
}

fn answer(Statement { opinions, signature, .. }: Statement) -> Reply {
    Reply::Answer { opinions: opinions.to_bytes(), signature, vlist: None }
}

fn signature(version: Version, root: Digest, opinions: &Bytes, len: usize) -> Option<Bytes> {
    let opinions = Opinions::read(version, opinions.clone(), len)?;
    Some(Signable::statement(NETWORK, sender(), ROUND, root, &opinions).sign(&key(1)))
}

/// The root that an honest sender would name for this body.
fn root_of(version: Version, body: &ListBody) -> Option<Digest> {
    let list = list(version);
    match body {
        ListBody::Known => Some(list.root()),
        _ if body.base().is_some() => Some(list.apply(body)?.root()),
        _ => Some(VoteList::empty(list.scope()).apply(body)?.root()),
    }
}

fn beacon(round: Round) -> Input {
    Input::Beacon { round, randomness: Digest::default(), encoded: Vec::new() }
}

struct Victim {
    engine: Engine,
    disk: Disk,
    /// Its open requests to the sender.
    requests: Vec<Handle>,
}

impl Victim {
    fn new(version: Version) -> Self {
        let disk = Disk::new(electorate().table().clone());
        let config = Config {
            network: NETWORK,
            schedule: Schedule::new(0, 1000),
            beacon_patience_ms: 500,
            rules: if version == Version::V1 { Rules::IMPROVED } else { Rules::CERTIFIED },
            gossipers: Gossipers::Top(3),
            vlist_probability: Ratio::from_millionths(Ratio::SCALE),
            max_open_votes: 100,
            max_idle_rounds: 100,
            sparse_briefs: false,
        };
        let engine = Engine::new(
            config,
            key(0),
            Saved { log: Some(LogHead::default()), ..disk.saved() },
            [0; 32],
            1000,
        );
        let mut victim = Self { engine, disk, requests: Vec::new() };
        let votes = (0..VOTES).map(|n| Submission::plain(VoteId([n; 32]), Opinion::Like)).collect();
        let first = victim.feed(Input::Submit { handle: 0, votes });
        let actions = victim.feed(Input::Connected(sender()));
        victim.catch_up([first, actions].concat());
        victim.feed(beacon(ROUND - 1));
        victim.feed(Input::Stored(2));
        victim
    }

    /// Its peers have nothing to tell it.
    fn catch_up(&mut self, mut actions: Vec<Action>) {
        while let Some(action) = actions.pop() {
            let Action::Request { handle, bytes, .. } = action else { continue };
            let page = match wire::decode(&bytes) {
                Ok(Request::CatchUp(_, SyncRequest::Locks(_))) => {
                    SyncPage::Locks { entries: Vec::new(), is_last: true }
                }
                Ok(Request::CatchUp(_, SyncRequest::Log(next))) => {
                    SyncPage::Log { ids: Vec::new(), next, is_last: true }
                }
                _ => continue,
            };
            let bytes = Some(wire::encode(&Reply::Sync(Position::default(), page)));
            actions.extend(self.feed(Input::Reply { handle, bytes }));
        }
    }

    fn feed(&mut self, input: Input) -> Vec<Action> {
        let actions = self.engine.handle(1999, input, &self.disk);
        for action in &actions {
            match action {
                Action::Request { handle, to, .. } if *to == sender() => {
                    self.requests.push(*handle)
                }
                Action::Ban(offender) => assert_eq!(*offender, sender()),
                _ => {}
            }
        }
        // The samples hold a real certificate, for the first vote only.
        let may_end = usize::from(self.engine.electorate().is_some());
        assert!((usize::from(VOTES) - may_end..=VOTES.into()).contains(&self.engine.open_votes()));
        actions
    }

    fn answer_all(&mut self, bytes: &[u8]) {
        while let Some(handle) = self.requests.pop() {
            self.feed(Input::Reply { handle, bytes: Some(bytes.to_vec()) });
        }
    }

    /// Two rounds on, nothing may still be waiting.
    fn expect_one(mut self, input: Input, is_response: fn(&Action) -> bool) {
        let mut actions = self.feed(input);
        for round in ROUND..ROUND + 2 {
            actions.extend(self.feed(beacon(round)));
        }
        assert_eq!(actions.iter().filter(|action| is_response(action)).count(), 1);
    }
}

pub fn request(data: &[u8]) {
    for version in VERSIONS {
        let signed = || {
            let Request::Query(query) = wire::decode(data).ok()? else { return None };
            let root = root_of(version, &query.list).unwrap_or(query.root);
            let signature = Signable::query(NETWORK, sender(), ROUND, root).sign(&key(1));
            Some(wire::encode(&Request::Query(Query { round: ROUND, root, signature, ..query })))
        };
        for bytes in [data.to_vec()].into_iter().chain(signed()) {
            let input = Input::Request { handle: 0, from: sender(), bytes };
            Victim::new(version).expect_one(input, |action| matches!(action, Action::Reply { .. }));
        }
    }
}

pub fn reply(data: &[u8]) {
    for version in VERSIONS {
        let signed = || {
            let Reply::Answer { opinions, vlist, .. } = wire::decode(data).ok()? else {
                return None;
            };
            let signature = signature(version, list(version).root(), &opinions, VOTES.into())?;
            Some(wire::encode(&Reply::Answer { opinions, signature, vlist }))
        };
        let mut victim = Victim::new(version);
        victim.answer_all(&signed().unwrap_or_else(|| data.to_vec()));
        victim.feed(beacon(ROUND));
    }
    // A holder that claims to have quorums is asked to show them.
    let mut victim = Victim::new(Version::V2);
    victim.answer_all(&wire::encode(&answer(stated(
        1,
        Stance::Says(Leaning::Reject, Backing::Quorum),
    ))));
    victim.feed(beacon(ROUND));
    victim.answer_all(data);
    victim.feed(beacon(ROUND + 1));
}

pub fn gossip(data: &[u8]) {
    for version in VERSIONS {
        let signed = || {
            let published: Published = wire::decode(data).ok()?;
            let root = root_of(version, &published.list).unwrap_or(published.root);
            let signature = signature(version, root, &published.opinions, published.len as usize)?;
            Some(wire::encode(&Published {
                signer: sender(),
                round: ROUND,
                root,
                signature,
                ..published
            }))
        };
        let raw = [(Topic::Statements, data.to_vec()), (Topic::Proofs, data.to_vec())];
        for (topic, bytes) in
            raw.into_iter().chain(signed().map(|bytes| (Topic::Statements, bytes)))
        {
            let input = Input::Gossip { handle: 0, from: sender(), topic, bytes };
            Victim::new(version)
                .expect_one(input, |action| matches!(action, Action::Validate { .. }));
        }
    }
}
