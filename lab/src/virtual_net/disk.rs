use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use fpc_proto::{
    Round, SpendId, VoteId,
    engine::{Saved, Write},
    mana::ManaTable,
    statement::Proof,
    votes::{Archive, Status, VoteRecord},
};

/// A node's store, in memory. It outlives the node's crashes.
#[derive(Debug, Clone)]
pub struct Disk {
    pub guard: Round,
    pub votes: BTreeMap<VoteId, VoteRecord>,
    pub wanted: Vec<VoteId>,
    won: BTreeSet<SpendId>,
    proofs: Vec<Arc<Proof>>,
    mana: Arc<ManaTable>,
}

impl Disk {
    pub fn new(mana: Arc<ManaTable>) -> Self {
        let (votes, won) = Default::default();
        Self { guard: 0, votes, wanted: Vec::new(), won, proofs: Vec::new(), mana }
    }

    pub fn saved(&self) -> Saved {
        let open = self.votes.iter().filter(|(_, record)| record.status == Status::Voting);
        Saved {
            guard: self.guard,
            open_votes: open.map(|(id, record)| (*id, record.clone())).collect(),
            proofs: self.proofs.clone(),
            mana: self.mana.clone(),
        }
    }

    /// Fails if the write breaks a promise about decisions.
    pub fn apply(&mut self, write: Write) -> Result<(), String> {
        match write {
            Write::Guard(round) => self.guard = round,
            Write::Proof(proof) => self.proofs.push(proof),
            Write::Mana(table) => self.mana = table,
            Write::Wanted(id) => self.wanted.push(id),
            Write::Vote(id, record) => {
                if self.votes.get(&id).is_some_and(|old| old.status == Status::Final) {
                    return Err(format!("the final vote {id} was written again"));
                }
                let wins = record.has_won();
                if wins && !record.spends.iter().all(|spend| self.won.insert(*spend)) {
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
        self.votes.get(id).cloned()
    }

    fn is_won(&self, spend: &SpendId) -> bool {
        self.won.contains(spend)
    }

    fn undecided_spenders(&self, spend: &SpendId) -> Vec<VoteId> {
        let undecided = self.votes.iter().filter(|(_, record)| record.status == Status::Undecided);
        undecided.filter(|(_, record)| record.spends.contains(spend)).map(|(id, _)| *id).collect()
    }
}
