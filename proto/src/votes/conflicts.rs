//! FPC on a set: one round turns the verdicts on conflicting votes into a conflict-free choice.

use std::collections::BTreeMap;

use super::book::Open;
use crate::{Digest, Opinion, SpendId, statement::Opinions};

/// The conflict graph of the open votes, by their index. It is kept as one group for each shared
/// spend, so that a thousand votes on one spend cost a thousand steps and not a million.
pub(super) struct Conflicts {
    groups: Vec<Vec<usize>>,
    /// Each vote that has spends, with its groups.
    members: Vec<(usize, Vec<usize>)>,
}

/// What the round made of one member.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Choice {
    pub liked: bool,
    /// Above the threshold and not dropped. Only this leads to a final like: completion alone
    /// would let a node finalize a vote whose rival it has not heard of.
    pub supported: bool,
    /// Neither it nor a rival was above the threshold, and no undecided like blocks it.
    pub refused: bool,
}

impl Conflicts {
    pub fn of(open: &[Open]) -> Self {
        let mut spenders = BTreeMap::<SpendId, Vec<usize>>::new();
        let mut members = Vec::new();
        for (index, vote) in open.iter().enumerate().filter(|(_, vote)| !vote.spends.is_empty()) {
            vote.spends
                .iter()
                .for_each(|spend| spenders.entry(*spend).or_default().push(members.len()));
            members.push((index, Vec::new()));
        }
        let shared = spenders.into_values().filter(|group| group.len() > 1).enumerate();
        let groups = shared.map(|(number, group)| {
            let indices = group.into_iter().map(|member| {
                members[member].1.push(number);
                members[member].0
            });
            indices.collect()
        });
        Self { groups: groups.collect(), members }
    }

    /// The votes on which an answer is void, because it likes two that share their spend.
    pub fn voided(&self, answer: &Opinions) -> Vec<usize> {
        let likes = |group: &[usize]| {
            group.iter().filter(|&&index| answer.get(index) == Some(Opinion::Like)).count()
        };
        self.groups.iter().filter(|group| likes(group) > 1).flatten().copied().collect()
    }

    /// The choice for each member, by index. A member without a verdict keeps its stance, unless a
    /// rival is above the threshold.
    pub fn settle(
        &self,
        open: &[Open],
        verdicts: &[Option<Opinion>],
        randomness: &Digest,
    ) -> BTreeMap<usize, Choice> {
        let is_above = |index: usize| verdicts[index] == Some(Opinion::Like);
        let count_above = |group: &Vec<usize>| group.iter().filter(|&&i| is_above(i)).count();
        let above: Vec<_> = self.groups.iter().map(count_above).collect();
        let mut liked = above.clone();

        let mut order: Vec<_> = (self.members.iter())
            .map(|(index, groups)| {
                let nothing_above = !is_above(*index) && groups.iter().all(|&g| above[g] == 0);
                let kept =
                    verdicts[*index].is_none() && open[*index].stance.is_like() && nothing_above;
                if kept {
                    groups.iter().for_each(|&group| liked[group] += 1);
                }
                let choice = Choice {
                    liked: kept || is_above(*index),
                    supported: is_above(*index),
                    refused: nothing_above && !open[*index].is_blocked(),
                };
                let hash = blake3::keyed_hash(&randomness.0, &open[*index].id.0);
                (*hash.as_bytes(), *index, groups, choice)
            })
            .collect();
        order.sort_unstable_by_key(|&(hash, ..)| hash);

        for (_, _, groups, choice) in order.iter_mut().rev() {
            if choice.liked && groups.iter().any(|&group| liked[group] > 1) {
                groups.iter().for_each(|&group| liked[group] -= 1);
                (choice.liked, choice.supported) = (false, false);
            }
        }
        for (_, index, groups, choice) in &mut order {
            let Open { invalid, is_held, .. } = open[*index];
            let eligible = !choice.liked && verdicts[*index].is_some() && !invalid && !is_held;
            if eligible && groups.iter().all(|&group| liked[group] == 0) {
                groups.iter().for_each(|&group| liked[group] += 1);
                choice.liked = true;
            }
        }
        order.into_iter().map(|(_, index, _, choice)| (index, choice)).collect()
    }
}
