use fpc_lab::{
    adversary::{Rule, Script, Strategy},
    virtual_net::{Setup, VirtualNet},
};
use fpc_proto::{NodeId, engine::Refusal, mana::Gossipers, rules::Rules};

use crate::*;

/// The last `count` of the nodes follow the script.
fn attacked(seed: u64, nodes: usize, count: usize, script: &Script) -> Setup {
    let mut setup = Setup::new(seed, vec![1; nodes]);
    setup.adversaries = (nodes - count..nodes).map(|node| (node, script.clone())).collect();
    setup
}

fn blacklist(net: &VirtualNet, node: usize) -> Vec<NodeId> {
    net.engine(node).unwrap().proofs().keys().copied().collect()
}

#[test]
fn two_berserk_nodes_of_twelve_are_blacklisted_within_15_rounds_also_by_a_node_that_was_down() {
    for_seeds(10, |seed| {
        let mut net = VirtualNet::new(attacked(seed, 12, 2, &Script::always(Strategy::Berserk)));
        let mut offenders = vec![net.id(10), net.id(11)];
        offenders.sort();
        submit_all(&mut net, 0..1, |node| node % 2 == 0);
        net.run_ms(50);
        net.crash(0);
        assert!(
            net.run_until(15, |net| (1..10).all(|node| blacklist(net, node) == offenders)),
            "seed {seed}"
        );
        net.start(0);
        net.crash(1);
        net.start(1);
        assert_eq!(blacklist(&net, 1), offenders, "the blacklist outlives a restart");
        assert!(net.settle(60));
        assert_eq!(blacklist(&net, 0), offenders);
        assert_eq!(net.engine(0).unwrap().table().ids().len(), 10);
        agreed(&net, vote(0), seed);
    });
}

#[test]
fn under_each_strategy_votes_finish_and_only_the_two_faced_are_blacklisted() {
    for_seeds(2 * Strategy::ALL.len() as u64, |seed| {
        let (strategy, _) = Strategy::ALL[seed as usize % Strategy::ALL.len()];
        let setup = attacked(seed, 6, 1, &Script::always(strategy));
        let gossipers =
            if strategy == Strategy::Equivocate { Gossipers::Top(6) } else { Gossipers::Log2 };
        let mut net = VirtualNet::new(Setup { gossipers, ..setup });
        submit_all(&mut net, 0..20, |node| node < 3);
        assert!(net.settle(60), "seed {seed}, {strategy}");
        (0..20).for_each(|number| _ = agreed(&net, vote(number), seed));

        let two_faced = matches!(strategy, Strategy::Berserk | Strategy::Equivocate);
        assert_eq!(blacklist(&net, 0), Vec::from_iter(two_faced.then(|| net.id(5))), "{strategy}");
        let expected = match strategy {
            Strategy::Late => Refusal::Late,
            Strategy::ForgeProofs => Refusal::BadProof,
            Strategy::Replay => Refusal::Replayed,
            Strategy::Garbage => Refusal::Malformed,
            Strategy::Flood => Refusal::Rate,
            _ => return,
        };
        assert!((0..5).any(|node| net.counts(node).refusals.contains_key(&expected)), "{strategy}");
    });
}

#[test]
fn a_change_of_opinion_between_rounds_is_not_berserk() {
    let rule = |round: u64| Rule {
        strategy: if round.is_multiple_of(2) { Strategy::Like } else { Strategy::Dislike },
        rounds: Some((round, round)),
        targets: None,
        votes: None,
    };
    let script = Script { rules: (0..40).map(rule).collect(), ..Script::default() };
    let mut net = VirtualNet::new(attacked(1, 6, 1, &script));
    submit_all(&mut net, 0..1, |_| true);
    assert!(net.settle(30));
    assert!((0..5).all(|node| blacklist(&net, node).is_empty()));
}

#[test]
fn a_lie_about_one_vote_among_thousands_is_proven() {
    let mut setup = attacked(1, 6, 1, &Script::default());
    let rule = Rule {
        strategy: Strategy::Berserk,
        rounds: None,
        targets: None,
        votes: Some(vec![vote(77)]),
    };
    setup.adversaries.get_mut(&5).unwrap().rules.push(rule);
    let mut net = VirtualNet::new(setup);
    submit_all(&mut net, 0..2000, |_| true);
    assert!(net.run_until(14, |net| !blacklist(net, 0).is_empty()));
    assert_eq!(net.engine(0).unwrap().proofs()[&net.id(5)].vote, vote(77));
}

#[test]
fn the_python_mana_ivs_does_what_the_built_in_one_does() {
    let program = concat!("exec:python3 '", env!("CARGO_MANIFEST_DIR"), "/../docs/mana_ivs.py'");
    for_seeds(6, |seed| {
        let rules = if seed % 2 == 0 { Rules::CERTIFIED } else { Rules::HARDENED };
        let [own, built_in, other] = [program, "mana-ivs", "like"].map(|strategy| {
            let setup = attacked(seed, 7, 2, &strategy.parse().unwrap());
            let mut net = VirtualNet::new(Setup { rules, ..setup });
            submit_all(&mut net, 0..5, |node| node < 3);
            assert!(net.settle(100) && net.failure().is_none(), "seed {seed}: {:?}", net.failure());
            net.fingerprint()
        });
        assert!(own == built_in && own != other, "seed {seed}");
    });
}
