use fpc_lab::{
    adversary::{Script, Strategy},
    virtual_net::{Setup, VirtualNet},
};
use fpc_proto::{
    Opinion::{self, Dislike, Like},
    rules::Rules,
    votes::{Status, Submission, SubmitError},
};

use crate::*;

fn spending(number: u32, opinion: Opinion, spends: &[&str]) -> Submission {
    let spends = spends.iter().copied().collect();
    Submission { spends, ..Submission::plain(vote(number), opinion) }
}

fn give(net: &mut VirtualNet, nodes: std::ops::Range<usize>, votes: &[Submission]) {
    nodes.for_each(|node| net.submit(node, votes.to_vec()));
}

#[test]
fn evenly_split_double_and_triple_spends_have_exactly_one_winner_with_a_fifth_adversarial() {
    use Strategy::*;
    for_seeds(12, |seed| {
        let strategy = [Opposite, ManaIvs, Berserk, Selective, Like, Dislike][seed as usize % 6];
        let mut setup = Setup::new(seed, vec![1; 10]);
        setup.adversaries = [8, 9].map(|node| (node, Script::always(strategy))).into();
        let mut net = VirtualNet::new(setup);
        let members = |set: u32| (0..2 + set % 2).map(move |member| set * 3 + member);
        for node in 0..8 {
            let votes = (0..200).flat_map(|set| {
                let favourite = set * 3 + node as u32 % (2 + set % 2);
                members(set).map(move |n| {
                    spending(n, Opinion::like_if(n == favourite), &[&set.to_string()])
                })
            });
            net.submit(node, votes.collect());
        }
        assert!(net.settle(110), "seed {seed}");
        for set in 0..200 {
            assert_eq!(members(set).filter(|&n| agreed(&net, vote(n), seed).is_like()).count(), 1);
        }
    });
}

#[test]
fn a_chain_of_conflicts_ends_in_a_maximal_set_without_conflicts() {
    for_seeds(10, |seed| {
        let mut net = equal_net(seed, 5);
        for node in 0..5 {
            let link = |n: u32| {
                let opinion = Opinion::like_if((n + node as u32).is_multiple_of(2));
                spending(n, opinion, &[&n.to_string(), &(n + 1).to_string()])
            };
            net.submit(node, (0..9).map(link).collect());
        }
        assert!(net.settle(60));
        let chain: String =
            (0..9).map(|n| if agreed(&net, vote(n), seed).is_like() { 'L' } else { '-' }).collect();
        assert!(
            !chain.contains("LL") && !format!("-{chain}-").contains("---"),
            "seed {seed}: {chain}"
        );
    });
}

#[test]
fn a_final_like_rejects_a_conflict_that_arrives_later_even_after_a_restart() {
    let mut net = equal_net(1, 3);
    give(&mut net, 0..3, &[spending(0, Like, &["coin"])]);
    assert!(net.settle(12));
    net.crash(0);
    net.start(0);
    give(&mut net, 0..3, &[spending(1, Like, &["coin", "other"])]);
    assert!(net.settle(2));
    assert_eq!([0, 1].map(|n| agreed(&net, vote(n), 1)), [Like, Dislike]);
}

#[test]
fn completion_never_picks_an_invalid_vote() {
    for_seeds(6, |seed| {
        let mut net = equal_net(seed, 3);
        let invalid = |n, spend| Submission { invalid: true, ..spending(n, Dislike, &[spend]) };
        give(
            &mut net,
            0..3,
            &[invalid(0, "a"), spending(1, Dislike, &["a"]), spending(2, Dislike, &["b"])],
        );
        give(&mut net, 0..3, &[invalid(2, "b")]);
        assert!(net.settle(20));
        assert_eq!([0, 1, 2].map(|n| agreed(&net, vote(n), seed)), [Dislike, Like, Dislike]);
    });
}

#[test]
fn a_node_that_knows_only_the_loser_rejects_it() {
    let mut net = equal_net(1, 5);
    give(&mut net, 0..4, &[spending(0, Like, &["coin"]), spending(1, Dislike, &["coin"])]);
    give(&mut net, 4..5, &[spending(1, Like, &["coin"])]);
    assert!(net.settle(30));
    assert_eq!(agreed(&net, vote(1), 1), Dislike);
    assert_eq!(net.disk(4).wanted, [vote(0)]);
}

#[test]
fn nodes_that_learn_of_the_members_at_different_times_agree_on_one_winner() {
    for_seeds(24, |seed| {
        let mut net = equal_net(seed, 6);
        let (first, second) = ([spending(0, Like, &["coin"])], [spending(1, Like, &["coin"])]);
        let split = 1 + seed as usize % 5;
        give(&mut net, 0..split, &first);
        give(&mut net, split..6, &second);
        for node in 0..6 {
            net.run_rounds(seed / 5);
            give(&mut net, node..node + 1, &[first[0].clone(), second[0].clone()]);
        }
        assert!(net.settle(60), "seed {seed}");
        assert_ne!(agreed(&net, vote(0), seed), agreed(&net, vote(1), seed), "seed {seed}");
    });
}

#[test]
fn an_answer_that_likes_two_conflicting_votes_counts_as_no_answer() {
    let mut setup = Setup::new(1, vec![1, 1]);
    setup.adversaries.insert(1, Script::always(Strategy::Like));
    let mut net = VirtualNet::new(setup);
    give(
        &mut net,
        0..1,
        &[spending(0, Like, &["a"]), spending(1, Dislike, &["a"]), spending(2, Like, &["b"])],
    );
    net.run_rounds(20);
    assert_eq!(net.engine(0).unwrap().live_vote(&vote(0)).unwrap().rounds, 0);
    assert_eq!(net.decision(0, vote(2)), Some(Like));
}

#[test]
fn a_final_like_also_rejects_an_undecided_rival() {
    let mut net = VirtualNet::new(Setup { max_idle_rounds: 15, ..Setup::new(1, vec![1; 5]) });
    give(&mut net, 0..1, &[spending(0, Like, &["coin"])]);
    net.run_rounds(40);
    assert_eq!(net.vote(0, vote(0)).unwrap().status, Status::Undecided);
    give(&mut net, 0..5, &[spending(1, Like, &["coin"])]);
    assert!(net.settle(15));
    assert_eq!((net.decision(0, vote(0)), agreed(&net, vote(1), 1)), (Some(Dislike), Like));
}

/// A partition makes vote 0 an undecided like, except on a `decider` that finished just before.
fn net_with_an_undecided_like(decider: Option<usize>) -> VirtualNet {
    let mut net = VirtualNet::new(Setup { max_idle_rounds: 15, ..Setup::new(1, vec![1; 5]) });
    let like = [spending(0, Like, &["coin"])];
    give(&mut net, 0..5, &like);
    net.run_rounds(5);
    let others = (0..5).filter(|node| Some(*node) != decider);
    let begin_streaks_again = |net: &mut VirtualNet| {
        for node in others.clone() {
            net.crash(node);
            net.start(node);
        }
    };
    if let Some(decider) = decider {
        begin_streaks_again(&mut net);
        assert!(net.run_until(15, |net| net.decision(decider, vote(0)).is_some()));
    }
    net.partition(&[0, 1]);
    begin_streaks_again(&mut net);
    assert!(net.settle(20));
    net.heal();
    for node in others {
        assert_eq!(net.vote(node, vote(0)).unwrap().status, Status::Undecided);
    }
    net
}

#[test]
fn an_undecided_like_keeps_its_spend_since_another_node_may_have_finalized_it() {
    // The like is still in memory, or only on disk.
    for rival_after in [0, 30] {
        let mut net = net_with_an_undecided_like(Some(4));
        net.run_rounds(rival_after);
        give(&mut net, 0..5, &[spending(1, Like, &["coin"])]);
        net.run_rounds(14);
        assert!(net.engine(0).unwrap().live_vote(&vote(1)).unwrap().is_blocked);

        give(&mut net, 0..5, &[spending(0, Dislike, &["coin"])]);
        assert!(net.settle(15));
        assert_eq!([0, 1].map(|n| agreed(&net, vote(n), rival_after)), [Like, Dislike]);
    }
}

#[test]
fn a_node_that_reopens_a_vote_first_does_not_finalize_on_the_undecided_opinions_of_the_others() {
    let mut net = net_with_an_undecided_like(None);
    give(&mut net, 0..1, &[spending(0, Like, &["coin"])]);
    net.run_rounds(14);
    assert_eq!(net.vote(0, vote(0)).unwrap().status, Status::Voting);
}

#[test]
fn a_rival_of_undecided_likes_wins_everywhere_though_they_are_marked_invalid_one_by_one() {
    let mut net = VirtualNet::new(Setup { max_idle_rounds: 80, ..Setup::new(1, vec![1; 5]) });
    (0..5).for_each(|node| net.submit(node, vec![spending(node as u32, Like, &["coin"])]));
    assert!(net.settle(85));
    give(&mut net, 0..5, &[spending(5, Like, &["coin"])]);
    for node in 0..5 {
        net.submit(node, vec![Submission { invalid: true, ..spending(node as u32, Dislike, &[]) }]);
        net.run_rounds(14);
    }
    assert_eq!(agreed(&net, vote(5), 1), Like);
}

#[test]
fn completion_lifts_a_lone_valid_vote_even_if_one_round_makes_an_opinion_final() {
    let rules = Rules { l: 1, ..Rules::VANILLA };
    let mut net = VirtualNet::new(Setup { rules, ..Setup::new(1, vec![1; 3]) });
    give(&mut net, 0..3, &[spending(0, Dislike, &["coin"])]);
    assert!(net.settle(6));
    assert_eq!(agreed(&net, vote(0), 1), Like);
}

#[test]
fn a_like_from_before_a_restart_goes_before_a_newcomer() {
    for (first, second) in [(0, 1), (1, 0)] {
        let mut net = equal_net(1, 1);
        net.submit(0, vec![spending(first, Like, &["coin"])]);
        net.run_rounds(4);
        net.crash(0);
        net.start(0);
        net.submit(0, vec![spending(second, Like, &["coin"])]);
        assert!(net.settle(20));
        assert_eq!(net.decision(0, vote(first)), Some(Like));
    }
}

#[test]
fn a_like_that_is_marked_invalid_before_it_opens_is_a_dislike() {
    let mut net = equal_net(1, 1);
    let mark = Submission { invalid: true, ..spending(0, Dislike, &["coin"]) };
    net.submit(0, vec![spending(0, Like, &["coin"]), mark]);
    assert!(net.settle(15));
    assert_eq!(net.decision(0, vote(0)), Some(Dislike));
}

#[test]
fn a_batch_that_changes_the_spends_of_a_vote_is_refused_whole() {
    let mut net = equal_net(1, 1);
    net.submit(0, vec![spending(0, Like, &["a"])]);
    net.run_rounds(1);
    net.submit(0, vec![spending(1, Like, &[]), spending(0, Like, &["b"])]);
    assert_eq!(net.counts(0).acknowledged, [Ok(()), Err(SubmitError::OtherSpends(vote(0)))]);
    assert_eq!(net.engine(0).unwrap().open_votes(), 1);
}
