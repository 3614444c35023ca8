//! One round's statements under the classic rules, which keep them only as evidence.

use std::{collections::BTreeMap, sync::Arc};

use crate::{
    NetworkId, NodeId, Opinion, VoteId,
    statement::{Excerpt, Proof, Statement, VoteList},
    votes::{Channel, Heard},
};

#[derive(Debug)]
pub(super) struct Statements {
    /// The votes that were open here.
    list: Arc<VoteList>,
    /// By [`Channel`]. The first of each kind is the one that was counted.
    by_signer: BTreeMap<NodeId, [Option<Arc<Statement>>; 2]>,
}

impl Statements {
    pub fn new(list: Arc<VoteList>) -> Self {
        Self { list, by_signer: BTreeMap::new() }
    }

    /// Returns a proof if the statement contradicts an earlier one.
    pub fn add(
        &mut self,
        statement: &Arc<Statement>,
        channel: Channel,
        network: NetworkId,
    ) -> Option<Proof> {
        let kept = self.by_signer.entry(statement.signer).or_default();
        let proof = kept.iter().flatten().find_map(|it| Proof::between(network, it, statement));
        kept[channel as usize].get_or_insert_with(|| statement.clone());
        proof
    }

    fn covering(&self, signer: &NodeId, vote: &VoteId) -> Option<&Arc<Statement>> {
        self.by_signer.get(signer)?.iter().flatten().find(|it| it.opinion_on(vote).is_some())
    }
}

impl Heard for Statements {
    fn ids(&self) -> &[VoteId] {
        self.list.ids()
    }

    fn is_split(&self, index: usize) -> bool {
        let first = self.by_signer.values().filter_map(|both| both.iter().flatten().next());
        let answers = first.filter(|statement| statement.list.root() == self.list.root());
        let mut said = answers.filter_map(|answer| answer.opinions.get(index));
        said.next().is_some_and(|first| said.any(|other| other != first))
    }

    fn signers(&self) -> Vec<NodeId> {
        self.by_signer.keys().copied().collect()
    }

    fn opinion(&self, signer: &NodeId, vote: &VoteId) -> Option<Opinion> {
        self.covering(signer, vote)?.opinion_on(vote)
    }

    fn excerpt(&self, signer: &NodeId, vote: &VoteId) -> Option<Excerpt> {
        self.covering(signer, vote)?.excerpt(vote)
    }
}
