//! Random faults. The network itself checks signatures, decisions and blacklists as it runs.

use fpc_lab::{
    adversary::{Script, Strategy},
    virtual_net::{Setup, VirtualNet, Weather},
};
use fpc_proto::{Opinion, SpendId, rules::Rules, votes::Submission};
use rand::{RngExt, SeedableRng, rngs::ChaCha12Rng};

use crate::*;

const PLAIN_VOTES: u32 = 6;
const ALL_VOTES: u32 = 12;

/// After the plain votes come two triple spends.
fn submission(number: u32, opinion: Opinion) -> Submission {
    let spends = (number >= PLAIN_VOTES).then(|| SpendId::of(&(number / 3).to_string()));
    Submission { spends: spends.into_iter().collect(), ..Submission::plain(vote(number), opinion) }
}

fn run(seed: u64) -> VirtualNet {
    let mut rng = ChaCha12Rng::seed_from_u64(seed);
    let nodes = rng.random_range(3..=6);
    let mut setup = Setup::new(seed, (0..nodes).map(|_| rng.random_range(10..30)).collect());
    setup.rules = Rules::named(Rules::NAMES[rng.random_range(0..3)]).unwrap();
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
        let votes = (0..ALL_VOTES).map(|n| submission(n, Opinion::like_if(rng.random())));
        net.submit(node, votes.collect());
    }
    assert!(net.settle(150), "seed {seed}: votes are still open after healing");
    net
}

#[test]
fn under_any_faults_nobody_honest_is_framed_decisions_hold_and_all_finish_after_healing() {
    for_seeds(200, |seed| {
        let net = run(seed);
        // Vanilla rules draw even among a few nodes, and that noise alone can split them.
        if net.config().rules != Rules::VANILLA {
            let likes: Vec<_> =
                (0..ALL_VOTES).map(|n| agreed(&net, vote(n), seed).is_like()).collect();
            for triple in likes[PLAIN_VOTES as usize..].chunks(3) {
                assert_eq!(triple.iter().filter(|&&like| like).count(), 1, "seed {seed}");
            }
        }
        for node in net.honest() {
            let suspended = &net.counts(node).suspended;
            assert!(
                net.honest().iter().all(|&peer| !suspended.contains(&net.id(peer))),
                "seed {seed}"
            );
        }
    });
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(run(3).fingerprint(), run(3).fingerprint());
    assert_ne!(run(3).fingerprint(), run(4).fingerprint());
}
