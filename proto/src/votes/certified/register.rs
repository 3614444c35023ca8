//! The votes with their locks and decisions.
//!
//! It owns the table, and indexes of the unfinished votes by spend. It promises that no unfinished
//! vote has a spend that is won, and that a lock and those that it releases are stored as one batch.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
};

use super::{by_spend::BySpend, vote::Vote};
use crate::{
    Digest, Epoch, Leaning, Opinion, Round, SpendId, Spends, Stance, VoteId, prefetch,
    rules::certified::{Ballot, Lock, LockTime},
    statement::Certificate,
    votes::{
        Archive, CertifiedState, Context, Justification, StatementRecord, Status, Ticket,
        VoteRecord,
        slot::Slot,
        table::{Unfinished, VoteTable},
    },
    wire::{Cursor, Shown},
};

/// How many of the newest decisions are compared with the peers', a sample at a time.
const RECENT_DECISIONS: usize = 4096;

/// A vote and its seal, with what the node now says of it.
#[derive(Debug, Clone, Copy)]
pub(super) struct Touched {
    pub vote: (VoteId, Digest),
    pub stance: Stance,
    pub has_ended: bool,
}

#[derive(Debug)]
pub(super) struct Register {
    pub table: VoteTable<Vote>,
    spenders: BySpend,
    /// Those that are locked on like: at most one for a spend, among any number of rivals.
    favourites: BySpend,
    /// Locks on their way to the disk.
    unstored: VecDeque<(Ticket, VoteId, Lock)>,
    /// Oldest first.
    pub recent: VecDeque<VoteId>,

    /// The votes whose stance in this round may have gained backing: by a lock, and by their end.
    pledged: Vec<VoteId>,
    finalized: Vec<Touched>,
    /// The spends of votes that have left in this round without winning. They may have been liked in it.
    pub vacated: BTreeSet<SpendId>,
}

impl Register {
    pub fn resume(votes: Vec<(VoteId, VoteRecord)>, now_ms: u64) -> Self {
        let (mut spenders, mut favourites) = (BySpend::default(), BySpend::default());
        let table = VoteTable::resume(votes.into_iter().map(|(id, record)| {
            let vote = Vote::resumed(record, now_ms);
            spenders.set(id, vote.spends(), true);
            favourites.set(id, vote.spends(), vote.ballot.is_locked_on_like());
            (id, vote)
        }));
        let (unstored, recent, pledged, finalized, vacated) = Default::default();
        Self { table, spenders, favourites, unstored, recent, pledged, finalized, vacated }
    }

    /// Whether another unfinished vote has one of these spends.
    pub fn has_rival(&self, id: VoteId, spends: &[SpendId]) -> bool {
        self.spenders.others(id, spends).next().is_some()
    }

    /// For a vote that waits for the next round.
    pub fn may_be_signed_at_once(&self, id: VoteId, vote: &Vote) -> bool {
        let rivals = self.spenders.others(id, vote.spends()).filter_map(|rival| {
            match self.table.slot(&rival)? {
                Slot::Pending { vote, .. } => Some((vote.ballot, vote.is_briefed)),
                slot => Some((slot.unfinished()?.ballot, true)),
            }
        });
        !vote.spends().iter().any(|spend| self.vacated.contains(spend))
            && vote.ballot.may_be_signed_at_once(!vote.spends().is_empty(), rivals)
    }

    /// Those of them that are locked on like.
    pub fn locked_rivals(&self, id: VoteId, spends: &[SpendId]) -> BTreeSet<VoteId> {
        self.favourites.others(id, spends).collect()
    }

    fn ballots(&self, ids: &BTreeSet<VoteId>) -> Vec<Ballot> {
        ids.iter().filter_map(|id| Some(self.table.unfinished(id)?.ballot)).collect()
    }

    /// The unfinished vote with this id and these spends.
    pub fn vote(&self, id: &VoteId, seal: Digest) -> Option<&Vote> {
        self.table.unfinished(id).filter(|vote| vote.seal == seal)
    }

    pub fn winner(&self, spends: &[SpendId], archive: &dyn Archive) -> Option<VoteId> {
        spends.iter().find_map(|spend| self.table.winner(spend, archive))
    }

    /// Takes a vote in for the next round, or rejects it at once if a rival has won.
    pub fn enter(&mut self, id: VoteId, vote: Vote, at: Context<'_>) {
        if let Some(winner) = self.winner(vote.spends(), at.archive) {
            return self.table.end(
                id,
                vote.into_decision(Opinion::Dislike, Justification::LostTo(winner)),
                at,
            );
        }
        self.spenders.set(id, vote.spends(), true);
        self.table.submit(id, vote);
    }

    pub fn take(&mut self, id: VoteId) -> Option<Vote> {
        self.remove(id).inspect(|vote| self.vacated.extend(vote.spends()))
    }

    fn remove(&mut self, id: VoteId) -> Option<Vote> {
        let vote = self.table.withdraw(id)?;
        self.spenders.set(id, vote.spends(), false);
        self.favourites.set(id, vote.spends(), false);
        Some(vote)
    }

    /// A quorum has shown that the vote has these spends, whatever the ledger said or left unsaid.
    pub fn learn(&mut self, id: VoteId, spends: Spends, at: Context<'_>) {
        let mistaken = self.take(id);
        let undecided = self.table.record(&id, at.archive);
        if mistaken.is_none() && undecided.is_none() {
            self.table.changes.learned.push(id);
        }
        let vote = match undecided.filter(|record| *record.spends == *spends.ids()) {
            Some(record) => Vote::revived(&record, false, at.now_ms),
            None => Vote::new(Ballot::new(Leaning::Defer, false), spends, at.now_ms),
        };
        self.enter(id, vote, at);
    }

    /// Whether nothing here has this id, or has won one of these spends.
    pub fn is_unheard_of(&self, id: VoteId, spends: &Spends, archive: &dyn Archive) -> bool {
        self.table.slot(&id).is_none()
            && archive.vote(&id).is_none()
            && self.winner(spends.ids(), archive).is_none()
    }

    /// Takes the certified decision of a vote that is unheard of.
    pub fn import(
        &mut self,
        id: VoteId,
        (opinion, spends): (Opinion, Spends),
        justification: Justification,
        at: Context<'_>,
    ) {
        let won = if opinion.is_like() { spends.ids().to_vec() } else { Vec::new() };
        let vote = Vote::new(Ballot::new(Leaning::Defer, false), spends, at.now_ms);
        self.table.changes.learned.push(id);
        self.table.end(id, vote.into_decision(opinion, justification), at);
        self.reject_rivals(id, &won, &Justification::LostTo(id), at);
    }

    /// Gives a decision of the older rules the certificate that it lacked.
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

    pub fn is_news(&self, id: VoteId, spends: &Spends, lock: Lock) -> bool {
        let fresh = Ballot::new(Leaning::Defer, false);
        let own = self.table.unfinished(&id).map_or(fresh, |vote| vote.ballot);
        own.is_news(lock, &self.ballots(&self.opposed(id, spends.ids(), lock)))
    }

    fn opposed(&self, id: VoteId, spends: &[SpendId], lock: Lock) -> BTreeSet<VoteId> {
        self.locked_rivals(id, if lock.opinion.is_like() { spends } else { &[] })
    }

    pub fn lock(&mut self, id: VoteId, lock: Lock, justification: Justification, at: Context<'_>) {
        let Some(vote) = self.table.unfinished(&id) else { return };
        let (mut ballot, rivals) = (vote.ballot, self.opposed(id, vote.spends(), lock));
        let mut ballots = self.ballots(&rivals);
        if !ballot.adopt(lock, &mut ballots) {
            return;
        }
        let released = rivals.into_iter().zip(ballots).map(|(rival, ballot)| (rival, ballot, None));
        for (id, ballot, justification) in released.chain([(id, ballot, Some(justification))]) {
            if let Some(vote) = self.table.unfinished_mut(&id).filter(|vote| vote.ballot != ballot)
            {
                (vote.ballot, vote.justification) = (ballot, justification);
                self.favourites.set(id, vote.spends(), ballot.is_locked_on_like());
                self.table.store(id);
            }
        }
        self.unstored.push_back((at.ticket, id, lock));
    }

    pub fn note_stored(&mut self, stored: Ticket) {
        let count = self.unstored.partition_point(|(ticket, ..)| *ticket <= stored);
        self.table.prefetch(self.unstored.range(..count).map(|(_, id, _)| id), |vote| {
            vote.ballot.rounds.into()
        });
        for (_, id, lock) in self.unstored.drain(..count) {
            self.table
                .unfinished_mut(&id)
                .into_iter()
                .for_each(|vote| vote.ballot.note_stored(lock));
            self.pledged.push(id);
        }
    }

    pub fn take_touched(&mut self, time: LockTime) -> Vec<Touched> {
        let pledged = self.pledged.drain(..).filter_map(|id| {
            let vote = self.table.unfinished(&id)?;
            Some(Touched {
                vote: (id, vote.seal),
                stance: vote.ballot.stance(time, false),
                has_ended: false,
            })
        });
        let mut touched = std::mem::take(&mut self.finalized);
        touched.extend(pledged);
        touched
    }

    /// Call before many votes are locked or decided.
    pub fn prefetch<'a>(&self, ids: impl Iterator<Item = &'a VoteId>) {
        let votes = self.table.prefetch(ids, Vote::touch);
        let spends = votes.iter().filter_map(|(_, vote)| vote.spends().first());
        prefetch(spends.clone(), |spend| self.spenders.touch(spend));
        prefetch(spends.clone(), |spend| self.favourites.touch(spend));
        self.table.prefetch_ended(votes.iter().map(|(id, _)| *id), spends);
    }

    /// The time of the latest lock that binds the vote, or zeros.
    pub fn latest_lock(&self, id: VoteId, vote: &Vote) -> LockTime {
        let rivals = self.ballots(&self.locked_rivals(id, vote.spends()));
        let binding = rivals.iter().chain([&vote.ballot]);
        binding.filter_map(Ballot::lock).map(|lock| lock.time()).max().unwrap_or_default()
    }

    /// Returns its spends, if it was unfinished.
    fn finalize(
        &mut self,
        id: VoteId,
        opinion: Opinion,
        justification: Justification,
        at: Context<'_>,
    ) -> Option<Arc<[SpendId]>> {
        let vote = if opinion.is_like() { self.remove(id) } else { self.take(id) }?;
        let took_ms = at.now_ms.saturating_sub(vote.submitted_ms);
        self.table.changes.took_ms.extend((!id.is_amendment()).then_some(took_ms));
        let (seal, record) = (vote.seal, vote.into_decision(opinion, justification));
        self.finalized.push(Touched { vote: (id, seal), stance: record.stance(), has_ended: true });
        let spends = record.spends.clone();
        self.table.end(id, record, at);
        Some(spends)
    }

    /// Ends an unfinished vote by its own certificate. A like ends its rivals too.
    pub fn decide(
        &mut self,
        id: VoteId,
        opinion: Opinion,
        justification: Justification,
        at: Context<'_>,
    ) {
        let Some(spends) = self.finalize(id, opinion, justification, at) else { return };
        if opinion.is_like() {
            self.reject_rivals(id, &spends, &Justification::LostTo(id), at);
        }
        if self.recent.len() == RECENT_DECISIONS {
            self.recent.pop_front();
        }
        self.recent.extend((!id.is_amendment()).then_some(id));
    }

    /// For a winner whose id is final here with other spends, so that no record can hold it.
    pub fn reject_for(&mut self, winner: Shown, spends: &[SpendId], at: Context<'_>) {
        self.reject_rivals(winner.id, spends, &Justification::Outspent(Arc::new(winner)), at);
    }

    fn reject_rivals(
        &mut self,
        winner: VoteId,
        won: &[SpendId],
        justification: &Justification,
        at: Context<'_>,
    ) {
        for rival in self.spenders.others(winner, won).collect::<BTreeSet<_>>() {
            self.finalize(rival, Opinion::Dislike, justification.clone(), at);
        }
        for (rival, record) in self.table.undecided_spenders(won, at.archive) {
            let vote = Vote::revived(&record, false, at.now_ms);
            self.table.end(rival, vote.into_decision(Opinion::Dislike, justification.clone()), at);
        }
    }

    pub fn give_up(&mut self, id: VoteId, at: Context<'_>) {
        if let Some(vote) = self.take(id) {
            self.table.end(id, VoteRecord { status: Status::Undecided, ..vote.record() }, at);
        }
    }

    /// The archive as it will be once all is stored.
    pub fn over<'a>(&'a self, archive: &'a dyn Archive) -> impl Archive + 'a {
        Overlay { table: &self.table, archive }
    }
}

struct Overlay<'a> {
    table: &'a VoteTable<Vote>,
    archive: &'a dyn Archive,
}

impl Archive for Overlay<'_> {
    fn vote(&self, id: &VoteId) -> Option<VoteRecord> {
        self.table.unfinished(id).map(Vote::record).or_else(|| self.table.record(id, self.archive))
    }

    fn winner(&self, spend: &SpendId) -> Option<VoteId> {
        self.table.winner(spend, self.archive)
    }

    fn undecided_spenders(&self, spend: &SpendId) -> Vec<VoteId> {
        let spenders = self.table.undecided_spenders(&[*spend], self.archive);
        spenders.into_iter().map(|(id, _)| id).collect()
    }

    fn was_rejected(&self, spend: &SpendId) -> bool {
        self.archive.was_rejected(spend)
    }

    fn undecided(&self, after: Option<VoteId>, limit: usize) -> Vec<(VoteId, VoteRecord)> {
        self.archive.undecided(after, limit)
    }

    fn statements(&self, round: Round) -> Vec<StatementRecord> {
        self.archive.statements(round)
    }

    fn expired_until(&self) -> Option<LockTime> {
        self.archive.expired_until()
    }

    fn amendment(&self, ended: Epoch) -> Option<Arc<Certificate>> {
        self.archive.amendment(ended)
    }

    fn decisions(&self, after: Cursor, limit: usize) -> (Vec<VoteId>, Cursor, bool) {
        self.archive.decisions(after, limit)
    }
}
