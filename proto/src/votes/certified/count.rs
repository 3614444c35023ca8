//! One round's statements, summed by the electorate's mana as they arrive.
//!
//! It is built anew each round. It promises that no holder counts twice on a vote.

use std::{collections::BTreeMap, sync::Arc};

use crate::{
    Backing, Leaning, NodeId, Opinion, Stance,
    mana::is_quorum,
    rules::certified::Support,
    statement::{Opinions, Statement, VoteList},
};

/// A quorum that a statement has just completed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Reached {
    pub is_final: bool,
    pub index: usize,
    pub opinion: Opinion,
}

#[derive(Debug)]
pub(super) struct Count {
    pub list: Arc<VoteList>,
    total: u128,
    pub heard: u128,
    pub support: Vec<Support>,
    /// By opinion.
    marks: Vec<[u128; 2]>,
    pub said: BTreeMap<NodeId, Opinions>,
}

impl Count {
    pub fn new(list: Arc<VoteList>, total: u128) -> Self {
        let (support, marks) = (vec![Support::default(); list.len()], vec![[0; 2]; list.len()]);
        Self { list, total, heard: 0, support, marks, said: BTreeMap::new() }
    }

    /// A signer's later statement can only fill in a vote, or add its mark. `None` if it does neither.
    pub fn add(&mut self, statement: &Statement, weight: u128) -> Option<Vec<Reached>> {
        let Self { list, total, heard, support, marks, said } = self;
        let said = said.entry(statement.signer).or_insert_with(|| {
            *heard += weight;
            std::iter::repeat_n(Stance::Unknown, list.len()).collect()
        });
        let completes = |sum: u128| is_quorum(sum, *total) && !is_quorum(sum - weight, *total);
        let (mut reached, mut has_news) = (Vec::new(), false);
        for (index, stance) in statement.project(list).stances().enumerate() {
            let known = said.stance(index);
            let is_first = known == Stance::Unknown && stance != known;
            let adds_mark = stance.backing() == Backing::Mark
                && (is_first || (known.leaning() == stance.leaning() && known != stance));
            if !is_first && !adds_mark {
                continue;
            }
            said.set_stance(index, stance);
            has_news = true;
            support[index].add(weight * u128::from(is_first), stance);
            let Some(leaning) = stance.leaning().filter(|it| *it != Leaning::Defer) else {
                continue;
            };
            let (opinion, marked) =
                (leaning.opinion(), &mut marks[index][leaning.opinion() as usize]);
            *marked += weight * u128::from(adds_mark);
            if adds_mark && completes(*marked) {
                reached.push(Reached { is_final: true, index, opinion });
            } else if is_first && completes(support[index].of(leaning)) {
                reached.push(Reached { is_final: false, index, opinion });
            }
        }
        has_news.then_some(reached)
    }

    /// The least mana that must still answer for this vote to get a quorum, or one of marks.
    pub fn shortfall(&self, index: usize, of_marks: bool) -> u128 {
        let Support { like, reject, .. } = self.support[index];
        let best = if of_marks {
            self.marks[index][0].max(self.marks[index][1])
        } else {
            like.max(reject)
        };
        (self.total * 2 / 3 + 1).saturating_sub(best)
    }
}
