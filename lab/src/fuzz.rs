//! Feeds arbitrary bytes to an engine in mid-vote. Property tests and fuzz targets share this.
//!
//! A fuzzer cannot guess signatures, so whatever decodes is also sent properly signed by a holder.
//! Each function panics if the input blacklists a bystander, opens a vote or goes unanswered.

use std::sync::Arc;

use ed25519_dalek::SigningKey;
use fpc_proto::{
    Digest, NetworkId, NodeId, Opinion, Round, Schedule, VoteId,
    engine::{Action, Actor, Config, Engine, Handle, Input},
    mana::{Gossipers, ManaTable},
    rules::{Ratio, Rules},
    statement::{Opinions, Proof, Signable, Statement, VoteList},
    votes::Submission,
    wire::{
        self, BeaconShare, BeaconValue, Bytes, ListBody, Published, Query, Reply, Request, Topic,
        VList,
    },
};

use crate::virtual_net::Disk;

const NETWORK: NetworkId = NetworkId([7; 32]);
const ROUND: Round = 3;
const VOTES: u8 = 10;

fn key(number: u8) -> SigningKey {
    SigningKey::from_bytes(&[number; 32])
}

fn sender() -> NodeId {
    NodeId::of(&key(1))
}

fn list() -> Arc<VoteList> {
    Arc::new(VoteList::new((0..VOTES).map(|n| VoteId([n; 32])).collect()).unwrap_or_default())
}

fn signature(root: Digest, opinions: &Bytes, len: usize) -> Option<Bytes> {
    let opinions = Opinions::from_bytes(opinions.clone(), len)?;
    Some(Signable::statement(NETWORK, sender(), ROUND, root, &opinions).sign(&key(1)))
}

/// The root that an honest sender would name for this body.
fn root_of(body: &ListBody) -> Option<Digest> {
    match body {
        ListBody::Known => Some(list().root()),
        _ if body.base().is_some() => Some(list().apply(body)?.root()),
        _ => Some(VoteList::default().apply(body)?.root()),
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
    fn new() -> Self {
        let rows = (0..3).map(|number| (NodeId::of(&key(number)), 1)).collect();
        let disk = Disk::new(Arc::new(ManaTable::new(rows).expect("three distinct holders")));
        let config = Config {
            network: NETWORK,
            schedule: Schedule { start_ms: 0, period_ms: 1000 },
            rules: Rules::IMPROVED,
            gossipers: Gossipers::Top(3),
            vlist_probability: Ratio::from_millionths(Ratio::SCALE),
            max_open_votes: 100,
            max_idle_rounds: 100,
        };
        let engine = Engine::new(config, key(0), disk.saved(), [0; 32], 1000);
        let mut victim = Self { engine, disk, requests: Vec::new() };
        let votes = list().ids().iter().map(|id| Submission::plain(*id, Opinion::Like)).collect();
        victim.feed(Input::Submit { handle: 0, votes });
        victim.feed(Input::Connected(sender()));
        victim.feed(beacon(ROUND - 1));
        victim.feed(Input::Stored(2));
        victim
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
        assert_eq!(self.engine.open_votes(), usize::from(VOTES));
        actions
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
    let signed = || {
        let Request::Query(query) = wire::decode(data).ok()? else { return None };
        let root = root_of(&query.list).unwrap_or(query.root);
        let signature = Signable::query(NETWORK, sender(), ROUND, root).sign(&key(1));
        Some(wire::encode(&Request::Query(Query { round: ROUND, root, signature, ..query })))
    };
    for bytes in [data.to_vec()].into_iter().chain(signed()) {
        let input = Input::Request { handle: 0, from: sender(), bytes };
        Victim::new().expect_one(input, |action| matches!(action, Action::Reply { .. }));
    }
}

pub fn reply(data: &[u8]) {
    let signed = || {
        let Reply::Answer { opinions, vlist, .. } = wire::decode(data).ok()? else { return None };
        let signature = signature(list().root(), &opinions, VOTES.into())?;
        Some(wire::encode(&Reply::Answer { opinions, signature, vlist }))
    };
    let bytes = signed().unwrap_or_else(|| data.to_vec());
    let mut victim = Victim::new();
    while let Some(handle) = victim.requests.pop() {
        victim.feed(Input::Reply { handle, bytes: Some(bytes.clone()) });
    }
    victim.feed(beacon(ROUND));
}

pub fn gossip(data: &[u8]) {
    let signed = || {
        let published: Published = wire::decode(data).ok()?;
        let root = root_of(&published.list).unwrap_or(published.root);
        let signature = signature(root, &published.opinions, published.len as usize)?;
        Some(wire::encode(&Published {
            signer: sender(),
            round: ROUND,
            root,
            signature,
            ..published
        }))
    };
    let raw = [(Topic::Statements, data.to_vec()), (Topic::Proofs, data.to_vec())];
    for (topic, bytes) in raw.into_iter().chain(signed().map(|bytes| (Topic::Statements, bytes))) {
        let input = Input::Gossip { handle: 0, from: sender(), topic, bytes };
        Victim::new().expect_one(input, |action| matches!(action, Action::Validate { .. }));
    }
}

/// One valid message of each kind, to be mutated.
pub fn samples() -> Vec<Vec<u8>> {
    let state = |opinion| {
        let opinions = (0..VOTES).map(|_| Some(opinion)).collect();
        Statement::sign(&key(1), NETWORK, ROUND, list(), opinions)
    };
    let (like, dislike) = (state(Opinion::Like), state(Opinion::Dislike));
    let proof = Proof::between(NETWORK, &like, &dislike).expect("the two contradict each other");
    let (ids, root) = (list().ids().to_vec(), list().root());
    let longer = VoteList::new((1..=VOTES).map(|n| VoteId([n; 32])).collect()).unwrap_or_default();
    let bodies = [ListBody::Known, longer.delta_from(&list()).0, ListBody::Full(ids.clone())];
    let vlist = VList { votes: ids.clone(), rows: vec![(sender(), dislike.opinions.to_bytes())] };

    let share = BeaconShare { round: ROUND, member: 1, signature: Bytes(vec![2; 48]) };
    let value = BeaconValue {
        round: ROUND,
        signature: Bytes(vec![3; 48]),
        previous_signature: Bytes::default(),
    };

    let queries = bodies.clone().map(|list| {
        Request::Query(Query {
            round: ROUND,
            root,
            list,
            wants_vlist: true,
            signature: Bytes::default(),
        })
    });
    let requests = queries.into_iter().chain([
        Request::Evidence { signer: sender(), round: ROUND, vote: ids[0] },
        Request::Proofs { known: vec![sender()] },
        Request::List { root },
        Request::Ping,
        Request::Beacon { round: ROUND },
    ]);
    let replies = [
        Reply::Answer {
            opinions: like.opinions.to_bytes(),
            signature: like.signature.clone(),
            vlist: Some(vlist),
        },
        Reply::NeedList,
        Reply::Refused,
        Reply::Evidence(proof.like.clone()),
        Reply::Proofs(vec![proof.clone()]),
        Reply::List(ids),
        Reply::Pong { now_ms: 2000 },
        Reply::Beacon(Bytes(wire::encode(&value))),
    ];
    (requests.map(|request| wire::encode(&request)))
        .chain(replies.iter().map(wire::encode))
        .chain(bodies.map(|body| wire::encode(&Published::of(&like, body))))
        .chain([wire::encode(&proof), wire::encode(&share)])
        .collect()
}
