//! The round-by-round history of recent votes, for people to look at.

use std::collections::{BTreeMap, VecDeque};

use crate::{
    NodeId, Opinion, Round, VoteId,
    rules::{Ratio, Step},
    statement::{Opinions, VoteList},
};

const MAX_TRACED_VOTES: usize = 64;
const MAX_POINTS: usize = 64;
const MAX_TRACED_PEERS: usize = 32;

/// One round of one vote.
#[derive(Debug, Clone, PartialEq)]
pub struct TracePoint {
    pub round: Round,
    pub eta: Option<f64>,
    pub threshold: Ratio,
    /// The opinion that the node gave in this round.
    pub before: Opinion,
    pub after: Opinion,
    pub step: Step,
    /// The answers of the drawn peers.
    pub peers: Vec<(NodeId, Option<Opinion>)>,
}

#[derive(Debug, Default)]
pub(crate) struct Traces {
    points: BTreeMap<VoteId, VecDeque<TracePoint>>,
    oldest_first: VecDeque<VoteId>,
    /// The traced votes of this round by their index in its list, which is a cheaper test.
    indices: Vec<usize>,
    /// How many of those have their point of this round.
    recorded: usize,
}

impl Traces {
    pub fn get(&self, vote: &VoteId) -> Vec<TracePoint> {
        self.points.get(vote).map_or_else(Vec::new, |points| points.iter().cloned().collect())
    }

    pub fn newest_first(&self) -> impl Iterator<Item = VoteId> + '_ {
        self.oldest_first.iter().rev().copied()
    }

    pub(super) fn start_round(&mut self, admitted: &[VoteId], list: &VoteList) {
        for &vote in admitted.iter().take(MAX_TRACED_VOTES) {
            if self.points.insert(vote, VecDeque::new()).is_none() {
                self.oldest_first.push_back(vote);
            }
            if self.oldest_first.len() > MAX_TRACED_VOTES
                && let Some(oldest) = self.oldest_first.pop_front()
            {
                self.points.remove(&oldest);
            }
        }
        self.indices = self.points.keys().filter_map(|vote| list.position(vote)).collect();
        self.recorded = 0;
    }

    /// Call for each vote of the list, in order.
    #[inline]
    pub fn record(&mut self, vote: &VoteId, index: usize, point: impl FnOnce() -> TracePoint) {
        if self.indices.get(self.recorded) == Some(&index)
            && let Some(points) = self.points.get_mut(vote)
        {
            self.recorded += 1;
            if points.len() == MAX_POINTS {
                points.pop_front();
            }
            points.push_back(point());
        }
    }

    /// Completes the points that [`Self::record`] has just made.
    pub(super) fn add_peers<'a>(
        &mut self,
        list: &VoteList,
        answers: impl Iterator<Item = (NodeId, Option<&'a Opinions>)> + Clone,
    ) {
        for &index in &self.indices {
            if let Some(point) =
                self.points.get_mut(&list.ids()[index]).and_then(VecDeque::back_mut)
            {
                let answers = answers.clone().take(MAX_TRACED_PEERS);
                point.peers =
                    answers.map(|(peer, said)| (peer, said.and_then(|s| s.get(index)))).collect();
            }
        }
    }
}
