//! Votes that end without waiting for a round.

use fpc_lab::adversary::{Script, Strategy};
use fpc_proto::{
    Opinion::{Dislike, Like},
    Stance,
    engine::{Action, Input, Traffic},
    rules::Rules,
    statement::{Statement, VoteList},
    votes,
    wire::{self, Brief, Request},
};
use rand::{RngExt, SeedableRng, rngs::ChaCha12Rng};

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
fn briefs_count_before_their_votes_come_but_only_in_proportion_to_real_traffic() {
    let mut net = certified(0, 4);
    for part in block(0).chunks(50) {
        (0..4).for_each(|node| net.submit(node, part.to_vec()));
    }
    net.run_ms(100);
    (1..4).for_each(|node| net.submit(node, [block(1), block(2)].concat()[..200].to_vec()));
    net.run_ms(100);
    net.submit(0, block(1)[..1].to_vec());
    net.run_ms(15);
    assert_eq!(
        net.decision(0, vote(BLOCK)),
        Some(Like),
        "it has one vote of the 200 in each brief"
    );

    let (engine, seal) = (net.engine(0).unwrap(), fpc_proto::Spends::default().seal());
    let (scope, round) = (engine.electorate().unwrap().scope(), engine.round());
    for first in (10_000..20_000).step_by(100) {
        let mut ids = Vec::from_iter((first..first + 100).map(vote));
        ids.sort();
        let list = VoteList::sealed(ids.into_iter().map(|id| (id, seal)), scope).unwrap();
        let marks = (0..100).map(|_| Stance::marked(Like)).collect();
        let lie = Statement::sign(net.key(1), net.config().network, round, list.into(), marks);
        let (from, bytes) = (net.id(1), wire::encode(&Request::Brief(Brief::of(&lie, 0))));
        net.feed(0, Input::Request { handle: 0, from, bytes });
    }
    let before = net.counts(0).disk_bytes;
    (0..4).for_each(|node| net.submit(node, block(3)[..1].to_vec()));
    net.run_ms(100);
    let written = net.counts(0).disk_bytes - before;
    assert!(net.decision(0, vote(3 * BLOCK)).is_some() && written < 70 * 500, "{written} bytes");
}

#[test]
fn a_decision_that_expires_and_comes_back_in_one_round_is_not_signed_both_ways() {
    let mut net = certified(0, 4);
    net.partition(&[3]);
    (0..3).for_each(|node| net.submit(node, vec![Submission::plain(vote(0), Dislike)]));
    net.run_rounds(6);
    net.submit(3, vec![Submission::plain(vote(0), Like)]);
    net.run_ms(500);
    net.heal();
    // Node 3 asks as the next round begins, and the others answer from their archives.
    net.run_ms(500);
    assert!((0..3).all(|node| net.traffic(node, Traffic::QueryAnswered) > 0));
    (0..3).for_each(|node| net.expire(node));
    (0..3).for_each(|node| net.submit(node, vec![Submission::plain(vote(0), Like)]));
    assert!(net.counts(0).acknowledged.len() == 1 && net.vote(3, vote(0)).is_some());
    net.run_ms(300);
    assert_eq!(net.decision(0, vote(0)), None);
}

#[test]
fn a_brief_for_the_next_round_is_not_kept_with_an_oversized_signature() {
    let mut net = certified(0, 4);
    let (time, signature) = ((0, net.engine(0).unwrap().round() + 1), wire::Bytes(vec![0; 65]));
    let brief = Brief { time, votes: Default::default(), stances: Default::default(), signature };
    let (from, bytes) = (net.id(1), wire::encode(&Request::Brief(brief)));
    let refusal = Action::Reply { handle: 0, bytes: wire::encode(&wire::Reply::Refused) };
    assert!(net.probe(0, Input::Request { handle: 0, from, bytes }).contains(&refusal));
}

const BLOCK: u32 = 150;

fn block(number: u32) -> Vec<Submission> {
    (number * BLOCK..(number + 1) * BLOCK).map(|it| spending(vote(it), Like, it..it + 1)).collect()
}

#[test]
fn batches_that_all_ledgers_share_travel_by_their_root_and_cross_a_rounds_end_without_a_query() {
    let mut net = certified(0, 7);
    let bytes = |net: &VirtualNet| net.counts(0).bytes_sent;
    let mut sent = Vec::new();
    for number in 0..60 {
        let before = bytes(&net);
        (0..7).for_each(|node| net.submit(node, block(number)));
        net.run_ms(37);
        sent.push(bytes(&net) - before);
    }
    net.run_ms(300);
    (0..60 * BLOCK).for_each(|number| assert_eq!(agreed(&net, vote(number), 0), Like));
    assert!((0..7).all(|node| net.traffic(node, Traffic::QuerySent) == 0));
    sent.sort();
    assert!(sent[30] < u64::from(6 * BLOCK * 8), "an id alone has 32 bytes: {sent:?}");
}

#[test]
fn a_log_is_read_without_the_batches_that_the_reader_has_and_with_the_one_that_it_lacks() {
    let mut net = certified(0, 4);
    (0..4).for_each(|node| net.submit(node, block(0)));
    net.run_ms(100);
    for number in 1..=20 {
        (0..if number == 10 { 3 } else { 4 }).for_each(|node| net.submit(node, block(number)));
        net.run_ms(10);
    }
    net.run_ms(90);
    assert_eq!(net.decision(3, vote(10 * BLOCK)), None);
    let before = net.counts(3).bytes_sent;
    net.run_rounds(10);
    (0..21 * BLOCK).for_each(|number| assert_eq!(agreed(&net, vote(number), 0), Like));
    let (sent, one_log) = (net.counts(3).bytes_sent - before, u64::from(21 * BLOCK * 32));
    assert!(sent < one_log, "three peers have read its log, and it has sent {sent} bytes");
}

#[test]
fn a_batch_that_differs_on_every_node_after_equal_ones_still_ends_in_its_round() {
    let mut net = certified(0, 4);
    let round = net.engine(0).unwrap().round();
    (0..4).for_each(|node| net.submit(node, block(0)));
    net.run_ms(100);
    for node in 0..4 {
        let own = Submission::plain(vote(9000 + node as u32), Like);
        net.submit(node, [block(1), vec![own]].concat());
    }
    net.run_ms(290);
    assert_eq!((agreed(&net, vote(BLOCK), 0), net.engine(0).unwrap().round()), (Like, round));
}

#[test]
fn a_node_whose_ledger_is_rounds_behind_decides_by_the_marks_that_it_has_kept() {
    let mut net = certified(0, 4);
    (0..4).for_each(|node| net.submit(node, block(0)));
    for number in 1..=40 {
        net.run_ms(80);
        (0..3).for_each(|node| net.submit(node, block(number)));
    }
    net.run_ms(100);
    assert_eq!(net.decision(3, vote(20 * BLOCK)), None, "it is too soon for the peers' logs");
    (1..=40).for_each(|number| net.submit(3, block(number)));
    net.run_ms(50);
    let founders = net.engine(3).unwrap().founders().unwrap();
    for number in 0..=40 {
        let certificate = votes::certificate(vote(number * BLOCK), founders, net.disk(3));
        assert_eq!(certificate.unwrap().verify(founders), Ok(()));
    }
}

/// The referee asserts agreement as it runs.
#[test]
fn batches_with_rivals_at_any_moment_have_one_proven_winner_despite_liars_losses_and_crashes() {
    const BLOCKS: u32 = 6;
    const RIVAL: u32 = 10_000;
    for_seeds(24, |seed| {
        let mut rng = ChaCha12Rng::seed_from_u64(seed);
        let mut setup = Setup { rules: Rules::CERTIFIED, ..Setup::new(seed, vec![1; 4]) };
        let strategy =
            [None, Some(Strategy::Berserk), Some(Strategy::Opposite), None][seed as usize % 4];
        setup.adversaries.extend(strategy.map(|strategy| (3, Script::always(strategy))));
        let mut net = VirtualNet::new(setup);
        net.run_ms(2000 + rng.random_range(0..1000));
        net.weather.delay_ms = 1..=[20, 200, 900][rng.random_range(0..3)];
        net.weather.disk_ms = 1..=[10, 300][rng.random_range(0..2)];
        net.weather.loss = [0.0, 0.2][rng.random_range(0..2)];

        // Each node gets each block, and later or sooner the rivals of some of its votes.
        let (honest, mut steps) = (net.honest(), Vec::new());
        for (&node, number) in honest.iter().flat_map(|it| (0..BLOCKS).map(move |n| (it, n))) {
            let at_ms = 1500 + 400 * number + rng.random_range(0..[30, 600][seed as usize / 4 % 2]);
            let mut votes = block(number);
            let rest = votes.split_off(if rng.random_bool(0.2) { 140 } else { votes.len() });
            let coins = (number * BLOCK..).step_by(15).take(10);
            let rivals = coins.map(|coin| spending(vote(RIVAL + coin), Like, coin..coin + 1));
            steps.push((at_ms + rng.random_range(0..3000) - 1200, node, rivals.collect()));
            steps.extend([(at_ms, node, votes), (at_ms + 50, node, rest)]);
        }
        steps.sort_by_key(|(at_ms, ..)| *at_ms);
        let mut now_ms = 0;
        for (at_ms, node, votes) in steps.clone() {
            net.run_ms((at_ms - std::mem::replace(&mut now_ms, at_ms)).into());
            net.submit(node, votes);
            if rng.random_bool(0.02) {
                net.crash(node);
                net.start(node);
            }
        }
        net.weather = Default::default();
        steps.into_iter().for_each(|(_, node, votes)| net.submit(node, votes));
        assert!(net.settle(100), "seed {seed}");

        let founders = net.engine(0).unwrap().founders().unwrap();
        for coin in 0..BLOCKS * BLOCK {
            let rival = (coin % 15 == 0).then(|| agreed(&net, vote(RIVAL + coin), seed));
            assert_eq!(agreed(&net, vote(coin), seed), !rival.unwrap_or(Dislike), "seed {seed}");
            if coin % 37 == 0 {
                let disk = net.disk(coin as usize % 3);
                let winner = vote(coin + if rival == Some(Like) { RIVAL } else { 0 });
                let certificate = votes::certificate(winner, founders, disk).unwrap();
                assert_eq!(certificate.verify(founders), Ok(()), "seed {seed}");
            }
        }
    });
}

/// Node 5 ranks after 300 holders that are away, so it does not speak.
#[test]
fn among_a_thousand_holders_an_uncontested_vote_waits_for_no_round_on_speakers_or_others() {
    for_seeds(4, |seed| {
        let away = [vec![1000; 300], vec![1; 694]].concat();
        let mana = [vec![1_000_000; 5], vec![10]].concat();
        let mut net =
            VirtualNet::new(Setup { rules: Rules::CERTIFIED, away, ..Setup::new(seed, mana) });
        net.run_ms(3600);
        net.crash(4);
        for votes in [vec![spending(vote(9000), Like, 9000..9001)], block(0), block(1)] {
            [0, 1, 2, 3, 5].into_iter().for_each(|node| net.submit(node, votes.clone()));
            net.run_ms(120);
            let has_all = |node| votes.iter().all(|it| net.decision(node, it.id) == Some(Like));
            assert!([0, 1, 2, 3, 5].into_iter().all(has_all), "seed {seed}");
        }
        assert!((0..6).all(|node| net.traffic(node, Traffic::QuerySent) == 0), "seed {seed}");

        net.start(4);
        for node in 0..6 {
            let rival = |side: u32| {
                spending(vote(9001 + side), Opinion::like_if(node % 2 == side), 7000..7001)
            };
            net.submit(node as usize, vec![rival(0), rival(1)]);
        }
        assert!(net.settle(100), "seed {seed}");
        assert_ne!(agreed(&net, vote(9001), seed), agreed(&net, vote(9002), seed));
    });
}
