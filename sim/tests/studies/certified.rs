use fpc_sim::Stage;

use crate::*;

fn certified(strategy: Strategy, nodes: usize) -> Setting {
    setting("certified", strategy, nodes, 0.0)
}

#[test]
fn no_unanimous_vote_is_overturned() {
    for (nodes, runs) in [(20, 200), (200, 20)] {
        let report =
            study(&Setting { p0: ratio(1.0), ..certified(Strategy::Opposite, nodes) }, runs);
        assert_eq!([report.integrity.count, report.termination.count], [runs; 2]);
    }
}

#[test]
fn a_lure_splits_the_older_rules_while_a_fifth_is_away_and_never_these() {
    let away = Stage { offline: 0.2, ..Stage::PAPER };
    for (q, stage) in [(0.3125, Stage::PAPER), (0.25, away)] {
        let failures = |rules| {
            study(&Setting { q: ratio(q), stage, ..setting(rules, Strategy::Lure, 160, 0.0) }, 20)
                .strict_failure
                .count
        };
        assert!(failures("hardened") > 0 && failures("certified") == 0, "q = {q}");
    }
}

#[test]
fn every_vote_ends_in_agreement_against_every_adversary_on_every_stage() {
    let stages = [
        Stage::PAPER,
        Stage { offline: 0.2, stagger: 5, rivals: 1 },
        Stage { offline: 0.1, stagger: 12, rivals: 3 },
    ];
    for (strategy, stage) in
        Strategy::all().iter().copied().flat_map(|it| stages.map(|stage| (it, stage)))
    {
        for (nodes, runs) in [(16, 30), (80, 4)] {
            let report = study(&Setting { stage, ..certified(strategy, nodes) }, runs);
            assert_eq!(
                (report.strict_failure.count, report.termination.count),
                (0, runs),
                "{strategy} {stage:?}"
            );
        }
    }
}
