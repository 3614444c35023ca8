//! An exhaustive check of agreement under the certified rules, on the real decision code.
//!
//! Four nodes have equal mana, and one of them signs whatever suits it, as one that has lost its
//! database may. `node` gives every step
//! that an honest node can take, and `network` lets those happen in every order.
//! `FPC_MODEL_ROUNDS=1` adds a round to each bound.

mod log;
mod network;
mod node;

use fpc_proto::rules::certified::{Lock, LockTime};
use stateright::{Checker, Model};

use self::network::Network;

/// Each vote's spends.
type Votes = &'static [&'static [u8]];

const ALONE: Votes = &[&[]];
const TWO_RIVALS: Votes = &[&[0], &[0]];
const THREE_RIVALS: Votes = &[&[0], &[0], &[0]];
const CHAIN: Votes = &[&[0], &[0, 1], &[1]];

/// A safety rule that is taken out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Flaw {
    MarksBeforeTheDisk,
    MarksAnOldLock,
    FollowsAnOlderQuorum,
    FollowsTheThresholdWhenLocked,
    LikesTwoRivals,
    SignsAgainAfterACrash,
    HalfIsAQuorum,
    ReadsLessThanAQuorum,
    WaitsForTheBeaconAfterAHandover,
    SignsALateRivalAtOnce,
}

#[derive(Debug, Clone, Copy)]
struct Bounds {
    votes: Votes,
    rounds: u64,
    /// The rounds of epoch 0. In the others three new nodes sign, and count their rounds from 1 again.
    old_rounds: u64,
    /// Whether a vote can also be rejected by itself, and not only lose to a rival.
    rejects: bool,
    /// Whether the last vote can reach a node in the middle of a round, and go into a brief.
    late: bool,
    flaw: Option<Flaw>,
}

impl Bounds {
    fn new(votes: Votes, rounds: u64) -> Self {
        Self {
            votes,
            rounds,
            old_rounds: u64::MAX,
            rejects: votes.len() == 1,
            late: false,
            flaw: None,
        }
    }

    fn time(&self, round: u64) -> LockTime {
        if round <= self.old_rounds { (0, round) } else { (1, round - self.old_rounds) }
    }

    fn round_of(&self, lock: Lock) -> u64 {
        lock.round + lock.epoch * self.old_rounds
    }
}

fn holds(mut bounds: Bounds) {
    bounds.rounds += std::env::var("FPC_MODEL_ROUNDS").map_or(0, |more| more.parse().unwrap());
    let checker = Network::new(bounds).checker().spawn_dfs().join();
    println!("{bounds:?}: {} states", checker.unique_state_count());
    checker.assert_properties();
}

#[test]
fn no_vote_is_final_both_ways() {
    holds(Bounds::new(ALONE, 4));
}

#[test]
fn two_rivals_never_both_win() {
    holds(Bounds::new(TWO_RIVALS, 3));
}

#[test]
fn nor_do_two_rivals_that_can_be_rejected() {
    holds(Bounds { rejects: true, ..Bounds::new(TWO_RIVALS, 2) });
}

#[test]
fn nor_does_a_rival_that_is_signed_in_the_round_of_its_submission_unless_that_rule_is_taken_out() {
    let bounds = Bounds { late: true, ..Bounds::new(TWO_RIVALS, 2) };
    holds(bounds);
    let flawed = Network::new(Bounds { flaw: Some(Flaw::SignsALateRivalAtOnce), ..bounds });
    assert!(flawed.checker().spawn_dfs().join().discovery("agreement").is_some());
}

#[test]
fn nor_any_two_of_three_rivals() {
    holds(Bounds::new(THREE_RIVALS, 2));
}

#[test]
fn nor_two_neighbours_in_a_chain() {
    holds(Bounds::new(CHAIN, 2));
}

#[test]
fn nor_is_a_vote_or_a_coin_decided_otherwise_by_the_holders_of_the_next_epoch() {
    holds(Bounds { old_rounds: 2, ..Bounds::new(ALONE, 4) });
    holds(Bounds { old_rounds: 2, ..Bounds::new(TWO_RIVALS, 3) });
}

#[test]
fn without_either_rule_of_the_handover_the_checker_finds_two_decisions() {
    for flaw in [Flaw::ReadsLessThanAQuorum, Flaw::WaitsForTheBeaconAfterAHandover] {
        let bounds = Bounds { flaw: Some(flaw), old_rounds: 1, ..Bounds::new(ALONE, 3) };
        assert!(
            Network::new(bounds).checker().spawn_dfs().join().discovery("agreement").is_some(),
            "{flaw:?}"
        );
    }
}

#[test]
fn without_any_one_safety_rule_the_checker_finds_two_decisions() {
    use Flaw::*;
    for (flaw, votes) in [
        (MarksBeforeTheDisk, ALONE),
        (MarksAnOldLock, ALONE),
        (FollowsAnOlderQuorum, ALONE),
        (FollowsTheThresholdWhenLocked, ALONE),
        (SignsAgainAfterACrash, ALONE),
        (HalfIsAQuorum, ALONE),
        (LikesTwoRivals, TWO_RIVALS),
    ] {
        let network = Network::new(Bounds { flaw: Some(flaw), ..Bounds::new(votes, 4) });
        let checker = network.checker().spawn_dfs().join();
        assert!(checker.discovery("agreement").is_some(), "{flaw:?}");
    }
}
