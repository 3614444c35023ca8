//! Parents and the log, case by case. `properties` has them under random faults.

use fpc_lab::{
    adversary::{Script, Strategy},
    virtual_net::Terms,
};
use fpc_proto::{
    Opinion::{Dislike, Like},
    engine::{Config, Input},
    parent_spend,
    rules::Rules,
    statement::MAX_CHECKPOINT_LEN,
    votes::{self, Archive, Justification, Status},
};

use crate::*;

fn setup(seed: u64, mana: &[u64]) -> Setup {
    Setup { rules: Rules::CERTIFIED, checkpoints: true, ..Setup::new(seed, mana.into()) }
}

/// It spends the coin of its own number.
fn child(number: u32, parents: &[u32]) -> Submission {
    let bonds = parents.iter().map(|parent| parent_spend(vote(number), vote(*parent)));
    Submission {
        spends: bonds.chain([format!("coin {number}")]).collect(),
        ..Submission::plain(vote(number), Like)
    }
}

fn chain(numbers: std::ops::Range<u32>) -> Vec<Submission> {
    numbers
        .clone()
        .map(|it| child(it, &Vec::from_iter((it > numbers.start).then(|| it - 1))))
        .collect()
}

fn give(net: &mut VirtualNet, nodes: impl IntoIterator<Item = usize>, votes: &[Submission]) {
    nodes.into_iter().for_each(|node| net.submit(node, votes.to_vec()));
}

fn have_logged(net: &VirtualNet, nodes: impl IntoIterator<Item = usize>, size: usize) -> bool {
    nodes.into_iter().all(|node| net.disk(node).order.winners.len() == size)
}

fn turn_checkpoints_on(net: &mut VirtualNet, nodes: usize) {
    let Config { rules, gossipers, vlist_probability, .. } = net.config();
    let terms = Terms { rules, gossipers, vlist_probability, checkpoints: true };
    (0..nodes).for_each(|node| net.approve(node, terms));
}

#[test]
fn the_descendants_of_a_loser_fall_with_it_and_leave_their_coins_free() {
    for_seeds(20, |seed| {
        let mut net = VirtualNet::new(setup(seed, &[1; 4]));
        for node in 0..4 {
            let mut votes =
                vec![child(10, &[0]), child(11, &[1]), child(20, &[10]), child(21, &[11])];
            votes.extend([0, 1].map(|it| {
                spending(vote(it), Opinion::like_if((node + it as usize).is_multiple_of(2)), 0..1)
            }));
            votes.rotate_left(node);
            votes.into_iter().for_each(|it| net.submit(node, vec![it]));
        }
        assert!(net.settle(100), "seed {seed}");
        let loser = u32::from(agreed(&net, vote(0), seed) == Like);
        for (child, parent) in [(10 + loser, loser), (20 + loser, 10 + loser)] {
            assert_eq!(
                (agreed(&net, vote(child), seed), agreed(&net, vote(child ^ 1), seed)),
                (Dislike, Like)
            );
            assert_eq!(net.vote(0, vote(child)).unwrap().lost_parent(), Some(vote(parent)));
        }
        give(&mut net, 0..4, &[spending(vote(30), Like, 10 + loser..11 + loser)]);
        assert!(net.run_until(20, |net| have_logged(net, 0..4, 4)), "seed {seed}");
    });
}

#[test]
fn a_link_of_a_chain_takes_no_longer_than_a_vote_alone() {
    let mut net = VirtualNet::new(Setup { period_ms: 100_000, ..setup(0, &[1; 4]) });
    (net.weather.delay_ms, net.weather.disk_ms) = (10..=10, 1..=1);
    let mut time = |votes: Vec<Submission>| {
        let (began_ms, last) = (net.now_ms(), votes.last().unwrap().id);
        give(&mut net, 0..4, &votes);
        while net.decision(0, last).is_none() {
            net.run_ms(1);
        }
        net.now_ms() - began_ms
    };
    let (alone, twenty) = (time(chain(0..1)), time(chain(1..21)));
    // The pause between two waves of briefs follows the time that votes take, and is at most a quarter of it.
    assert!(alone < 30 && twenty <= 20 * alone * 5 / 4, "{alone} ms, and {twenty} ms");
}

#[test]
fn a_missing_parent_is_asked_for_and_a_child_that_was_set_aside_reopens_once_it_has_won() {
    let mut net = VirtualNet::new(Setup { max_idle_rounds: 5, ..setup(0, &[1; 4]) });
    give(&mut net, 0..4, &[child(1, &[0]), child(2, &[3]), child(3, &[2]), child(5, &[4])]);
    net.crash(1);
    net.start(1);
    assert!(net.settle(20));
    assert!(net.disk(0).wanted.contains(&vote(0)) && !net.disk(0).wanted.contains(&vote(2)));
    let status = |net: &VirtualNet, number| net.vote(0, vote(number)).unwrap().status;
    assert_eq!([1, 2, 3, 5].map(|it| status(&net, it)), [Status::Undecided; 4]);
    give(
        &mut net,
        0..4,
        &[child(0, &[]), Submission { invalid: true, ..spending(vote(4), Dislike, 4..5) }],
    );
    assert!(net.run_until(60, |net| have_logged(net, 0..4, 2)
        && net.decision(0, vote(5)) == Some(Dislike)));
    assert_eq!([2, 3].map(|it| status(&net, it)), [Status::Undecided; 2]);
}

#[test]
fn a_blocked_child_holds_no_coin_and_kills_no_rival() {
    let mut net = VirtualNet::new(setup(0, &[1; 4]));
    give(&mut net, 0..4, &[child(1, &[0]), spending(vote(2), Dislike, 1..2)]);
    assert!(net.run_until(20, |net| net.decision(0, vote(2)) == Some(Like)));
    give(&mut net, 0..4, &[child(0, &[])]);
    assert!(net.settle(20));
    assert_eq!(net.vote(0, vote(1)).unwrap().lost_to(), Some(vote(2)));
}

#[test]
fn a_winner_gets_its_position_within_two_rounds_and_an_idle_network_proposes_nothing() {
    let mut net = VirtualNet::new(setup(0, &[1; 4]));
    give(&mut net, 0..4, &[child(0, &[]), Submission::plain(vote(1), Like)]);
    assert!(net.run_until(2, |net| have_logged(net, 0..4, 2)));
    let head = net.disk(0).log().head();
    net.run_rounds(30);
    assert_eq!(net.disk(3).log().head(), head);
}

#[test]
fn a_proposer_that_withholds_splits_reorders_or_censors_delays_winners_only_for_its_turns() {
    use Strategy::{
        CensorCheckpoints, ReorderCheckpoints, Silent, SplitCheckpoints, WithholdCheckpoints,
    };
    for_seeds(20, |seed| {
        let mut setup = setup(seed, &[7, 7, 7, 10]);
        let strategy =
            [WithholdCheckpoints, SplitCheckpoints, ReorderCheckpoints, CensorCheckpoints, Silent]
                [seed as usize % 5];
        setup.adversaries.insert(3, Script::always(strategy));
        let (mut net, mut honest_turns) = (VirtualNet::new(setup), Vec::new());
        for step in 0..60 {
            give(&mut net, 0..3, &chain(3 * step..3 * step + 3));
            net.run_rounds(1);
            let (round, electorate) =
                (net.engine(0).unwrap().round(), net.engine(0).unwrap().electorate().unwrap());
            if round % 4 == 3 && votes::proposer(round / 4, electorate) != net.id(3) {
                honest_turns.push(3 * step as usize + 3 - net.disk(0).order.winners.len());
            }
        }
        // A hidden lock can cost a turn too.
        let late = honest_turns.iter().filter(|lacking| **lacking > 9).count();
        assert!(late * 4 <= honest_turns.len(), "seed {seed}, {strategy}: {honest_turns:?}");
        assert!(net.run_until(100, |net| have_logged(net, 0..3, 180)), "seed {seed}, {strategy}");
    });
}

#[test]
fn new_holders_learn_every_winner_and_rejection_from_peers_that_have_pruned() {
    for_seeds(4, |seed| {
        let mut net = VirtualNet::new(Setup { period_ms: 100, ..setup(seed, &[1, 1, 1, 0, 0, 0]) });
        (3..6).for_each(|node| net.crash(node));
        for first in (0..3000).step_by(100) {
            let mut votes: Vec<_> = (first..first + 90)
                .map(|it| child(it, &[]))
                .chain(chain(first + 90..first + 100))
                .collect();
            votes.push(Submission {
                invalid: true,
                ..spending(vote(9000 + first), Dislike, 9000..9001)
            });
            give(&mut net, 0..3, &votes);
            net.run_rounds(2);
        }
        assert!(net.run_until(100, |net| have_logged(net, 0..3, 3000)), "seed {seed}");
        (0..3).for_each(|node| net.prune(node));
        (3..6).for_each(|node| net.start(node));
        (0..6).for_each(|node| net.put_table(node, &[0, 0, 0, 1, 1, 1]));
        let is_done =
            |net: &VirtualNet, node| net.engine(node).unwrap().settled_epoch().unwrap().0 == 1;
        assert!(net.run_until(100, |net| (3..6).all(|node| is_done(net, node))), "seed {seed}");
        (0..3).for_each(|node| net.crash(node));
        assert_eq!(net.disk(3).order.winners, net.disk(0).order.winners);
        assert_eq!(net.vote(3, vote(7)).unwrap().justification(), Some(&Justification::Logged));
        assert_eq!(net.decision(3, vote(9000)), Some(Dislike));
        give(&mut net, 3..6, &[spending(vote(5000), Like, 7..8), child(5001, &[2999])]);
        assert!(net.run_until(50, |net| have_logged(net, 3..6, 3001)), "seed {seed}");
        assert_eq!(net.vote(3, vote(5000)).unwrap().lost_to(), Some(vote(7)));
    });
}

#[test]
fn a_history_longer_than_a_checkpoint_gets_its_positions_after_the_amendment() {
    let mut net = VirtualNet::new(Setup { checkpoints: false, ..setup(0, &[1; 3]) });
    let count = MAX_CHECKPOINT_LEN + 100;
    give(&mut net, 0..3, &(0..count as u32).map(|it| child(it, &[])).collect::<Vec<_>>());
    give(&mut net, 0..3, &[Submission::plain(vote(90_000), Like), child(90_001, &[0])]);
    assert_eq!(net.counts(0).acknowledged, [Err(votes::SubmitError::NoCheckpoints)]);
    give(&mut net, 0..3, &[Submission::plain(vote(90_000), Like)]);
    assert!(net.settle(50));
    turn_checkpoints_on(&mut net, 3);
    assert!(net.run_until(50, |net| have_logged(net, 0..3, count)));
    assert_eq!(
        (net.disk(0).log().head().unwrap().number, net.disk(0).log().position(&vote(90_000))),
        (2, None)
    );
}

#[test]
fn a_table_for_one_epoch_is_forgotten_when_another_ends_it() {
    let mut net = VirtualNet::new(setup(0, &[1; 4]));
    net.feed(
        0,
        Input::SetMana { handle: 0, table: net.table(&[9, 1, 1, 1]).into(), expires: true },
    );
    net.run_rounds(1);
    net.crash(0);
    net.start(0);
    (1..4).for_each(|node| net.put_table(node, &[1, 1, 1, 2]));
    assert!(
        net.run_until(50, |net| **net.engine(0).unwrap().full_table() == net.table(&[1, 1, 1, 2]))
    );
}

#[test]
fn a_peer_that_cannot_prove_a_winner_does_not_count_as_read() {
    let mut net = VirtualNet::new(Setup { checkpoints: false, ..setup(0, &[1; 4]) });
    net.crash(3);
    give(&mut net, 0..3, &[child(0, &[])]);
    assert!(net.settle(10));
    net.run_rounds(5);
    for node in 0..3 {
        let mut disk = net.disk(node).clone();
        disk.votes.get_mut(&vote(0)).unwrap().certified.as_mut().unwrap().justification =
            Some(Justification::Round((0, 1)));
        net.restore(node, disk);
        net.start(node);
    }
    net.start(3);
    net.run_rounds(30);
    assert!(
        net.engine(0).unwrap().catching_up().is_none()
            && net.engine(3).unwrap().catching_up().is_some()
    );
}

#[test]
fn a_rejection_keeps_its_certificate_on_nodes_that_learn_of_its_rival_first() {
    let mut net = VirtualNet::new(setup(0, &[1, 1, 1, 0, 0]));
    (3..5).for_each(|node| net.crash(node));
    let invalid = Submission { invalid: true, ..spending(vote(0), Dislike, 1..2) };
    give(&mut net, 0..3, std::slice::from_ref(&invalid));
    assert!(net.settle(10));
    give(&mut net, 0..3, &[child(1, &[])]);
    assert!(net.run_until(10, |net| have_logged(net, 0..3, 1)));
    (3..5).for_each(|node| net.start(node));
    give(&mut net, [4], &[invalid]);
    let is_settled = |net: &VirtualNet| (3..5).all(|node| net.disk(node).is_settled(&vote(0)));
    assert!(net.run_until(50, is_settled));
}

#[test]
fn a_blocked_child_whose_coin_is_won_loses_without_its_parent() {
    let mut net = VirtualNet::new(Setup { max_idle_rounds: 9, ..setup(0, &[1; 4]) });
    give(&mut net, 0..4, &[child(1, &[0])]);
    net.run_rounds(4);
    give(&mut net, 0..4, &[spending(vote(2), Like, 1..2)]);
    assert!(net.settle(20));
    assert_eq!(net.vote(0, vote(1)).unwrap().lost_to(), Some(vote(2)));
}

/// Vote 0 has won without spends, and then the network has turned checkpoints on.
fn with_a_parent_from_before_the_log() -> VirtualNet {
    let mut net = VirtualNet::new(Setup { checkpoints: false, ..setup(0, &[1; 4]) });
    give(&mut net, 0..4, &[Submission::plain(vote(0), Like)]);
    assert!(net.settle(10));
    turn_checkpoints_on(&mut net, 4);
    net.run_rounds(40);
    net
}

#[test]
fn a_parent_from_before_the_log_gets_its_position_just_before_its_first_child() {
    let mut net = with_a_parent_from_before_the_log();
    give(&mut net, 0..4, &[child(1, &[0]), child(2, &[1, 0])]);
    assert!(net.run_until(10, |net| have_logged(net, 0..4, 3)));
    assert_eq!(net.disk(0).order.winners, [0, 1, 2].map(vote));
}

#[test]
fn a_node_that_has_forgotten_the_parent_of_a_certified_child_asks_its_ledger() {
    let mut net = with_a_parent_from_before_the_log();
    net.expire(3);
    give(&mut net, 0..3, &[child(1, &[0])]);
    while net.decision(0, vote(1)).is_none() {
        net.run_ms(1);
    }
    net.crash(2);
    assert!(net.run_until(80, |net| net.disk(3).wanted.contains(&vote(0))));
    give(&mut net, [3], &[Submission::plain(vote(0), Like)]);
    assert!(net.run_until(50, |net| have_logged(net, [0, 1, 3], 2)));
}

#[test]
fn a_rival_that_is_reopened_just_before_the_winner_ends_loses_once() {
    for pause_ms in (0..150).step_by(10) {
        let mut net = VirtualNet::new(Setup { max_idle_rounds: 2, ..setup(0, &[1; 4]) });
        give(&mut net, [3], &[spending(vote(1), Like, 0..1)]);
        assert!(net.settle(20));
        (net.weather.delay_ms, net.weather.disk_ms) = (10..=10, 50..=50);
        give(&mut net, 0..4, &[child(0, &[])]);
        net.run_ms(pause_ms);
        give(&mut net, [3], &[spending(vote(1), Like, 0..1)]);
        assert!(net.settle(20));
        assert_eq!(net.vote(3, vote(1)).unwrap().lost_to(), Some(vote(0)));
    }
}
