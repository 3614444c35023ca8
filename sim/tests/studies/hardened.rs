use crate::*;

fn worst_failure(rules: &str, runs: u64) -> Rate {
    let strongest = [Strategy::Berserk, Strategy::Split, Strategy::Ratchet, Strategy::Lure];
    let rates = strongest
        .map(|strategy| study(&setting(rules, strategy, 160, 0.0), runs).agreement_failure);
    rates.into_iter().max_by_key(|rate| rate.count).unwrap()
}

#[test]
fn hardened_fails_fifty_times_less_than_improved_against_the_worst_adversary() {
    let (improved, hardened) = (worst_failure("improved", 300), worst_failure("hardened", 2000));
    assert!(hardened.value() * 50.0 < improved.value(), "{hardened} against {improved}");
}

#[test]
fn an_uncontested_vote_takes_no_more_rounds_or_queries() {
    for s in [0.0, 1.0, 2.0] {
        let [improved, hardened] = ["improved", "hardened"].map(|rules| {
            study(
                &Setting {
                    q: ratio(0.0),
                    p0: ratio(1.0),
                    ..setting(rules, Strategy::Silent, 300, s)
                },
                3,
            )
        });
        assert_eq!([improved.node_rounds.value, hardened.node_rounds.value], [10.0; 2]);
        assert!(hardened.queries.value <= improved.queries.value);
    }
}

#[test]
fn votes_finish_with_a_quarter_of_the_mana_silent_or_opposing() {
    for (strategy, nodes) in
        [(Strategy::Silent, 12), (Strategy::Opposite, 12), (Strategy::Silent, 200)]
    {
        let mut setting = Setting { p0: ratio(1.0), ..setting("hardened", strategy, nodes, 0.0) };
        setting.rules.max_rounds = 100;
        let report = study(&setting, 300);
        assert_eq!([report.termination.count, report.integrity.count], [300; 2], "{strategy}");
    }
}
