//! Carries votes through the certified rules.
//!
//! A vote is in the register. A statement is counted in its round's state (`counting`), and a quorum
//! from there locks or decides at once. Leanings change only between rounds (`rounds`).

mod amending;
mod bundles;
mod checkpoints;
mod counting;
mod fetching;
mod hearing;
mod opening;
mod queueing;
mod rounds;
mod speaking;
mod sync;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use self::amending::Proposals;
pub(crate) use self::{fetching::Doubts, speaking::NextBrief};
use super::{
    backfill::Backfill,
    decided::Decided,
    epochs::Epochs,
    fast_path::{FastPath, Workload},
    inbox::Inbox,
    probes::Probes,
    prover::Prover,
    register::Register,
    round::{Rounds, Source},
    sequencer::Sequencer,
    shown::{Occasion, ShownQuorums},
    vote::{Path, Vote},
};
use crate::{
    Digest, Leaning, NodeId, Round, VoteId,
    codec::MAX_LIST_LEN,
    mana::Electorate,
    rules::{
        Outcome, Rules,
        certified::{Ballot, LockTime, Reach},
    },
    statement::{
        Checked, Checkpoint, Contradiction, Draft, OwnVotes, QuorumError, Statement, VoteList,
    },
    votes::{
        Answers, Archive, Changes, Channel, Context, Heard, Limits, LiveVote, LogHead,
        MAX_OPEN_SPENDS, Submission, SubmitError, Ticket, VoteRecord, Voter, intake::Intake,
        slot::Slot,
    },
    wire::{Ask, Cursor, Shown},
};

/// Gossip covers the votes that ended lately, if they are at most this many. Where briefs have
/// spread them already, far fewer are worth it.
const ENDED_IN_GOSSIP: usize = 16_384;
const ENDED_IN_GOSSIP_WITH_BRIEFS: usize = 256;

/// Ledgers are often a round apart, so only a vote that has been idle this long yields its room.
const IDLE_ROUNDS_TO_YIELD: u64 = 2;
const MAX_RECERTIFYING: usize = 1024;
const RECERTIFYING_ROUNDS: u8 = 8;

#[derive(Debug)]
pub(crate) struct CertifiedVoter {
    own: NodeId,
    rules: Rules,
    limits: Limits,
    epochs: Epochs,
    /// That of this round. The latest one takes over with the next.
    electorate: Electorate,
    register: Register,
    rounds: Rounds,
    fast: FastPath,
    inbox: Inbox,
    shown: ShownQuorums,
    proposals: Proposals,
    backfill: Option<Backfill>,
    /// `None` if the network has no checkpoints.
    sequencer: Option<Sequencer>,
    /// Winners to get a fresh certificate for, each with the full rounds that are left to try.
    recertifying: BTreeMap<VoteId, u8>,
    probes: Probes,
    decided: Decided,
    /// How widely this round asks.
    reach: Reach,
    /// The open votes that too few holders had, as this round began.
    idle_votes: usize,
    /// The locks that this round has taken again.
    renewals: usize,
}

impl CertifiedVoter {
    pub fn resume(
        (own, rules, limits): (NodeId, Rules, Limits),
        epochs: Epochs,
        (mut votes, contradictions): (Vec<(VoteId, VoteRecord)>, Vec<Arc<Contradiction>>),
        (backfill, log): (Option<(Cursor, u64)>, Option<LogHead>),
        now_ms: u64,
    ) -> Self {
        let mut shown = ShownQuorums::new(contradictions, backfill.is_some());
        let next = log.as_ref().map(|head| head.number + 1);
        next.into_iter().for_each(|number| shown.expect_checkpoint(number));
        votes.retain(|(id, it)| {
            !id.is_checkpoint()
                || Checkpoint::read(*id, &it.named_spends()).map(|it| it.number) == next
        });
        let electorate = epochs.latest().clone();
        Self {
            own,
            rules,
            limits,
            epochs,
            register: Register::resume(votes, now_ms),
            rounds: Rounds::new(&electorate),
            electorate,
            fast: FastPath::default(),
            inbox: Inbox::default(),
            shown,
            sequencer: log.map(Sequencer::new),
            recertifying: BTreeMap::new(),
            proposals: Proposals::default(),
            backfill: backfill.map(Backfill::new),
            probes: Probes::default(),
            decided: Decided::default(),
            reach: Reach::Full,
            idle_votes: 0,
            renewals: 0,
        }
    }

    pub fn electorate(&self) -> &Electorate {
        &self.electorate
    }

    pub fn epochs(&self) -> &Epochs {
        &self.epochs
    }

    fn time(&self, round: Round) -> LockTime {
        (self.electorate.epoch(), round)
    }

    fn prover<'a>(&'a self, archive: &'a dyn Archive) -> Prover<'a> {
        Prover::new(&self.epochs, archive, Some(&self.rounds))
    }

    pub fn contradictions(&self) -> &[Arc<Contradiction>] {
        &self.shown.contradictions
    }

    /// Oldest first, each with what its spends count toward the limit.
    pub fn recent_decisions(&self) -> impl DoubleEndedIterator<Item = (VoteId, usize)> + '_ {
        self.register.recent().iter().copied()
    }

    pub fn workload(&self) -> Workload {
        Workload {
            in_briefs: self.fast.under_way() + self.fast.overdue.len(),
            active: self.len().saturating_sub(
                self.idle_votes + self.fast.backlog.ids.len() + self.register.waiting_children(),
            ),
            backlog: self.fast.backlog.ids.len(),
            window: self.fast.window(),
        }
    }

    /// The larger of the shares of the two limits that the unfinished votes take.
    pub fn fullness(&self) -> f64 {
        let (table, most) = (self.register.table(), self.limits.max_open_votes.min(MAX_LIST_LEN));
        (table.len() as f64 / most as f64).max(table.spends() as f64 / MAX_OPEN_SPENDS as f64)
    }

    /// The unfinished amendments and checkpoints.
    pub fn open_reserved(&self) -> usize {
        self.register.reserved().filter(|(_, slot)| slot.unfinished().is_some()).count()
    }

    /// Asks the holders to mark a winner again, whose own certificate is gone. They mark it for good.
    pub fn recertify(&mut self, id: VoteId) {
        if self.recertifying.len() < MAX_RECERTIFYING {
            self.recertifying.insert(id, RECERTIFYING_ROUNDS);
        }
    }

    /// The unfinished vote's seal.
    pub fn seal_of(&self, id: &VoteId) -> Option<Digest> {
        Some(self.register.table().unfinished(id)?.seal)
    }

    /// Gives up on votes that too few holders have, the longest idle first, until the intake fits.
    fn make_room(&mut self, intake: &Intake, at: Context<'_>) -> Result<(), SubmitError> {
        let check =
            |register: &Register| intake.check_room(register.table(), self.limits.max_open_votes);
        if let Err(SubmitError::TooManyVotes(_) | SubmitError::TooManySpends) =
            check(&self.register)
        {
            let is_idle = |(id, vote): &(VoteId, &Vote)| {
                vote.ballot.idle_rounds >= IDLE_ROUNDS_TO_YIELD
                    && vote.ballot.lock().is_none()
                    && !id.is_reserved()
            };
            let unfinished =
                self.register.table().slots().filter_map(|(id, it)| Some((id, it.unfinished()?)));
            let idle = unfinished.filter(is_idle);
            let mut idle: Vec<_> = idle.map(|(id, vote)| (vote.ballot.idle_rounds, id)).collect();
            idle.sort_unstable();
            while check(&self.register).is_err()
                && let Some((_, id)) = idle.pop()
            {
                self.register.give_up(id, at);
                self.idle_votes = self.idle_votes.saturating_sub(1);
            }
        }
        check(&self.register)
    }

    pub fn note_stored(&mut self, ticket: Ticket) {
        self.register.note_stored(ticket, self.rounds.now.time);
    }

    pub fn show(
        &self,
        asks: &[Ask],
        archive: &dyn Archive,
        afford: impl FnMut(usize) -> bool,
    ) -> Vec<Shown> {
        let archive = self.register.over(archive);
        super::serving::show(asks, &self.register, self.prover(&archive), afford)
    }

    pub fn is_ahead(&self, shown: &Shown) -> bool {
        self.shown.is_ahead(shown)
    }

    /// Returns whether the quorum was news.
    pub fn take_shown(
        &mut self,
        shown: &Shown,
        checking: (&mut Checked, Occasion),
        afford: impl FnOnce(usize) -> bool,
        at: Context<'_>,
    ) -> Result<bool, QuorumError> {
        let parts = (&mut self.register, &mut self.rounds, &self.epochs);
        let is_news = self.shown.take(shown, checking, afford, parts, at)?;
        self.end_epoch_if_amended(at);
        Ok(is_news)
    }

    /// Follows every input: whatever has waited for a decision goes on.
    pub fn follow_decisions(&mut self, at: Context<'_>) {
        self.review_checkpoints(at);
        let mut children = self.register.take_unblocked();
        children.retain(|(id, _)| matches!(self.register.table().slot(id), Some(Slot::Pending { vote, .. }) if vote.path == Path::Queued));
        children.sort_unstable();
        children.dedup();
        if !children.is_empty() {
            let is_fast = self.fast.takes_at_once(children.len(), &self.rounds.now);
            let waiting = (!is_fast).then(|| Vec::from_iter(children.iter().map(|(id, _)| *id)));
            waiting.iter().flatten().for_each(|id| self.register.set_path(*id, Path::Backlog));
            self.queue(&children, waiting.as_deref(), at);
        }
    }

    /// One of `known` if that has the same votes, which spares the hashing.
    fn list_of(&self, votes: &[(VoteId, Digest)], known: &[&Arc<VoteList>]) -> Arc<VoteList> {
        let scope = self.electorate.scope();
        let is_same = |list: &&&Arc<VoteList>| {
            list.scope() == Some(scope) && list.votes().eq(votes.iter().copied())
        };
        known.iter().find(is_same).map(|list| Arc::clone(list)).unwrap_or_else(|| {
            let list = VoteList::sealed(votes.iter().copied().take(MAX_LIST_LEN), scope);
            Arc::new(list.expect("the votes are sorted, distinct and within the limit"))
        })
    }
}

impl Voter for CertifiedVoter {
    fn submit(&mut self, votes: Vec<Submission>, at: Context<'_>) -> Result<(), SubmitError> {
        if let Some(vote) = votes.iter().find(|vote| vote.id.is_reserved()) {
            return Err(SubmitError::ReservedId(vote.id));
        }
        let given = Vec::from_iter(votes.iter().map(|vote| vote.id));
        let intake = Intake::of(votes, self.register.table(), at.archive)?;
        self.make_room(&intake, at)?;
        let Intake { fresh, marked, corrected, .. } = intake;
        let is_fast = self.fast.takes_at_once(fresh.len(), &self.rounds.now);
        let is_corrected: BTreeSet<_> = corrected.iter().map(|(id, _)| *id).collect();
        is_corrected.iter().for_each(|id| _ = self.register.withdraw(*id));
        self.register.changes().corrected.extend(corrected);
        self.register.changes().records.reserve(fresh.len());
        let mut sealed = Vec::with_capacity(fresh.len());
        for (Submission { id, opinion, invalid, spends, .. }, undecided) in fresh {
            let vote = match undecided {
                Some(record) => Vote::revived(&record, invalid, at.now_ms),
                None => Vote::new(Ballot::new(Leaning::of(opinion), invalid), spends, at.now_ms),
            };
            let path = match is_fast {
                _ if is_corrected.contains(&id) => Path::Rounds,
                true => Path::Queued,
                false => Path::Backlog,
            };
            sealed.push((id, vote.seal));
            self.register.enter(id, Vote { path, ..vote }, at);
        }
        for id in marked {
            self.register.edit(id, |vote| {
                vote.ballot.mark_invalid();
                true
            });
        }
        self.queue(&sealed, (!is_fast).then_some(&given), at);
        Ok(())
    }

    fn hear(&mut self, statement: &Arc<Statement>, _: Channel, at: Context<'_>) {
        if statement.list.scope() == self.rounds.now.list.scope() {
            let phase = self.phase(self.time(statement.round), at);
            self.count_statement(statement, (Source::Answer, phase), at);
        }
    }

    fn heard(&self, round: Round) -> Option<&dyn Heard> {
        Some(self.rounds.iter().find(|it| it.time.1 == round)?)
    }

    fn count(&mut self, answers: &Answers<'_>, beacon: &Digest, at: Context<'_>) -> Vec<Outcome> {
        self.end_round(answers, beacon, at)
    }

    fn begin_round(&mut self, at: Context<'_>) -> Vec<VoteId> {
        self.start_round(at)
    }

    fn take_changes(&mut self) -> Changes {
        let changes = std::mem::take(self.register.changes());
        let changes = self.set_checkpoints_apart(self.set_amendments_apart(changes));
        let decisions = changes.records.iter().filter(|(_, record)| record.decision().is_some());
        let ids: Vec<_> = decisions.clone().map(|(id, _)| *id).collect();
        let lost = decisions.filter(|(_, record)| !record.is_settled()).map(|(id, _)| *id);
        self.decided.extend(&ids, &lost.collect(), self.rounds.now.time.1);
        changes
    }

    fn list(&self) -> &Arc<VoteList> {
        &self.rounds.now.list
    }

    fn draft(&self, list: Arc<VoteList>, own: &OwnVotes) -> (Draft, Vec<usize>) {
        let (mut draft, mut elsewhere) = (Draft::blank(list.clone()), Vec::new());
        for (index, vote) in list.votes().enumerate() {
            let Some(slot) = self.register.table().slot(&vote.0) else {
                // The archive has no amendment among its votes.
                elsewhere.extend((!vote.0.is_reserved()).then_some(index));
                continue;
            };
            if let Some((stance, spends)) = self.stance(vote, slot, |it| it.is_briefed, own) {
                draft.set(index, stance, spends);
            }
        }
        (draft, elsewhere)
    }

    fn gossip_list(&self, previous: &Arc<VoteList>) -> Arc<VoteList> {
        let slots = || self.register.table().slots();
        let ended = || {
            slots().filter_map(
                |(id, slot)| if let Slot::Ended(it) = slot { Some((id, it)) } else { None },
            )
        };
        let list = self.list();
        let most = if self.fast.is_on { ENDED_IN_GOSSIP_WITH_BRIEFS } else { ENDED_IN_GOSSIP };
        if ended().nth(most.min(MAX_LIST_LEN - list.len())).is_some() {
            return list.clone();
        }
        let mut votes: Vec<_> = list.votes().collect();
        votes.extend(ended().map(|(id, ended)| (id, ended.seal())));
        votes.sort_by_key(|(id, _)| *id);
        votes.dedup_by_key(|(id, _)| *id);
        self.list_of(&votes, &[previous, list])
    }

    fn len(&self) -> usize {
        self.register.table().len()
    }

    fn is_contested(&self) -> bool {
        self.reach == Reach::LargeDraw
    }

    fn live(&self, id: &VoteId) -> Option<LiveVote> {
        let slot = self.register.table().slot(id)?;
        let Some(Vote { ballot, last_step, .. }) = slot.unfinished() else {
            return slot.ended().map(LiveVote::ended);
        };
        let (opinion, rounds, lock) = (ballot.leaning().opinion(), ballot.rounds, ballot.lock());
        Some(LiveVote {
            opinion,
            rounds,
            last_step: *last_step,
            is_blocked: false,
            lock,
            parent: self.register.awaited_parent(id),
        })
    }
}
