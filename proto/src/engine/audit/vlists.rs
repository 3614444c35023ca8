//! What was heard in one round, by this node and by the peers whose v-lists it has.

use std::{collections::BTreeMap, sync::Arc};

use crate::{
    NodeId, Opinion, VoteId,
    statement::{Opinions, Statement, VoteList},
    wire::{MAX_VLIST_ROWS, MAX_VLIST_VOTES, VList},
};

/// How many votes are searched for disagreement when a v-list is made.
const SCANNED_VOTES: usize = 2048;

/// How a statement came. The first of each kind is the one that was counted, and so the one to keep.
#[derive(Debug, Clone, Copy)]
pub(in crate::engine) enum Channel {
    Answer,
    Gossip,
}

/// What one node says it heard: each signer's opinions on `votes`, which are sorted.
#[derive(Debug)]
pub(super) struct Report {
    pub source: NodeId,
    votes: Vec<VoteId>,
    rows: BTreeMap<NodeId, Opinions>,
}

/// What this node heard itself.
#[derive(Debug, Default)]
pub(super) struct Heard {
    /// The votes that were open here.
    list: Arc<VoteList>,
    /// By [`Channel`].
    statements: BTreeMap<NodeId, [Option<Arc<Statement>>; 2]>,
}

impl Heard {
    pub fn new(list: Arc<VoteList>) -> Self {
        Self { list, statements: BTreeMap::new() }
    }

    pub fn of(&self, signer: &NodeId) -> impl Iterator<Item = &Arc<Statement>> {
        self.statements.get(signer).into_iter().flatten().flatten()
    }

    pub fn keep(&mut self, statement: Arc<Statement>, channel: Channel) {
        let kept = self.statements.entry(statement.signer).or_default();
        kept[channel as usize].get_or_insert(statement);
    }

    /// The statement in which `signer` gave an opinion on `vote`.
    pub fn covering(&self, signer: &NodeId, vote: &VoteId) -> Option<(&Statement, Opinion)> {
        self.of(signer).find_map(|statement| Some((&**statement, statement.opinion_on(vote)?)))
    }

    fn row(&self, signer: &NodeId, votes: &[VoteId]) -> Opinions {
        votes.iter().map(|vote| Some(self.covering(signer, vote)?.1)).collect()
    }

    /// Places in the list from `start` on: those with split answers, and the others.
    pub fn split_and_calm(&self, start: usize) -> (Vec<usize>, Vec<usize>) {
        let ids = self.list.ids();
        let answers: Vec<_> =
            (self.statements.values().filter_map(|both| both.iter().flatten().next()))
                .filter(|statement| statement.list.root() == self.list.root())
                .collect();
        let is_split = |index: &usize| {
            let mut said = answers.iter().filter_map(|answer| answer.opinions.get(*index));
            said.next().is_some_and(|first| said.any(|other| other != first))
        };
        let scanned = (0..ids.len().min(SCANNED_VOTES)).map(|step| (start + step) % ids.len());
        scanned.partition(is_split)
    }

    /// Votes with split answers come first, as only a lie that changes the count matters.
    pub fn make_vlist(&self, start: usize) -> VList {
        let (ids, (split, calm)) = (self.list.ids(), self.split_and_calm(start));
        let mut votes: Vec<_> =
            split.iter().chain(&calm).take(MAX_VLIST_VOTES).map(|&i| ids[i]).collect();
        votes.sort_unstable();
        let signers = self.statements.keys().cycle().skip(start % self.statements.len().max(1));
        let rows = signers.take(self.statements.len().min(MAX_VLIST_ROWS));
        let rows = rows.map(|signer| (*signer, self.row(signer, &votes).to_bytes())).collect();
        VList { votes, rows }
    }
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
