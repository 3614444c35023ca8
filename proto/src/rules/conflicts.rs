//! Which votes share a spend.

use crate::{Digest, SpendId, VoteId};

/// The conflict graph of some votes, by their index. It is kept as one group for each shared
/// spend, so that a thousand votes on one spend cost a thousand steps and not a million.
#[derive(Debug, Clone, Default)]
pub struct Conflicts {
    votes: Vec<Vertex>,
    groups: Vec<Vec<usize>>,
}

#[derive(Debug, Clone)]
struct Vertex {
    id: VoteId,
    has_spends: bool,
    groups: Vec<usize>,
}

impl Conflicts {
    pub fn of<'a>(votes: impl IntoIterator<Item = (VoteId, &'a [SpendId])>) -> Self {
        let (mut graph, mut spenders) = (Self::default(), Vec::new());
        for (index, (id, spends)) in votes.into_iter().enumerate() {
            spenders.extend(spends.iter().map(|spend| (*spend, index)));
            graph.votes.push(Vertex { id, has_spends: !spends.is_empty(), groups: Vec::new() });
        }
        spenders.sort_unstable();
        for group in
            spenders.chunk_by(|one, other| one.0 == other.0).filter(|group| group.len() > 1)
        {
            let group: Vec<_> = group.iter().map(|(_, index)| *index).collect();
            group.iter().for_each(|&index| graph.votes[index].groups.push(graph.groups.len()));
            graph.groups.push(group);
        }
        graph
    }

    pub fn has_spends(&self, index: usize) -> bool {
        self.votes[index].has_spends
    }

    /// The groups of this vote, as indices of what [`Self::count`] returns.
    pub fn groups(&self, index: usize) -> &[usize] {
        &self.votes[index].groups
    }

    /// For each group, how many of its votes pass the test.
    pub fn count(&self, test: impl Fn(usize) -> bool) -> Vec<usize> {
        let count = |group: &Vec<usize>| group.iter().filter(|&&index| test(index)).count();
        self.groups.iter().map(count).collect()
    }

    /// The votes on which an answer is void, because it likes two that share their spend.
    pub fn voided(&self, likes: impl Fn(usize) -> bool) -> Vec<usize> {
        let doubled = self.groups.iter().zip(self.count(likes)).filter(|(_, likes)| *likes > 1);
        doubled.flat_map(|(group, _)| group).copied().collect()
    }

    /// The vote's lot in a round: the same on all nodes, and unknown before the beacon value.
    pub fn lot(&self, index: usize, beacon: &Digest) -> Digest {
        Digest(blake3::keyed_hash(&beacon.0, &self.votes[index].id.0).into())
    }
}
