//! The real engine in virtual time. `FPC_ENGINE_RUNS` sets the number of networks of each test.

use fpc_lab::{
    adversary::{self, Script},
    virtual_net::{Setup, VirtualNet},
};
use fpc_proto::{Opinion, VoteId, mana::Gossipers, rules::Rules, votes::Submission};
use fpc_sim::{Population, formulas};

use crate::*;

const VOTE: VoteId = VoteId([1; 32]);

fn networks(default: u64) -> u64 {
    std::env::var("FPC_ENGINE_RUNS").map_or(default, |runs| runs.parse().unwrap())
}

/// A network in which the honest nodes have just been given the vote.
fn voting(setup: Setup, likes: impl Fn(usize) -> bool) -> VirtualNet {
    let mut net = VirtualNet::new(setup);
    for (index, node) in net.honest().into_iter().enumerate() {
        net.submit(node, vec![Submission::plain(VOTE, Opinion::like_if(likes(index)))]);
    }
    net
}

/// The adversary always dislikes. So does `opposite`, which needs no knowledge of the opinions.
fn assert_engine_agrees(rules: &str, k: u32, s: f64) {
    let mut setting = Setting { p0: ratio(0.85), ..setting(rules, Strategy::Opposite, 12, s) };
    setting.rules = Rules { k, l: 5, max_rounds: 20, ..setting.rules };
    // With equal mana at the boundary, the nodes' ids would decide who gossips.
    setting.gossipers = Gossipers::Top(if s > 0.0 { 2 } else { 0 });
    let Population { weights, honest, likers, .. } = Population::new(&setting).unwrap();
    let liars = (0..weights.len()).filter(|&rank| !honest.contains(&(rank as u32)));
    let setup = Setup {
        rules: setting.rules,
        gossipers: setting.gossipers,
        adversaries: liars
            .map(|rank| (rank, Script::always(adversary::Strategy::Dislike)))
            .collect(),
        ..Setup::new(0, (0..weights.len()).map(|rank| weights.mana(rank)).collect())
    };

    let runs = networks(20);
    let (mut split, mut kept, mut rounds) = (0, 0, Vec::new());
    for seed in 0..runs {
        let mut net = voting(Setup { seed, ..setup.clone() }, |index| index < likers);
        assert!(net.settle(100), "seed {seed}");
        let votes: Vec<_> =
            net.honest().into_iter().map(|node| net.vote(node, VOTE).unwrap()).collect();
        let likes = votes.iter().filter(|vote| vote.opinion.is_like()).count();
        split += u64::from(likes != 0 && likes != votes.len());
        kept += u64::from(likes == votes.len());
        rounds.push(
            votes.iter().map(|vote| f64::from(vote.rounds)).sum::<f64>() / votes.len() as f64,
        );
    }

    let simulated = study(&setting, 10_000);
    // If the two agree, the simulator knows the engine's spread better than a few networks do.
    let standard_error = simulated.node_rounds.standard_error * (10_000.0 / runs as f64).sqrt();
    let rounds = Mean { value: rounds.iter().sum::<f64>() / runs as f64, standard_error };
    let (split, kept) = (Rate { count: split, runs }, Rate { count: kept, runs });
    println!(
        "{rules}: engine and simulator: strict failure {split} and {}, integrity {kept} and {}, rounds {:.2} and {:.2}",
        simulated.strict_failure, simulated.integrity, rounds.value, simulated.node_rounds.value
    );
    assert_same_rate(split, simulated.strict_failure, "strict failure");
    assert_same_rate(kept, simulated.integrity, "integrity");
    assert_same_mean(rounds, simulated.node_rounds, "rounds");
}

#[test]
fn the_engine_agrees_with_the_simulator_under_vanilla() {
    assert_engine_agrees("vanilla", 6, 0.0);
}

#[test]
fn the_engine_agrees_with_the_simulator_under_improved() {
    assert_engine_agrees("improved", 5, 1.0);
}

#[test]
fn the_engine_agrees_with_the_simulator_under_hardened() {
    assert_engine_agrees("hardened", 4, 1.0);
}

/// How often a berserk node is caught for what it said in the first round of an evenly split vote.
fn detection_rate(mana: Vec<u64>, k: u32) -> Rate {
    let rules = Rules { k, tau: Ratio::HALF, ..Rules::IMPROVED };
    let adversaries = [(0, Script::always(adversary::Strategy::Berserk))].into();
    let setup = Setup { rules, gossipers: Gossipers::Top(0), adversaries, ..Setup::new(0, mana) };
    let runs = networks(30);
    let caught = (0..runs).filter(|&seed| {
        let mut net = voting(Setup { seed, ..setup.clone() }, |index| index % 2 == 0);
        // The vote opens with the next round, and the one after that carries its v-lists.
        net.run_rounds(2);
        net.honest().into_iter().any(|node| !net.engine(node).unwrap().proofs().is_empty())
    });
    Rate { count: caught.count() as u64, runs }
}

#[test]
fn the_engine_detects_a_berserk_node_at_least_as_often_as_the_papers_bounds_say() {
    let whale = [vec![6], vec![1; 24]].concat();
    for (mana, bound) in [
        (vec![1; 25], formulas::detection_bound_equal_mana(25, 6, 0.1, 3)),
        (whale, formulas::detection_bound_by_mana(25, 0.1, 0.2)),
    ] {
        let rate = detection_rate(mana, 6);
        println!("detection in one round: {rate}, bound {bound:.4}");
        assert!(rate.value() > bound, "{rate} against {bound}");
    }
}
