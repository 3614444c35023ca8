//! The steps by which the voter ends a round and readies the next.

use std::collections::BTreeSet;

use super::CertifiedVoter;
use crate::{
    Backing, Digest, Leaning, Stance, VoteId,
    codec::MAX_LIST_LEN,
    mana::is_quorum,
    rules::{
        Conflicts,
        certified::{self, Ballot, Certified, Reach, Support},
    },
    votes::{Answers, Context, Status, certified::vote::Vote, table::Unfinished},
};

/// Decisions of the older rules that a round asks about.
const INHERITED_PER_ROUND: usize = 4096;

impl CertifiedVoter {
    pub(super) fn support(&self, index: usize, own: Leaning, answers: &Answers<'_>) -> Support {
        if self.reach == Reach::Full {
            return self.count.support[index];
        }
        let mut support = Support::default();
        support.add(answers.own_weight, Stance::Says(own, Backing::Nothing));
        for (weight, answer) in &answers.peers {
            support.add(*weight, answer.map_or(Stance::Unknown, |answer| answer.stance(index)));
        }
        support
    }

    pub(super) fn rule_set(&self, answers: &Answers<'_>) -> Certified<'_> {
        let weight = |only_heard: bool| {
            let peers = answers.peers.iter().filter(|(_, answer)| answer.is_some() || !only_heard);
            answers.own_weight + peers.map(|(weight, _)| weight).sum::<u128>()
        };
        let (total, heard) = match self.reach {
            Reach::Full => (self.electorate.total(), self.count.heard),
            Reach::LargeDraw | Reach::SmallDraw => (weight(false), weight(true)),
        };
        Certified {
            rules: &self.rules,
            max_idle_rounds: self.limits.max_idle_rounds,
            reach: self.reach,
            total,
            heard,
        }
    }

    pub(super) fn open_ballots(&self) -> (Vec<VoteId>, Vec<Ballot>, Conflicts) {
        let open = || self.register.table.open_votes();
        let (ids, ballots) = open().map(|(id, vote)| (id, vote.ballot)).unzip();
        (ids, ballots, Conflicts::of(open().map(|(id, vote)| (id, vote.spends()))))
    }

    pub(super) fn put_ballots(&mut self, ids: &[VoteId], ballots: &[Ballot]) {
        let votes = self.register.table.open_votes_mut().zip(ids.iter().zip(ballots));
        let changed = votes.filter_map(|(vote, (id, ballot))| {
            (std::mem::replace(&mut vote.ballot, *ballot).leaning() != ballot.leaning())
                .then_some(*id)
        });
        changed.collect::<Vec<_>>().into_iter().for_each(|id| self.register.table.store(id));
    }

    /// Reopens the probed votes that a quorum holds after all.
    pub(super) fn revive_probes(&mut self, at: Context<'_>) {
        for (id, support) in self.count.list.ids().iter().zip(&self.count.support) {
            let is_due = self.register.table.slot(id).is_none()
                && is_quorum(support.holding(), self.electorate.total())
                && self.register.table.len() < self.limits.max_open_votes.min(MAX_LIST_LEN);
            if let Some(record) = is_due
                .then(|| at.archive.vote(id))
                .flatten()
                .filter(|it| it.status == Status::Undecided)
            {
                self.register.enter(*id, Vote::revived(&record, false, at.now_ms), at);
            }
        }
    }

    /// The decisions of the older rules to ask about in this round.
    pub(super) fn begin_backfill(
        &mut self,
        room: usize,
        at: Context<'_>,
    ) -> Vec<(VoteId, Digest, Stance)> {
        let Some(heritage) = self.heritage.as_mut().filter(|it| !it.is_done()) else {
            return Vec::new();
        };
        if self.reach == Reach::Full && is_quorum(self.count.heard, self.electorate.total()) {
            heritage.note_hearing();
        }
        if room < INHERITED_PER_ROUND
            || !self.rules.is_full(at.round, self.electorate.table().ids().len())
        {
            return Vec::new();
        }
        let (entries, cursor) =
            heritage.choose(INHERITED_PER_ROUND, &self.register.over(at.archive));
        self.register.table.changes.backfill = cursor;
        entries
    }

    /// Fixes the leanings of the open votes, and returns what they say in this round.
    pub(super) fn fix_leanings(
        &mut self,
        admitted: &[VoteId],
        at: Context<'_>,
    ) -> Vec<(VoteId, Digest, Stance)> {
        let (ids, mut ballots, conflicts) = self.open_ballots();
        let table = &self.register.table;
        let ended: BTreeSet<_> = match ballots.iter().any(Ballot::awaits_rival) {
            true => table.ended_votes().flat_map(|(_, record)| &*record.spends).collect(),
            false => BTreeSet::new(),
        };
        let had_rival = |index: usize| {
            let (id, is_new) = (ids[index], admitted.binary_search(&ids[index]).is_ok());
            let on_disk = |spend| {
                at.archive.was_rejected(spend)
                    || at.archive.undecided_spenders(spend).iter().any(|other| *other != id)
            };
            let mut spends = table.unfinished(&id).into_iter().flat_map(Vote::spends);
            spends.any(|spend| ended.contains(spend) || (is_new && on_disk(spend)))
        };
        certified::begin_round(&conflicts, &mut ballots, had_rival);
        self.idle_votes = ballots.iter().filter(|ballot| ballot.idle_rounds > 0).count();
        self.put_ballots(&ids, &ballots);

        let (locked, time) =
            (conflicts.count(|index| ballots[index].is_locked_on_like()), self.time(at.round));
        let entries = self.register.table.open_votes_mut().enumerate().map(|(index, vote)| {
            let rival_is_locked = conflicts.groups(index).iter().any(|&group| locked[group] > 0);
            let stance = vote.ballot.stance(time, rival_is_locked);
            vote.was_backed = stance.backing() != Backing::Nothing;
            (ids[index], vote.seal, stance)
        });
        entries.collect()
    }
}
