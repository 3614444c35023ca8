//! The released rules must act as they did at their release, action for action.
//!
//! `digests-v1.txt` was recorded from commit `dbbec58`. Change neither it nor these networks.

use std::sync::Arc;

use fpc_lab::{
    adversary::{Script, Strategy},
    virtual_net::{Setup, VirtualNet, Weather},
};
use fpc_proto::{
    Digest, Opinion,
    engine::Input,
    mana::{Gossipers, ManaTable},
    rules::{Ratio, Rules},
    votes::Submission,
};
use rand::{RngExt, SeedableRng, rngs::ChaCha12Rng};

use crate::*;

const RELEASED_STRATEGIES: u64 = 16;

/// Plain votes, triple spends and a chain, a few of them invalid.
fn submission(number: u32, rng: &mut ChaCha12Rng) -> Submission {
    let spends = match number % 12 {
        0..3 => vec![],
        3..9 => vec![format!("triple {}", number / 3)],
        _ => vec![format!("link {number}"), format!("link {}", number + 1)],
    };
    let invalid = rng.random_bool(0.05);
    let opinion = Opinion::like_if(!invalid && rng.random());
    let spends = spends.into_iter().collect();
    Submission { id: vote(number), opinion, invalid, spends, corrects: false }
}

fn setup(rules: Rules, seed: u64, rng: &mut ChaCha12Rng) -> Setup {
    let nodes = rng.random_range(3..=7);
    let mut setup = Setup::new(seed, (0..nodes).map(|_| rng.random_range(10..30)).collect());
    let (k, l) = ([2, 20][rng.random_range(0..2)], rng.random_range(3..=6));
    setup.rules = Rules { k, l, max_rounds: l + rng.random_range(0..8), ..rules };
    setup.max_idle_rounds = rng.random_range(3..20);
    setup.gossipers = Gossipers::Top(rng.random_range(0..=nodes + 1));
    setup.vlist_probability = Ratio::from_millionths(rng.random_range(0..600_000));
    if seed % 2 == 1 {
        setup.mana.push(12);
        let (strategy, _) = Strategy::ALL[(seed / 2 % RELEASED_STRATEGIES) as usize];
        setup.adversaries.insert(nodes, Script::always(strategy));
    }
    setup
}

fn digest(rules: Rules, seed: u64) -> Digest {
    let rng = &mut ChaCha12Rng::seed_from_u64(seed);
    let mut net = VirtualNet::new(setup(rules, seed, rng));
    net.weather = Weather {
        loss: rng.random_range(0.0..0.1),
        delay_ms: 1..=rng.random_range(20..400),
        disk_ms: 1..=rng.random_range(5..1200),
        beacon_runs: true,
    };
    let nodes = net.honest().len();
    for step in 0..160 {
        let node = rng.random_range(0..nodes);
        match rng.random_range(0..40) {
            0 => net.crash(node),
            1..=5 => net.start(node),
            6 => net.partition(&(0..nodes).filter(|_| rng.random()).collect::<Vec<_>>()),
            7..=10 => net.heal(),
            11 => net.skew(node, rng.random_range(-9000..9000)),
            12..=16 => net.skew(node, rng.random_range(-80..80)),
            17 => {
                let rows = (0..nodes).map(|node| (net.id(node), rng.random_range(10..30)));
                let table = Arc::new(ManaTable::new(rows.collect()).unwrap());
                net.feed(node, Input::SetMana { handle: 0, table, expires: false });
            }
            18 => net.weather.beacon_runs = false,
            19..=25 => net.weather.beacon_runs = true,
            _ => {
                let known: Vec<_> = (0..12 + step / 4).filter(|_| rng.random_bool(0.6)).collect();
                net.submit(node, known.into_iter().map(|n| submission(n, rng)).collect());
            }
        }
        net.run_ms(rng.random_range(0..500));
    }
    Digest(net.fingerprint())
}

#[test]
fn the_released_rules_act_as_they_did_at_their_release() {
    let recorded: Vec<_> = include_str!("digests-v1.txt").lines().collect();
    let names = ["vanilla", "improved", "hardened"];
    for_seeds(3 * 2 * RELEASED_STRATEGIES, |number| {
        let (name, seed) = (names[number as usize % 3], number / 3);
        let line = format!("{name} {seed} {:.32}", digest(Rules::named(name).unwrap(), seed));
        println!("{line}");
        assert!(recorded.get(number as usize).is_none_or(|recorded| *recorded == line), "{line}");
    });
}
