//! The voting rules, sentence by sentence.

use fpc_proto::{
    Digest,
    Opinion::{self, Dislike, Like},
    mana::Weights,
    rules::{Draw, DrawSums, Progress, Ratio, RoundResult, Rules, draw},
};
use rand::{SeedableRng, rngs::ChaCha8Rng};

const ALL: [Rules; 3] = [Rules::VANILLA, Rules::IMPROVED, Rules::HARDENED];

fn percent(value: u32) -> Ratio {
    Ratio::from_millionths(value * 10_000)
}

/// Of 100 drawn.
fn tally(like: u128, answered: u128) -> DrawSums {
    DrawSums { like, answered, drawn: 100 }
}

/// A node that has held its opinion for some unanimous rounds.
fn after(rules: &Rules, opinion: Opinion, rounds: u16) -> Progress {
    let mut node = Progress::new(opinion);
    for _ in 0..rounds {
        node.step(rules, &tally(100 * u128::from(opinion.is_like()), 100), Ratio::HALF);
    }
    node
}

/// The round in which a liking node finalizes, if all are alike but for the cycling thresholds.
fn final_round(rules: &Rules, tally: DrawSums, thresholds: &[u32]) -> Option<usize> {
    let mut node = Progress::new(Like);
    let mut steps = thresholds.iter().cycle().take(rules.max_rounds.into());
    steps
        .position(|&at| node.step(rules, &tally, percent(at)) == RoundResult::Final)
        .map(|index| index + 1)
}

fn draws(
    rules: &Rules,
    mana: &[u64],
    own: Option<usize>,
    gossipers: usize,
) -> impl Iterator<Item = Draw> {
    let (weights, mut rng) = (Weights::new(mana.iter().copied()), ChaCha8Rng::seed_from_u64(1));
    std::iter::repeat_with(move || draw(rules, &weights, own, gossipers, false, &mut rng))
}

/// Each rank's mean part of eta. The standard error is below 0.001.
fn voting_power(rules: &Rules, mana: &[u64], gossipers: usize) -> Vec<f64> {
    const ROUNDS: usize = 20_000;
    let mut power = vec![0.0; mana.len()];
    for Draw { peers, .. } in draws(rules, mana, None, gossipers).take(ROUNDS) {
        let whole = peers.iter().map(|peer| peer.1).sum::<u128>() as f64 * ROUNDS as f64;
        peers.into_iter().for_each(|(rank, weight)| power[rank] += weight as f64 / whole);
    }
    power
}

#[test]
fn a_node_is_drawn_in_proportion_to_its_mana() {
    let mana = [[400, 200, 100].as_slice(), &[10; 30]].concat();
    for (rules, gossipers) in [(Rules::VANILLA, 0), (Rules::HARDENED, 2)] {
        for (power, mana) in voting_power(&rules, &mana, gossipers).into_iter().zip(&mana) {
            assert!((power - *mana as f64 / 1000.0).abs() < 0.003, "{power} for {mana}");
        }
    }
}

#[test]
fn splitting_or_merging_mana_changes_no_voting_power() {
    let merged = voting_power(&Rules::VANILLA, &[60, 40], 0)[1];
    let split: f64 = voting_power(&Rules::VANILLA, &[60, 25, 10, 4, 1], 0)[1..].iter().sum();
    assert!((merged - split).abs() < 0.004, "{merged} against {split}");
}

#[test]
fn the_improved_rules_draw_until_k_distinct_other_peers() {
    let mana: Vec<_> = (1..=100).map(|rank| 10_000 / rank).collect();
    for Draw { peers, .. } in draws(&Rules::IMPROVED, &mana, Some(0), 0).take(200) {
        assert_eq!(peers.len(), 20);
        assert!(peers[0].0 > 0 && peers.is_sorted_by(|one, next| one.0 < next.0));
    }
}

#[test]
fn the_own_opinion_weighs_exactly_its_share_of_the_mana() {
    let mana = [[30].as_slice(), &[1; 70]].concat();
    for Draw { own_weight, peers } in draws(&Rules::IMPROVED, &mana, Some(0), 0).take(50) {
        assert_eq!(own_weight * 7, peers.iter().map(|peer| peer.1).sum::<u128>() * 3);
    }
}

#[test]
fn a_draw_among_one_whale_and_dust_takes_bounded_time() {
    let mana = [[u64::MAX].as_slice(), &[1; 100]].concat();
    let first = |own| draws(&Rules::IMPROVED, &mana, Some(own), 0).next().unwrap().peers;
    assert!(matches!(first(5)[..], [(0, _)]), "dust finds only the whale");
    assert_eq!(first(0).len(), 20, "the whale draws among the dust");
}

#[test]
fn with_k_or_fewer_other_holders_all_are_asked_and_weighed_by_exact_mana() {
    for rules in [Rules::IMPROVED, Rules::HARDENED] {
        let drawn = draws(&rules, &[5, 3, 2], Some(1), 1).next();
        assert_eq!(drawn, Some(Draw { own_weight: 3, peers: vec![(0, 5), (2, 2)] }));
    }
}

#[test]
fn the_first_round_uses_tau_and_a_tie_there_means_like() {
    let judge =
        |like| Progress::new(Dislike).judge(&Rules::VANILLA, &tally(like, 100), percent(30));
    assert_eq!([judge(65), judge(66)], [Some(Dislike), Some(Like)]);
}

#[test]
fn later_rounds_use_the_random_threshold_and_a_tie_keeps_the_opinion() {
    for opinion in [Like, Dislike] {
        let node = after(&Rules::VANILLA, opinion, 1);
        let verdicts =
            [39, 40, 41].map(|like| node.judge(&Rules::VANILLA, &tally(like, 100), percent(40)));
        assert_eq!(verdicts, [Dislike, opinion, Like].map(Some));
    }
}

#[test]
fn the_random_threshold_is_uniform_between_beta_and_one_minus_beta() {
    let mut quarters = [0; 4];
    for value in 0..4000u32 {
        let threshold =
            Rules::VANILLA.random_threshold(&Digest(blake3::hash(&value.to_le_bytes()).into()));
        quarters[(threshold.millionths() as usize - 300_000) / 100_001] += 1;
    }
    assert!(quarters.iter().all(|count| (900..1100).contains(count)), "{quarters:?}");
}

#[test]
fn the_threshold_is_one_half_once_the_counter_has_reached_l_minus_l2() {
    let threshold =
        |rounds| after(&Rules::IMPROVED, Like, rounds).threshold(&Rules::IMPROVED, percent(70));
    assert_eq!([threshold(6), threshold(7)], [percent(70), Ratio::HALF]);
}

#[test]
fn a_change_of_opinion_sets_the_counter_to_zero() {
    for rules in ALL {
        let mut node = after(&rules, Like, 9);
        assert_eq!(node.step(&rules, &tally(10, 100), Ratio::HALF), RoundResult::Counted);
        assert_eq!((node.opinion(), node.streak(), node.rounds()), (Dislike, 0, 10));
    }
}

#[test]
fn a_unanimous_vote_takes_exactly_l_rounds_and_is_never_contested() {
    for (rules, l) in ALL.into_iter().flat_map(|rules| [1, 2, 10, 32].map(|l| (rules, l))) {
        let rules = Rules { l, l2: rules.l2.min(l), ..rules };
        assert_eq!(final_round(&rules, tally(100, 100), &[70]), Some(l.into()));
        assert!(!after(&rules, Dislike, l - 1).is_contested());
    }
}

#[test]
fn silence_leaves_the_denominator_so_votes_finish_with_a_quarter_silent() {
    for rules in ALL {
        assert_eq!(final_round(&rules, tally(75, 75), &[70]), Some(10));
    }
}

#[test]
fn a_round_in_which_half_or_less_answered_changes_nothing() {
    for rules in ALL {
        let mut node = after(&rules, Like, 3);
        assert_eq!(node.step(&rules, &tally(0, 50), Ratio::HALF), RoundResult::NoQuorum);
        assert_eq!((node.opinion(), node.streak(), node.rounds()), (Like, 3, 3));
    }
}

#[test]
fn finality_needs_more_than_two_thirds_to_have_answered() {
    for rules in ALL {
        let of_99 =
            |answered| final_round(&rules, DrawSums { like: answered, answered, drawn: 99 }, &[50]);
        assert_eq!([of_99(66), of_99(67)], [None, Some(10)]);
    }
}

#[test]
fn a_streak_does_not_outlast_a_partition() {
    for rules in ALL {
        let mut node = after(&rules, Like, 2);
        let steps: Vec<_> =
            (0..20).map(|_| node.step(&rules, &tally(55, 55), Ratio::HALF)).collect();
        assert!(!steps.contains(&RoundResult::Final) && node.streak() == 0, "{steps:?}");
    }
}

#[test]
fn a_vote_that_uses_up_its_counted_rounds_is_undecided() {
    let (rules, mut node) = (Rules::IMPROVED, Progress::resumed(Like, 99));
    assert_eq!(node.step(&rules, &tally(100, 100), Ratio::HALF), RoundResult::Undecided);
}

#[test]
fn hardened_weighs_gossipers_exactly_and_draws_five_times_as_much_while_contested() {
    let weights = Weights::new([50_000].into_iter().chain([1; 50_000]));
    let mut node = Progress::new(Like);
    for (like, peers) in [(100, 20), (90, 100), (91, 20)] {
        node.step(&Rules::HARDENED, &tally(like, 100), Ratio::HALF);
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        let drawn = draw(&Rules::HARDENED, &weights, None, 1, node.is_contested(), &mut rng).peers;
        assert_eq!(drawn.len(), 1 + peers);
        assert_eq!(drawn[0].1, drawn[1..].iter().map(|peer| peer.1).sum::<u128>());
    }
}

#[test]
fn hardened_moves_a_firm_node_only_with_a_majority_until_it_doubts() {
    let (rules, mut node) = (Rules::HARDENED, Progress::new(Like));
    for (like, firm) in [(71, false), (72, true), (65, true), (64, false), (71, false)] {
        node.step(&rules, &tally(like, 100), Ratio::HALF);
        assert_eq!(
            node.threshold(&rules, percent(70)),
            percent(if firm { 50 } else { 70 }),
            "{like}"
        );
        assert_eq!(node.threshold(&rules, percent(35)), percent(35));
    }
    assert_eq!(after(&rules, Dislike, 1).threshold(&rules, percent(30)), Ratio::HALF);
}

#[test]
fn hardened_finalizes_against_a_quarter_after_three_clear_rounds_or_a_long_streak() {
    let against_a_quarter =
        |thresholds: &[u32]| final_round(&Rules::HARDENED, tally(75, 100), thresholds);
    assert_eq!(against_a_quarter(&[43]), Some(10));
    assert_eq!(against_a_quarter(&[60, 60, 60, 60, 43]), Some(15));
    assert_eq!(against_a_quarter(&[44]), Some(40));
}

#[test]
fn hardened_forgets_clear_rounds_in_doubt() {
    let (rules, mut node) = (Rules::HARDENED, after(&Rules::HARDENED, Like, 9));
    assert_eq!(node.step(&rules, &tally(64, 100), Ratio::HALF), RoundResult::Counted);
    let steps = [(); 3].map(|()| node.step(&rules, &tally(100, 100), Ratio::HALF));
    assert_eq!(steps, [RoundResult::Counted, RoundResult::Counted, RoundResult::Final]);
}

#[test]
fn impossible_parameters_are_refused_with_the_reason() {
    let base = Rules::HARDENED;
    for (rules, reason) in [
        (Rules { k: 0, ..base }, "k is 0"),
        (Rules { k: 205, ..base }, "contested_factor"),
        (Rules { l: 33, ..base }, "l is 33"),
        (Rules { l2: 11, ..base }, "l2 is 11"),
        (Rules { max_rounds: 9, ..base }, "no vote could finish"),
        (Rules { beta: percent(51), ..base }, "beta is 0.51"),
    ] {
        assert!(rules.validate().unwrap_err().to_string().contains(reason), "{reason}");
    }
    assert!(ALL.iter().all(|rules| rules.validate().is_ok()));
}
