//! What an adversary says on each vote, from what it has learned by asking.

use std::{collections::BTreeMap, sync::Arc};

use fpc_proto::{
    NodeId, Opinion, Round, VoteId,
    mana::ManaTable,
    statement::{Opinions, Statement},
    wire::MAX_LIST_LEN,
};

use super::{Script, Strategy};

#[derive(Debug, Default)]
pub(super) struct Knowledge {
    latest: BTreeMap<NodeId, Arc<Statement>>,
    /// Fixed for a round, or else a cautious adversary would contradict itself.
    frozen: BTreeMap<NodeId, Arc<Statement>>,
    frozen_round: Round,
    majorities: BTreeMap<VoteId, Option<Opinion>>,
    first_majorities: BTreeMap<VoteId, Opinion>,
}

impl Knowledge {
    pub fn learn(&mut self, statement: Arc<Statement>) {
        self.latest.insert(statement.signer, statement);
    }

    pub fn statements(&self) -> impl Iterator<Item = &Arc<Statement>> {
        self.latest.values()
    }

    /// The opinion of the greater part of the honest mana, where any is known.
    fn majority(&mut self, vote: VoteId, table: &ManaTable) -> Option<Opinion> {
        *self.majorities.entry(vote).or_insert_with(|| {
            let mut mana = [0u128; 2];
            for (node, statement) in &self.frozen {
                if let Some(opinion) = statement.opinion_on(&vote) {
                    mana[usize::from(opinion.is_like())] += u128::from(table.mana(node));
                }
            }
            (mana != [0, 0]).then_some(Opinion::like_if(mana[1] >= mana[0]))
        })
    }

    fn first_majority(&mut self, vote: VoteId, table: &ManaTable) -> Option<Opinion> {
        if let Some(first) = self.first_majorities.get(&vote) {
            return Some(*first);
        }
        let majority = self.majority(vote, table)?;
        if self.first_majorities.len() < MAX_LIST_LEN {
            self.first_majorities.insert(vote, majority);
        }
        Some(majority)
    }

    /// Confirms each side of a split in its own opinion; where there is no split, makes one.
    fn two_faced(&self, vote: VoteId, asker: NodeId, table: &ManaTable) -> Opinion {
        let theirs = self.frozen.get(&asker).and_then(|statement| statement.opinion_on(&vote));
        let is_split = |theirs: &Opinion| {
            self.frozen.values().any(|statement| statement.opinion_on(&vote) == Some(!*theirs))
        };
        theirs.filter(is_split).unwrap_or(Opinion::like_if(in_even_half(asker, table)))
    }

    /// The honest statement's opinions, as the script changes them for `asker` or for gossip.
    pub fn distort(
        &mut self,
        honest: &Statement,
        asker: Option<NodeId>,
        script: &Script,
        table: &ManaTable,
    ) -> Opinions {
        if self.frozen_round < honest.round {
            (self.frozen_round, self.frozen) = (honest.round, self.latest.clone());
            self.majorities.clear();
        }
        let rules: Vec<_> = script
            .toward(honest.round, asker)
            .filter(|rule| rule.strategy.sets_opinions())
            .collect();
        let against = |majority: Option<Opinion>| Some(majority.map_or(Opinion::Dislike, |m| !m));
        let entries = honest.list.ids().iter().zip(honest.opinions.iter());
        let distorted = entries.map(|(&vote, truth)| {
            let rule =
                rules.iter().find(|rule| rule.votes.as_ref().is_none_or(|v| v.contains(&vote)));
            match rule.map(|rule| rule.strategy) {
                Some(Strategy::Like) => Some(Opinion::Like),
                Some(Strategy::Dislike) => Some(Opinion::Dislike),
                Some(Strategy::Opposite) => against(self.first_majority(vote, table)),
                Some(Strategy::ManaIvs | Strategy::Selective) => {
                    against(self.majority(vote, table))
                }
                Some(Strategy::Berserk) => Some(self.two_faced(vote, asker?, table)),
                _ => truth,
            }
        });
        distorted.collect()
    }
}

/// Splits the holders into two halves of about equal mana.
pub(super) fn in_even_half(node: NodeId, table: &ManaTable) -> bool {
    table.rank(&node).is_none_or(|rank| rank % 2 == 0)
}
