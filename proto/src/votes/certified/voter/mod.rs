//! Carries votes through the certified rules.
//!
//! A vote is in the register. A statement is counted in its round's state (`counting`), and a quorum
//! from there locks or decides at once. Leanings change only between rounds (`rounds`).

mod amending;
mod bundles;
mod counting;
mod fetching;
mod hearing;
mod rounds;
mod speaking;
mod sync;

use std::sync::Arc;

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
    shown::{Occasion, ShownQuorums},
    vote::Vote,
};
use crate::{
    Digest, Leaning, NodeId, Round, VoteId,
    codec::MAX_LIST_LEN,
    mana::Electorate,
    rules::{
        Outcome, Rules,
        certified::{Ballot, LockTime, Reach},
    },
    spends::seal,
    statement::{Checked, Contradiction, Draft, OwnVotes, QuorumError, Statement, VoteList},
    votes::{
        Answers, Archive, Changes, Channel, Context, Heard, Limits, LiveVote, Submission,
        SubmitError, Ticket, VoteRecord, Voter, intake::Intake,
    },
    wire::{Ask, Cursor, Shown},
};

/// Gossip covers the votes that ended lately, if they are at most this many. Where briefs have
/// spread them already, far fewer are worth it.
const ENDED_IN_GOSSIP: usize = 16_384;
const ENDED_IN_GOSSIP_WITH_BRIEFS: usize = 256;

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
        (votes, contradictions): (Vec<(VoteId, VoteRecord)>, Vec<Arc<Contradiction>>),
        backfill: Option<(Cursor, u64)>,
        now_ms: u64,
    ) -> Self {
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
            shown: ShownQuorums::new(contradictions, backfill.is_some()),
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

    pub fn recent_decisions(&self) -> impl DoubleEndedIterator<Item = VoteId> + '_ {
        self.register.recent().iter().copied()
    }

    pub fn workload(&self) -> Workload {
        Workload {
            in_briefs: self.fast.under_way() + self.fast.overdue.len(),
            active: self.len().saturating_sub(self.idle_votes),
        }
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
        if let Some(vote) = votes.iter().find(|vote| vote.id.is_amendment()) {
            return Err(SubmitError::ReservedId(vote.id));
        }
        let Intake { fresh, marked } =
            Intake::of(votes, self.register.table(), at.archive, self.limits.max_open_votes)?;
        let is_fast = self.fast.has_room(fresh.len(), &self.rounds.now);
        let mut sealed = Vec::with_capacity(fresh.len());
        self.register.changes().records.reserve(fresh.len());
        for (Submission { id, opinion, invalid, spends }, undecided) in fresh {
            let ballot = Ballot::new(Leaning::of(opinion), invalid);
            let vote = match undecided {
                Some(record) => Vote::revived(&record, invalid, at.now_ms),
                None => Vote { is_fast, ..Vote::new(ballot, spends, at.now_ms) },
            };
            sealed.push((id, vote.seal));
            self.register.enter(id, vote, at);
        }
        for id in marked {
            self.register.edit(id, |vote| {
                vote.ballot.mark_invalid();
                true
            });
        }
        self.inbox.submitted += sealed.len();
        if is_fast {
            self.push_votes(&sealed);
        }
        self.apply_early_quorums(&sealed, at);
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
        let changes = self.set_amendments_apart(changes);
        let decisions = changes.records.iter().filter(|(_, record)| record.decision().is_some());
        self.decided
            .extend(&decisions.map(|(id, _)| *id).collect::<Vec<_>>(), self.rounds.now.time.1);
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
                elsewhere.extend((!vote.0.is_amendment()).then_some(index));
                continue;
            };
            if let Some((stance, spends)) = self.stance(vote, slot, |it| it.is_briefed, own) {
                draft.set(index, stance, spends);
            }
        }
        (draft, elsewhere)
    }

    fn gossip_list(&self, previous: &Arc<VoteList>) -> Arc<VoteList> {
        let (list, ended) = (self.list(), || self.register.table().ended_votes());
        let most = if self.fast.is_on { ENDED_IN_GOSSIP_WITH_BRIEFS } else { ENDED_IN_GOSSIP };
        if ended().nth(most.min(MAX_LIST_LEN - list.len())).is_some() {
            return list.clone();
        }
        let mut votes: Vec<_> = list.votes().collect();
        votes.extend(ended().map(|(id, record)| (id, seal(&record.spends))));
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
        let Some(Vote { ballot, last_step, .. }) = slot.unfinished().map(|vote| &**vote) else {
            return slot.ended().map(LiveVote::ended);
        };
        let (opinion, rounds, lock) = (ballot.leaning().opinion(), ballot.rounds, ballot.lock());
        Some(LiveVote { opinion, rounds, last_step: *last_step, is_blocked: false, lock })
    }
}
