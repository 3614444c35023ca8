//! Random faults. The network itself checks signatures, decisions and blacklists as it runs.

use std::sync::{
    Mutex,
    atomic::{AtomicUsize, Ordering},
};

use fpc_lab::{
    adversary::{Script, Strategy},
    virtual_net::{Setup, VirtualNet, Weather},
};
use fpc_proto::{Opinion, rules::Rules, votes::Submission};
use rand::{RngExt, SeedableRng, rngs::ChaCha12Rng};

use crate::*;

const PLAIN_VOTES: u32 = 6;
const ALL_VOTES: u32 = 12;

/// After the plain votes come two triple spends.
fn submission(number: u32, opinion: Opinion) -> Submission {
    let spends = (number >= PLAIN_VOTES).then(|| (number / 3).to_string());
    Submission { spends: spends.into_iter().collect(), ..Submission::plain(vote(number), opinion) }
}

fn run(seed: u64) -> VirtualNet {
    let mut rng = ChaCha12Rng::seed_from_u64(seed);
    let nodes = rng.random_range(3..=6);
    let mut setup = Setup::new(seed, (0..nodes).map(|_| rng.random_range(10..30)).collect());
    setup.rules = Rules::named(Rules::NAMES[rng.random_range(0..3)]).unwrap();
    if seed.is_multiple_of(3) {
        setup.max_idle_rounds = 6;
    }
    if seed % 2 == 1 {
        // Flooding is slow to simulate, and has its own test.
        let (strategy, _) = Strategy::ALL[rng.random_range(0..Strategy::ALL.len())];
        let strategy = if strategy == Strategy::Flood { Strategy::Berserk } else { strategy };
        setup.mana.push(4);
        setup.adversaries.insert(nodes, Script::always(strategy));
    }
    let mut net = VirtualNet::new(setup);
    net.weather = Weather {
        loss: rng.random_range(0.0..0.15),
        delay_ms: 1..=rng.random_range(20..500),
        disk_ms: 1..=rng.random_range(5..1500),
        beacon_runs: true,
    };

    for _ in 0..120 {
        let node = rng.random_range(0..nodes);
        match rng.random_range(0..24) {
            0 => net.crash(node),
            1 | 2 => {
                net.crash(node);
                net.start(node);
            }
            3..=5 => net.start(node),
            6 => net.partition(&(0..nodes).filter(|_| rng.random()).collect::<Vec<_>>()),
            7..=9 => net.heal(),
            10 => net.skew(node, rng.random_range(-2500..2500)),
            11..=13 => net.skew(node, rng.random_range(-80..80)),
            _ => {
                let known: Vec<_> = (0..ALL_VOTES).filter(|_| rng.random_bool(0.5)).collect();
                let votes =
                    known.into_iter().map(|n| submission(n, Opinion::like_if(rng.random())));
                net.submit(node, votes.collect());
            }
        }
        net.run_ms(rng.random_range(0..500));
    }

    net.weather = Weather::default();
    net.heal();
    for node in 0..nodes {
        net.skew(node, 0);
        net.start(node);
    }
    // Ledgers submit an undecided vote again.
    let is_over = |net: &VirtualNet| {
        (0..nodes).all(|node| (0..ALL_VOTES).all(|n| net.decision(node, vote(n)).is_some()))
    };
    for _ in 0..50 {
        for node in 0..nodes {
            let votes = (0..ALL_VOTES).map(|n| submission(n, Opinion::like_if(rng.random())));
            net.submit(node, votes.collect());
        }
        if net.run_until(3, is_over) {
            break;
        }
    }
    assert!(is_over(&net), "seed {seed}: votes are still open after healing");
    net
}

/// Whether all honest nodes made the same decisions, with one winner for each triple spend.
fn all_agree(net: &VirtualNet) -> bool {
    let decisions = |node| (0..ALL_VOTES).map(|n| net.decision(node, vote(n))).collect::<Vec<_>>();
    let first = decisions(0);
    let winners = |triple: &[_]| triple.iter().filter(|&&one| one == Some(Opinion::Like)).count();
    !first.contains(&None)
        && first[PLAIN_VOTES as usize..].chunks(3).all(|triple| winners(triple) == 1)
        && net.honest().into_iter().all(|node| decisions(node) == first)
}

#[test]
fn under_any_faults_nobody_honest_is_framed_decisions_hold_and_all_finish_after_healing() {
    let (runs, split) = (AtomicUsize::new(0), Mutex::new(Vec::new()));
    for_seeds(200, |seed| {
        let net = run(seed);
        for node in net.honest() {
            let suspended = &net.counts(node).suspended;
            assert!(
                net.honest().iter().all(|&peer| !suspended.contains(&net.id(peer))),
                "seed {seed}"
            );
        }
        runs.fetch_add(1, Ordering::Relaxed);
        split.lock().unwrap().extend((!all_agree(&net)).then_some(seed));
    });
    // Agreement is only probable, and these faults break what it assumes. It must still be the rule.
    let (runs, split) = (runs.into_inner(), split.into_inner().unwrap());
    println!("{} of {runs} seeds ended in disagreement: {split:?}", split.len());
    assert!(split.len() <= runs.div_ceil(50));
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(run(3).fingerprint(), run(3).fingerprint());
    assert_ne!(run(3).fingerprint(), run(4).fingerprint());
}
