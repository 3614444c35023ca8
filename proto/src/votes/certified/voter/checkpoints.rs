//! The voter's checkpoints, which it decides like any vote, and keeps out of the ledger's sight.
//!
//! It holds a proposal only once that is judged good, since a held vote always has an opinion. Between
//! rounds it lets go of an unlocked one for that of the present turn, so no proposer can split the
//! holders for longer than its own turn.

use std::sync::Arc;

use super::CertifiedVoter;
use crate::{
    Leaning, NodeId, Opinion, Spends, VoteId,
    rules::certified::Ballot,
    statement::{Checkpoint, Claim, MAX_CHECKPOINT_LEN, QuorumError},
    votes::{
        Changes, Context, Extension, Justification, LogHead, VoteRecord,
        certified::{
            sequencer::{Candidate, Judged, Verdict, proposer, turn_of},
            shown::contradicted,
            vote::{Path, Vote},
        },
        log::entry_bytes,
    },
    wire::{LogPage, Proposal},
};

impl CertifiedVoter {
    /// `None` if the network has no checkpoints.
    pub fn log_head(&self) -> Option<&LogHead> {
        self.sequencer.as_ref().map(|it| &it.head)
    }

    fn turn(&self, at: Context<'_>) -> u64 {
        turn_of(at.round, &self.rules, &self.electorate)
    }

    fn open_checkpoints(&self) -> impl Iterator<Item = (VoteId, &Vote)> {
        let checkpoints = self.register.reserved().filter(|(id, _)| id.is_checkpoint());
        checkpoints.filter_map(|(id, slot)| Some((id, slot.unfinished()?)))
    }

    /// One of the next turn waits, as clocks differ.
    pub fn hear_proposal(&mut self, from: NodeId, proposal: Proposal, at: Context<'_>) {
        let turn = self.turn(at);
        if (turn..=turn + 1).contains(&proposal.turn)
            && from == proposer(proposal.turn, &self.electorate)
            && let Some(sequencer) = &mut self.sequencer
        {
            sequencer.offer(Some(from), proposal);
        }
    }

    /// The proposer whose list has a winner that this node lacks.
    pub fn proposer_ahead(&self) -> Option<NodeId> {
        self.sequencer
            .as_ref()?
            .next()
            .filter(|it| matches!(it.verdict, Verdict::Waiting(_)))
            .find_map(|it| it.from)
    }

    /// What to send to the holders, if this node is the proposer. It repeats itself once a round.
    pub fn next_proposal(&mut self, at: Context<'_>) -> Option<Proposal> {
        let turn = self.turn(at);
        let sequencer = self.sequencer.as_mut().filter(|it| it.is_due && it.ticket <= at.stored)?;
        sequencer.is_due = false;
        (sequencer.is_certified() && proposer(turn, &self.electorate) == self.own).then_some(())?;
        let is_own = |it: &&Candidate| it.from == Some(self.own) && it.proposal.turn == turn;
        if sequencer.next().find(is_own).is_none() {
            let mut missing = Vec::new();
            let own = sequencer.propose(turn, (self.register.table(), at.archive), &mut missing);
            missing.retain(|id| self.register.table().slot(id).is_none());
            self.register.changes().learned.extend(missing);
            sequencer.candidates.push(Candidate { from: Some(self.own), ..own? });
        }
        sequencer.next().find(is_own).map(|it| it.proposal.clone())
    }

    /// The vote of this turn's proposal, if that is good.
    fn good_proposal(&self, at: Context<'_>) -> Option<(VoteId, Spends)> {
        let (sequencer, turn) =
            (self.sequencer.as_ref().filter(|it| it.is_certified())?, self.turn(at));
        let mut of_turn =
            sequencer.next().filter(|it| it.from.is_some() && it.proposal.turn == turn);
        of_turn.find_map(|it| Some(it.good()?.vote.clone()))
    }

    fn hold(&mut self, (id, spends): (VoteId, Spends), at: Context<'_>) {
        let vote = Vote::new(Ballot::new(Leaning::Like, false), spends, at.now_ms);
        self.register.enter(id, Vote { path: Path::Queued, ..vote }, at);
    }

    /// Call between rounds.
    pub(super) fn follow_turn(&mut self, at: Context<'_>) {
        let turn = self.turn(at);
        let Some(sequencer) = &mut self.sequencer else { return };
        sequencer.is_due = true;
        let is_current = |it: &Candidate| {
            (turn..=turn + 1).contains(&it.proposal.turn)
                && it.from == Some(proposer(it.proposal.turn, &self.electorate))
        };
        sequencer.candidates.retain(is_current);
        let Some(vote) = self.good_proposal(at) else { return };
        let stale =
            self.open_checkpoints().filter(|(id, it)| *id != vote.0 && it.ballot.lock().is_none());
        for id in stale.map(|(id, _)| id).collect::<Vec<_>>() {
            self.register.withdraw(id);
        }
        if self.register.table().unfinished(&vote.0).is_none() {
            self.hold(vote, at);
        }
    }

    /// Follows every input. Appends a checkpoint that is final, and briefs a new one that has no rival.
    pub(super) fn review_checkpoints(&mut self, at: Context<'_>) {
        let certified = self.open_checkpoints().find(|(_, vote)| vote.early_certificate.is_some());
        let certified = certified.map(|(id, vote)| (id, vote.spends.clone()));
        let Some(sequencer) = self.sequencer.as_mut().filter(|it| it.ticket <= at.stored) else {
            return;
        };
        let place = |candidates: &[Candidate]| {
            candidates.iter().position(|it| {
                it.good().zip(certified.as_ref()).is_some_and(|(it, (id, _))| it.vote.0 == *id)
            })
        };
        if let Some((id, spends)) = &certified
            && (place(&sequencer.candidates).is_none()
                && sequencer.next().all(|it| it.from.is_some()))
            && let Some((checkpoint, list)) =
                Checkpoint::read(*id, spends).zip(Checkpoint::list(spends))
        {
            sequencer.offer(None, Proposal { turn: 0, checkpoint, list });
        }
        sequencer.judge(self.register.table(), at.archive);
        if let Some(Verdict::Good(judged)) =
            place(&sequencer.candidates).map(|it| sequencer.candidates.remove(it).verdict)
        {
            self.append(*judged, at);
        } else if self.open_checkpoints().next().is_none()
            && let Some(vote) = self.good_proposal(at)
        {
            let sealed = (vote.0, vote.1.seal());
            self.hold(vote, at);
            self.queue(&[sealed], (!self.fast.is_on).then_some(&[]), at);
        }
    }

    fn append(
        &mut self,
        Judged { vote: (id, _), mut extension, expiring }: Judged,
        at: Context<'_>,
    ) {
        let Some(proof) =
            self.register.table().unfinished(&id).and_then(|it| it.early_certificate.clone())
        else {
            return;
        };
        self.register.finish(id, (Opinion::Like, *proof), at);
        let certificate = self.prover(&self.register.over(at.archive)).certificate(id);
        certificate.into_iter().for_each(|it| extension.certify(it.without_list()));
        self.extend_log(extension, expiring, at);
    }

    fn extend_log(
        &mut self,
        extension: Extension,
        expiring: Vec<(VoteId, VoteRecord)>,
        at: Context<'_>,
    ) {
        for (id, record) in expiring {
            self.register.prove(id, record, Justification::Logged, at);
        }
        if !extension.lists.is_empty() {
            for id in self.open_checkpoints().map(|(id, _)| id).collect::<Vec<_>>() {
                self.register.withdraw(id);
            }
            self.shown.expect_checkpoint(extension.head.number + 1);
        }
        self.sequencer.iter_mut().for_each(|it| it.advance(&extension, at.ticket));
        self.register.changes().extensions.push(extension.into());
    }

    /// Checks a peer's page by one quorum and its hashes. Returns how many winners and certificates were news.
    pub fn take_checkpoints(&mut self, page: LogPage, at: Context<'_>) -> Result<u64, QuorumError> {
        let LogPage { after, checkpoints, rest, certificate } = page;
        let Some(head) = self.sequencer.as_ref().map(|it| it.head.clone()) else { return Ok(0) };
        // The node may have gone on by itself since it asked.
        let known = head.number.checked_sub(after).ok_or(QuorumError::OtherVote)? as usize;
        let (Some(checkpoint), Some((electorate, _))) =
            (certificate.checkpoint(), self.epochs.get(certificate.epoch, at.archive))
        else {
            return Err(QuorumError::OtherVote);
        };
        if known > checkpoints.len() || checkpoint.number <= head.certified {
            return Ok(0);
        }
        certificate.verify(&electorate).map_err(|_| QuorumError::TooLittleMana)?;
        let (mut extension, mut winners) = (Extension::after(&head), Vec::new());
        for list in checkpoints.into_iter().skip(known) {
            let first = winners.len();
            winners.extend(list.into_iter().map(|(id, texts)| (id, Spends::from(texts))));
            let new = &winners[first..];
            if !(1..=MAX_CHECKPOINT_LEN).contains(&new.len())
                || new.iter().any(|(id, it)| !self.shown.may_name(*id, it))
            {
                return Err(QuorumError::OtherVote);
            }
            extension.push(&Vec::from_iter(
                new.iter().map(|(id, it)| (*id, it.seal(), entry_bytes(it.texts()))),
            ));
        }
        if !extension.head.tree.leads_to(&checkpoint, &rest) {
            return Err(QuorumError::OtherVote);
        } else if extension.last() == checkpoint {
            extension.certify(Arc::unwrap_or_clone(certificate.clone()).without_list());
        }
        let (news, mut expiring) =
            ((winners.len() + extension.certificate.iter().len()) as u64, Vec::new());
        for (id, spends) in winners {
            if let Err(own) = self.take_winner(id, spends, (&mut expiring, &head), at) {
                let parts = (&mut self.register, &self.rounds, &self.epochs);
                self.shown.note_contradiction(own, Arc::unwrap_or_clone(certificate), parts, at);
                return Ok(0);
            }
        }
        self.register.follow_parents(at);
        if news > 0 {
            self.extend_log(extension, expiring, at);
        }
        Ok(news)
    }

    /// Fails with the decision that it contradicts.
    fn take_winner(
        &mut self,
        id: VoteId,
        spends: Spends,
        (expiring, head): (&mut Vec<(VoteId, VoteRecord)>, &LogHead),
        at: Context<'_>,
    ) -> Result<(), VoteId> {
        if self.register.is_unheard_of(id, &spends, at.archive) {
            self.register.import(id, spends);
        } else {
            let claim = Claim { id, seal: spends.seal(), opinion: Opinion::Like, is_final: true };
            contradicted(claim, &spends, &self.register, at).map_or(Ok(()), Err)?;
            if let Some(won) =
                self.register.table().record(&id, at.archive).filter(VoteRecord::has_won)
            {
                expiring.extend(won.is_expiring(&id, head, at.archive.log()).then_some((id, won)));
                return Ok(());
            } else if self.register.vote(&id, claim.seal).is_none() {
                self.register.learn(id, spends, at);
            }
        }
        self.register.finish(id, (Opinion::Like, Justification::Logged), at);
        Ok(())
    }

    /// Of the open checkpoints only a locked one needs the disk. A lock on the next replaces it there.
    pub(super) fn set_checkpoints_apart(&self, mut changes: Changes) -> Changes {
        let records = changes.records.extract_if(.., |(id, _)| id.is_checkpoint());
        let is_locked = |(_, record): &(_, VoteRecord)| {
            record.certified.as_ref().is_some_and(|it| it.lock.is_some())
        };
        changes.locked_checkpoint = records.filter(is_locked).last();
        changes
    }
}
