//! The certified rules on input that is legal, but wide, crowded or badly ordered.

use fpc_lab::adversary::{Script, Strategy};
use fpc_proto::{
    Digest,
    Opinion::{Dislike, Like},
    engine::{Action, Input, Note, Refusal},
    rules::Rules,
    statement::{Quorum, Signed, Signers},
    wire::{self, Reply, Request, Shown},
};

use crate::*;

fn certified(seed: u64) -> Setup {
    Setup { rules: Rules::CERTIFIED, ..Setup::new(seed, vec![1; 4]) }
}

#[test]
fn comparing_a_decision_with_many_spends_reads_it_once() {
    let mut net = VirtualNet::new(certified(0));
    (0..4).for_each(|node| net.submit(node, vec![spending(vote(0), Like, 0..4096)]));
    assert!(net.settle(10));
    net.run_rounds(40);
    assert!((0..4).all(|node| net.disk(node).reads.get() < 100));
}

#[test]
fn one_of_ten_thousand_rivals_wins() {
    let mut net = VirtualNet::new(certified(0));
    let rivals: Vec<_> =
        (0..10_000).map(|n| spending(vote(n), Opinion::like_if(n == 7), 0..1)).collect();
    (0..4).for_each(|node| net.submit(node, rivals.clone()));
    assert!(net.settle(10));
    assert!((0..10_000).filter(|n| agreed(&net, vote(*n), 0) == Like).eq([7]));
}

#[test]
fn a_misshapen_quorum_is_refused_even_if_it_is_no_news() {
    for (path_len, signers) in [(32, [0, 1, 2]), (1, [1, 1, 1])] {
        let mut net = VirtualNet::new(certified(0));
        submit_all(&mut net, 0..1, |_| true);
        assert!(net.settle(10));
        let signed = |node| Signed {
            node: net.id(node),
            stances: Default::default(),
            path: Vec::new(),
            signature: Default::default(),
        };
        let signers = signers.map(signed).into();
        let list = Signers {
            len: 1,
            index: 0,
            ids: Vec::new(),
            seals: Vec::new(),
            path: vec![Digest::default(); path_len],
            signers,
        };
        let quorum = Quorum { epoch: 0, round: 1, lists: vec![list] };
        let shown = Shown { id: vote(1), spends: None, opinion: Like, is_final: false, quorum };
        let asks_to_show = |action: Action| match action {
            Action::Request { handle, bytes, .. } => {
                matches!(wire::decode(&bytes), Ok(Request::Show(_))).then_some(handle)
            }
            _ => None,
        };
        let handle =
            net.probe(0, Input::Connected(net.id(3))).into_iter().find_map(asks_to_show).unwrap();
        let bytes = Some(wire::encode(&Reply::Shown(vec![shown])));
        let refusal = Action::Note(Note::Refused { from: net.id(3), reason: Refusal::BadProof });
        assert!(net.probe(0, Input::Reply { handle, bytes }).contains(&refusal));
    }
}

#[test]
fn a_rival_wins_though_two_ledgers_begin_with_the_one_that_they_dislike() {
    for_seeds(10, |seed| {
        let adversaries = [(3, Script::always(Strategy::Dislike))].into();
        let mut net = VirtualNet::new(Setup { adversaries, ..certified(seed) });
        let rival = |number, opinion| spending(vote(number), opinion, 0..1);
        net.submit(0, vec![rival(0, Dislike)]);
        net.submit(1, vec![rival(1, Dislike)]);
        net.submit(2, vec![rival(0, Like), rival(1, Dislike)]);
        net.run_rounds(6);
        net.submit(0, vec![rival(1, Like)]);
        net.submit(1, vec![rival(0, Like)]);
        assert!(net.settle(100), "seed {seed}");
        assert_ne!(agreed(&net, vote(0), seed), agreed(&net, vote(1), seed), "seed {seed}");
    });
}

#[test]
fn wide_votes_that_nobody_else_has_do_not_hide_one_whose_rival_has_won() {
    let mut net = VirtualNet::new(certified(0));
    net.crash(3);
    (0..3).for_each(|node| net.submit(node, vec![spending(vote(0), Like, 0..1)]));
    assert!(net.settle(10));
    net.start(3);
    let lonely = [(1, 10_000..14_096), (2, 20_000..24_096), (3, 0..1), (4, 1..2)];
    net.submit(3, lonely.map(|(byte, coins)| spending(VoteId([byte; 32]), Like, coins)).into());
    assert!(net.run_until(20, |net| net.decision(3, VoteId([3; 32])) == Some(Dislike)));
}
