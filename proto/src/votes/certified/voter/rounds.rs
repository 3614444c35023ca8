//! The turn from one round to the next: FPC moves the leanings, and the next list is fixed.

use std::cell::LazyCell;

use foldhash::HashSet;

use super::CertifiedVoter;
use crate::{
    Backing, Digest, Leaning, Opinion, Round, Stance, VoteId,
    codec::MAX_LIST_LEN,
    mana::is_quorum,
    parents_in,
    rules::{
        Conflicts, Outcome, RoundResult, RuleSet,
        certified::{self, Ballot, Certified, Reach, Support},
    },
    spends::seal,
    statement::positions,
    votes::{
        Answers, Context, MAX_OPEN_SPENDS, MAX_READ_BYTES, Status, VoteRecord,
        certified::{crowd::Crowd, round::RoundState, vote::Vote},
        slot::Slot,
        table::Unfinished,
    },
};

/// Decisions of the older rules that a round asks about.
const BACKFILL_PER_ROUND: usize = 4096;

/// A vote of a round's list, with its seal and what the node says of it.
pub(super) type Listed = (VoteId, Digest, Stance);

impl CertifiedVoter {
    /// A sampled round weighs only the drawn peers' answers, so that nobody can push into the draw.
    fn support(&self, index: usize, own: Leaning, answers: &Answers<'_>) -> Support {
        if self.reach == Reach::Full {
            return self.rounds.now.entry(index as u32).tally.support();
        }
        let mut support = Support::default();
        support.add(answers.own_weight, Stance::Says(own, Backing::Nothing));
        for (weight, answer) in &answers.peers {
            support.add(*weight, answer.map_or(Stance::Unknown, |answer| answer.stance(index)));
        }
        support
    }

    fn rule_set(&self, answers: &Answers<'_>) -> Certified<'_> {
        let weight = |only_heard: bool| {
            let peers = answers.peers.iter().filter(|(_, answer)| answer.is_some() || !only_heard);
            answers.own_weight + peers.map(|(weight, _)| weight).sum::<u128>()
        };
        let (total, heard) = match self.reach {
            Reach::Full => (self.electorate.total(), self.rounds.now.heard),
            Reach::LargeDraw | Reach::SmallDraw => (weight(false), weight(true)),
        };
        let (rules, max_idle_rounds) = (&self.rules, self.limits.max_idle_rounds);
        Certified { rules, max_idle_rounds, reach: self.reach, total, heard }
    }

    fn open_ballots(&self) -> (Vec<VoteId>, Vec<Ballot>, Conflicts) {
        let open: Vec<_> = self.register.table().open_votes().collect();
        let (ids, ballots) = open.iter().map(|(id, vote)| (*id, vote.ballot)).unzip();
        (ids, ballots, Conflicts::of(open.iter().map(|(id, vote)| (*id, vote.spends()))))
    }

    /// The least mana that must still answer before every listed vote can have its quorum.
    pub fn shortfall(&self) -> u128 {
        let round = &self.rounds.now;
        let lacking = (0..).zip(&round.opening).filter_map(|(number, stance)| {
            let slot = self.register.table().slot(&round.vote(number).0);
            // A rival's quorum settles a vote that defers.
            let is_due = slot.is_none_or(|slot| slot.unfinished().is_some())
                && stance.leaning() != Some(Leaning::Defer);
            let of_marks = stance.backing() == Backing::Mark;
            is_due.then(|| round.entry(number).tally.shortfall(of_marks, round.total()))
        });
        lacking.max().unwrap_or(0)
    }

    /// Returns an outcome for each vote of the round's list.
    pub(super) fn end_round(
        &mut self,
        answers: &Answers<'_>,
        beacon: &Digest,
        at: Context<'_>,
    ) -> Vec<Outcome> {
        let ((ids, mut ballots, conflicts), list) = (self.open_ballots(), &self.rounds.now.list);
        let support = |(id, ballot): (&VoteId, &Ballot)| {
            let number = self.rounds.now.number(&(*id, self.seal_of(id)?))?;
            (self.rounds.now.is_polled(number))
                .then(|| self.support(number as usize, ballot.leaning(), answers))
        };
        let support: Vec<_> =
            ids.iter().zip(&ballots).map(|it| support(it).unwrap_or_default()).collect();
        let outcomes = self.rule_set(answers).decide(&conflicts, &mut ballots, &support, beacon);
        for ((id, mut ballot), outcome) in ids.iter().zip(ballots).zip(&outcomes) {
            self.register.edit(*id, |vote| {
                // Nobody was asked, so nobody was found to lack it.
                if vote.ballot.idle_rounds == 0 && list.position(id).is_none() {
                    ballot.idle_rounds = 0;
                }
                (vote.ballot, vote.last_step) = (ballot, Some(outcome.step));
                outcome.must_store
            });
            if outcome.ending.is_some() {
                self.register.give_up(*id, at);
            }
        }

        let outcome = |(number, place): (u32, Option<usize>)| match place {
            Some(place) => outcomes[place],
            None => self.outcome_without_ballot(number, beacon),
        };
        (0..).zip(positions(list.ids(), &ids)).map(outcome).collect()
    }

    /// For a listed vote that has ended in the round, or was only probed.
    fn outcome_without_ballot(&self, number: u32, beacon: &Digest) -> Outcome {
        let round = &self.rounds.now;
        let slot = self.register.table().slot(&round.vote(number).0);
        let record = slot.and_then(Slot::ended);
        let decision = record.and_then(VoteRecord::decision);
        let before = round.opening[number as usize].opinion().unwrap_or(Opinion::Dislike);
        Outcome {
            step: if decision.is_some() { RoundResult::Final } else { RoundResult::NoQuorum },
            ending: None,
            eta: round.entry(number).tally.support().eta(),
            threshold: self.rules.random_threshold(beacon),
            before,
            after: decision.unwrap_or(before),
            // A vote can lock and end within one round. One that has only lost has no quorum.
            lock: decision.filter(|_| record.is_some_and(VoteRecord::is_settled)),
            must_store: false,
        }
    }

    /// Returns the votes that have opened.
    pub(super) fn start_round(&mut self, at: Context<'_>) -> Vec<VoteId> {
        if self.rounds.now.time.1 == 0 {
            self.register.review_resumed(at);
        }
        self.revive_probes(at);
        self.shown.adopt_late(&mut self.register, at);
        let has_failed =
            self.reach == Reach::Full && !is_quorum(self.rounds.now.heard, self.electorate.total());
        (self.electorate, self.renewals) = (self.epochs.latest().clone(), 0);
        self.hold_proposal(at);
        self.follow_turn(at);
        self.register.age_children(self.limits.max_idle_rounds, at);
        self.register.expire(at);
        let is_next = self.rounds.now.time == self.time(at.round.wrapping_sub(1));
        let (could_brief, began_ms) = (is_next && !self.fast.is_muted, self.fast.began_ms);
        let order = std::mem::take(&mut self.fast.backlog.ids);
        self.fast.begin_round(
            (&self.own, self.limits.sparse_briefs),
            &self.electorate,
            &self.rounds,
            at.now_ms,
        );
        let mut opening = self.sort_pending((could_brief, began_ms), at);
        let admitted = std::mem::take(&mut opening.admitted);
        admitted.iter().for_each(|id| self.register.open(*id));
        self.detach_old_locks(at);
        let holders = self.electorate.table().ids().len();
        // A holder's log is read once in as many rounds as there are holders.
        self.decided.begin_round(at.round, 2 * holders as Round + 8);

        let mut listed = self.fix_leanings(&admitted, at);
        let is_full = self.rules.is_full(at.round, holders);
        let has_crowd = is_full && could_brief && self.fast.is_speaker;
        let crowd = if has_crowd { self.take_crowd(&mut listed) } else { Vec::new() };
        self.take_turns(&mut listed, has_failed, at.round);
        listed.extend(self.choose_probes(MAX_LIST_LEN.saturating_sub(listed.len()), at));
        listed.extend(self.choose_backfill(MAX_LIST_LEN.saturating_sub(listed.len()), at));
        listed.extend(self.choose_recertified(at));
        listed.sort();
        listed.truncate(MAX_LIST_LEN);
        let (votes, stances): (Vec<_>, _) = listed.iter().map(|it| ((it.0, it.1), it.2)).unzip();
        let list = self.list_of(&votes, &[&self.rounds.now.list]);
        self.rounds.begin(RoundState::new(&self.electorate, at.round, list, stances), at.stored);
        self.inbox.submitted += crowd.len();
        let turn = self.own_turn();
        self.fast.crowd = Crowd::new(self.rounds.now.add_crowd(crowd), turn, at.now_ms);
        self.inbox.begin_round(self.rounds.now.time);
        self.brief_again(opening, order, turn);

        let mut open = self.register.table().open_votes();
        self.reach = match () {
            () if is_full => Reach::Full,
            () if open.any(|(_, vote)| vote.ballot.is_contested) => Reach::LargeDraw,
            () => Reach::SmallDraw,
        };
        admitted.into_iter().filter(|id| !id.is_reserved()).collect()
    }

    /// Reopens the probed votes that a quorum holds after all. A child stays aside until its parents
    /// have won, or one has lost.
    fn revive_probes(&mut self, at: Context<'_>) {
        let round = &self.rounds.now;
        for (number, id) in (0..).zip(round.list.ids()) {
            let table = self.register.table();
            let is_held =
                || is_quorum(round.entry(number).tally.support().holding(), round.total());
            let is_due = |record: &VoteRecord| {
                let parents: Vec<_> =
                    parents_in(record.texts()).map(|it| table.decision(&it, at.archive)).collect();
                parents.contains(&Some(Opinion::Dislike)) || (!parents.contains(&None) && is_held())
            };
            if (table.slot(id).is_none() && round.opening[number as usize] == Stance::Dormant)
                && (self.sequencer.is_some() || is_held())
                && table.len() < self.limits.max_open_votes.min(MAX_LIST_LEN)
                && table.spends() < MAX_OPEN_SPENDS
                && let Some(record) =
                    at.archive.vote(id).filter(|it| it.status == Status::Undecided && is_due(it))
            {
                self.register.enter(*id, Vote::revived(&record, false, at.now_ms), at);
            }
        }
    }

    fn choose_recertified(&mut self, at: Context<'_>) -> Vec<Listed> {
        if !self.rules.is_full(at.round, self.electorate.table().ids().len()) {
            return Vec::new();
        }
        self.recertifying
            .retain(|_, left| left.checked_sub(1).map(|fewer| *left = fewer).is_some());
        let start = at.archive.bytes_read();
        let affordable = self
            .recertifying
            .keys()
            .take_while(|_| at.archive.bytes_read() - start < MAX_READ_BYTES);
        let winners = affordable.filter_map(|id| {
            Some((*id, self.register.table().record(id, at.archive).filter(VoteRecord::has_won)?))
        });
        winners.map(|(id, record)| (id, seal(&record.spends), record.stance())).collect()
    }

    fn choose_probes(&mut self, room: usize, at: Context<'_>) -> Vec<Listed> {
        let every = 2 * self.rules.certification.map_or(1, |it| Round::from(it.full_every));
        let probes = self.probes.choose((at.round, every), room, at.archive).into_iter();
        let on_disk = probes.filter(|(id, _)| self.register.table().slot(id).is_none());
        on_disk.map(|(id, seal)| (id, seal, Stance::Dormant)).collect()
    }

    fn choose_backfill(&mut self, room: usize, at: Context<'_>) -> Vec<Listed> {
        let Some(backfill) = self.backfill.as_mut().filter(|it| !it.is_done()) else {
            return Vec::new();
        };
        if self.reach == Reach::Full && is_quorum(self.rounds.now.heard, self.electorate.total()) {
            backfill.note_hearing();
        }
        let is_full = self.rules.is_full(at.round, self.electorate.table().ids().len());
        if room < BACKFILL_PER_ROUND || !is_full {
            return Vec::new();
        }
        let (listed, cursor) = backfill.choose(BACKFILL_PER_ROUND, &self.register.over(at.archive));
        self.register.changes().backfill = cursor;
        listed
    }

    /// Fixes the leanings of the open votes for the round.
    fn fix_leanings(&mut self, admitted: &[VoteId], at: Context<'_>) -> Vec<Listed> {
        let ((ids, mut ballots, conflicts), table) = (self.open_ballots(), self.register.table());
        let ended = LazyCell::new(|| {
            let spends = table.ended_votes().flat_map(|(_, record)| &*record.spends);
            HashSet::from_iter(spends.chain(self.register.blocked_spends()))
        });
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

        let locked = conflicts.count(|index| ballots[index].is_locked_on_like());
        let (time, mut listed) = (self.time(at.round), Vec::with_capacity(ids.len()));
        for (index, (id, ballot)) in ids.into_iter().zip(ballots).enumerate() {
            let rival_is_locked = conflicts.groups(index).iter().any(|&group| locked[group] > 0);
            let stance = ballot.stance(time, rival_is_locked);
            self.register.edit(id, |vote| {
                listed.push((id, vote.seal, stance));
                vote.was_backed = stance.backing() != Backing::Nothing;
                std::mem::replace(&mut vote.ballot, ballot).leaning() != ballot.leaning()
            });
        }
        listed
    }
}
