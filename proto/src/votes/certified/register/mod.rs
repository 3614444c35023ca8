//! The votes with their locks and decisions. Only this type changes them.
//!
//! Every quorum, however it came, goes to [`Register::apply`], which locks or decides.
//!
//! - No unfinished vote has a spend that is won, unless it is blocked.
//! - A vote wins only after its parents have: see `parents`.
//! - A lock and the locks that it releases are stored as one batch.
//! - A vote is marked only once its lock is on disk: see [`Register::note_stored`].

mod dependents;
mod parents;

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
};

use self::dependents::Dependents;
use super::{
    spend_index::SpendIndex,
    vote::{Path, Vote},
};
use crate::{
    Digest, Leaning, Opinion, Round, SpendId, Spends, Stance, VoteId, parents_in,
    prefetch::group_at,
    rules::certified::{Ballot, Lock, LockTime},
    statement::Claim,
    votes::{
        Archive, CertifiedState, Changes, Context, Justification, Status, Ticket, VoteRecord,
        slot::Slot,
        table::{Unfinished, VoteTable, load},
    },
};

/// How many of the newest decisions are compared with the peers', a sample at a time.
const RECENT_DECISIONS: usize = 4096;

/// Late briefs and the next checkpoint name the votes that have just ended.
const STAY_ROUNDS: (Round, Round) = (2, 3);

/// A vote that shares spends with others more often than this is left to the rounds.
const MAX_RIVALS_AT_ONCE: usize = 64;

/// What the node says of a vote whose lock has reached the disk, or that has ended.
#[derive(Debug, Clone)]
pub(super) struct Update {
    pub vote: (VoteId, Digest),
    pub stance: Stance,
    pub spends: Arc<[SpendId]>,
    pub has_ended: bool,
    /// The vote's number in the present round, once that is known.
    pub number: Option<u32>,
}

#[derive(Debug)]
pub(super) struct Register {
    table: VoteTable<Vote>,
    spenders: SpendIndex,
    /// The amendments and checkpoints in the table.
    reserved: BTreeSet<VoteId>,
    dependents: Dependents,
    /// Decided votes whose children have not heard of that yet.
    ended_parents: Vec<(VoteId, Opinion)>,
    /// Votes that have stopped waiting for their parents, and are due in a brief.
    unblocked: Vec<(VoteId, Digest)>,
    /// Locks on their way to the disk.
    unstored: VecDeque<(Ticket, VoteId, Lock)>,
    /// Decisions, oldest first, each with the [`load`] of its spends.
    recent: VecDeque<(VoteId, usize)>,
    updates: Vec<Update>,
}

impl Register {
    pub fn resume(votes: Vec<(VoteId, VoteRecord)>, now_ms: u64) -> Self {
        let (spenders, reserved, unstored, recent, updates) = Default::default();
        let (dependents, ended_parents, unblocked) = Default::default();
        let table = VoteTable::resume(std::iter::empty());
        let mut register = Self {
            table,
            spenders,
            reserved,
            dependents,
            ended_parents,
            unblocked,
            unstored,
            recent,
            updates,
        };
        for (id, record) in votes {
            let vote = Vote::resumed(record, now_ms);
            // The first round looks its parents up.
            match vote.ballot.lock().is_none() && parents_in(vote.texts()).next().is_some() {
                true => register.table.block(id, vote),
                false => register.insert(id, vote),
            }
        }
        register
    }

    pub fn table(&self) -> &VoteTable<Vote> {
        &self.table
    }

    /// For votes that are about to be signed, locked or decided.
    pub fn prefetch(&self, ids: impl ExactSizeIterator<Item = VoteId> + Clone) {
        if ids.len() > 1 {
            self.table.prefetch(ids.clone());
            let votes = Vec::from_iter(ids.filter_map(|id| self.table.unfinished(&id)));
            self.spenders.prefetch(votes.iter().filter_map(|it| it.spends().first().copied()));
        }
    }

    pub fn changes(&mut self) -> &mut Changes {
        &mut self.table.changes
    }

    pub fn take_updates(&mut self) -> Vec<Update> {
        std::mem::take(&mut self.updates)
    }

    pub fn recent(&self) -> &VecDeque<(VoteId, usize)> {
        &self.recent
    }

    pub fn reserved(&self) -> impl Iterator<Item = (VoteId, &Slot<Vote>)> {
        self.reserved.iter().filter_map(|id| Some((*id, self.table.slot(id)?)))
    }

    /// The unfinished vote with this id and these spends.
    pub fn vote(&self, id: &VoteId, seal: Digest) -> Option<&Vote> {
        self.table.unfinished(id).filter(|vote| vote.seal == seal)
    }

    pub fn winner(&self, spends: &[SpendId], archive: &dyn Archive) -> Option<VoteId> {
        spends.iter().find_map(|spend| self.table.winner(spend, archive))
    }

    /// Whether another unfinished vote has one of these spends.
    pub fn has_rival(&self, id: VoteId, spends: &[SpendId]) -> bool {
        self.spenders.rivals(id, spends).next().is_some()
    }

    /// The same for a vote that is unfinished here. It is quicker while there is no conflict at all.
    pub fn is_in_conflict(&self, id: VoteId, vote: &Vote) -> bool {
        self.spenders.has_conflicts() && self.has_rival(id, vote.spends())
    }

    /// The rivals that are locked on like.
    pub fn locked_rivals(&self, id: VoteId, spends: &[SpendId]) -> BTreeSet<VoteId> {
        self.spenders.locked_rivals(id, spends)
    }

    /// The rivals whose locks `lock` would release, with their ballots.
    fn opposed(
        &self,
        id: VoteId,
        spends: &[SpendId],
        opinion: Opinion,
    ) -> (Vec<VoteId>, Vec<Ballot>) {
        let rivals = self.locked_rivals(id, if opinion.is_like() { spends } else { &[] });
        rivals.into_iter().filter_map(|id| Some((id, self.table.unfinished(&id)?.ballot))).unzip()
    }

    /// The time of the latest lock that binds the vote, or zeros.
    pub fn latest_lock(&self, id: VoteId, vote: &Vote) -> LockTime {
        let (_, rivals) = self.opposed(id, vote.spends(), Opinion::Like);
        let binding = rivals.iter().chain([&vote.ballot]);
        binding.filter_map(Ballot::lock).map(|lock| lock.time()).max().unwrap_or_default()
    }

    pub fn is_news(&self, id: VoteId, spends: &Spends, lock: Lock) -> bool {
        let fresh = Ballot::new(Leaning::Defer, false);
        let own = self.table.unfinished(&id).map_or(fresh, |vote| vote.ballot);
        own.is_news(lock, &self.opposed(id, spends.ids(), lock.opinion).1)
    }

    /// For a pending vote.
    pub fn may_be_signed_at_once(&self, id: VoteId, vote: &Vote) -> bool {
        let rivals: Vec<_> =
            self.spenders.rivals(id, vote.spends()).take(MAX_RIVALS_AT_ONCE).collect();
        if vote.path == Path::Rounds || rivals.len() == MAX_RIVALS_AT_ONCE {
            return false;
        }
        let rivals = rivals.into_iter().filter_map(|rival| match self.table.slot(&rival)? {
            Slot::Pending { vote, .. } => Some((vote.ballot, vote.is_briefed)),
            slot => Some((slot.unfinished()?.ballot, true)),
        });
        vote.ballot.may_be_signed_at_once(!vote.spends().is_empty(), rivals)
    }

    /// Whether nothing here has this id, or has won one of these spends.
    pub fn is_unheard_of(&self, id: VoteId, spends: &Spends, archive: &dyn Archive) -> bool {
        self.table.slot(&id).is_none()
            && archive.vote(&id).is_none()
            && self.winner(spends.ids(), archive).is_none()
    }

    fn insert(&mut self, id: VoteId, vote: Vote) {
        self.spenders.insert(id, vote.spends());
        if vote.ballot.is_locked_on_like() {
            self.spenders.set_locked(id, vote.spends(), true);
        }
        self.reserved.extend(id.is_reserved().then_some(id));
        self.table.insert(id, vote);
    }

    /// Takes a submitted vote in. It opens with the next round, unless it is blocked or has lost.
    pub fn enter(&mut self, id: VoteId, vote: Vote, at: Context<'_>) {
        if self.take_in(id, vote, at) {
            self.table.store(id);
        }
        self.follow_parents(at);
    }

    /// For a vote that need not wait for parents. Returns false if a rival has won, which rejects it.
    fn admit(&mut self, id: VoteId, vote: Vote, at: Context<'_>) -> bool {
        let winner = self.winner(vote.spends(), at.archive);
        match winner {
            Some(winner) => self.reject(id, vote, Justification::LostTo(winner), at),
            None => self.insert(id, vote),
        }
        winner.is_none()
    }

    /// For a vote on which the node has spent no time.
    fn reject(&mut self, id: VoteId, vote: Vote, why: Justification, at: Context<'_>) {
        self.decide(id, Vote { submitted_ms: None, ..vote }, (Opinion::Dislike, why), at);
    }

    pub fn withdraw(&mut self, id: VoteId) -> Option<Vote> {
        self.dependents.remove(id);
        self.table.withdraw(id).inspect(|vote| self.spenders.remove(id, vote.spends()))
    }

    /// A quorum has shown that the vote has these spends, whatever the ledger said or left unsaid.
    /// A loss that was derived from what the ledger said is taken back.
    fn renew(&mut self, id: VoteId, spends: Spends, at: Context<'_>) -> Vote {
        let known = self
            .table
            .unfinished(&id)
            .map(Vote::record)
            .or_else(|| self.table.record(&id, at.archive));
        self.withdraw(id);
        match &known {
            None => self.table.changes.learned.push(id),
            Some(known) if *known.spends == *spends.ids() && !known.is_derived() => {}
            Some(known) => {
                self.table.changes.corrected.push((id, known.spends.clone()));
                self.table.changes.overruled.extend(known.decision().map(|_| id));
            }
        }
        match known.filter(|record| *record.spends == *spends.ids()) {
            Some(record) => Vote::revived(&record, false, at.now_ms),
            None => Vote::new(Ballot::new(Leaning::Defer, false), spends, at.now_ms),
        }
    }

    /// Takes in a vote with the spends that a quorum has shown.
    pub fn learn(&mut self, id: VoteId, spends: Spends, at: Context<'_>) {
        let vote = self.renew(id, spends, at);
        if self.admit(id, vote, at) {
            self.table.store(id);
        }
    }

    /// Keeps a certificate of dislike also where a rival has won, so that the id stays rejected with any spends.
    pub fn take_rejection(
        &mut self,
        id: VoteId,
        spends: Spends,
        certificate: Justification,
        at: Context<'_>,
    ) {
        let is_same_loss = |it: &VoteRecord| it.is_derived() && *it.spends == *spends.ids();
        if self.vote(&id, spends.seal()).is_some() {
            self.finish(id, (Opinion::Dislike, certificate), at);
        } else if let Some(loss) = self.table.record(&id, at.archive).filter(is_same_loss) {
            self.prove(id, loss, certificate, at);
        } else {
            let vote = self.renew(id, spends, at);
            self.insert(id, vote);
            self.finish(id, (Opinion::Dislike, certificate), at);
        }
        self.follow_parents(at);
    }

    /// Like [`Self::learn`] without a read or a write, for a vote that is unheard of and about to be decided.
    pub fn import(&mut self, id: VoteId, spends: Spends) {
        self.table.changes.learned.push(id);
        let vote = Vote::new(Ballot::new(Leaning::Defer, false), spends, 0);
        self.insert(id, Vote { submitted_ms: None, ..vote });
    }

    /// Takes a quorum of round `time` on an unfinished vote. A quorum of marks decides, any other locks.
    ///
    /// Marks that come before the vote's parents have won only lock it, and so do those of a checkpoint.
    pub fn apply(
        &mut self,
        Claim { id, seal, opinion, is_final }: Claim,
        (epoch, round): LockTime,
        justification: Justification,
        at: Context<'_>,
    ) {
        // No honest node signs a vote before its parents have won, so the quorum shows that they have.
        if self.is_blocked(&id) && self.vote(&id, seal).is_some() {
            self.unblock(id, at);
        }
        if let Some(vote) = self.vote(&id, seal) {
            let is_won = is_final && opinion.is_like();
            let parents = if is_won { self.open_parents(vote, at.archive) } else { Vec::new() };
            let is_early = is_won && (id.is_checkpoint() || !parents.is_empty());
            if is_final && !is_early {
                self.finish(id, (opinion, justification), at);
            } else {
                self.lock(id, Lock { opinion, epoch, round }, justification.clone(), at);
                is_early.then(|| self.hold_certificate(id, justification, parents));
            }
        }
        self.follow_parents(at);
    }

    /// Ends an unfinished vote that is proven, and that follows whatever it had to wait for.
    pub fn finish(
        &mut self,
        id: VoteId,
        (opinion, justification): (Opinion, Justification),
        at: Context<'_>,
    ) {
        let Some(vote) = self.withdraw(id) else { return };
        let spends = vote.spends.clone();
        self.decide(id, vote, (opinion, justification), at);
        if opinion.is_like() {
            self.reject_rivals(id, spends.ids(), &Justification::LostTo(id), at);
        }
        self.recent.extend((!id.is_reserved()).then(|| (id, load(spends.ids(), spends.texts()))));
        self.recent.drain(..self.recent.len().saturating_sub(RECENT_DECISIONS));
    }

    fn lock(&mut self, id: VoteId, lock: Lock, justification: Justification, at: Context<'_>) {
        let Some(vote) = self.table.unfinished(&id) else { return };
        let (mut ballot, (rivals, mut ballots)) =
            (vote.ballot, self.opposed(id, vote.spends(), lock.opinion));
        if !ballot.adopt(lock, &mut ballots) {
            return;
        }
        let released = rivals.into_iter().zip(ballots).map(|(rival, ballot)| (rival, ballot, None));
        for (id, ballot, justification) in released.chain([(id, ballot, Some(justification))]) {
            if let Some(vote) = self.table.unfinished_mut(&id) {
                (vote.ballot, vote.justification) = (ballot, justification);
                self.spenders.set_locked(id, vote.spends(), ballot.is_locked_on_like());
                let record = vote.record();
                self.table.changes.records.push((id, record));
            }
        }
        self.unstored.push_back((at.ticket, id, lock));
    }

    fn decide(
        &mut self,
        id: VoteId,
        vote: Vote,
        (opinion, justification): (Opinion, Justification),
        at: Context<'_>,
    ) {
        let since_ms = vote.submitted_ms.filter(|_| !id.is_reserved());
        self.table.changes.took_ms.extend(since_ms.map(|ms| at.now_ms.saturating_sub(ms)));
        let (seal, record) = (vote.seal, vote.into_decision(opinion, justification));
        let (stance, spends) = (record.stance(), record.spends.clone());
        self.updates.push(Update {
            vote: (id, seal),
            stance,
            spends,
            has_ended: true,
            number: None,
        });
        self.ended_parents.extend(self.dependents.children_of(id).next().map(|_| (id, opinion)));
        self.table.end((id, Some(seal)), record, at);
    }

    fn reject_rivals(
        &mut self,
        winner: VoteId,
        won: &[SpendId],
        justification: &Justification,
        at: Context<'_>,
    ) {
        // First, or a reopened rival that is withdrawn would be found again by its old record on disk.
        let undecided = self.table.undecided_spenders(won, at.archive);
        let rivals: BTreeSet<_> = self.spenders.rivals(winner, won).collect();
        let mut losers: Vec<_> =
            rivals.into_iter().filter_map(|id| Some((id, self.withdraw(id)?))).collect();
        for (id, record) in undecided {
            losers.push((id, Vote { submitted_ms: None, ..Vote::revived(&record, false, 0) }));
        }
        for (id, vote) in losers {
            self.decide(id, vote, (Opinion::Dislike, justification.clone()), at);
        }
    }

    /// For the first round after a start. The classic rules left the losers of a won spend for later.
    pub fn review_resumed(&mut self, at: Context<'_>) {
        self.review_blocked(at);
        for id in self.table.pending_ids() {
            let spends = self.table.unfinished(&id).map_or(&[][..], Vote::spends);
            if let Some(winner) = self.winner(spends, at.archive)
                && let Some(vote) = self.withdraw(id)
            {
                self.decide(id, vote, (Opinion::Dislike, Justification::LostTo(winner)), at);
            }
        }
        self.follow_parents(at);
    }

    /// Gives a proof to a decision that was reported without one.
    pub fn prove(
        &mut self,
        id: VoteId,
        record: VoteRecord,
        justification: Justification,
        at: Context<'_>,
    ) {
        let (texts, leaning) = (record.named_spends().into_parts().0, Leaning::of(record.opinion));
        let certified =
            CertifiedState { texts, leaning, lock: None, justification: Some(justification) };
        self.table.prove(id, VoteRecord { certified: Some(certified), ..record }, at);
    }

    pub fn give_up(&mut self, id: VoteId, at: Context<'_>) {
        if let Some(vote) = self.withdraw(id) {
            self.table.end(
                (id, None),
                VoteRecord { status: Status::Undecided, ..vote.record() },
                at,
            );
        }
    }

    /// Lets the locks that have reached the disk be marked. `time` is the present round.
    pub fn note_stored(&mut self, stored: Ticket, time: LockTime) {
        self.table.note_stored(stored);
        let count = self.unstored.partition_point(|(ticket, ..)| *ticket <= stored);
        let locks = Vec::from_iter(self.unstored.drain(..count));
        for (index, &(_, id, lock)) in locks.iter().enumerate() {
            self.table.prefetch(group_at(&locks, index).iter().map(|(_, id, _)| *id));
            if let Some(vote) = self.table.unfinished_mut(&id) {
                vote.ballot.note_stored(lock);
                let (stance, spends) = (vote.ballot.stance(time, false), vote.spends.shared_ids());
                let (vote, spends) = ((id, vote.seal), spends.clone());
                self.updates.push(Update { vote, stance, spends, has_ended: false, number: None });
            }
        }
    }

    /// Changes an unfinished vote, but not its lock. It is stored if `change` says so.
    pub fn edit(&mut self, id: VoteId, change: impl FnOnce(&mut Vote) -> bool) {
        if self.table.unfinished_mut(&id).is_some_and(change) {
            self.table.store(id);
        }
    }

    pub fn set_path(&mut self, id: VoteId, path: Path) {
        self.table.unfinished_mut(&id).into_iter().for_each(|vote| vote.path = path);
    }

    pub fn expire(&mut self, at: Context<'_>) {
        self.table.expire(STAY_ROUNDS, at);
        self.reserved.retain(|id| self.table.slot(id).is_some());
    }

    pub fn open(&mut self, id: VoteId) {
        self.table.open(id);
        self.set_path(id, Path::Backlog);
    }
}
