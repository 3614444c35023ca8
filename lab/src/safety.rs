//! What must hold among the honest nodes in every run, on processes and in virtual time.

use std::collections::{BTreeMap, BTreeSet};

use fpc_proto::{Epoch, NodeId, Opinion, SpendId, VoteId};

/// What a node has told its ledger.
#[derive(Debug, Clone)]
pub enum Observation {
    Decided(VoteId, Opinion, Vec<SpendId>),
    UnknownVote(VoteId),
    Blacklisted(NodeId),
    Restored,
    /// It has begun.
    Epoch(Epoch),
    /// Only virtual time looks inside a node, and finds these by itself.
    Violation(Violation),
}

/// A fault of one node. The numbers are those of other nodes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Violation {
    Disagreement(VoteId, usize),
    /// A like, and the rival that the other node has finalized.
    SecondWinner(VoteId, VoteId, usize),
    /// A vote at a position that the other node gave to another, or the reverse.
    OtherOrder(VoteId, u64, usize),
    /// A like, and its parent.
    BeforeParent(VoteId, VoteId),
    Forgotten(VoteId),
    Unannounced(VoteId),
    Repeated(VoteId),
    Framed(usize),
    /// Of the rules on what a node may sign and store.
    BrokenRule(String),
}

impl Violation {
    pub const PROPERTIES: [&str; 8] = [
        "no vote is decided in two ways",
        "no spend has two winners",
        "no decision is lost",
        "no decision is repeated, except after a restore",
        "no honest node is blacklisted",
        "no honest node breaks a rule of the protocol",
        "all logs have one order",
        "no vote wins before its parents",
    ];

    pub fn property(&self) -> &'static str {
        Self::PROPERTIES[match self {
            Self::Disagreement(..) => 0,
            Self::SecondWinner(..) => 1,
            Self::Forgotten(_) | Self::Unannounced(_) => 2,
            Self::Repeated(_) => 3,
            Self::Framed(_) => 4,
            Self::BrokenRule(_) => 5,
            Self::OtherOrder(..) => 6,
            Self::BeforeParent(..) => 7,
        }]
    }

    pub fn describe(&self, node: usize, name: impl Fn(&VoteId) -> String) -> String {
        let what = match self {
            Self::Disagreement(id, other) => {
                format!("finalized {} otherwise than node {other}", name(id))
            }
            Self::SecondWinner(id, rival, other) => {
                format!("finalized {}, and node {other} its rival {}", name(id), name(rival))
            }
            Self::OtherOrder(id, position, other) => {
                format!("has {} at position {position}, unlike node {other}", name(id))
            }
            Self::BeforeParent(id, parent) => {
                format!("has {} before its parent {}", name(id), name(parent))
            }
            Self::Forgotten(id) => format!("announced {} and no longer has it", name(id)),
            Self::Unannounced(id) => format!("finalized {} and never announced it", name(id)),
            Self::Repeated(id) => format!("announced {} twice", name(id)),
            Self::Framed(honest) => format!("blacklisted the honest node {honest}"),
            Self::BrokenRule(problem) => format!("broke a rule: {problem}"),
        };
        format!("node {node} {what}")
    }
}

#[derive(Debug, Default)]
pub struct Checker {
    /// Each with the first node that made it.
    decisions: BTreeMap<VoteId, (usize, Opinion, Vec<SpendId>)>,
    winners: BTreeMap<SpendId, (usize, VoteId)>,
    positions: BTreeMap<VoteId, (usize, u64)>,
    log: BTreeMap<u64, (usize, VoteId)>,
    /// By node, since its last restore.
    announced: BTreeMap<usize, BTreeMap<VoteId, Opinion>>,
    ever_announced: BTreeSet<(usize, VoteId)>,
}

impl Checker {
    /// Holds a decision against all others. `spends` are sorted.
    pub fn decide(
        &mut self,
        node: usize,
        id: VoteId,
        opinion: Opinion,
        spends: &[SpendId],
    ) -> Result<(), Violation> {
        let first = self.decisions.entry(id).or_insert_with(|| (node, opinion, spends.to_vec()));
        if (first.1, &first.2[..]) != (opinion, spends) {
            return Err(Violation::Disagreement(id, first.0));
        }
        for spend in spends.iter().filter(|_| opinion.is_like()) {
            let (other, winner) = *self.winners.entry(*spend).or_insert((node, id));
            if winner != id {
                return Err(Violation::SecondWinner(id, winner, other));
            }
        }
        Ok(())
    }

    pub fn order(&mut self, node: usize, position: u64, id: VoteId) -> Result<(), Violation> {
        let (first, known) = *self.positions.entry(id).or_insert((node, position));
        let (second, holder) = *self.log.entry(position).or_insert((node, id));
        let other = (known != position).then_some(first).or((holder != id).then_some(second));
        other.map_or(Ok(()), |other| Err(Violation::OtherOrder(id, position, other)))
    }

    /// For a like that the node announces.
    pub fn follow(&self, node: usize, id: VoteId, parent: VoteId) -> Result<(), Violation> {
        let has_won = self.decisions.get(&parent).is_some_and(|(_, opinion, _)| opinion.is_like());
        (has_won && self.ever_announced.contains(&(node, parent)))
            .then_some(())
            .ok_or(Violation::BeforeParent(id, parent))
    }

    /// For a child in the log, once [`Self::order`] has seen that.
    pub fn check_order(&self, id: VoteId, parent: VoteId) -> Result<(), Violation> {
        let position = |id| self.positions.get(id).map(|(_, position)| position);
        let is_first = position(&parent).is_some() && position(&parent) < position(&id);
        is_first.then_some(()).ok_or(Violation::BeforeParent(id, parent))
    }

    /// The node has told its ledger of a decision.
    pub fn announce(&mut self, node: usize, id: VoteId, opinion: Opinion) -> Result<(), Violation> {
        self.ever_announced.insert((node, id));
        let earlier = self.announced.entry(node).or_default().insert(id, opinion);
        earlier.map_or(Ok(()), |_| Err(Violation::Repeated(id)))
    }

    pub fn restore(&mut self, node: usize) {
        self.announced.remove(&node);
    }

    /// `held` are the node's final votes, read after its announcements.
    pub fn check_kept(&self, node: usize, held: &Decisions) -> Result<(), Violation> {
        let mut announced = self.announced.get(&node).into_iter().flatten();
        let lost = announced.find(|(id, opinion)| held.get(id) != Some(opinion));
        lost.map_or(Ok(()), |(id, _)| Err(Violation::Forgotten(*id)))
    }

    /// `held` are the node's final votes, read before its announcements.
    pub fn check_announced(&self, node: usize, held: &Decisions) -> Result<(), Violation> {
        let skipped = held.keys().find(|id| !self.ever_announced.contains(&(node, **id)));
        skipped.map_or(Ok(()), |id| Err(Violation::Unannounced(*id)))
    }
}

pub type Decisions = BTreeMap<VoteId, Opinion>;

#[cfg(test)]
mod tests {
    use Opinion::{Dislike, Like};

    use super::*;

    const A: VoteId = VoteId([1; 32]);
    const B: VoteId = VoteId([2; 32]);
    const COIN: &[SpendId] = &[SpendId([3; 32])];

    #[test]
    fn a_vote_has_one_outcome_and_a_spend_one_winner() {
        let mut checker = Checker::default();
        assert_eq!(checker.decide(0, A, Like, COIN), Ok(()));
        assert_eq!(checker.decide(1, A, Like, COIN), Ok(()));
        assert_eq!(checker.decide(2, A, Dislike, COIN), Err(Violation::Disagreement(A, 0)));
        assert_eq!(checker.decide(2, A, Like, &[]), Err(Violation::Disagreement(A, 0)));
        assert_eq!(checker.decide(2, B, Like, COIN), Err(Violation::SecondWinner(B, A, 0)));
    }

    #[test]
    fn a_winner_has_one_position_and_follows_its_parent() {
        let mut checker = Checker::default();
        assert_eq!(
            [checker.order(0, 1, A), checker.order(1, 1, A), checker.order(0, 2, B)],
            [Ok(()), Ok(()), Ok(())]
        );
        assert_eq!(checker.order(2, 1, B), Err(Violation::OtherOrder(B, 1, 0)));
        assert_eq!(checker.order(2, 3, A), Err(Violation::OtherOrder(A, 3, 0)));
        assert_eq!(
            [checker.check_order(B, A), checker.check_order(A, B)],
            [Ok(()), Err(Violation::BeforeParent(A, B))]
        );
        assert_eq!(checker.decide(0, A, Like, COIN).and(checker.announce(0, A, Like)), Ok(()));
        assert_eq!(
            [checker.follow(0, B, A), checker.follow(1, B, A)],
            [Ok(()), Err(Violation::BeforeParent(B, A))]
        );
    }

    #[test]
    fn only_a_restore_excuses_a_repeated_or_forgotten_decision() {
        let (mut checker, held) = (Checker::default(), Decisions::from([(A, Like)]));
        assert_eq!(checker.check_announced(0, &held), Err(Violation::Unannounced(A)));
        assert_eq!(checker.announce(0, A, Like), Ok(()));
        assert_eq!(checker.announce(0, A, Like), Err(Violation::Repeated(A)));
        assert_eq!(checker.check_kept(0, &held), Ok(()));
        assert_eq!(checker.check_kept(0, &Decisions::new()), Err(Violation::Forgotten(A)));
        checker.restore(0);
        assert_eq!(checker.check_kept(0, &Decisions::new()), Ok(()));
        assert_eq!(checker.check_announced(0, &held), Ok(()));
        assert_eq!(checker.announce(0, A, Like), Ok(()));
    }
}
