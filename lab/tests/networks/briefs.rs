//! Votes that end without waiting for a round.

use fpc_proto::{
    Opinion::{Dislike, Like},
    Stance,
    engine::{Action, Input},
    rules::Rules,
    statement::{Statement, VoteList},
    votes,
    wire::{self, Brief, Request},
};

use crate::*;

/// Just after a round has begun.
fn certified(seed: u64, nodes: usize) -> VirtualNet {
    let mut net =
        VirtualNet::new(Setup { rules: Rules::CERTIFIED, ..Setup::new(seed, vec![1; nodes]) });
    net.run_ms(2600);
    net
}

#[test]
fn an_uncontested_vote_has_its_certificate_within_the_round_of_its_submission() {
    for_seeds(20, |seed| {
        let mut net = certified(seed, 7);
        net.crash(6);
        let round = net.engine(0).unwrap().round();
        for node in 0..6 {
            net.submit(
                node,
                vec![
                    spending(vote(0), Like, 0..1),
                    spending(vote(1), Dislike, 0..1),
                    Submission::plain(vote(2), Dislike),
                ],
            );
            net.run_ms(30);
        }
        net.run_ms(200);
        let founders = net.engine(0).unwrap().founders().unwrap();
        for node in 0..6 {
            assert_eq!(
                [0, 1, 2].map(|it| net.decision(node, vote(it))),
                [Like, Dislike, Dislike].map(Some),
                "seed {seed}"
            );
            let certificate = votes::certificate(vote(0), founders, net.disk(node)).unwrap();
            assert_eq!((certificate.verify(founders), certificate.quorum.round), (Ok(()), round));
        }
    });
}

/// The referee fails a node that likes two rivals in one round.
#[test]
fn rivals_that_come_at_any_moment_of_a_round_have_one_winner() {
    for_seeds(40, |seed| {
        let mut net = certified(seed, 4);
        for step in 0..80 {
            let (node, side, coin) =
                (step as usize % 4, (step / 4 + (seed as u32 >> (step % 4))) % 2, step / 8);
            net.submit(node, vec![spending(vote(2 * coin + side), Like, coin..coin + 1)]);
            net.run_ms(seed * 7 % 150);
        }
        assert!(net.settle(60), "seed {seed}");
        (0..10).for_each(|coin| {
            assert_ne!(agreed(&net, vote(2 * coin), seed), agreed(&net, vote(2 * coin + 1), seed))
        });
    });
}

#[test]
fn an_idle_node_sends_no_brief_and_made_up_or_forged_ones_leave_no_trace() {
    let mut net = certified(0, 4);
    let is_brief =
        |action: &Action| matches!(action, Action::Request { bytes, .. } if Brief::is_in(bytes));
    assert!(!net.probe(0, Input::Tick).iter().any(is_brief));
    assert!(
        net.probe(0, Input::Submit { handle: 0, votes: vec![Submission::plain(vote(0), Like)] })
            .iter()
            .any(is_brief)
    );
    let (engine, seal) = (net.engine(0).unwrap(), fpc_proto::Spends::default().seal());
    let (scope, round) = (engine.electorate().unwrap().scope(), engine.round());
    let mut stores = |from: usize, signer: usize, count: u32| {
        let mut ids: Vec<_> = (0..count).map(vote).collect();
        ids.sort();
        let list = VoteList::sealed(ids.into_iter().map(|id| (id, seal)), scope).unwrap();
        let marks = (0..count).map(|_| Stance::marked(Like)).collect();
        let statement =
            Statement::sign(net.key(signer), net.config().network, round, list.into(), marks);
        let (from, bytes) = (net.id(from), wire::encode(&Request::Brief(Brief::of(&statement, 0))));
        net.probe(0, Input::Request { handle: 0, from, bytes })
            .iter()
            .any(|it| matches!(it, Action::Store { .. }))
    };
    assert!(!stores(1, 1, 1) && !stores(1, 1, 1), "one holder counts once");
    assert!(!stores(2, 1, 1), "it is forged");
    assert!(!stores(2, 2, 100), "it is nearly all made up");
    assert!(stores(2, 2, 1), "that is a quorum");
}

#[test]
fn a_decision_that_expires_and_comes_back_in_one_round_is_not_signed_both_ways() {
    let mut net = certified(0, 4);
    (0..3).for_each(|node| net.submit(node, vec![Submission::plain(vote(0), Dislike)]));
    net.run_rounds(6);
    net.expire(3);
    net.partition(&[3]);
    net.submit(3, vec![Submission::plain(vote(0), Like)]);
    net.run_ms(500);
    net.heal();
    // Node 3 asks as the next round begins, and the others answer from their archives.
    net.run_ms(500);
    (0..3).for_each(|node| net.expire(node));
    (0..3).for_each(|node| net.submit(node, vec![Submission::plain(vote(0), Like)]));
    assert!(net.counts(0).acknowledged.len() == 1 && net.vote(3, vote(0)).is_some());
    net.run_ms(300);
    assert_eq!(net.decision(0, vote(0)), None);
}
