//! V-lists: what a node says that it heard in one round.

use std::collections::BTreeMap;

use crate::{
    NodeId, Opinion, VoteId,
    statement::Opinions,
    votes::Heard,
    wire::{MAX_VLIST_ROWS, MAX_VLIST_VOTES, VList},
};

/// How many votes are searched for disagreement when a v-list is made.
const SCANNED_VOTES: usize = 2048;

/// What one node says it heard: each signer's opinions on `votes`, which are sorted.
#[derive(Debug)]
pub(super) struct Report {
    pub source: NodeId,
    votes: Vec<VoteId>,
    rows: BTreeMap<NodeId, Opinions>,
}

/// Indices of the votes from `start` on: those with split answers, and the others.
pub(super) fn split_and_calm(heard: &dyn Heard, start: usize) -> (Vec<usize>, Vec<usize>) {
    let len = heard.ids().len();
    let scanned = (0..len.min(SCANNED_VOTES)).map(|step| (start + step) % len);
    scanned.partition(|index| heard.is_split(*index))
}

/// Votes with split answers come first, as only a lie that changes the count matters.
pub(super) fn make_vlist(heard: &dyn Heard, start: usize) -> VList {
    let (ids, (split, calm), signers) =
        (heard.ids(), split_and_calm(heard, start), heard.signers());
    let mut votes: Vec<_> =
        split.iter().chain(&calm).take(MAX_VLIST_VOTES).map(|&i| ids[i]).collect();
    votes.sort_unstable();
    let row = |signer: &NodeId| {
        let opinions: Opinions = votes.iter().map(|vote| heard.opinion(signer, vote)).collect();
        (*signer, opinions.to_bytes())
    };
    let in_turn = signers.iter().cycle().skip(start % signers.len().max(1));
    VList { rows: in_turn.take(signers.len().min(MAX_VLIST_ROWS)).map(row).collect(), votes }
}

impl Report {
    pub fn parse(source: NodeId, VList { votes, rows }: VList) -> Option<Self> {
        if votes.len() > MAX_VLIST_VOTES || rows.len() > MAX_VLIST_ROWS || !votes.is_sorted() {
            return None;
        }
        let parse = |(signer, bytes)| Some((signer, Opinions::from_bytes(bytes, votes.len())?));
        let rows = rows.into_iter().map(parse).collect::<Option<_>>()?;
        Some(Self { source, votes, rows })
    }

    /// For each signer, the first vote on which `other` has heard the opposite.
    pub fn mismatches(
        &self,
        other: impl Fn(&NodeId, &VoteId) -> Option<Opinion>,
    ) -> Vec<(NodeId, VoteId)> {
        let first = |(signer, row): (&NodeId, &Opinions)| {
            let mut entries = self.votes.iter().zip(row.iter());
            let (vote, _) = entries
                .find(|(vote, said)| said.is_some_and(|said| other(signer, vote) == Some(!said)))?;
            Some((*signer, *vote))
        };
        self.rows.iter().filter_map(first).collect()
    }

    pub fn opinion(&self, signer: &NodeId, vote: &VoteId) -> Option<Opinion> {
        self.rows.get(signer)?.get(self.votes.binary_search(vote).ok()?)
    }
}
