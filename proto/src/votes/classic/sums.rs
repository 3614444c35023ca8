//! Sums a round's answers for each vote.

use std::borrow::Cow;

use crate::{
    Opinion,
    rules::{Conflicts, DrawSums, classic::Ballot},
    statement::Opinions,
    votes::Answers,
};

/// Most answers repeat the node's own opinions, so it counts them all as such and corrects the rest.
pub(super) fn sum_draw(
    ballots: &[Ballot],
    answers: &Answers<'_>,
    conflicts: &Conflicts,
) -> Vec<DrawSums> {
    let given = || answers.peers.iter().filter_map(|&(weight, answer)| Some((weight, answer?)));
    let answered = answers.own_weight + given().map(|(weight, _)| weight).sum::<u128>();
    let drawn = answers.own_weight + answers.peers.iter().map(|(weight, _)| weight).sum::<u128>();
    let agreeing = |ballot: &Ballot| DrawSums {
        like: if ballot.opinion().is_like() { answered } else { 0 },
        answered,
        drawn,
    };
    let mut sums: Vec<_> = ballots.iter().map(agreeing).collect();
    let own: Opinions = ballots.iter().map(|ballot| Some(ballot.opinion())).collect();
    for (weight, answer) in given() {
        let mut answer = Cow::Borrowed(answer);
        for index in conflicts.voided(|index| answer.get(index) == Some(Opinion::Like)) {
            answer.to_mut().set(index, None);
        }
        for index in answer.differences(&own) {
            sums[index].take_back(weight, own.get(index));
            sums[index].add(weight, answer.get(index));
        }
    }
    sums
}
