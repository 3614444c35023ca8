//! The voter's amendments, which it decides like any vote, and keeps out of the ledger's sight.

use std::sync::Arc;

use super::CertifiedVoter;
use crate::{
    Leaning, Round, Spends, VoteId,
    mana::ManaTable,
    rules::certified::Ballot,
    statement::{Amendment, MAX_AMENDED_HOLDERS, Motion},
    votes::{Changes, Context, certified::vote::Vote, slot::Slot, table::Unfinished},
};

/// A node can like one amendment at a time. With both a table and a motion, all nodes turn from one
/// to the other this often, so that neither can block the other.
const TURN_ROUNDS: Round = 16;

/// The amendments that this node asks for.
#[derive(Debug, Default)]
pub(super) struct Proposals {
    table: Option<(VoteId, Spends)>,
    is_table_withheld: bool,
    motion: Option<((VoteId, Spends), Motion)>,
}

impl CertifiedVoter {
    /// From the next round on the node likes this table as the epoch's successor, and no other.
    pub fn propose(&mut self, table: &Arc<ManaTable>) {
        let latest = self.epochs.latest();
        let is_change = table != latest.table() && table.ids().len() <= MAX_AMENDED_HOLDERS;
        let (ends, terms) = (latest.epoch(), latest.terms().cloned());
        self.proposals.table =
            is_change.then(|| Amendment { ends, table: table.clone(), terms }.vote());
    }

    pub fn withhold_table(&mut self, is_withheld: bool) {
        self.proposals.is_table_withheld = is_withheld;
    }

    /// Like [`Self::propose`], for new terms. It holds until other terms are decided.
    pub fn set_motion(&mut self, motion: Option<Motion>) {
        self.proposals.motion =
            motion.and_then(|motion| Some((motion.amend(self.epochs.latest())?.vote(), motion)));
    }

    pub fn is_backfilling(&self) -> bool {
        self.backfill.as_ref().is_some_and(|it| !it.is_done())
    }

    fn open_amendments(&self) -> impl Iterator<Item = (VoteId, &Ballot)> {
        let amendments = self.register.reserved().filter(|(id, _)| id.is_amendment());
        amendments.filter_map(|(id, slot)| Some((id, &slot.unfinished()?.ballot)))
    }

    /// A node holds only the table that it was given, so that FPC cannot talk it into another. A
    /// lock is the exception, as it shows that a quorum was given that one.
    pub(super) fn hold_proposal(&mut self, at: Context<'_>) {
        let motion = self.proposals.motion.as_ref().map(|(vote, _)| vote);
        let table = self.proposals.table.as_ref().filter(|_| !self.proposals.is_table_withheld);
        let held = if (at.round / TURN_ROUNDS).is_multiple_of(2) {
            motion.or(table)
        } else {
            table.or(motion)
        };
        // New holders could not learn the decisions that have no certificate yet.
        let held = held.filter(|_| !self.is_backfilling());
        let proposed = held.map(|(id, _)| *id);
        let is_stale =
            |(id, ballot): &(VoteId, &Ballot)| Some(*id) != proposed && ballot.lock().is_none();
        for id in self.open_amendments().filter(is_stale).map(|(id, _)| id).collect::<Vec<_>>() {
            self.register.withdraw(id);
        }
        if let Some((id, spends)) = held
            && self.register.table().unfinished(id).is_none()
        {
            let vote = Vote::new(Ballot::new(Leaning::Like, false), spends.clone(), at.now_ms);
            self.register.enter(*id, vote, at);
        }
    }

    pub(super) fn end_epoch_if_amended(&mut self, at: Context<'_>) {
        let has_won = |(_, slot): &(VoteId, &Slot<_>)| {
            let record = slot.ended().filter(|record| record.has_won());
            record.is_some_and(|it| {
                it.spends.contains(&Amendment::spend(self.epochs.latest().epoch()))
            })
        };
        let Some((id, _)) = self.register.reserved().find(has_won) else {
            return;
        };
        let certificate = self.prover(&self.register.over(at.archive)).certificate(id);
        if let Some((next, certificate)) = certificate.and_then(|it| Some((it.successor()?, it))) {
            let motion = self
                .proposals
                .motion
                .take()
                .filter(|_| next.terms() == self.epochs.latest().terms());
            self.epochs.begin(next, at.ticket, at.stored);
            self.proposals.table = None;
            self.set_motion(motion.map(|(_, motion)| motion));
            self.register.changes().epochs.push(certificate.into());
        }
    }

    /// Of the open amendments only a locked one needs the disk.
    pub(super) fn set_amendments_apart(&self, mut changes: Changes) -> Changes {
        changes.learned.retain(|id| !id.is_reserved());
        changes.corrected.retain(|(id, _)| !id.is_reserved());
        changes.overruled.retain(|id| !id.is_reserved());
        if changes.records.extract_if(.., |(id, _)| id.is_amendment()).count() > 0 {
            let locked = self.open_amendments().find(|(_, ballot)| ballot.is_locked_on_like());
            changes.amendment =
                Some(locked.and_then(|(id, _)| {
                    Some((id, self.register.table().unfinished(&id)?.record()))
                }));
        }
        changes
    }
}
