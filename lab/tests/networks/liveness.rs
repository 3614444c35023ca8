use std::sync::Arc;

use fpc_lab::{
    adversary::{Script, Strategy},
    virtual_net::{Setup, VirtualNet},
};
use fpc_proto::{
    Digest,
    Opinion::{Dislike, Like},
    engine::{Input, Traffic},
    mana::Gossipers,
    mana::ManaTable,
    rules::{RoundResult, Rules},
    votes::{Status, Submission},
    wire,
};

use crate::*;

fn none_ended(net: &VirtualNet) -> bool {
    net.honest()
        .into_iter()
        .all(|node| net.disk(node).votes.values().all(|v| v.status == Status::Voting))
}

#[test]
fn unanimous_votes_keep_their_opinion_and_take_exactly_l_counted_rounds() {
    let whale = [vec![891], vec![1; 9]].concat();
    for name in ["vanilla", "improved", "hardened"] {
        for mana in [vec![1], vec![1; 2], vec![1; 30], whale.clone(), vec![5, 5, 0]] {
            let rules = Rules::named(name).unwrap();
            let mut net = VirtualNet::new(Setup { rules, ..Setup::new(1, mana) });
            submit_all(&mut net, 0..1, |_| true);
            submit_all(&mut net, 1..2, |_| false);
            assert!(net.settle(11));
            for node in net.honest() {
                let ends = [0, 1]
                    .map(|n| net.vote(node, vote(n)).map(|v| (v.opinion, v.status, v.rounds)));
                assert_eq!(
                    ends,
                    [Some((Like, Status::Final, 10)), Some((Dislike, Status::Final, 10))]
                );
            }
        }
    }
}

#[test]
fn both_halves_of_an_even_partition_wait_and_agree_after_healing() {
    // With k below the number of nodes, chance gives each half a quorum in many rounds.
    for_seeds(6, |seed| {
        let rules = Rules { k: 9, ..Rules::IMPROVED };
        let mut net = VirtualNet::new(Setup { rules, ..Setup::new(seed, vec![1; 14]) });
        net.partition(&[0, 1, 2, 3, 4, 5, 6]);
        submit_all(&mut net, 0..1, |node| node < 7);
        net.run_rounds(150);
        assert!(none_ended(&net), "seed {seed}");
        net.heal();
        assert!(net.settle(60), "seed {seed}");
        agreed(&net, vote(0), seed);
    });
}

#[test]
fn exactly_two_thirds_of_the_mana_cannot_finalize_and_says_why() {
    let mut net = equal_net(1, 3);
    net.crash(2);
    submit_all(&mut net, 0..1, |_| true);
    net.run_rounds(200);
    assert!(none_ended(&net));
    assert_eq!(
        net.engine(0).unwrap().live_vote(&vote(0)).unwrap().last_step,
        Some(RoundResult::LowAttendance)
    );
}

#[test]
fn votes_finish_with_a_quarter_of_the_mana_silent() {
    let mut net = equal_net(1, 8);
    [6, 7].into_iter().for_each(|node| net.crash(node));
    submit_all(&mut net, 0..1, |node| node % 2 == 0);
    assert!(net.settle(40));
    assert!((0..6).all(|node| net.decision(node, vote(0)) == Some(Dislike)));
}

#[test]
fn no_beacon_value_no_counted_round() {
    let mut net = equal_net(1, 4);
    net.weather.beacon_runs = false;
    submit_all(&mut net, 0..1, |_| true);
    net.run_rounds(50);
    assert_eq!(net.engine(0).unwrap().live_vote(&vote(0)).unwrap().rounds, 0);
    net.weather.beacon_runs = true;
    assert!(net.settle(15));
    assert_eq!(agreed(&net, vote(0), 1), Like);
}

#[test]
fn a_node_that_is_given_a_vote_late_reaches_the_decision_of_the_others() {
    let mut net = equal_net(1, 5);
    (0..4).for_each(|node| net.submit(node, vec![Submission::plain(vote(0), Like)]));
    net.run_rounds(60);
    assert_eq!(net.disk(4).wanted, [vote(0)], "its ledger was told once");
    assert_eq!(net.vote(4, vote(0)), None, "a query opens no vote");
    net.submit(4, vec![Submission::plain(vote(0), Dislike)]);
    assert!(net.settle(15));
    assert_eq!(agreed(&net, vote(0), 1), Like);
}

#[test]
fn a_vote_that_uses_up_its_rounds_is_undecided_until_it_is_submitted_again() {
    let rules = Rules { max_rounds: 10, ..Rules::IMPROVED };
    let mut net = VirtualNet::new(Setup { rules, ..Setup::new(1, vec![1; 5]) });
    submit_all(&mut net, 0..1, |node| node > 0);
    assert!(net.settle(15));
    assert_eq!(net.vote(0, vote(0)).unwrap().status, Status::Undecided);
    submit_all(&mut net, 0..1, |node| node > 0);
    assert!(net.settle(15));
    assert_eq!(agreed(&net, vote(0), 1), Like);
}

#[test]
fn an_undecided_like_outlasts_the_adversary_while_ledgers_reopen_it_one_by_one() {
    for_seeds(8, |seed| {
        // These rules ask every holder, so the shares of the answers are exact.
        let mut setup = Setup { rules: Rules::IMPROVED, ..Setup::new(seed, vec![26, 24, 25, 25]) };
        setup.max_idle_rounds = 20;
        setup.adversaries.insert(3, Script::always(Strategy::Dislike));
        let mut net = VirtualNet::new(setup);
        submit_all(&mut net, 0..1, |_| true);
        net.run_rounds(4);
        net.partition(&[0, 1]);
        assert!(net.settle(25));
        net.heal();
        assert_eq!(net.vote(0, vote(0)).unwrap().status, Status::Undecided);

        net.submit(0, vec![Submission::plain(vote(0), Like)]);
        net.run_rounds(8);
        let live = net.engine(0).unwrap().live_vote(&vote(0)).unwrap();
        assert_eq!((live.opinion, live.rounds), (Like, 1), "seed {seed}");
        submit_all(&mut net, 0..1, |_| true);
        assert!(net.settle(25));
        assert_eq!(agreed(&net, vote(0), seed), Like);
    });
}

#[test]
fn a_vote_that_no_other_node_gets_ends_undecided_and_frees_its_place() {
    let mut net = VirtualNet::new(Setup { max_idle_rounds: 20, ..Setup::new(1, vec![1; 3]) });
    net.submit(0, vec![Submission::plain(vote(0), Like)]);
    assert!(!net.settle(19) && net.settle(3));
    assert_eq!(net.vote(0, vote(0)).unwrap().status, Status::Undecided);
}

#[test]
fn votes_that_a_ledger_never_submits_do_not_hide_the_others_that_it_lacks() {
    let mut net = equal_net(1, 2);
    net.submit(0, (0..300).map(|n| Submission::plain(vote(n), Like)).collect());
    net.run_rounds(300);
    assert!((0..300).all(|n| net.disk(1).wanted.contains(&vote(n))));
}

#[test]
fn a_clock_far_ahead_does_not_silence_the_node_once_it_is_corrected() {
    let mut net = VirtualNet::new(Setup::new(1, vec![9, 1, 1]));
    net.skew(0, 3_600_000);
    net.run_rounds(5);
    net.skew(0, 0);
    submit_all(&mut net, 0..1, |_| true);
    assert!(net.settle(20));
    assert_eq!(agreed(&net, vote(0), 1), Like);
}

#[test]
fn nodes_agree_when_their_tables_differ_or_hold_only_half_of_the_holders() {
    for_seeds(8, |seed| {
        let mana = zipf(12, 0.5);
        let mut net = VirtualNet::new(Setup::new(seed, mana.clone()));
        for node in 0..12 {
            let known = (0..12).filter(|other| seed % 2 == 0 || (other + 12 - node) * 5 % 12 < 6);
            let rows = known
                .map(|other| (net.id(other), mana[other] / 20 * (19 + (node + other) as u64 % 3)));
            let table = Arc::new(ManaTable::new(rows.collect()).unwrap());
            net.feed(node, Input::SetMana { handle: 0, table, expires: false });
        }
        submit_all(&mut net, 0..1, |node| node % 3 != 0);
        assert!(net.settle(80), "seed {seed}");
        agreed(&net, vote(0), seed);
    });
}

#[test]
fn a_node_that_gossip_does_not_reach_gets_the_beacon_value_from_its_peers() {
    let mut net = equal_net(1, 3);
    net.weather.beacon_runs = false;
    submit_all(&mut net, 0..1, |_| true);
    for _ in 0..12 {
        net.run_ms(500);
        let (round, randomness) = (net.engine(0).unwrap().round(), Digest::default());
        net.feed(
            0,
            Input::Beacon { round, randomness, encoded: wire::encode(&(round, randomness)) },
        );
        net.run_ms(500);
    }
    assert_eq!(agreed(&net, vote(0), 1), Like);
}

#[test]
fn a_larger_draw_whose_answers_come_too_late_is_not_repeated_at_once() {
    let rules = Rules { k: 3, ..Rules::HARDENED };
    let mut net = VirtualNet::new(Setup {
        rules,
        gossipers: Gossipers::Top(0),
        ..Setup::new(1, vec![1; 12])
    });
    let queries_in_next_round = |net: &mut VirtualNet| {
        let sent = |net: &VirtualNet| {
            (0..12).map(|node| net.traffic(node, Traffic::QuerySent)).sum::<u64>()
        };
        let before = sent(net);
        net.run_rounds(1);
        sent(net) - before
    };
    submit_all(&mut net, 0..20, |node| node % 2 == 0);
    net.run_rounds(1);
    net.weather.delay_ms = 460..=480;
    let larger = queries_in_next_round(&mut net);
    net.weather.delay_ms = 1..=20;
    assert!(larger > 2 * queries_in_next_round(&mut net));
    assert!(net.settle(60));
}
