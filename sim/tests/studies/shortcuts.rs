use fpc_proto::rules::Rules;
use fpc_sim::Faults;

use crate::*;

/// Few rounds and small draws keep the plain path quick, and failures frequent.
fn small(rules: &str, strategy: Strategy, nodes: usize, s: f64) -> Setting {
    let setting = setting(rules, strategy, nodes, s);
    Setting { rules: Rules { k: 5, l: 4, max_rounds: 10, ..setting.rules }, ..setting }
}

fn assert_matches_the_plain_path(setting: &Setting) {
    let (fast, plain) =
        (study(setting, 8000), study(&Setting { plain: true, ..setting.clone() }, 2000));
    assert_same_rate(fast.strict_failure, plain.strict_failure, "strict failure");
    assert_same_rate(fast.integrity, plain.integrity, "integrity");
    assert_same_rate(fast.termination, plain.termination, "termination");
    assert_same_mean(fast.node_rounds, plain.node_rounds, "rounds");
    assert!((fast.queries_per_round() / plain.queries_per_round() - 1.0).abs() < 0.01);
}

#[test]
fn binomial_cohorts_match_the_plain_path() {
    assert_matches_the_plain_path(&small("vanilla", Strategy::ManaIvs, 24, 1.0));
    assert_matches_the_plain_path(&small("authors", Strategy::Opposite, 24, 0.0));
}

#[test]
fn cohorts_of_equal_peers_match_the_plain_path() {
    assert_matches_the_plain_path(&small("improved", Strategy::ManaIvs, 16, 0.0));
}

#[test]
fn distinct_draws_match_the_plain_path() {
    assert_matches_the_plain_path(&small("improved", Strategy::Berserk, 24, 2.0));
    let mut with_self_queries = small("improved", Strategy::Selective, 16, 1.0);
    with_self_queries.rules.own_bias = false;
    assert_matches_the_plain_path(&with_self_queries);
}

/// With l = 1 a node votes a second round only if the first changed its opinion, so the mean
/// of the rounds measures that chance. Some 300 nodes put many just under the limit of a light one.
#[test]
fn long_shots_change_as_many_opinions_as_the_plain_path() {
    for (s, k, p0, tau, own_bias) in [
        (0.3, 5, 1.0, 0.6, true),
        (0.3, 5, 0.0, 0.4, true),
        (1.0, 20, 0.8, 0.5, true),
        (1.0, 8, 0.3, 0.6, false),
        (2.0, 7, 0.66, 0.66, true),
    ] {
        let mut setting =
            Setting { p0: ratio(p0), ..setting("improved", Strategy::ManaIvs, 300, s) };
        setting.rules =
            Rules { k, tau: ratio(tau), own_bias, l: 1, l2: 0, max_rounds: 2, ..setting.rules };
        let (fast, plain) =
            (study(&setting, 2000), study(&Setting { plain: true, ..setting }, 300));
        assert_same_mean(fast.node_rounds, plain.node_rounds, "rounds");
    }
}

#[test]
fn whole_votes_of_long_shots_match_the_plain_path() {
    assert_matches_the_plain_path(&small("improved", Strategy::ManaIvs, 48, 2.0));
}

#[test]
fn multinomial_draws_match_the_plain_path() {
    assert_matches_the_plain_path(&small("hardened", Strategy::Split, 40, 1.0));
    assert_matches_the_plain_path(&small("hardened", Strategy::Lure, 16, 0.0));
    let mut biased_whale = small("vanilla", Strategy::Berserk, 16, 2.0);
    biased_whale.rules.own_bias = true;
    assert_matches_the_plain_path(&biased_whale);
}

#[test]
fn a_seed_gives_the_same_result_on_any_number_of_threads() {
    let faults = Faults { detection: 0.1, loss: 0.05, unknown: 0.1, mana_error: 0.1 };
    for setting in [
        small("vanilla", Strategy::ManaIvs, 40, 1.0),
        small("improved", Strategy::Berserk, 40, 1.0),
        small("improved", Strategy::ManaIvs, 300, 1.0),
        small("hardened", Strategy::Split, 40, 0.0),
        Setting { faults, ..small("improved", Strategy::Berserk, 20, 0.0) },
    ] {
        let run = |threads, seed| {
            simulate(&setting, &Effort { threads, ..Effort::new(100, seed) }).unwrap()
        };
        assert_eq!(run(1, 1), run(5, 1));
        assert_ne!(run(1, 1), run(1, 2));
    }
}

#[test]
fn each_fault_of_the_network_shows() {
    let base = Setting { p0: ratio(0.5), ..small("improved", Strategy::Split, 40, 0.0) };
    let with = |faults| study(&Setting { faults, ..base.clone() }, 200);
    let (none, clean) = (Faults::default(), study(&base, 200));

    let detecting = with(Faults { detection: 1.0, ..none });
    assert!(detecting.detection.value() > 0.5 && clean.detection.count == 0);
    assert!(detecting.strict_failure.interval().1 < clean.strict_failure.interval().0);
    assert_eq!(with(Faults { loss: 0.9, ..none }).termination.count, 0);
    // Knowing none but the six gossipers leaves exactly those to ask.
    let mut wide = Setting { faults: Faults { unknown: 0.999_999, ..none }, ..base.clone() };
    wide.rules.k = 20;
    assert!((5.0..=6.0).contains(&study(&wide, 20).queries_per_round()));
}

#[test]
fn differing_views_of_mana_split_a_vote_that_exact_views_decide_alike() {
    let mut exact = Setting {
        q: ratio(0.0),
        p0: ratio(0.64),
        ..setting("improved", Strategy::Silent, 20, 0.0)
    };
    (exact.rules.l, exact.rules.l2, exact.rules.max_rounds) = (1, 0, 1);
    assert_eq!(study(&exact, 50).strict_failure.count, 0);
    exact.faults.mana_error = 0.5;
    assert!(study(&exact, 50).strict_failure.count > 40);
}
