//! Three honest nodes, each at its own pace, and all that they have signed.
//!
//! The fourth node signs everything, and the real [`Tally`] says what is a quorum. Any quorum can be
//! shown to any node at any later time or never, which covers every delay, loss and partition.
//!
//! With two epochs, an old node can stop at any moment and report its locks. A new one takes its
//! place once two have, which with the fourth node is a quorum.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use fpc_proto::{
    Backing, Leaning, Opinion, Round, Stance,
    rules::certified::{Counts, Lock, Reached, Seat, Tally},
};
use stateright::{Model, Property};

use crate::{
    Bounds, Flaw,
    node::{Need, Node, Steps},
};

const HONEST: usize = 3;
/// Three votes with two opinions each.
const CLAIMS: u64 = 6;
/// In place of the number of a node that has stopped, and whose successor has not begun.
const VACANT: usize = usize::MAX;

/// A bit for each round, vote and opinion.
type Claims = u64;

fn claim(round: Round, vote: usize, opinion: Opinion) -> Claims {
    1 << ((round - 1) * CLAIMS + 2 * vote as u64 + opinion as u64)
}

/// The claims of one round for which the real tally reports a quorum once so many honest nodes sign them.
///
/// It is fed the worst that the model allows beside them: everything comes twice, the fourth node
/// says both, and the other honest nodes come as near to the claim as they can without making it.
fn quorums_with(honest: usize, is_final: bool, total: u128) -> Claims {
    let reaches = |opinion: Opinion| {
        let say = |it| if is_final { Stance::marked(it) } else { Stance::plain(Some(it)) };
        let near = [Stance::Says(Leaning::Defer, Backing::Quorum), Stance::plain(Some(!opinion))]
            .into_iter()
            .chain(is_final.then(|| Stance::Says(Leaning::of(opinion), Backing::Quorum)));
        near.into_iter().any(|near| {
            let stances =
                (0..HONEST).map(|node| (node, if node < honest { say(opinion) } else { near }));
            let all = stances.chain([(HONEST, say(opinion)), (HONEST, say(!opinion))]);
            let mut tally = Tally::default();
            all.clone().chain(all).any(|(index, stance)| {
                let added = tally.add(Seat { index, mana: 1 }, stance, Counts::All, total);
                added.reached == Some(Reached { opinion, is_final })
            })
        })
    };
    let opinions = [Opinion::Dislike, Opinion::Like].into_iter().filter(|it| reaches(*it));
    opinions.flat_map(|opinion| (0..3).map(move |vote| claim(1, vote, opinion))).sum()
}

/// What one honest node has signed, and what has a quorum.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Signed {
    once: Claims,
    quorum: Claims,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct State {
    /// Their rounds and their numbers in the catalogue. Sorted, since the nodes are alike.
    nodes: [(Round, usize); HONEST],
    opinions: Signed,
    /// Its quorums are certificates, and are all filed under round 1.
    marks: Signed,
    /// The locks of the old nodes that have stopped, sorted.
    reports: Vec<Vec<(usize, Lock)>>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Move {
    needs: Claims,
    to: (Round, usize),
    opinions: Claims,
    marks: Claims,
}

/// Numbers the states of a single node, and works out the steps of each once.
struct Catalogue {
    steps: Steps,
    numbers: HashMap<Node, usize>,
    handovers: HashMap<Vec<(usize, Lock)>, Vec<Move>>,
    nodes: Vec<(Node, Option<Arc<[Move]>>)>,
}

impl Catalogue {
    fn describe(&mut self, from: Option<&Node>, need: Need, to: Node) -> Move {
        let is_old =
            |it: &&_| from.is_some_and(|from| from.round == to.round && from.signed.contains(it));
        let new = |marks: bool| {
            let signed = to.signed.iter().filter(|it| it.2 == marks && !is_old(it));
            signed.map(|&(vote, opinion, _)| claim(to.round, vote, opinion)).sum()
        };
        let (opinions, marks, round) = (new(false), new(true), to.round);
        let number = *self.numbers.entry(to).or_insert_with_key(|node| {
            self.nodes.push((node.clone(), None));
            self.nodes.len() - 1
        });
        let needs = need
            .map_or(0, |(vote, lock)| claim(self.steps.bounds.round_of(lock), vote, lock.opinion));
        Move { needs, to: (round, number), opinions, marks }
    }

    fn successors(&mut self, reports: &[Vec<(usize, Lock)>]) -> Vec<Move> {
        let needs_one = self.steps.bounds.flaw == Some(Flaw::ReadsLessThanAQuorum);
        let pairs = (0..reports.len())
            .flat_map(|one| (0..one + usize::from(needs_one)).map(move |other| (one, other)));
        let mut moves = Vec::new();
        for locks in pairs.map(|(one, other)| [&reports[one][..], &reports[other]].concat()) {
            if !self.handovers.contains_key(&locks) {
                let begun = self
                    .steps
                    .successors(&locks)
                    .into_iter()
                    .map(|it| self.describe(None, None, it))
                    .collect();
                self.handovers.insert(locks.clone(), begun);
            }
            moves.extend(&self.handovers[&locks]);
        }
        moves
    }

    fn moves(&mut self, number: usize) -> Arc<[Move]> {
        self.nodes[number].1.clone().unwrap_or_else(|| {
            let node = self.nodes[number].0.clone();
            let steps = self.steps.of(&node).into_iter();
            let moves = steps.map(|(need, to)| self.describe(Some(&node), need, to)).collect();
            self.nodes[number].1.insert(moves).clone()
        })
    }
}

pub struct Network {
    bounds: Bounds,
    catalogue: Mutex<Catalogue>,
    /// For opinions and for marks: the claims that the first and the second honest signer complete.
    completes: [[Claims; 2]; 2],
}

impl Network {
    pub fn new(bounds: Bounds) -> Self {
        let catalogue = Catalogue {
            steps: Steps::new(bounds),
            numbers: HashMap::new(),
            handovers: HashMap::new(),
            nodes: Vec::new(),
        };
        let total = if bounds.flaw == Some(Flaw::HalfIsAQuorum) { 2 } else { HONEST as u128 + 1 };
        let completes = [false, true].map(|is_final| {
            [1, 2].map(|honest| Self::in_all_rounds(quorums_with(honest, is_final, total)))
        });
        Self { bounds, catalogue: catalogue.into(), completes }
    }

    fn make(&self, mut state: State, node: usize, step: Move) -> State {
        if step.to.1 == VACANT {
            let disk = self.catalogue.lock().unwrap().nodes[state.nodes[node].1].0.disk.clone();
            state.reports.push(
                disk.into_iter()
                    .enumerate()
                    .filter_map(|(vote, lock)| Some((vote, lock?)))
                    .collect(),
            );
            state.reports.sort();
        }
        state.nodes[node] = step.to;
        let add = |known: &mut Signed, signed: Claims, [first, second]: [Claims; 2]| {
            let reached = signed & (first | known.once & second);
            known.once |= signed;
            reached
        };
        state.opinions.quorum |= add(&mut state.opinions, step.opinions, self.completes[0]);
        let certified = add(&mut state.marks, step.marks, self.completes[1]);
        state.marks.quorum |= certified >> ((step.to.0 - 1) * CLAIMS);
        state
    }

    /// Forgets what can no longer matter, so that equal states look equal.
    fn tidy(mut state: State) -> State {
        state.nodes.sort_unstable();
        if state.reports.len() == HONEST && state.nodes.iter().all(|(_, number)| *number != VACANT)
        {
            state.reports.clear();
        }
        let open_rounds = Claims::MAX << ((state.nodes[0].0 - 1) * CLAIMS);
        state.opinions.once &= open_rounds & !state.opinions.quorum;
        state.marks.once &= open_rounds & !Self::in_all_rounds(state.marks.quorum);
        state
    }

    fn in_all_rounds(claims: Claims) -> Claims {
        (0..64 / CLAIMS).map(|round| claims << (round * CLAIMS)).sum()
    }

    fn agrees(&self, state: &State) -> bool {
        let is_final = |vote, opinion| state.marks.quorum & claim(1, vote, opinion) != 0;
        let winners =
            self.bounds.votes.iter().enumerate().filter(|(vote, _)| is_final(*vote, Opinion::Like));
        let mut spent = 0_u8;
        winners.into_iter().all(|(vote, spends)| {
            let (spends, before) = (spends.iter().map(|spend| 1 << spend).sum::<u8>(), spent);
            spent |= spends;
            !is_final(vote, Opinion::Dislike) && spends & before == 0
        })
    }
}

impl Model for Network {
    type State = State;
    type Action = (usize, Move);

    fn init_states(&self) -> Vec<State> {
        let mut catalogue = self.catalogue.lock().unwrap();
        let starts: Vec<_> = catalogue
            .steps
            .starts()
            .into_iter()
            .map(|it| catalogue.describe(None, None, it))
            .collect();
        let states = (0..HONEST).fold(vec![State::default()], |states, node| {
            let begin = |state: &State| {
                starts.iter().map(|step| self.make(state.clone(), node, *step)).collect::<Vec<_>>()
            };
            states.iter().flat_map(begin).collect()
        });
        states.into_iter().map(Self::tidy).collect()
    }

    fn actions(&self, state: &State, actions: &mut Vec<Self::Action>) {
        // Nodes that are final sign their decision in every round, which gives it further quorums.
        let quorums = state.opinions.quorum | Self::in_all_rounds(state.marks.quorum);
        let mut catalogue = self.catalogue.lock().unwrap();
        for (node, &(round, number)) in state.nodes.iter().enumerate() {
            if number == VACANT {
                actions
                    .extend(catalogue.successors(&state.reports).into_iter().map(|it| (node, it)));
                continue;
            } else if round <= self.bounds.old_rounds && self.bounds.old_rounds < self.bounds.rounds
            {
                actions.push((
                    node,
                    Move {
                        needs: 0,
                        to: (self.bounds.old_rounds + 1, VACANT),
                        opinions: 0,
                        marks: 0,
                    },
                ));
            }
            let moves = catalogue.moves(number);
            actions
                .extend(moves.iter().filter(|it| it.needs & !quorums == 0).map(|it| (node, *it)));
        }
    }

    fn next_state(&self, state: &State, (node, step): Self::Action) -> Option<State> {
        Some(Self::tidy(self.make(state.clone(), node, step)))
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("agreement", Self::agrees),
            Property::sometimes("a vote is final", |_, state: &State| state.marks.quorum != 0),
        ]
    }
}
