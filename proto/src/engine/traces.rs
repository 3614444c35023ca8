//! The round-by-round history of recent votes, for people to look at.
//!
//! It owns a bounded number of points, and nothing that a node decides depends on it.

use std::collections::{BTreeMap, VecDeque};

use crate::{
    NodeId, Opinion, Round, VoteId,
    rules::{Outcome, Ratio, RoundResult},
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
    pub step: RoundResult,
    /// The opinion on which it ended the round locked.
    pub lock: Option<Opinion>,
    /// The answers of the drawn peers.
    pub peers: Vec<(NodeId, Option<Opinion>)>,
}

#[derive(Debug, Default)]
pub(super) struct Traces {
    points: BTreeMap<VoteId, VecDeque<TracePoint>>,
    oldest_first: VecDeque<VoteId>,
}

impl Traces {
    pub fn get(&self, vote: &VoteId) -> Vec<TracePoint> {
        self.points.get(vote).map_or_else(Vec::new, |points| points.iter().cloned().collect())
    }

    pub fn newest_first(&self) -> impl Iterator<Item = VoteId> + '_ {
        self.oldest_first.iter().rev().copied()
    }

    pub fn admit(&mut self, admitted: &[VoteId]) {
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
    }

    /// `outcomes` and the peers' `answers` are in the order of `list`.
    pub fn record<'a>(
        &mut self,
        (round, list): (Round, &VoteList),
        outcomes: &[Outcome],
        answers: impl Iterator<Item = (NodeId, Option<&'a Opinions>)> + Clone,
    ) {
        for (vote, points) in &mut self.points {
            let Some(index) = list.position(vote) else { continue };
            let Outcome { eta, threshold, before, after, step, lock, .. } = outcomes[index];
            let answers = answers.clone().take(MAX_TRACED_PEERS);
            let peers =
                answers.map(|(peer, said)| (peer, said.and_then(|s| s.get(index)))).collect();
            if points.len() == MAX_POINTS {
                points.pop_front();
            }
            points.push_back(TracePoint {
                round,
                eta,
                threshold,
                before,
                after,
                step,
                lock,
                peers,
            });
        }
    }
}
