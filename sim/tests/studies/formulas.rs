use fpc_proto::{
    mana::{Gossipers, Weights, zipf_exponent},
    rules::{Rules, draw},
};
use fpc_sim::{Population, formulas::*};
use rand::{SeedableRng, rngs::ChaCha8Rng};

use crate::*;

fn zipf(nodes: usize, s: f64) -> Weights {
    Population::new(&Setting { q: ratio(0.0), ..setting("vanilla", Strategy::Silent, nodes, s) })
        .unwrap()
        .weights
}

/// The queries that each rank receives in a round, on average.
fn measured_load(weights: &Weights, rules: &Rules, rounds: usize) -> Vec<f64> {
    let (mut load, mut rng) = (vec![0.0; weights.len()], ChaCha8Rng::seed_from_u64(1));
    for own in (0..weights.len()).cycle().take(rounds * weights.len()) {
        for (rank, _) in draw(rules, weights, Some(own), 0, false, &mut rng).peers {
            load[rank] += 1.0 / rounds as f64;
        }
    }
    load
}

#[test]
fn the_zipf_fit_recovers_the_exponent_from_drawn_frequencies() {
    let power = measured_voting_power(&zipf(100, 0.9), &Rules::VANILLA, 10_000, 1);
    let drawn = Weights::new(power.iter().map(|share| (share * 1e9) as u64));
    assert!((zipf_exponent(&drawn) - 0.9).abs() < 0.02);
}

#[test]
fn the_effective_nodes_are_those_that_are_drawn_at_least_as_often_as_the_mean() {
    let weights = zipf(100, 1.0);
    let power = measured_voting_power(&weights, &Rules::VANILLA, 20_000, 1);
    let often = power.iter().filter(|&&share| share >= 0.01).count();
    assert!(effective_nodes(&weights, 1.0).abs_diff(often) <= 1, "{often}");
    assert_eq!(effective_nodes(&zipf(77, 0.0), 1.0), 77);
}

#[test]
fn drawing_distinct_peers_takes_power_from_the_top_holder() {
    let weights = zipf(100, 1.0);
    let top = |rules| {
        measured_voting_power(&weights, &Rules { k: 5, ..rules }, 100_000, 1)[0] / weights.share(0)
    };
    assert!((top(Rules::VANILLA) - 1.0).abs() < 0.012);
    assert!((0.85..0.97).contains(&top(Rules::IMPROVED)));
}

#[test]
fn the_query_load_matches_drawn_queries() {
    for (rules, s) in [(Rules::VANILLA, 1.0), (Rules::IMPROVED, 0.0), (Rules::IMPROVED, 1.5)] {
        let weights = zipf(100, s);
        let (formula, measured) =
            (query_load(&weights, &rules), measured_load(&weights, &rules, 100));
        for band in [0..1, 1..10, 10..50, 50..100] {
            let [formula, measured] =
                [&formula, &measured].map(|load| load[band.clone()].iter().sum::<f64>());
            assert!((formula / measured - 1.0).abs() < 0.06, "{formula} against {measured}");
        }
    }
    assert_eq!(query_load(&zipf(4, 1.0), &Rules::IMPROVED), [3.0; 4]);
    assert!(
        query_load(&Weights::new([u64::MAX].into_iter().chain([1; 50])), &Rules::IMPROVED)[0]
            > 49.9
    );
}

#[test]
fn the_balanced_gossip_threshold_leaves_a_load_of_its_own_order() {
    for nodes in [400, 6400] {
        let weights = zipf(nodes, 0.5);
        let gossipers = Gossipers::Balanced.count(&weights);
        let load = measured_load(&weights, &Rules { k: 1, ..Rules::VANILLA }, 40)[gossipers];
        // The paper's order of growth leaves out the factor 1 - s of Zipf's constant.
        assert!((0.4..0.65).contains(&(load / gossipers as f64)), "{load} for {gossipers}");
    }
}

#[test]
fn a_node_switches_with_the_binomial_chance_which_large_deviations_bound() {
    let weights = Weights::new([66, 34]);
    for k in [5, 20, 40] {
        let (rules, mut rng) = (Rules { k, ..Rules::VANILLA }, ChaCha8Rng::seed_from_u64(1));
        let switches = (0..20_000).filter(|_| {
            let peers = draw(&rules, &weights, None, 0, false, &mut rng).peers;
            let weight = |rank| peers.iter().find(|peer| peer.0 == rank).map_or(0, |peer| peer.1);
            weight(0) <= weight(1)
        });
        let (measured, exact) =
            (switches.count() as f64 / 2e4, switch_probability(k, 0.66, Ratio::HALF));
        assert!(
            (measured - exact).abs() < 4.0 * (exact / 2e4).sqrt(),
            "{measured} against {exact}"
        );
        assert!(exact < large_deviation_bound(k, 0.66, Ratio::HALF));
    }
}

#[test]
fn the_detection_bounds_give_the_papers_examples() {
    assert_eq!((detection_bound_equal_mana(1000, 20, 0.1, 10) * 100.0).floor(), 23.0);
    assert_eq!((detection_bound_by_mana(1000, 0.1, 0.2) * 100.0).floor(), 12.0);
}

#[test]
fn simulated_detection_reaches_the_bound() {
    // One berserk node splits its askers in round 1, and round 2 compares the v-lists.
    let mut setting = Setting {
        q: ratio(0.001),
        p0: ratio(0.5),
        ..setting("vanilla", Strategy::Split, 1000, 0.0)
    };
    setting.rules = Rules { l: 2, max_rounds: 2, ..setting.rules };
    setting.faults.detection = 0.1;
    let detected = study(&setting, 100).detection;
    assert!(detected.interval().0 > detection_bound_equal_mana(1000, 20, 0.1, 10), "{detected}");
}

#[test]
fn a_standing_split_survives_with_the_calculated_chance() {
    // Everyone is asked, so no noise is left. The camps start as they are to stay.
    let mut setting = Setting { p0: ratio(0.49), ..setting("improved", Strategy::Split, 16, 0.0) };
    setting.rules.tau = Ratio::HALF;
    let (measured, formula) =
        (study(&setting, 20_000).strict_failure, split_survival(&setting.rules, setting.q));
    assert!((measured.value() / formula - 1.0).abs() < 0.12, "{measured} against {formula}");
}
