//! The log of winners on a virtual disk.

use std::{collections::BTreeMap, sync::Arc};

use fpc_proto::{
    Digest, VoteId, parents_in,
    statement::{Certificate, Subtree},
    votes::{Extension, Justification, LogArchive, LogHead},
};

use super::Disk;

#[derive(Debug, Clone, Default)]
pub struct Log {
    pub head: Option<LogHead>,
    /// In their order.
    pub winners: Vec<VoteId>,
    positions: BTreeMap<VoteId, u64>,
    sizes: BTreeMap<u64, u64>,
    certificates: BTreeMap<u64, Arc<Certificate>>,
    subtrees: BTreeMap<Subtree, Digest>,
}

impl Disk {
    /// Fails unless it continues the log with winners that are here, each after its parents.
    pub(super) fn extend_log(&mut self, extension: &Extension) -> Result<(), String> {
        let log = &mut self.order;
        for (number, first, list) in extension.checkpoints() {
            if (number, first) != (log.sizes.len() as u64 + 1, log.winners.len() as u64 + 1) {
                return Err(format!("checkpoint {number} came out of turn"));
            }
            for (position, id) in (first..).zip(list) {
                let first_epoch = Some(extension.head.first_epoch);
                let record =
                    self.votes.get(id).filter(|it| it.has_won() && it.is_lasting(first_epoch));
                let is_due = record.is_some_and(|it| {
                    parents_in(it.texts()).all(|it| log.positions.contains_key(&it))
                });
                if !is_due || log.positions.insert(*id, position).is_some() {
                    return Err(format!("{id} must not have position {position}"));
                }
            }
            log.winners.extend(list);
            log.sizes.insert(number, log.winners.len() as u64);
        }
        log.subtrees.extend(extension.subtrees.iter().copied());
        log.certificates
            .extend(extension.certificate.clone().map(|it| (extension.head.number, it)));
        log.head = Some(extension.head.clone());
        Ok(())
    }

    /// Drops the proof of every winner with a position, and all certificates of checkpoints but the last.
    pub fn prune(&mut self) {
        for id in &self.order.winners {
            let certified = self.votes.get_mut(id).and_then(|record| record.certified.as_mut());
            certified.into_iter().for_each(|it| it.justification = Some(Justification::Logged));
        }
        self.order.certificates = self.order.certificates.pop_last().into_iter().collect();
    }
}

impl LogArchive for Disk {
    fn head(&self) -> Option<LogHead> {
        self.order.head.clone()
    }

    fn size(&self, number: u64) -> Option<u64> {
        self.order.sizes.get(&number).copied()
    }

    fn certificate(&self, number: u64) -> Option<Arc<Certificate>> {
        self.order.certificates.get(&number).cloned()
    }

    fn winner_at(&self, position: u64) -> Option<(VoteId, Vec<String>)> {
        let id = *self.order.winners.get(position.checked_sub(1)? as usize)?;
        Some((id, fpc_proto::votes::Archive::vote(self, &id)?.texts().to_vec()))
    }

    fn position(&self, id: &VoteId) -> Option<u64> {
        self.order.positions.get(id).copied()
    }

    fn expires(&self, _: &VoteId) -> bool {
        false
    }

    fn subtree(&self, subtree: Subtree) -> Option<Digest> {
        self.order.subtrees.get(&subtree).copied()
    }

    fn unordered(&self, limit: usize) -> Vec<VoteId> {
        let first_epoch = self.order.head.as_ref().map(|head| head.first_epoch);
        let is_due = |id: &VoteId| {
            self.position(id).is_none()
                && self.votes.get(id).is_some_and(|it| it.has_won() && it.is_lasting(first_epoch))
        };
        // A vote that was corrected or proven is in the log twice.
        let mut seen = std::collections::BTreeSet::new();
        let mut ids: Vec<_> = self
            .log
            .iter()
            .rev()
            .map(|(id, _)| *id)
            .filter(|id| is_due(id) && seen.insert(*id))
            .collect();
        ids.reverse();
        ids.truncate(limit);
        ids
    }
}
