use fpc_lab::virtual_net::{Setup, VirtualNet};
use fpc_proto::{Opinion::Like, engine::Traffic, mana::Gossipers, rules::Rules, votes::Submission};

use crate::*;

#[test]
fn gossip_cuts_the_queries_that_the_top_holder_answers_by_nine_tenths() {
    for (rules, fewest_rounds) in [(Rules::HARDENED, 10), (Rules::CERTIFIED, 2)] {
        let answered = [Gossipers::Top(0), Gossipers::Log2].map(|gossipers| {
            let mut net =
                VirtualNet::new(Setup { rules, gossipers, ..Setup::new(1, zipf(30, 1.1)) });
            net.run_rounds(3);
            submit_all(&mut net, 0..1, |node| node % 2 == 0);
            assert!(net.settle(40));
            net.traffic(0, Traffic::QueryAnswered)
        });
        assert!(
            answered[0] >= 29 * fewest_rounds && answered[1] * 10 <= answered[0],
            "{answered:?}"
        );
    }
}

#[test]
fn a_statement_that_does_not_cover_a_vote_is_followed_by_a_query_in_the_same_round() {
    let mut net = VirtualNet::new(Setup::new(1, vec![9, 1]));
    net.submit(0, vec![Submission::plain(vote(0), Like)]);
    net.run_rounds(60);
    net.submit(1, vec![Submission::plain(vote(0), Like)]);
    assert!(net.settle(11));
    assert_eq!(net.traffic(0, Traffic::QueryAnswered), 10);
}

#[test]
fn a_top_holder_that_stops_is_seen_as_quiet_and_unreachable() {
    let mut net = VirtualNet::new(Setup::new(1, vec![9, 1]));
    let state = |net: &VirtualNet| {
        let engine = net.engine(1).unwrap();
        (engine.is_quiet(&net.id(0)), engine.is_reachable(&net.id(0)))
    };
    assert_eq!(state(&net), (false, true));
    net.weather.loss = 1.0;
    net.run_rounds(6);
    assert_eq!(state(&net), (true, false));
}

#[test]
fn once_all_hold_the_same_votes_each_costs_less_than_a_byte_per_peer_and_round() {
    let mut net = equal_net(1, 4);
    submit_all(&mut net, 0..10_000, |_| true);
    net.run_rounds(3);
    let sent = |net: &VirtualNet| (0..4).map(|node| net.counts(node).bytes_sent).sum::<u64>();
    let before = sent(&net);
    net.run_rounds(5);
    assert!(sent(&net) - before < 10_000 * 4 * 3 * 5 / 2);
    assert!((0..4).any(|node| net.traffic(node, Traffic::StatementUsed) > 0));
    assert!(net.settle(3));
}

#[test]
fn a_stream_of_votes_that_reaches_the_nodes_at_different_times_loses_no_round() {
    let mut net = equal_net(1, 4);
    for batch in 0..40 {
        for node in 0..4 {
            let votes = (batch * 50..batch * 50 + 50).map(|n| Submission::plain(vote(n), Like));
            net.submit(node, votes.collect());
            net.run_ms(130);
        }
    }
    assert!(net.settle(12));
    for node in 0..4 {
        assert!(net.counts(node).refusals.is_empty(), "{:?}", net.counts(node).refusals);
        assert!(
            net.disk(node).votes.values().all(|vote| vote.opinion == Like && vote.rounds == 10)
        );
    }
}
