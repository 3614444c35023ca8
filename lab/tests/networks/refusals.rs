//! Single messages, put to a node by hand.

use std::sync::Arc;

use ed25519_dalek::SigningKey;
use fpc_lab::{
    adversary::Script,
    virtual_net::{Setup, VirtualNet},
};
use fpc_proto::{
    NetworkId, NodeId,
    Opinion::{self, Dislike, Like},
    Round, VoteId,
    engine::{Action, Input, Note, Refusal},
    statement::{Proof, Signable, Statement, VoteList},
    votes::Submission,
    wire::{self, ListBody, Published, Query, Reply, Request, Topic},
};

use crate::*;

/// Nodes 0 and 1 gossip. Node 2 is under test, and the tests speak for node 3.
fn net() -> (VirtualNet, Round) {
    let adversaries = [(3, Script::default())].into();
    let net = VirtualNet::new(Setup { adversaries, ..Setup::new(1, vec![4, 3, 2, 1]) });
    let round = net.engine(2).unwrap().round();
    (net, round)
}

fn list() -> Arc<VoteList> {
    Arc::new(VoteList::new(vec![vote(0)]).unwrap())
}

fn query(net: &VirtualNet, signer: usize, round: Round) -> Input {
    let root = list().root();
    let signature =
        Signable::query(net.config().network, net.id(3), round, root).sign(net.key(signer));
    let query =
        Query { round, root, list: ListBody::Full(vec![vote(0)]), wants_vlist: true, signature };
    Input::Request { handle: 0, from: net.id(3), bytes: wire::encode(&Request::Query(query)) }
}

/// A query about as many votes as a list can hold, none of which anyone else knows.
fn huge_query(net: &VirtualNet, key: &SigningKey, round: Round) -> Input {
    let from = NodeId::of(key);
    let id = |number: u32| {
        let mut id = from.0;
        id[..4].copy_from_slice(&number.to_be_bytes());
        VoteId(id)
    };
    let ids: Vec<_> = (0..wire::MAX_LIST_LEN as u32).map(id).collect();
    let root = VoteList::new(ids.clone()).unwrap().root();
    let signature = Signable::query(net.config().network, from, round, root).sign(key);
    let query = Query { round, root, list: ListBody::Full(ids), wants_vlist: false, signature };
    Input::Request { handle: 0, from, bytes: wire::encode(&Request::Query(query)) }
}

fn stranger(number: u8) -> SigningKey {
    SigningKey::from_bytes(&[number; 32])
}

fn statement(net: &VirtualNet, signer: usize, round: Round, opinion: Opinion) -> Statement {
    let opinions = [Some(opinion)].into_iter().collect();
    Statement::sign(net.key(signer), net.config().network, round, list(), opinions)
}

fn gossip(net: &VirtualNet, topic: Topic, bytes: Vec<u8>) -> Input {
    Input::Gossip { handle: 0, from: net.id(1), topic, bytes }
}

fn refusal(actions: &[Action]) -> Option<Refusal> {
    actions.iter().find_map(|action| match action {
        Action::Note(Note::Refused { reason, .. }) => Some(*reason),
        _ => None,
    })
}

fn reply(actions: &[Action]) -> Option<Reply> {
    actions.iter().find_map(|action| match action {
        Action::Reply { bytes, .. } => wire::decode(bytes).ok(),
        _ => None,
    })
}

fn forwards(actions: &[Action]) -> bool {
    actions.contains(&Action::Validate { handle: 0, forward: true })
}

#[test]
fn bad_queries_are_refused_with_their_reason() {
    let (mut net, round) = net();
    let raw = |bytes| Input::Request { handle: 0, from: net.id(3), bytes };
    for (input, reason) in [
        (query(&net, 3, round - 1), Refusal::Late),
        (query(&net, 3, round + 2), Refusal::Early),
        (query(&net, 0, round), Refusal::BadSignature),
        (raw([wire::encode(&Request::Ping), vec![0]].concat()), Refusal::Malformed),
        (raw(vec![1; wire::MAX_MESSAGE_BYTES + 1]), Refusal::Oversized),
    ] {
        let actions = net.probe(2, input);
        assert_eq!((refusal(&actions), reply(&actions)), (Some(reason), Some(Reply::Refused)));
    }
}

#[test]
fn nothing_is_signed_before_the_guard_is_stored_and_a_query_is_answered_once() {
    let (mut net, round) = net();
    let actions = net.probe(2, query(&net, 3, round));
    let [Action::Store { ticket, .. }] = actions[..] else { panic!("{actions:?}") };
    assert!(matches!(reply(&net.probe(2, Input::Stored(ticket))), Some(Reply::Answer { .. })));
    assert_eq!(refusal(&net.probe(2, query(&net, 3, round))), Some(Refusal::Replayed));
}

#[test]
fn an_early_query_waits_for_its_round() {
    let (mut net, round) = net();
    net.feed(0, query(&net, 3, round + 1));
    let answered = |net: &VirtualNet| net.traffic(0, fpc_proto::engine::Traffic::QueryAnswered);
    net.run_ms(400);
    assert_eq!(answered(&net), 0);
    net.run_ms(400);
    assert_eq!(answered(&net), 1);
}

#[test]
fn nodes_without_mana_cannot_fill_the_room_for_waiting_queries() {
    let (mut net, round) = net();
    let holder = net.key(3).clone();
    let refusals = [stranger(1), stranger(2), stranger(3), holder]
        .map(|key| refusal(&net.probe(2, huge_query(&net, &key, round + 1))));
    assert_eq!(refusals, [None, None, Some(Refusal::Rate), None]);
}

#[test]
fn nodes_without_mana_share_one_allowance_of_work_and_leave_the_holders_theirs() {
    let (mut net, round) = net();
    let actions = net.probe(2, huge_query(&net, &stranger(0), round));
    let [Action::Store { ticket, .. }] = actions[..] else { panic!("no guard was written") };
    net.probe(2, Input::Stored(ticket));
    let holder = net.key(3).clone();
    let mut is_answered = |key| {
        matches!(reply(&net.probe(2, huge_query(&net, &key, round))), Some(Reply::Answer { .. }))
    };
    assert_eq!(
        [1, 2, 3, 4, 5].map(stranger).map(&mut is_answered),
        [true, true, true, true, false]
    );
    assert!(is_answered(holder));
}

#[test]
fn vlist_requests_above_the_protocols_rate_are_noticed() {
    let (mut net, round) = net();
    for round in round..round + 30 {
        net.feed(2, query(&net, 3, round));
        net.run_rounds(1);
    }
    assert!(net.counts(2).refusals[&Refusal::VListRate] >= 15);
}

#[test]
fn statements_of_other_nodes_and_old_ones_are_not_passed_on() {
    let (mut net, round) = net();
    for (signer, round, reason) in [(3, round, Refusal::NotGossiper), (0, round - 1, Refusal::Late)]
    {
        let published =
            Published::of(&statement(&net, signer, round, Like), ListBody::Full(vec![vote(0)]));
        let actions = net.probe(2, gossip(&net, Topic::Statements, wire::encode(&published)));
        assert_eq!((refusal(&actions), forwards(&actions)), (Some(reason), false));
    }
}

#[test]
fn only_a_valid_proof_of_this_network_blacklists_and_a_second_one_is_not_passed_on() {
    let (mut net, round) = net();
    let (like, dislike) = (statement(&net, 3, round, Like), statement(&net, 3, round, Dislike));
    let proof = Proof::between(net.config().network, &like, &dislike).unwrap();
    let foreign = [Like, Dislike].map(|opinion| {
        Statement::sign(
            net.key(3),
            NetworkId([1; 32]),
            round,
            list(),
            [Some(opinion)].into_iter().collect(),
        )
    });
    let foreign = Proof::between(NetworkId([1; 32]), &foreign[0], &foreign[1]).unwrap();
    let mut send = |proof: &Proof| {
        let actions = net.probe(2, gossip(&net, Topic::Proofs, wire::encode(proof)));
        (refusal(&actions), forwards(&actions))
    };
    assert_eq!(send(&foreign), (Some(Refusal::BadProof), false));
    assert_eq!(send(&proof), (None, true));
    assert_eq!(send(&proof), (None, false));
    assert_eq!(refusal(&net.probe(2, query(&net, 3, round))), Some(Refusal::Blacklisted));
}

#[test]
fn a_proof_that_a_node_got_while_it_had_no_peers_spreads_later() {
    let (mut net, round) = net();
    net.partition(&[2]);
    let (like, dislike) = (statement(&net, 3, round, Like), statement(&net, 3, round, Dislike));
    let proof = Proof::between(net.config().network, &like, &dislike).unwrap();
    net.crash(3);
    net.probe(2, gossip(&net, Topic::Proofs, wire::encode(&proof)));
    net.run_rounds(5);
    net.heal();
    assert!(
        net.run_until(2, |net| (0..2).all(|node| net.engine(node).unwrap().proofs().len() == 1))
    );
}

#[test]
fn further_gossip_cannot_displace_the_answer_that_would_convict_its_signer() {
    let (mut net, round) = net();
    net.submit(1, vec![Submission::plain(vote(1), Like)]);
    net.submit(2, vec![Submission::plain(vote(1), Like), Submission::plain(vote(2), Like)]);
    net.run_rounds(1);
    // Node 1's gossip lacks vote 2, so node 2 has both its gossip and its answer.
    let round = round + 1;
    let other = Statement::sign(
        net.key(1),
        net.config().network,
        round,
        Arc::default(),
        Default::default(),
    );
    net.feed(
        2,
        gossip(
            &net,
            Topic::Statements,
            wire::encode(&Published::of(&other, ListBody::Full(Vec::new()))),
        ),
    );
    let bytes = wire::encode(&Request::Evidence { signer: net.id(1), round, vote: vote(1) });
    let actions = net.probe(2, Input::Request { handle: 0, from: net.id(3), bytes });
    assert!(matches!(reply(&actions), Some(Reply::Evidence(excerpt)) if excerpt.len == 2));
}
