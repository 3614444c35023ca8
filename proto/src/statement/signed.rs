//! A whole statement.

use std::sync::Arc;

use ed25519_dalek::SigningKey;

use super::{Opinions, Signable, VoteList};
use crate::{NetworkId, NodeId, Opinion, Round, VoteId, codec::Bytes};

/// A statement whose signature was made or checked here.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Statement {
    pub signer: NodeId,
    pub round: Round,
    pub list: Arc<VoteList>,
    pub opinions: Opinions,
    pub signature: Bytes,
}

impl Statement {
    /// The engine signs only through its guard; this is the bare operation.
    pub fn sign(
        key: &SigningKey,
        network: NetworkId,
        round: Round,
        list: Arc<VoteList>,
        opinions: Opinions,
    ) -> Self {
        let signer = NodeId::of(key);
        let signature =
            Signable::statement(network, signer, round, list.root(), &opinions).sign(key);
        Self { signer, round, list, opinions, signature }
    }

    /// For one that came without its check.
    pub fn is_signed(&self, network: NetworkId) -> bool {
        Signable::statement(network, self.signer, self.round, self.list.root(), &self.opinions)
            .is_signed(&self.signature)
    }

    pub fn opinion_on(&self, vote: &VoteId) -> Option<Opinion> {
        self.opinions.get(self.list.position(vote)?)
    }

    /// The opinions on the votes of another list.
    pub fn project(&self, onto: &VoteList) -> Opinions {
        if self.list.root() == onto.root() {
            return self.opinions.clone();
        }
        self.opinions.pick(onto.positions_in(&self.list))
    }

    /// A vote that one of the two statements likes and the other dislikes.
    pub fn contradiction(&self, other: &Self) -> Option<VoteId> {
        let theirs = other.project(&self.list);
        let is_opposed = |index: &usize| {
            self.opinions.get(*index).is_some_and(|own| theirs.get(*index) == Some(!own))
        };
        let index = self.opinions.differences(&theirs).find(is_opposed)?;
        Some(self.list.ids()[index])
    }
}
