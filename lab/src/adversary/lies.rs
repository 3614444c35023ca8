//! What an adversary says on each vote, from what it has learned by asking.

use std::{collections::BTreeMap, sync::Arc};

use fpc_proto::{
    Backing, Leaning, NodeId, Opinion, Round, Stance, VoteId,
    mana::ManaTable,
    statement::{Opinions, Statement},
    wire::MAX_LIST_LEN,
};

use super::{Script, Strategy};

/// A baiter is silent in all but two of this many rounds.
const BAIT_EVERY_ROUNDS: Round = 8;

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
        // Marks cost a liar nothing, and make the most of each lie.
        let marked = |opinion: Option<Opinion>| opinion.map_or(Stance::Unknown, Stance::marked);
        let rank = asker.and_then(|asker| table.rank(&asker));
        let mut distorted = honest.opinions.clone();
        for (index, &vote) in honest.list.ids().iter().enumerate() {
            let rule =
                rules.iter().find(|rule| rule.votes.as_ref().is_none_or(|v| v.contains(&vote)));
            let stance = match rule.map(|rule| rule.strategy) {
                Some(Strategy::Like) => Stance::marked(Opinion::Like),
                Some(Strategy::Dislike) => Stance::marked(Opinion::Dislike),
                Some(Strategy::Opposite) => marked(against(self.first_majority(vote, table))),
                Some(Strategy::ManaIvs | Strategy::Selective) => {
                    marked(against(self.majority(vote, table)))
                }
                Some(Strategy::Berserk) => {
                    marked(asker.map(|asker| self.two_faced(vote, asker, table)))
                }
                Some(Strategy::Bait) => {
                    let is_baited = honest.round % BAIT_EVERY_ROUNDS < 2
                        && rank.is_some_and(|rank| rank % 3 == 0);
                    Stance::plain(self.majority(vote, table).filter(|_| is_baited))
                }
                Some(Strategy::Hoard) => {
                    let likes = self.majority(vote, table) == Some(Opinion::Dislike);
                    Stance::Says(
                        if likes { Leaning::Like } else { Leaning::Defer },
                        Backing::Quorum,
                    )
                }
                Some(Strategy::Betray) => match (honest.round % 4, self.majority(vote, table)) {
                    (0 | 1, majority) if rank.is_some_and(|rank| rank % 4 == 1) => marked(majority),
                    (0, majority) => Stance::plain(majority),
                    (1, _) => Stance::Unknown,
                    (_, majority) => marked(against(majority)),
                },
                _ if honest.list.scope().is_some() && honest.opinions.get(index).is_none() => {
                    self.echo(vote, table)
                }
                _ => continue,
            };
            distorted.set_stance(index, stance);
        }
        distorted
    }

    /// Where it would be honest on a vote that it cannot hold, it repeats the majority.
    fn echo(&mut self, vote: VoteId, table: &ManaTable) -> Stance {
        let majority = self.majority(vote, table);
        let stances = self
            .frozen
            .values()
            .filter_map(|it| Some(it.opinions.stance(it.list.position(&vote)?)));
        stances.filter(|stance| stance.opinion() == majority).max().unwrap_or(Stance::Unknown)
    }
}

/// Splits the holders into two halves of about equal mana.
pub(super) fn in_even_half(node: NodeId, table: &ManaTable) -> bool {
    table.rank(&node).is_none_or(|rank| rank % 2 == 0)
}
