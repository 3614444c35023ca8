//! A statement counts, and convicts its signer, the same however it comes.

use std::sync::Arc;

use fpc_proto::{
    Opinion::{Dislike, Like},
    Spends, Stance,
    engine::{Action, Input, Write},
    rules::Rules,
    statement::{Claim, Provable, Quorum, Statement, VoteList},
    votes::{Status, VoteRecord},
    wire::{self, Brief, Bytes, Published, Reply, Request, Shown, Topic},
};

use crate::*;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Way {
    Brief,
    Answer,
    Gossip,
    ShownQuorum,
}

/// Node 0 as a round begins, with vote 0 open. The test plays its three peers.
struct Stage {
    net: VirtualNet,
    /// The requests that node 0 has sent in this round.
    requests: Vec<(u64, fpc_proto::NodeId, Request)>,
}

impl Stage {
    /// Node 1 is a gossiper.
    fn new() -> Self {
        let setup = Setup { rules: Rules::CERTIFIED, ..Setup::new(0, vec![10, 11, 10, 10]) };
        let mut net = VirtualNet::new(setup);
        net.run_ms(2600);
        net.partition(&[0]);
        net.submit(0, vec![Submission::plain(vote(0), Like)]);
        net.run_rounds(5);
        let round = net.engine(0).unwrap().round();
        let mut stage = Self { net, requests: Vec::new() };
        (1..4).for_each(|peer| _ = stage.give(Input::Connected(stage.net.id(peer))));
        stage.give(Input::Beacon { round, randomness: Default::default(), encoded: Vec::new() });
        stage
    }

    fn give(&mut self, input: Input) -> Vec<Action> {
        let mut actions = self.net.probe(0, input);
        for action in actions.clone() {
            match action {
                Action::Request { handle, to, bytes } => {
                    self.requests.push((handle, to, wire::decode(&bytes).unwrap()))
                }
                Action::Store { ticket, .. } => actions.extend(self.give(Input::Stored(ticket))),
                _ => {}
            }
        }
        actions
    }

    fn signed(&self, signer: usize, stance: Stance) -> Arc<Statement> {
        let engine = self.net.engine(0).unwrap();
        let scope = engine.electorate().unwrap().scope();
        let list = VoteList::sealed([(vote(0), Spends::default().seal())].into_iter(), scope);
        let (key, network) = (self.net.key(signer), self.net.config().network);
        let stances = [stance].into_iter().collect();
        Statement::sign(key, network, engine.round(), list.unwrap().into(), stances).into()
    }

    /// Replies to the request of this kind that node 0 has sent to the peer, or to any.
    fn reply(
        &mut self,
        is_kind: fn(&Request) -> bool,
        peer: Option<usize>,
        reply: Reply,
    ) -> Vec<Action> {
        let is_to = |to| peer.is_none_or(|peer| self.net.id(peer) == to);
        let asked = self.requests.iter().find(|(_, to, request)| is_kind(request) && is_to(*to));
        self.give(Input::Reply { handle: asked.unwrap().0, bytes: Some(wire::encode(&reply)) })
    }

    fn hear(&mut self, signer: usize, stance: Stance, way: Way) -> Vec<Action> {
        let (statement, from) = (self.signed(signer, stance), self.net.id(signer));
        match way {
            Way::Brief => {
                let bytes = wire::encode(&Request::Brief(Brief::of(&statement, 0)));
                self.give(Input::Request { handle: 0, from, bytes })
            }
            Way::Gossip => {
                let bytes = wire::encode(&Published::of(&statement, statement.list.whole()));
                self.give(Input::Gossip { handle: 0, from, topic: Topic::Statements, bytes })
            }
            Way::Answer => {
                let (opinions, signature) =
                    (statement.opinions.to_bytes(), statement.signature.clone());
                let answer = Reply::Answer { opinions, signature, vlist: None };
                self.reply(|it| matches!(it, Request::Query(_)), Some(signer), answer)
            }
            Way::ShownQuorum => {
                let (id, opinion) = (vote(0), stance.opinion().unwrap());
                let claim = Claim { id, seal: Spends::default().seal(), opinion, is_final: false };
                let all = [1, 2, 3].map(|signer| Provable::from(self.signed(signer, stance)));
                let electorate = self.net.engine(0).unwrap().electorate().unwrap();
                let quorum = Quorum::cut(claim, all.iter(), electorate).unwrap();
                let shown = Shown { id, spends: None, opinion, is_final: false, quorum };
                let position = Default::default();
                let page = wire::SyncPage::Epochs(vec![shown]);
                self.reply(
                    |it| matches!(it, Request::CatchUp(..)),
                    None,
                    Reply::Sync(position, page),
                )
            }
        }
    }

    fn has_blacklisted(&self, node: usize) -> bool {
        let proof = self.net.engine(0).unwrap().proofs().get(&self.net.id(node));
        proof.is_some_and(|proof| proof.verify().is_ok())
    }
}

fn stored(actions: &[Action]) -> Option<&VoteRecord> {
    let writes = actions.iter().flat_map(|action| match action {
        Action::Store { writes, .. } => &writes[..],
        _ => &[],
    });
    writes
        .filter_map(|write| if let Write::Vote(_, record) = write { Some(record) } else { None })
        .next_back()
}

#[test]
fn a_brief_an_answer_and_the_own_statement_add_up_to_a_lock_and_a_decision() {
    // The last mark follows its signer's like, or is its first stance.
    for last in [1, 3] {
        let (mut stage, like) = (Stage::new(), Stance::plain(Some(Like)));
        assert_eq!(stored(&stage.hear(1, like, Way::Brief)), None);
        assert_eq!(stored(&stage.hear(1, like, Way::Gossip)), None, "one holder counts once");
        let actions = stage.hear(2, Stance::marked(Like), Way::Answer);
        assert!(stored(&actions).unwrap().certified.as_ref().unwrap().lock.is_some());
        let repeat = stage.hear(2, Stance::marked(Like), Way::Brief);
        assert_eq!(stored(&repeat), None, "with the node's own, these are two marks");
        let actions = stage.hear(last, Stance::marked(Like), Way::Brief);
        assert_eq!(stored(&actions).unwrap().status, Status::Final);
    }
}

#[test]
fn a_like_and_a_dislike_of_one_round_convict_their_signer_however_they_come() {
    const WAYS: [Way; 4] = [Way::Brief, Way::Answer, Way::Gossip, Way::ShownQuorum];
    for (first, second) in WAYS.into_iter().flat_map(|first| WAYS.map(|second| (first, second))) {
        // A request has one reply.
        if first == second && [Way::Answer, Way::ShownQuorum].contains(&first) {
            continue;
        }
        let mut stage = Stage::new();
        stage.hear(1, Stance::plain(Some(Dislike)), first);
        assert!(!stage.has_blacklisted(1));
        stage.hear(1, Stance::plain(Some(Like)), second);
        assert!(stage.has_blacklisted(1) && !stage.has_blacklisted(2), "{first:?}, {second:?}");
    }
}

#[test]
fn so_do_two_briefs_that_come_too_late_to_be_worth_a_check() {
    let mut stage = Stage::new();
    [2, 3].into_iter().for_each(|signer| _ = stage.hear(signer, Stance::marked(Like), Way::Brief));
    // Its own mark goes out after a pause.
    stage.net.skew(0, 200);
    assert!(stage.net.engine(0).unwrap().open_votes() == 0);
    stage.hear(1, Stance::plain(Some(Like)), Way::Brief);
    stage.hear(1, Stance::plain(Some(Dislike)), Way::Brief);
    assert!(stage.has_blacklisted(1));
}

#[test]
fn a_forged_brief_convicts_nobody() {
    let mut stage = Stage::new();
    [2, 3].into_iter().for_each(|signer| _ = stage.hear(signer, Stance::marked(Like), Way::Brief));
    let brief = Brief::of(&stage.signed(2, Stance::plain(Some(Dislike))), 0);
    let bytes = wire::encode(&Request::Brief(Brief { signature: Bytes(vec![1; 64]), ..brief }));
    stage.give(Input::Request { handle: 0, from: stage.net.id(2), bytes });
    assert!(stage.net.engine(0).unwrap().proofs().is_empty());
}
