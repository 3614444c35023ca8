use std::{cell::Cell, collections::BTreeMap, sync::Arc};

use fpc_proto::{
    Opinion, Round, SpendId, VoteId,
    engine::{Saved, Write},
    mana::ManaTable,
    statement::{Contradiction, Proof},
    votes::{Archive, Minute, Status, VoteRecord},
};

/// A node's store, in memory. It outlives the node's crashes.
#[derive(Debug, Clone)]
pub struct Disk {
    pub guard: Round,
    pub votes: BTreeMap<VoteId, VoteRecord>,
    pub wanted: Vec<VoteId>,
    pub contradictions: Vec<Arc<Contradiction>>,
    /// How many records the engine has read.
    pub reads: Cell<u64>,
    minutes: BTreeMap<Round, Vec<Minute>>,
    won: BTreeMap<SpendId, VoteId>,
    founding_table: Arc<ManaTable>,
    proofs: Vec<Arc<Proof>>,
    mana: Arc<ManaTable>,
}

impl Disk {
    pub fn new(mana: Arc<ManaTable>) -> Self {
        let (votes, wanted, contradictions, minutes, won, proofs) = Default::default();
        Self {
            guard: 0,
            reads: Cell::new(0),
            votes,
            wanted,
            contradictions,
            minutes,
            won,
            founding_table: mana.clone(),
            proofs,
            mana,
        }
    }

    pub fn saved(&self) -> Saved {
        let open = self.votes.iter().filter(|(_, record)| record.status == Status::Voting);
        Saved {
            guard: self.guard,
            open_votes: open.map(|(id, record)| (*id, record.clone())).collect(),
            proofs: self.proofs.clone(),
            mana: self.mana.clone(),
            founding_table: self.founding_table.clone(),
            contradictions: self.contradictions.clone(),
        }
    }

    /// Fails if the write breaks a promise about decisions.
    pub fn apply(&mut self, write: Write) -> Result<(), String> {
        match write {
            Write::Guard(round) => self.guard = round,
            Write::Proof(proof) => self.proofs.push(proof),
            Write::Mana(table) => self.mana = table,
            Write::Wanted(id) => self.wanted.push(id),
            Write::Minutes(round, minutes) => {
                self.minutes.entry(round).or_default().extend(minutes)
            }
            Write::Contradiction(found) => self.contradictions.push(found),
            Write::Vote(id, record) => {
                if self.votes.get(&id).is_some_and(|old| old.status == Status::Final) {
                    return Err(format!("the final vote {id} was written again"));
                }
                let wins = record.has_won();
                if wins && !record.spends.iter().all(|spend| self.won.insert(*spend, id).is_none())
                {
                    return Err(format!("{id} is a second final like on one spend"));
                }
                self.votes.insert(id, record);
            }
        }
        Ok(())
    }
}

impl Archive for Disk {
    fn vote(&self, id: &VoteId) -> Option<VoteRecord> {
        self.reads.update(|reads| reads + 1);
        self.votes.get(id).cloned()
    }

    fn winner(&self, spend: &SpendId) -> Option<VoteId> {
        self.won.get(spend).copied()
    }

    fn was_rejected(&self, spend: &SpendId) -> bool {
        self.votes
            .values()
            .any(|vote| vote.decision() == Some(Opinion::Dislike) && vote.spends.contains(spend))
    }

    fn undecided(&self, after: Option<VoteId>, limit: usize) -> Vec<(VoteId, VoteRecord)> {
        let undecided = self
            .votes
            .iter()
            .filter(|(id, vote)| Some(**id) > after && vote.status == Status::Undecided);
        undecided.take(limit).map(|(id, record)| (*id, record.clone())).collect()
    }

    fn minutes(&self, round: Round) -> Vec<Minute> {
        self.minutes.get(&round).cloned().unwrap_or_default()
    }

    fn undecided_spenders(&self, spend: &SpendId) -> Vec<VoteId> {
        let undecided = self.votes.iter().filter(|(_, record)| record.status == Status::Undecided);
        undecided.filter(|(_, record)| record.spends.contains(spend)).map(|(id, _)| *id).collect()
    }
}
