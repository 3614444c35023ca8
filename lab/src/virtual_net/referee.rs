//! What must hold among the honest nodes under the certified rules, at every moment.

use std::collections::{BTreeMap, BTreeSet};

use fpc_proto::{
    Backing, Digest, Leaning, Opinion, Round, SpendId, VoteId,
    engine::Write,
    statement::{Amendment, Statement},
    votes::VoteRecord,
};

use crate::safety::{
    Checker,
    Violation::{self, BrokenRule},
};

#[derive(Default)]
pub(super) struct Referee {
    pub excused: BTreeSet<usize>,
    checker: Checker,
    /// By node: the locks that have reached its disk.
    locks: BTreeSet<(usize, VoteId, Opinion, Round)>,
    /// By node: the opinion of each lock that it holds in this run, and whether it has signed that since.
    held: BTreeMap<(usize, VoteId), (Opinion, bool)>,
    /// By node: the decisions that it has made, on disk or not.
    known: BTreeSet<(usize, VoteId, Opinion)>,
    /// The nodes whose ledgers have given a vote a won spend that it does not have.
    pub mistaken: BTreeSet<(usize, VoteId)>,
    /// By seal.
    spends: BTreeMap<Digest, Vec<SpendId>>,
    /// By node and round.
    liked: BTreeMap<(usize, Round, SpendId), VoteId>,
}

impl Referee {
    /// For a write that is only on its way. A decision that a crash loses must have been right too.
    pub fn see_issued(&mut self, node: usize, write: &Write) -> Result<(), Violation> {
        match write {
            Write::Vote(id, record) => {
                self.spends.insert(record.named_spends().seal(), record.spends.to_vec());
                let lock = record.certified.as_ref().and_then(|it| it.lock).map(|it| it.opinion);
                let kept = self.held.remove(&(node, *id)).filter(|it| Some(it.0) == lock);
                self.held.extend(lock.map(|it| ((node, *id), kept.unwrap_or((it, false)))));
                self.see_decision(node, *id, record)
            }
            Write::Epoch(amendment) => {
                self.known.insert((node, amendment.id, amendment.opinion));
                let spend = Amendment::spend(amendment.epoch);
                self.checker.decide(node, amendment.id, Opinion::Like, &[spend])
            }
            Write::Log(extension) => {
                self.known.extend(extension.certificate.iter().map(|it| (node, it.id, it.opinion)));
                let mut entries =
                    extension.checkpoints().flat_map(|(_, first, list)| (first..).zip(list));
                entries.try_for_each(|(position, id)| self.checker.order(node, position, *id))
            }
            Write::Contradiction(found) => Err(BrokenRule(format!(
                "two certificates contradict each other on {}",
                found.own.id
            ))),
            _ => Ok(()),
        }
    }

    /// It may have lost its last locks.
    pub fn see_start(&mut self, node: usize) {
        self.held.retain(|(holder, _), _| *holder != node);
    }

    /// The older rules may have disagreed already, which is not the fault of these.
    pub fn begin_backfill(&mut self, node: usize, id: VoteId, record: &VoteRecord) {
        _ = self.see_decision(node, id, record);
    }

    fn see_decision(
        &mut self,
        node: usize,
        id: VoteId,
        record: &VoteRecord,
    ) -> Result<(), Violation> {
        let Some(opinion) = record.decision() else { return Ok(()) };
        self.known.insert((node, id, opinion));
        // A loss on other spends than the network's is its ledger's mistake, and is overruled.
        if record.is_derived() && self.mistaken.contains(&(node, id)) {
            return Ok(());
        }
        self.checker.decide(node, id, opinion, &record.spends)
    }

    pub fn see_stored(&mut self, node: usize, write: &Write) {
        if let Write::Vote(id, record)
        | Write::LockedCheckpoint(id, record)
        | Write::Amendment(Some((id, record))) = write
            && let Some(lock) = record.certified.as_ref().and_then(|certified| certified.lock)
        {
            self.locks.insert((node, *id, lock.opinion, lock.round));
        }
    }

    pub fn see_signed(&mut self, node: usize, statement: &Statement) -> Result<(), String> {
        let round = statement.round;
        for (index, &id) in statement.list.ids().iter().enumerate() {
            let spends = statement.list.seal(index).and_then(|seal| self.spends.get(&seal));
            let spends = spends.filter(|_| statement.opinions.get(index) == Some(Opinion::Like));
            if spends
                .into_iter()
                .flatten()
                .any(|spend| *self.liked.entry((node, round, *spend)).or_insert(id) != id)
            {
                return Err(format!("it liked {id} and a rival in round {round}"));
            }
        }
        for (&id, stance) in statement.list.ids().iter().zip(statement.opinions.stances()) {
            if let Some(((locked, has_followed), leaning)) =
                self.held.get_mut(&(node, id)).zip(stance.leaning())
                && std::mem::replace(has_followed, leaning == Leaning::of(*locked))
                && !*has_followed
            {
                return Err(format!("it left its lock on {id} in round {round}"));
            }
            let Some(opinion) = stance.opinion().filter(|_| stance.backing() == Backing::Mark)
            else {
                continue;
            };
            let is_locked =
                [round, round - 1].iter().any(|&at| self.locks.contains(&(node, id, opinion, at)));
            if !is_locked && !self.known.contains(&(node, id, opinion)) {
                return Err(format!("it marked {id} in round {round} without a stored lock"));
            }
        }
        Ok(())
    }
}
