//! Traffic as ledgers give it: each hears each transaction at its own moment, and posts what it has.

use std::collections::BTreeMap;

use fpc_lab::adversary::{Script, Strategy};
use fpc_proto::{
    Opinion::{Dislike, Like},
    engine::Traffic,
    rules::Rules,
    votes::{Archive, StatementRecord},
};
use rand::{RngExt, SeedableRng, rngs::ChaCha12Rng};

use crate::*;

const POST_EVERY_MS: u64 = 10;
const SPREAD_MS: u64 = 50;
/// Added to a vote's number for that of its rival.
const RIVAL: u32 = 1 << 20;

fn certified(setup: Setup) -> VirtualNet {
    let mut net = VirtualNet::new(Setup { rules: Rules::CERTIFIED, checkpoints: true, ..setup });
    net.run_ms(2600);
    net
}

fn payment(coin: u32, _: usize) -> Vec<Submission> {
    vec![spending(vote(coin), Like, coin..coin + 1)]
}

/// Each coin is born at `born_ms`, and `votes` gives what a node's ledger submits for it.
fn stream(
    net: &mut VirtualNet,
    (coins, seed): (u32, u64),
    born_ms: impl Fn(u64) -> u64,
    votes: impl Fn(u32, usize) -> Vec<Submission>,
    mut each_post: impl FnMut(&mut VirtualNet),
) {
    let (mut rng, mut posts) = (ChaCha12Rng::seed_from_u64(seed), BTreeMap::<_, Vec<_>>::new());
    for (coin, node) in
        (0..coins).flat_map(|coin| net.honest().into_iter().map(move |it| (coin, it)))
    {
        let heard_ms = born_ms(coin.into()) + rng.random_range(0..=SPREAD_MS);
        let post_ms = heard_ms.next_multiple_of(POST_EVERY_MS) + node as u64 % POST_EVERY_MS;
        posts.entry((post_ms, node)).or_default().extend(votes(coin, node));
    }
    let start_ms = net.now_ms();
    for ((post_ms, node), votes) in posts {
        net.run_ms(start_ms + post_ms - net.now_ms());
        net.submit(node, votes);
        each_post(net);
    }
}

/// The nodes that `sees_first` like the coin's own vote, and the others its rival.
fn double_spend(coin: u32, sees_first: bool) -> Vec<Submission> {
    let side =
        |it| spending(vote(coin + it), Opinion::like_if((it == 0) == sees_first), coin..coin + 1);
    [0, RIVAL].map(side).into()
}

fn have_decided(net: &VirtualNet, nodes: impl Iterator<Item = usize> + Clone, coins: u32) -> bool {
    (0..coins).all(|coin| nodes.clone().all(|node| net.decision(node, vote(coin)).is_some()))
}

fn sum(net: &VirtualNet, count: impl Fn(usize) -> u64) -> u64 {
    net.honest().into_iter().map(count).sum()
}

#[test]
fn a_light_stream_crosses_the_ends_of_rounds_without_a_query() {
    for_seeds(4, |seed| {
        let mut net =
            VirtualNet::new(Setup { rules: Rules::CERTIFIED, ..Setup::new(seed, vec![1; 7]) });
        net.run_ms(2600);
        stream(&mut net, (700, seed), |coin| 5 * coin, payment, |_| ());
        net.run_ms(150);
        assert!(have_decided(&net, 0..7, 700), "seed {seed}");
        assert_eq!(sum(&net, |node| net.traffic(node, Traffic::QuerySent)), 0, "seed {seed}");
    });
}

#[test]
fn a_stream_past_the_window_travels_on_shared_lists_also_if_its_leaders_are_down() {
    const COINS: u32 = 12_000;
    for_seeds(2, |seed| {
        let mut net = certified(Setup::new(seed, vec![1; 16]));
        let up = if seed % 2 == 0 { 16 } else { 11 };
        (up..16).for_each(|node| net.crash(node));
        net.weather.delay_ms = 40..=60;
        stream(&mut net, (COINS, seed), |coin| coin / 20, payment, |_| ());
        assert!(net.run_until(3, |net| have_decided(net, 0..up, COINS)), "seed {seed}");
        // On its own lists a node sends each vote twice to each peer, with 65 bytes.
        let on_own_lists = u64::from(COINS) * 2 * 65 * (up * (up - 1)) as u64;
        let sent = sum(&net, |node| net.counts(node).bytes_sent);
        assert!(sent < on_own_lists / 2, "seed {seed}: {sent} bytes against {on_own_lists}");
    });
}

/// The referee asserts agreement as it runs.
#[test]
fn a_backlog_with_rivals_has_one_winner_for_each_coin_despite_liars_losses_and_restarts() {
    const COINS: u32 = 5000;
    for_seeds(6, |seed| {
        let mut setup = Setup::new(seed, vec![1; 16]);
        let strategy =
            [Strategy::Berserk, Strategy::WithholdLists, Strategy::OtherSpends][seed as usize % 3];
        let has_rival = |coin: u32| coin.is_multiple_of([50, 10][seed as usize / 3 % 2]);
        setup.adversaries.insert(15, Script::always(strategy));
        let (mut net, mut rng) = (certified(setup), ChaCha12Rng::seed_from_u64(seed));
        net.run_ms(rng.random_range(0..1000));
        net.weather.delay_ms = 1..=[100, 400][rng.random_range(0..2)];
        net.weather.loss = [0.0, 0.1][rng.random_range(0..2)];
        let votes = |coin: u32, node: usize| match has_rival(coin) {
            true => double_spend(coin, node < 8),
            false => payment(coin, node),
        };
        let restart = |net: &mut VirtualNet| {
            if rng.random_bool(0.005) {
                let node = rng.random_range(0..3);
                net.crash(node);
                net.start(node);
            }
        };
        stream(&mut net, (COINS, seed), |coin| coin / 20, votes, restart);
        net.weather = Default::default();
        (0..3)
            .for_each(|node| net.submit(node, (0..COINS).flat_map(|it| votes(it, node)).collect()));
        assert!(net.settle(100), "seed {seed}");
        for coin in 0..COINS {
            let rival = has_rival(coin).then(|| agreed(&net, vote(coin + RIVAL), seed));
            assert_eq!(agreed(&net, vote(coin), seed), !rival.unwrap_or(Dislike), "seed {seed}");
        }
    });
}

#[test]
fn a_double_spend_whose_one_side_a_quorum_saw_first_is_as_quick_as_any_vote() {
    for_seeds(8, |seed| {
        let mut net = certified(Setup::new(seed, vec![1; 7]));
        let votes = |coin: u32, node: usize| double_spend(coin, (node + coin as usize) % 7 < 5);
        net.run_ms(seed * 125);
        stream(&mut net, (40, seed), |coin| 5 * coin, votes, |_| ());
        net.run_ms(150);
        (0..40).for_each(|it| assert_eq!(agreed(&net, vote(it), seed), Like));
    });
}

#[test]
fn a_crowd_of_double_spends_is_settled_without_a_query_also_if_its_leader_is_down() {
    const COINS: u32 = 400;
    for_seeds(4, |seed| {
        let mut net =
            VirtualNet::new(Setup { rules: Rules::CERTIFIED, ..Setup::new(seed, vec![1; 16]) });
        net.run_ms(2100);
        // The leader of the round in which they open.
        let leader = (net.engine(0).unwrap().round() as usize + 1) % 16;
        let table = net.engine(0).unwrap().full_table().clone();
        let is_up =
            |node: &usize| seed % 2 == 0 || net.engine(*node).unwrap().id() != table.ids()[leader];
        let up = Vec::from_iter((0..16).filter(is_up));
        (0..16).filter(|it| !up.contains(it)).for_each(|node| net.crash(node));
        let votes =
            |coin: u32, node: usize| double_spend(coin, (node + coin as usize).is_multiple_of(2));
        stream(&mut net, (COINS, seed), |coin| coin / 2, votes, |_| ());
        assert!(
            net.run_until(3, |net| have_decided(net, up.iter().copied(), COINS)),
            "seed {seed}"
        );
        let queries = up.iter().map(|node| net.traffic(*node, Traffic::QuerySent));
        assert_eq!(queries.sum::<u64>(), 0, "seed {seed}");
        for (coin, &node) in (0..COINS).zip(up.iter().cycle()) {
            let rival = net.decision(up[0], vote(coin + RIVAL)).unwrap();
            assert_eq!(net.decision(node, vote(coin)), Some(!rival), "seed {seed}");
        }
    });
}

#[test]
fn sparse_briefs_take_a_fraction_of_the_messages_and_lighter_holders_stand_in() {
    const COINS: u32 = 100;
    let messages = |seed, sparse_briefs, down: usize| {
        let mut net = certified(Setup { sparse_briefs, ..Setup::new(seed, zipf(24, 0.5)) });
        (0..down).for_each(|node| net.crash(node));
        let sent = |net: &VirtualNet| sum(net, |node| net.counts(node).messages_sent);
        let before = sent(&net);
        stream(&mut net, (COINS, seed), |coin| 50 * coin, payment, |_| ());
        assert!(net.run_until(3, |net| have_decided(net, down..24, COINS)), "seed {seed}");
        sent(&net) - before
    };
    for_seeds(2, |seed| {
        let usual = messages(seed, false, 0);
        for down in [0, 2] {
            let sparse = messages(seed, true, down);
            assert!(10 * sparse < usual, "seed {seed}: {sparse} against {usual}");
        }
    });
}

/// `FPC_HOLDERS=1000` runs it at full size. Mana falls as on the Cosmos Hub, with a cliff after rank 200.
#[test]
fn over_long_links_a_vote_takes_at_most_three_one_way_delays_on_any_holder() {
    const DELAY_MS: u64 = 50;
    const FLUSHES_MS: u64 = 15;
    const COINS: u32 = 20;
    let holders = std::env::var("FPC_HOLDERS").map_or(24, |it| it.parse().unwrap());
    let mana = |rank: u64| (1 << 40) / (100 + rank * rank) / if rank > 200 { 1000 } else { 1 };
    let setup = Setup::new(0, (1..=holders as u64).map(mana).collect());
    let mut net = VirtualNet::new(Setup { rules: Rules::CERTIFIED, ..setup });
    (net.weather.delay_ms, net.weather.disk_ms) = (DELAY_MS..=DELAY_MS, 1..=3);
    net.run_ms(2600);
    let before = Vec::from_iter((0..holders).map(|it| net.counts(it).clone()));
    let (round, mut took_ms) = (net.engine(0).unwrap().round(), Vec::new());
    for ms in 0..DELAY_MS * (u64::from(COINS) + 3) {
        let (born, next) = ((ms / DELAY_MS) as u32, took_ms.len() as u32);
        if ms % DELAY_MS == 0 && born < COINS {
            (0..holders).for_each(|node| net.submit(node, payment(born, node)));
        }
        net.run_ms(1);
        let has_ended = (0..holders).all(|node| net.decision(node, vote(next)).is_some());
        took_ms.extend(has_ended.then(|| ms + 1 - u64::from(next) * DELAY_MS));
    }
    println!("until the last holder had each vote, in ms: {took_ms:?}");
    assert_eq!(
        took_ms.iter().filter(|ms| **ms <= 3 * DELAY_MS + FLUSHES_MS).count(),
        COINS as usize
    );
    let most = |count: &dyn Fn(usize) -> u64| (0..holders).map(count).max().unwrap();
    let is_brief = |it: &StatementRecord| !matches!(it, StatementRecord::Votes { .. });
    println!(
        "for {COINS} votes in a second, the busiest node sent {} messages and {} bytes, and counted {} signatures",
        most(&|node| net.counts(node).messages_sent - before[node].messages_sent),
        most(&|node| net.counts(node).bytes_sent - before[node].bytes_sent),
        most(&|node| (round..round + 2)
            .flat_map(|it| net.disk(node).statements(it))
            .filter(is_brief)
            .count() as u64),
    );
}
