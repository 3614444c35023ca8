//! Votes at the limits of width and number. The lab itself fails any step that reads or writes too much.

use fpc_proto::{
    Opinion::{Dislike, Like},
    engine::Traffic,
    rules::Rules,
    votes::{Status, SubmitError},
};

use crate::*;

const WIDEST_BYTES: usize = 4096 * 1024;

fn certified(seed: u64, mana: Vec<u64>) -> VirtualNet {
    let mut net = VirtualNet::new(Setup { rules: Rules::CERTIFIED, ..Setup::new(seed, mana) });
    net.run_ms(2600);
    net
}

fn widest(number: u32) -> Submission {
    let spends = (0..4096).map(|coin| format!("{number:04}{coin:04}").repeat(128)).collect();
    Submission { spends, ..Submission::plain(vote(number), Like) }
}

fn small(number: u32) -> Submission {
    spending(vote(number), Like, number..number + 1)
}

fn submit_to(net: &mut VirtualNet, nodes: std::ops::Range<usize>, votes: &[Submission]) {
    nodes.for_each(|node| net.submit(node, votes.to_vec()));
}

fn is_decided(net: &VirtualNet, nodes: std::ops::Range<usize>, number: u32) -> bool {
    nodes.into_iter().all(|node| net.decision(node, vote(number)).is_some())
}

#[test]
fn after_the_widest_votes_a_network_is_idle_and_a_newcomer_learns_them() {
    for_seeds(2, |seed| {
        let mut net = certified(seed, vec![1; 4]);
        net.crash(3);
        submit_to(&mut net, 0..3, &(0..12).map(widest).collect::<Vec<_>>());
        net.run_rounds(6);
        let before = net.counts(0).disk_bytes;
        net.run_rounds(80);
        let idle = net.counts(0).disk_bytes - before;
        assert!(idle < 4 * WIDEST_BYTES, "seed {seed}: it has read {idle} bytes");

        net.start(3);
        submit_to(&mut net, 3..4, &[widest(0), widest(1)]);
        assert!(
            net.run_until(60, |net| (0..12).all(|it| is_decided(net, 0..4, it))),
            "seed {seed}"
        );
    });
}

#[test]
fn a_backlog_drains_through_a_bounded_window_and_a_small_vote_passes_it() {
    const VOTES: u32 = 24_000;
    for_seeds(4, |seed| {
        let mut net = certified(seed, vec![1; 4]);
        let votes: Vec<_> = (0..VOTES).map(small).collect();
        // In one request to a live network, or during an outage that may end with a start, node by node.
        net.weather.beacon_runs = seed % 4 == 0;
        net.run_rounds(6);
        submit_to(&mut net, 0..4, &votes);
        if seed % 4 > 1 {
            net.run_rounds(2);
            (0..4).for_each(|node| net.crash(node));
        }
        net.weather.beacon_runs = true;
        for node in (0..if seed % 4 == 3 { 3 } else { 4 }).filter(|_| seed % 4 > 1) {
            net.start(node);
            net.run_ms(1300);
        }
        submit_to(&mut net, 0..3, &[small(VOTES)]);
        let is_done = |net: &VirtualNet| (0..=VOTES).all(|it| is_decided(net, 0..3, it));
        assert!(net.run_until(8, is_done), "seed {seed}");
        let (bytes, queries) = (net.counts(0).disk_bytes, net.traffic(0, Traffic::QuerySent));
        assert!(bytes < 1000 * VOTES as usize && queries < 20, "seed {seed}: {bytes}, {queries}");
    });
}

#[test]
fn equal_requests_that_the_nodes_take_in_different_orders_end_as_they_came_and_not_in_rounds() {
    const REQUESTS: u32 = 6;
    let mut net = certified(0, vec![1; 16]);
    for turn in 0..REQUESTS {
        for node in 0..16 {
            let first = (turn + node as u32 % 3) % REQUESTS * 2000;
            net.submit(node, (first..first + 2000).map(small).collect());
        }
        net.run_ms(10);
    }
    assert!(net.run_until(6, |net| (0..REQUESTS * 2000).all(|it| is_decided(net, 0..16, it))));
    assert_eq!((0..16).map(|node| net.traffic(node, Traffic::QuerySent)).max(), Some(0));
}

#[test]
fn a_backlog_of_double_spends_opens_window_by_window() {
    const COINS: u32 = 12_000;
    let mut net = certified(0, vec![1; 4]);
    for node in 0..4 {
        let side = |it: u32| Opinion::like_if(it % 2 == node as u32 / 2);
        net.submit(
            node,
            (0..2 * COINS).map(|it| spending(vote(it), side(it), it / 2..it / 2 + 1)).collect(),
        );
    }
    net.run_rounds(2);
    let has_run =
        |it: &u32| net.engine(0).unwrap().live_vote(&vote(*it)).unwrap().last_step.is_some();
    assert!((0..2 * COINS).filter(has_run).count() <= 16_386);
    assert!(net.settle(100));
    (0..COINS).for_each(|it| {
        assert_ne!(agreed(&net, vote(2 * it), 0), agreed(&net, vote(2 * it + 1), 0))
    });
}

#[test]
fn many_votes_that_too_few_hold_take_turns_and_end_once_the_others_have_them() {
    const VOTES: u32 = 2000;
    let mut net = certified(0, vec![1; 4]);
    let votes: Vec<_> = (0..VOTES).map(small).collect();
    submit_to(&mut net, 0..2, &votes);
    net.run_rounds(4);
    // To a node, peers that are cut off look like peers that are too busy to answer.
    net.partition(&[0, 1]);
    net.run_rounds(3);
    net.heal();
    net.run_rounds(1);
    let engine = net.engine(0).unwrap();
    assert!((0..VOTES).filter(|it| engine.absence(&vote(*it)).is_some()).count() < 1000);
    submit_to(&mut net, 2..4, &votes);
    assert!(net.run_until(12, |net| (0..VOTES).all(|it| is_decided(net, 0..4, it))));
}

#[test]
fn the_widest_votes_that_too_few_hold_make_room_and_all_end_once_the_ledgers_have_them() {
    let mut net = certified(0, vec![1; 4]);
    let halves = [0, 16].map(|first| (first..first + 16).map(widest).collect::<Vec<_>>());
    (0..2).for_each(|node| net.submit(node, halves[node].clone()));
    net.submit(0, vec![small(100)]);
    assert_eq!(net.counts(0).acknowledged, [Err(SubmitError::TooManySpends)]);
    assert_eq!(net.engine(0).unwrap().fullness(), 1.0);
    net.run_rounds(4);
    submit_to(&mut net, 0..4, &[small(100)]);
    assert!(net.run_until(2, |net| is_decided(net, 0..4, 100)));
    assert_eq!(
        (0..16).filter(|it| net.vote(0, vote(*it)).unwrap().status == Status::Undecided).count(),
        1
    );

    for (first, half) in [0, 16].into_iter().zip(&halves) {
        net.run_rounds(4);
        submit_to(&mut net, 0..4, half);
        assert!(net.run_until(10, |net| (first..first + 16).all(|it| is_decided(net, 0..4, it))));
    }
}

#[test]
fn a_certificate_with_the_true_spends_replaces_a_loss_on_a_wrong_one() {
    for_seeds(8, |seed| {
        let mut net = certified(seed, vec![1; 4]);
        submit_to(&mut net, 0..4, &[small(0)]);
        net.run_rounds(1 + seed);
        net.expect_mistake(3, vote(1));
        net.submit(3, vec![spending(vote(1), Like, 0..2)]);
        net.run_ms(50 + 1000 * (seed % 2) * 6);
        assert_eq!(net.decision(3, vote(1)), Some(Dislike));
        submit_to(&mut net, 0..3, &[small(1)]);
        assert!(net.run_until(12, |net| net.decision(3, vote(1)) == Some(Like)), "seed {seed}");
        submit_to(&mut net, 3..4, &[spending(vote(2), Like, 1..2)]);
        net.run_ms(50);
        assert_eq!(net.vote(3, vote(2)).unwrap().lost_to(), Some(vote(1)));
    });
}

#[test]
fn other_spends_are_named_and_corrected_from_the_next_round_on_unless_the_vote_is_locked() {
    let mut net = certified(0, vec![1; 4]);
    net.crash(3);
    submit_to(&mut net, 0..2, &[small(1)]);
    net.submit(2, vec![spending(vote(1), Like, 1..3)]);
    net.run_rounds(4);
    assert_eq!(net.engine(0).unwrap().absence(&vote(1)).unwrap().differing, [net.id(2)]);
    assert_eq!(net.engine(2).unwrap().absence(&vote(1)).unwrap().differing.len(), 2);

    let correction = |vote| vec![Submission { corrects: true, ..vote }];
    net.submit(2, vec![small(1)]);
    net.submit(2, correction(small(1)));
    net.run_ms(500);
    assert_eq!(net.counts(2).acknowledged[1..], [Err(SubmitError::OtherSpends(vote(1))), Ok(())]);
    assert_eq!(net.decision(0, vote(1)), None);
    assert!(net.run_until(3, |net| is_decided(net, 0..3, 1)));
    net.submit(2, correction(spending(vote(1), Like, 5..6)));
    assert_eq!(net.counts(2).acknowledged[3], Err(SubmitError::TooLateToCorrect(vote(1))));
}

#[test]
fn a_loss_on_a_wrong_spend_is_corrected_where_the_others_need_the_node() {
    for_seeds(8, |seed| {
        let mut net = certified(seed, vec![1; 4]);
        submit_to(&mut net, 0..4, &[small(0)]);
        net.run_rounds(2);
        net.crash(0);
        net.expect_mistake(3, vote(1));
        net.submit(3, vec![spending(vote(1), Like, 0..2)]);
        submit_to(&mut net, 1..3, &[small(1)]);
        net.run_rounds(1 + seed);
        assert_eq!([1, 3].map(|it| net.decision(it, vote(1))), [None, Some(Dislike)]);
        net.submit(3, vec![Submission { corrects: true, ..small(1) }]);
        if seed % 2 == 1 {
            net.run_ms(300);
            net.crash(3);
            net.start(3);
        }
        let has_won = |net: &VirtualNet| (1..4).all(|it| net.decision(it, vote(1)) == Some(Like));
        assert!(net.run_until(12, has_won), "seed {seed}");
    });
}

#[test]
fn nodes_that_are_restored_from_before_two_changes_of_the_table_go_on_without_a_light_holder() {
    for_seeds(4, |seed| {
        let mut net = certified(seed, vec![1250, 1250, 1250, 1250, 1]);
        let backups: Vec<_> = (0..3).map(|node| net.disk(node).clone()).collect();
        for (epoch, mana) in [(1, 1251), (2, 1252)] {
            (0..5).for_each(|node| net.put_table(node, &[mana, 1250, 1250, 1250, 1]));
            let is_there = |net: &VirtualNet| {
                (0..5).all(|it| net.engine(it).unwrap().settled_epoch().unwrap().0 == epoch)
            };
            assert!(net.run_until(20, is_there), "seed {seed}");
        }
        net.crash(4);
        backups.into_iter().enumerate().for_each(|(node, backup)| net.restore(node, backup));
        (0..3).for_each(|node| net.start(node));
        submit_to(&mut net, 0..4, &[small(0)]);
        assert!(net.run_until(20, |net| is_decided(net, 0..4, 0)), "seed {seed}");
    });
}
