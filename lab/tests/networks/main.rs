//! Whole networks of the real engine in virtual time. A failure names its seed.

mod attacks;
mod briefs;
mod chaos;
mod checkpoints;
mod conflicts;
mod decoders;
mod digests;
mod epochs;
mod extremes;
mod gossip;
mod limits;
mod liveness;
mod properties;
mod refusals;
mod streams;
mod tally;
mod twins;

use fpc_lab::virtual_net::{Setup, VirtualNet};
use fpc_proto::{Opinion, VoteId, votes::Submission};

/// `FPC_SEEDS=5000` runs more seeds, and `FPC_SEEDS=17..18` replays one.
fn for_seeds(default_count: u64, check: impl Fn(u64) + Sync) {
    let wanted = std::env::var("FPC_SEEDS").unwrap_or(default_count.to_string());
    let (first, end) = wanted.split_once("..").unwrap_or(("0", &wanted));
    let (first, end): (u64, u64) = (first.parse().unwrap(), end.parse().unwrap());
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| {
        for offset in 0..threads {
            let check = &check;
            scope.spawn(move || (first + offset as u64..end).step_by(threads).for_each(check));
        }
    });
}

fn vote(number: u32) -> VoteId {
    VoteId(blake3::hash(&number.to_le_bytes()).into())
}

fn equal_net(seed: u64, nodes: usize) -> VirtualNet {
    VirtualNet::new(Setup::new(seed, vec![1; nodes]))
}

fn zipf(nodes: usize, exponent: f64) -> Vec<u64> {
    (1..=nodes).map(|rank| (1e9 / (rank as f64).powf(exponent)) as u64).collect()
}

/// Gives each honest node the votes, with the opinion that `likes(node)` chooses.
fn submit_all(net: &mut VirtualNet, votes: std::ops::Range<u32>, likes: impl Fn(usize) -> bool) {
    for node in net.honest() {
        let opinion = Opinion::like_if(likes(node));
        net.submit(node, votes.clone().map(|n| Submission::plain(vote(n), opinion)).collect());
    }
}

/// The one final opinion of all honest nodes.
#[track_caller]
fn agreed(net: &VirtualNet, id: VoteId, seed: u64) -> Opinion {
    let all: Vec<_> = net.honest().into_iter().map(|node| net.decision(node, id)).collect();
    assert!(all.iter().all(|one| one.is_some() && *one == all[0]), "seed {seed}: {all:?}");
    all[0].unwrap()
}

fn spending(id: VoteId, opinion: Opinion, coins: std::ops::Range<u32>) -> Submission {
    let spends = coins.map(|coin| format!("coin {coin}")).collect();
    Submission { spends, ..Submission::plain(id, opinion) }
}
