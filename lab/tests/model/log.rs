//! An exhaustive check of the design of parents, checkpoints and pruning.
//!
//! It takes agreement on one vote, and so on one checkpoint of a number, from the other checks here.
//! Three honest nodes learn three winners in any order. The fourth signs everything, and proposes
//! any list. A newcomer reads the first node, which meanwhile goes on, and prunes at once.

use stateright::{Checker, HasDiscoveries, Model, Property};

const PARENT: u8 = 0;
const CHILD: u8 = 1;
const WINNERS: [u8; 3] = [PARENT, CHILD, 2];
const HONEST: usize = 3;
const NEWCOMER: usize = HONEST;

/// A rule that is taken out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Flaw {
    ListsAWinnerAgain,
    ListsAChildFirst,
    AnnouncesAChildAtOnce,
    SkipsWhatIsPruned,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
struct Node {
    /// A bit for each winner that binds it, and for each that it has announced.
    bound: u8,
    announced: u8,
    checkpoints: usize,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
enum Session {
    #[default]
    Due,
    /// The winners that the peer had as it began, those still to fetch, and its last checkpoint.
    Reading(u8, u8, usize),
    Done(u8),
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
struct State {
    /// A bit for each winner that has a certificate.
    certified: u8,
    checkpoints: Vec<Vec<u8>>,
    nodes: [Node; HONEST + 1],
    session: Session,
}

fn bits(winners: &[u8]) -> u8 {
    winners.iter().fold(0, |bits, winner| bits | 1 << winner)
}

struct Design(Option<Flaw>);

impl Design {
    fn learn(&self, node: &mut Node, winners: u8) {
        node.bound |= winners;
        let waits = node.bound & 1 << PARENT == 0 && self.0 != Some(Flaw::AnnouncesAChildAtOnce);
        node.announced = node.bound & !(u8::from(waits) << CHILD);
    }

    fn is_good(&self, list: &[u8], node: &Node, state: &State) -> bool {
        let mut before = bits(&state.checkpoints.concat());
        node.checkpoints == state.checkpoints.len()
            && list.iter().all(|&winner| {
                let is_new = before & 1 << winner == 0 || self.0 == Some(Flaw::ListsAWinnerAgain);
                let follows = winner != CHILD
                    || before & 1 << PARENT != 0
                    || self.0 == Some(Flaw::ListsAChildFirst);
                before |= 1 << winner;
                node.announced & 1 << winner != 0 && is_new && follows
            })
    }

    /// The newcomer's next request. The peer proves only winners without a position.
    fn read(&self, state: &mut State) {
        let (peer, own) = (state.nodes[0].clone(), state.nodes[NEWCOMER].checkpoints);
        let provable = peer.bound & !bits(&state.checkpoints[..peer.checkpoints].concat());
        state.session = match state.session {
            Session::Due => Session::Reading(peer.bound, provable, peer.checkpoints),
            Session::Reading(_, _, last) if own < last => return,
            Session::Reading(had, 0, _) | Session::Done(had) => Session::Done(had),
            Session::Reading(had, wanted, last) => {
                let first = 1 << wanted.trailing_zeros();
                self.learn(&mut state.nodes[NEWCOMER], first & provable);
                let is_silent = self.0 == Some(Flaw::SkipsWhatIsPruned);
                Session::Reading(
                    had,
                    wanted & !first,
                    if is_silent { last } else { peer.checkpoints },
                )
            }
        };
    }
}

impl Model for Design {
    type State = State;
    type Action = State;

    fn init_states(&self) -> Vec<State> {
        vec![State::default()]
    }

    fn actions(&self, state: &State, next: &mut Vec<State>) {
        let mut add = |change: &dyn Fn(&mut State)| change(next.push_mut(state.clone()));
        // With the fourth node, two honest ones are a quorum.
        let have_quorum = |test: &dyn Fn(&Node) -> bool| {
            state.nodes[..HONEST].iter().filter(|it| test(it)).count() >= 2
        };
        for winner in WINNERS {
            if winner != CHILD || have_quorum(&|node| node.announced & 1 << PARENT != 0) {
                add(&|it| it.certified |= 1 << winner);
            }
            (0..HONEST).for_each(|node| {
                add(&|it| self.learn(&mut it.nodes[node], state.certified & 1 << winner))
            });
            let pairs = WINNERS.map(|second| vec![winner, second]);
            for list in pairs
                .into_iter()
                .chain([vec![winner]])
                .filter(|_| state.checkpoints.len() < WINNERS.len())
            {
                if have_quorum(&|node| self.is_good(&list, node, state)) {
                    add(&|it| it.checkpoints.push(list.clone()));
                }
            }
        }
        for node in
            (0..=NEWCOMER).filter(|it| state.nodes[*it].checkpoints < state.checkpoints.len())
        {
            add(&|it| {
                self.learn(
                    &mut it.nodes[node],
                    bits(&state.checkpoints[state.nodes[node].checkpoints]),
                );
                it.nodes[node].checkpoints += 1;
            });
        }
        add(&|it| self.read(it));
    }

    fn next_state(&self, _: &State, next: State) -> Option<State> {
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("one position", |_, state: &State| {
                let log = state.checkpoints.concat();
                bits(&log).count_ones() as usize == log.len()
            }),
            Property::always("parents first in the log", |_, state: &State| {
                state.checkpoints.concat().into_iter().find(|it| [PARENT, CHILD].contains(it))
                    != Some(CHILD)
            }),
            Property::always("parents first in each feed", |_, state: &State| {
                state.nodes.iter().all(|it| it.announced & bits(&[PARENT, CHILD]) != 1 << CHILD)
            }),
            Property::always(
                "pruning frees no coin",
                |_, state: &State| !matches!(state.session, Session::Done(had) if had & !state.nodes[NEWCOMER].bound != 0),
            ),
            Property::sometimes("the newcomer has all", |_, state: &State| {
                state.session == Session::Done(bits(&WINNERS))
                    && state.checkpoints.concat().len() == WINNERS.len()
            }),
        ]
    }
}

#[test]
fn the_log_has_one_order_with_parents_first_and_pruning_hides_no_winner() {
    Design(None).checker().spawn_bfs().join().assert_properties();
}

#[test]
fn without_any_one_rule_of_the_log_a_property_fails() {
    for (flaw, property) in [
        (Flaw::ListsAWinnerAgain, "one position"),
        (Flaw::ListsAChildFirst, "parents first in the log"),
        (Flaw::AnnouncesAChildAtOnce, "parents first in each feed"),
        (Flaw::SkipsWhatIsPruned, "pruning frees no coin"),
    ] {
        let checker = Design(Some(flaw)).checker().finish_when(HasDiscoveries::AnyFailures);
        assert!(checker.spawn_bfs().join().discovery(property).is_some(), "{flaw:?}");
    }
}
