//! Handovers and catching up, in arrangements that the seeds seldom draw.

use fpc_proto::{
    Opinion::{Dislike, Like},
    engine::{Action, Input, Write},
    rules::Rules,
    statement::Motion,
    wire::{self, Bundle, Reply, StatementRecord, SyncPage},
};

use crate::*;

fn certified(seed: u64, mana: &[u64]) -> VirtualNet {
    VirtualNet::new(Setup { rules: Rules::CERTIFIED, ..Setup::new(seed, mana.into()) })
}

fn signs_in(net: &VirtualNet, node: usize, epoch: u64) -> bool {
    net.engine(node)
        .is_some_and(|it| it.electorate().unwrap().epoch() == epoch && it.catching_up().is_none())
}

#[test]
fn the_table_can_change_every_four_rounds_while_double_spends_are_settled() {
    for_seeds(4, |seed| {
        let mut net = certified(seed, &[10; 5]);
        for round in 0..60 {
            for node in 0..5 {
                if round % 4 == 0 {
                    net.put_table(
                        node,
                        &(0..5)
                            .map(|it| 10 + (it + u64::from(round)) % 5 + u64::from(round))
                            .collect::<Vec<_>>(),
                    );
                }
                let rival = |side: u32| {
                    spending(
                        vote(2 * round + side),
                        Opinion::like_if(node as u32 % 2 == side),
                        round..round + 1,
                    )
                };
                net.submit(node, vec![rival(0), rival(1)]);
            }
            net.run_rounds(1);
        }
        assert!((0..5).all(|node| net.disk(node).amendments.len() == 15), "seed {seed}");
        assert!((0..80).all(|number| net.decision(0, vote(number)).is_some()), "seed {seed}");
        assert!(net.settle(40), "seed {seed}");
        (0..60).for_each(|coin| {
            assert_ne!(agreed(&net, vote(2 * coin), seed), agreed(&net, vote(2 * coin + 1), seed))
        });
    });
}

/// The referee fails a seed in which the new holders finalize the rival of a coin that was won.
#[test]
fn new_holders_respect_what_the_old_ones_settled_as_they_stopped() {
    for_seeds(60, |seed| {
        let mut net = certified(seed, &[1, 1, 1, 1, 0, 0, 0, 0]);
        net.weather.loss = 0.2;
        for step in 0..12 {
            (0..4)
                .filter(|_| step == 6)
                .for_each(|node| net.put_table(node, &[0, 0, 0, 0, 1, 1, 1, 1]));
            (0..8).for_each(|node| {
                net.submit(
                    node,
                    vec![spending(vote(2 * step + node as u32 / 4), Like, step..step + 1)],
                )
            });
            net.run_ms(700);
        }
        net.weather.loss = 0.0;
        assert!(net.run_until(100, |net| (4..8).all(|node| signs_in(net, node, 1))), "seed {seed}");
        (0..4).for_each(|node| net.crash(node));
        assert!(net.settle(100), "seed {seed}");
        for coin in 0..12 {
            let winners =
                (2 * coin..2 * coin + 2).filter(|it| net.decision(4, vote(*it)) == Some(Like));
            assert_eq!(winners.count(), 1, "seed {seed}");
        }
    });
}

#[test]
fn a_node_that_was_away_for_several_epochs_catches_up_once_the_old_holders_have_left() {
    let mut net = certified(0, &[1, 0, 0, 0]);
    net.crash(3);
    for (old, mana) in [[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 1, 1]].into_iter().enumerate() {
        let coin = old as u32;
        net.submit(old, vec![spending(vote(coin), Like, coin..coin + 1)]);
        net.put_table(old, &mana);
        assert!(net.run_until(20, |net| signs_in(net, 2, old as u64 + 1)
            && signs_in(net, old.max(1), old as u64 + 1)));
        (0..=old.min(1)).for_each(|node| net.crash(node));
    }
    net.start(3);
    net.submit(3, vec![spending(vote(9), Like, 0..1)]);
    assert!(net.run_until(20, |net| signs_in(net, 3, 3)));
    assert_eq!(
        [0, 1, 2, 9].map(|it| net.decision(3, vote(it)).unwrap()),
        [Like, Like, Like, Dislike]
    );
}

#[test]
fn a_node_that_was_up_reads_almost_nothing_and_one_without_its_database_all() {
    let mut net = certified(0, &[1; 4]);
    let empty = net.disk(3).clone();
    submit_all(&mut net, 0..5000, |_| true);
    assert!(net.settle(10));
    net.run_rounds(10);
    let sent = |net: &VirtualNet| (0..3).map(|node| net.counts(node).bytes_sent).sum::<u64>();
    let before = sent(&net);
    net.crash(3);
    net.start(3);
    assert!(net.run_until(5, |net| signs_in(net, 3, 0)));
    assert!(sent(&net) - before < 5000 * 8, "less than a quarter of the ids");

    net.restore(3, empty);
    net.start(3);
    assert!(net.run_until(10, |net| signs_in(net, 3, 0)));
    assert!((0..5000).all(|number| net.decision(3, vote(number)) == Some(Like)));
}

#[test]
fn a_restored_founder_does_not_sign_in_the_epoch_in_which_it_was_a_quorum() {
    let mut net = certified(0, &[1, 0, 0, 0]);
    let backup = net.disk(0).clone();
    net.put_table(0, &[1; 4]);
    assert!(net.run_until(10, |net| (0..4).all(|node| signs_in(net, node, 1))));
    (0..4).for_each(|node| net.submit(node, vec![spending(vote(0), Like, 0..1)]));
    assert!(net.settle(10));

    net.partition(&[0]);
    net.restore(0, backup);
    net.start(0);
    net.submit(0, vec![spending(vote(1), Like, 0..1)]);
    assert!(!net.settle(20));
    net.heal();
    assert!(net.settle(20) && net.vote(0, vote(1)).unwrap().lost_to() == Some(vote(0)));
}

#[test]
fn a_restored_holder_of_most_mana_needs_no_old_holder_that_has_left() {
    let mut net = certified(0, &[1; 4]);
    let backup = net.disk(1).clone();
    (0..4).for_each(|node| net.put_table(node, &[30, 70, 0, 0]));
    assert!(net.run_until(10, |net| (0..2).all(|node| signs_in(net, node, 1))));
    net.run_rounds(1);
    (2..4).for_each(|node| net.crash(node));
    net.restore(1, backup);
    net.start(1);
    assert!(net.run_until(10, |net| signs_in(net, 1, 1)));
}

#[test]
fn a_decision_that_has_expired_does_not_come_back_from_a_peer_that_learned_it_later() {
    let mut net = certified(0, &[1; 4]);
    net.crash(3);
    submit_all(&mut net, 0..1, |_| true);
    assert!(net.settle(10));
    let mut forgetful = net.disk(0).clone();
    forgetful.expire();
    net.restore(0, forgetful);
    [0, 3].into_iter().for_each(|node| net.start(node));
    net.run_rounds(20);
    assert_eq!((net.decision(0, vote(0)), net.decision(3, vote(0))), (None, Some(Like)));
}

#[test]
fn a_table_that_a_node_has_taken_back_no_longer_has_its_like() {
    let mut net = VirtualNet::new(Setup {
        rules: Rules::CERTIFIED,
        gossipers: fpc_proto::mana::Gossipers::Top(0),
        ..Setup::new(0, vec![1; 4])
    });
    (0..2).for_each(|node| net.put_table(node, &[2; 4]));
    net.run_rounds(3);
    net.put_table(0, &[1; 4]);
    net.run_rounds(3);
    net.put_table(2, &[2; 4]);
    net.run_rounds(30);
    assert!((0..4).all(|node| signs_in(&net, node, 0)));
}

#[test]
fn decisions_of_the_older_rules_get_certificates_before_new_holders_take_over() {
    for_seeds(8, |seed| {
        let mut net = VirtualNet::new(Setup::new(seed, vec![1, 1, 1, 1, 0, 0]));
        // The rules change while the later coins are in every state of being settled.
        for coin in 0..20 {
            for node in 0..4 {
                let rival = |side| {
                    spending(
                        vote(2 * coin + side),
                        Opinion::like_if((node as u32 + coin) % 4 / 3 == side),
                        coin..coin + 1,
                    )
                };
                net.submit(node, vec![rival(0), rival(1)]);
            }
            net.run_rounds(1);
        }
        assert!(net.decision(0, vote(0)).is_some() && net.decision(0, vote(38)).is_none());
        net.adopt_certified_rules(Rules::CERTIFIED);
        for node in 0..6 {
            net.start(node);
            net.put_table(node, &[0, 0, 0, 0, 1, 1]);
        }
        assert!(
            net.settle(60) && net.run_until(60, |net| (4..6).all(|node| signs_in(net, node, 1))),
            "seed {seed}"
        );
        (0..4).for_each(|node| net.crash(node));
        let late =
            || (0..20).map(|coin| spending(vote(100 + coin), Like, coin..coin + 1)).collect();
        (4..6).for_each(|node| net.submit(node, late()));
        assert!(net.settle(20), "seed {seed}");
        let founders = net.engine(4).unwrap().founders().unwrap();
        let winner = net.vote(4, vote(100)).unwrap().lost_to().unwrap();
        assert_eq!(
            fpc_proto::votes::certificate(winner, founders, net.disk(4)).unwrap().verify(founders),
            Ok(())
        );
    });
}

#[test]
fn a_motion_and_a_table_that_cannot_pass_do_not_block_each_other() {
    let mut net = certified(0, &[1, 1, 1, 1, 0]);
    (0..2).for_each(|node| net.put_table(node, &[2, 1, 1, 1, 0]));
    let motion = Motion { terms: "new".into(), moves: vec![(net.id(3), net.id(4))] };
    (0..4).for_each(|node| net.feed(node, Input::SetMotion(Some(motion.clone()))));
    assert!(net.run_until(40, |net| signs_in(net, 4, 1)));
    let electorate = net.engine(4).unwrap().electorate().unwrap();
    assert_eq!(
        (electorate.terms(), &**electorate.table()),
        (Some(&motion.terms), &net.table(&[1, 1, 1, 0, 1]))
    );

    let stuck = Motion { terms: "newer".into(), moves: Vec::new() };
    (0..2).for_each(|node| net.feed(node, Input::SetMotion(Some(stuck.clone()))));
    (0..5).for_each(|node| net.put_table(node, &[1; 5]));
    assert!(net.run_until(40, |net| signs_in(net, 4, 2)));
    assert_eq!(net.engine(4).unwrap().electorate().unwrap().terms(), Some(&motion.terms));
}

/// Each lie is told in every bundle of a node's first rounds.
#[test]
fn a_bundle_that_does_not_prove_its_decisions_teaches_nothing() {
    let lies: [fn(&mut Bundle); 6] = [
        |it| it.decisions[0].1 = Dislike,
        |it| it.decisions[0].2 = ["another coin"].into_iter().collect(),
        |it| it.decisions[0].0 = vote(7777),
        |it| it.time.1 += 1,
        |it| {
            it.statements.retain(|statement| {
                matches!(statement, StatementRecord::List(_) | StatementRecord::Votes { .. })
            })
        },
        |it| {
            let mut forged = it.statements.last().unwrap().clone();
            if let StatementRecord::Brief { signature, .. }
            | StatementRecord::Span { signature, .. }
            | StatementRecord::Statement { signature, .. } = &mut forged
            {
                signature.0[0] ^= 1;
            }
            it.statements.push(forged);
        },
    ];
    let mut net = certified(0, &[1; 4]);
    net.crash(3);
    (0..3).for_each(|node| {
        net.submit(node, (0..200).map(|n| spending(vote(n), Like, n..n + 1)).collect())
    });
    assert!(net.settle(10));
    net.partition(&[3]);
    for lie in lies.map(Some).into_iter().chain([None]) {
        net.crash(3);
        net.start(3);
        let mut actions = net.probe(3, Input::Connected(net.id(0)));
        actions.extend(net.probe(3, Input::Disconnected(net.id(0))));
        let mut writes = 0;
        while let Some(action) = actions.pop() {
            match action {
                Action::Store { writes: all, .. } => {
                    writes += all.iter().filter(|it| matches!(it, Write::Vote(..))).count()
                }
                Action::Request { handle, bytes, .. } => {
                    let mut answers = net
                        .probe(0, Input::Request { handle: 0, from: net.id(3), bytes })
                        .into_iter();
                    let mut reply = answers
                        .find_map(|it| {
                            if let Action::Reply { bytes, .. } = it {
                                wire::decode(&bytes).ok()
                            } else {
                                None
                            }
                        })
                        .unwrap();
                    if let (Reply::Sync(_, SyncPage::Bundles { bundles, .. }), Some(lie)) =
                        (&mut reply, lie)
                    {
                        bundles.iter_mut().for_each(lie);
                    }
                    actions.extend(
                        net.probe(3, Input::Reply { handle, bytes: Some(wire::encode(&reply)) }),
                    );
                }
                _ => {}
            }
        }
        assert_eq!(writes, if lie.is_some() { 0 } else { 200 });
    }
}

#[test]
fn a_node_that_the_older_rules_left_with_another_winner_says_so() {
    let mut net = equal_net(0, 4);
    net.partition(&[3]);
    net.put_table(3, &[0, 0, 0, 1]);
    (0..4).for_each(|node| net.submit(node, vec![spending(vote(node as u32 / 3), Like, 0..1)]));
    assert!(net.settle(40));
    net.put_table(3, &[1; 4]);
    net.run_rounds(1);
    net.adopt_certified_rules(Rules::CERTIFIED);
    net.excuse(3);
    net.heal();
    (0..4).for_each(|node| net.start(node));
    assert!(net.run_until(40, |net| !net.disk(3).contradictions.is_empty()));
    assert_eq!(net.disk(3).contradictions[0].other.id, vote(0));
}
