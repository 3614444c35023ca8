//! Keys that two nodes run, and who is blamed for the forks that they make.

use std::collections::BTreeSet;

use fpc_proto::{
    Opinion::{Dislike, Like},
    rules::Rules,
    statement::Blame,
    votes,
};

use crate::*;

#[test]
fn a_fork_within_one_round_blames_just_the_twins_and_any_other_nobody() {
    for_seeds(12, |seed| {
        let setup =
            Setup { rules: Rules::CERTIFIED, twins: vec![0, 1], ..Setup::new(seed, vec![1; 4]) };
        let (mut net, twins) = (VirtualNet::new(setup), 0..2);
        let (is_late, are_rivals) = (seed % 2 == 1, seed % 4 < 2);
        let second = if are_rivals { (vote(1), Like) } else { (vote(0), Dislike) };
        let coins = 0..u32::from(are_rivals);
        net.partition(&[0, 1, 2]);
        [0, 1, 2]
            .into_iter()
            .for_each(|it| net.submit(it, vec![spending(vote(0), Like, coins.clone())]));
        net.run_rounds(3 * u64::from(is_late));
        [3, 4, 5]
            .into_iter()
            .for_each(|it| net.submit(it, vec![spending(second.0, second.1, coins.clone())]));
        net.run_rounds(3);

        let founders = net.engine(2).unwrap().founders().unwrap();
        let [one, other] = [(2, vote(0)), (3, second.0)]
            .map(|(node, id)| votes::certificate(id, founders, net.disk(node)).unwrap());
        let twins: BTreeSet<_> = twins.map(|node| net.id(node)).collect();
        let expected = match (is_late, are_rivals) {
            (true, _) => Blame::Unproven,
            (false, true) => Blame::BothRivals([vote(0), vote(1)], twins),
            (false, false) => Blame::BothOpinions(vote(0), twins),
        };
        assert_eq!(one.blame(&other), expected, "seed {seed}");
        assert_eq!(one.blame(&one), Blame::NoContradiction);
    });
}
