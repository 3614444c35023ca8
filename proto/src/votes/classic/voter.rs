//! Carries votes through the rounds of the classic rules.
//!
//! It owns the table and the round's list. Opinions change only in `count` and `begin_round`.

use std::{
    cell::OnceCell,
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{answers::OwnAnswers, held::Held, statements::Statements, sums::sum_draw, vote::Vote};
use crate::{
    Digest, NetworkId, Opinion, Round, VoteId,
    codec::MAX_LIST_LEN,
    rules::{Conflicts, Ending, Outcome, RuleSet, Rules, classic::Classic},
    statement::{Draft, OwnVotes, Statement, VoteList, positions},
    votes::{
        Answers, Changes, Channel, Context, EVIDENCE_ROUNDS, Heard, Limits, LiveVote, Status,
        Submission, SubmitError, VoteRecord, Voter,
        intake::Intake,
        slot::Slot,
        table::{Unfinished, VoteTable},
    },
};

/// Ended votes stay in memory at least this long, which reusing a round's answers relies on.
const MIN_STAY_ROUNDS: Round = 3;

#[derive(Debug)]
pub(crate) struct ClassicVoter {
    network: NetworkId,
    rules: Rules,
    limits: Limits,
    table: VoteTable<Vote>,
    /// The ids of the open votes.
    list: Arc<VoteList>,
    /// Made on first use in a round.
    answers: OnceCell<OwnAnswers>,
    heard: BTreeMap<Round, Statements>,
}

fn rejected(record: VoteRecord) -> VoteRecord {
    VoteRecord { opinion: Opinion::Dislike, status: Status::Final, ..record }
}

impl ClassicVoter {
    pub fn resume(
        (network, rules, limits): (NetworkId, Rules, Limits),
        votes: Vec<(VoteId, VoteRecord)>,
        now_ms: u64,
    ) -> Self {
        let votes = votes.into_iter().map(|(id, record)| (id, Vote::resumed(record, now_ms)));
        let (list, answers, heard) = Default::default();
        Self { network, rules, limits, table: VoteTable::resume(votes), list, answers, heard }
    }

    fn own_answers(&self) -> &OwnAnswers {
        self.answers.get_or_init(|| OwnAnswers::of(&self.table))
    }

    /// A final like also rejects the rivals that had run out of rounds.
    fn end_votes(&mut self, outcomes: &[Outcome], at: Context<'_>) {
        let mut won = BTreeSet::new();
        for (id, outcome) in self.list.ids().iter().zip(outcomes) {
            let Some(ending) = outcome.ending else { continue };
            let Some(vote) = self.table.unfinished(id) else { continue };
            let took_ms = at.now_ms.saturating_sub(vote.submitted_ms);
            let status = if ending == Ending::Final { Status::Final } else { Status::Undecided };
            let record = VoteRecord { status, ..vote.record() };
            won.extend(record.spends.iter().filter(|_| record.has_won()));
            self.table.changes.took_ms.extend((status == Status::Final).then_some(took_ms));
            self.table.end((*id, None), record, at);
        }
        for (id, record) in self.table.undecided_spenders(&Vec::from_iter(won), at.archive) {
            self.table.end((id, None), rejected(record), at);
        }
    }

    /// Notes which votes share a spend with an undecided like.
    fn find_held(&mut self, admitted: &[VoteId], at: Context<'_>) {
        let mut held = Held::new(&self.table, admitted, at.archive);
        let changed = self.table.slots().filter_map(|(id, slot)| {
            let vote = slot.unfinished()?;
            let may_be_on_disk = vote.ballot.is_held || matches!(slot, Slot::Pending { .. });
            let is_held = held.lately(vote) || (may_be_on_disk && held.on_disk(vote));
            (is_held != vote.ballot.is_held).then_some(id)
        });
        for id in changed.collect::<Vec<_>>() {
            self.table.unfinished_mut(&id).into_iter().for_each(|vote| vote.ballot.is_held ^= true);
        }
    }

    /// Opens the waiting votes, without liking what a rival already holds.
    fn admit(&mut self, mut waiting: Vec<VoteId>, at: Context<'_>) {
        let liked = self.table.open_votes().filter(|(_, vote)| vote.ballot.opinion().is_like());
        let mut taken: BTreeSet<_> = liked.flat_map(|(_, vote)| &*vote.spends).copied().collect();
        let seniority = |id: &VoteId| self.table.unfinished(id).map(|vote| vote.ballot.seniority());
        waiting.sort_by_cached_key(|id| Reverse(seniority(id)));
        for id in waiting {
            let Some(vote) = self.table.unfinished(&id) else { continue };
            if vote.spends.iter().any(|spend| self.table.winner(spend, at.archive).is_some()) {
                self.table.end((id, None), rejected(vote.record()), at);
                continue;
            }
            let Some(Vote { ballot, spends, .. }) = self.table.unfinished_mut(&id) else {
                continue;
            };
            if ballot.open(spends.iter().any(|spend| taken.contains(spend))) {
                self.table.store(id);
            } else if ballot.opinion().is_like() {
                taken.extend(spends.iter());
            }
            self.table.open(id);
        }
    }
}

impl Voter for ClassicVoter {
    fn submit(&mut self, votes: Vec<Submission>, at: Context<'_>) -> Result<(), SubmitError> {
        let intake = Intake::of(votes, &self.table, at.archive)?;
        intake.check_room(&self.table, self.limits.max_open_votes)?;
        for (given, undecided) in intake.fresh {
            self.table.submit(given.id, Vote::submitted(given, undecided, &self.rules, at.now_ms));
        }
        for id in intake.marked {
            self.table.unfinished_mut(&id).into_iter().for_each(|vote| vote.ballot.invalid = true);
            self.table.store(id);
        }
        Ok(())
    }

    fn hear(&mut self, statement: &Arc<Statement>, channel: Channel, _: Context<'_>) {
        let heard = self.heard.get_mut(&statement.round);
        self.table
            .changes
            .proofs
            .extend(heard.and_then(|it| it.add(statement, channel, self.network)));
    }

    fn heard(&self, round: Round) -> Option<&dyn Heard> {
        Some(self.heard.get(&round)?)
    }

    fn count(&mut self, answers: &Answers<'_>, beacon: &Digest, at: Context<'_>) -> Vec<Outcome> {
        let conflicts =
            Conflicts::of(self.table.open_votes().map(|(id, vote)| (id, vote.spends())));
        let mut ballots: Vec<_> = self.table.open_votes().map(|(_, vote)| vote.ballot).collect();
        let sums = sum_draw(&ballots, answers, &conflicts);
        let rule_set = Classic {
            rules: &self.rules,
            max_idle_rounds: self.limits.max_idle_rounds,
            draw_was_cut: answers.draw_was_cut,
        };
        let outcomes = rule_set.decide(&conflicts, &mut ballots, &sums, beacon);

        for ((id, ballot), outcome) in self.list.ids().iter().zip(ballots).zip(&outcomes) {
            if let Some(vote) = self.table.unfinished_mut(id) {
                (vote.ballot, vote.last_step) = (ballot, Some(outcome.step));
            }
        }
        let changed =
            self.list.ids().iter().zip(&outcomes).filter(|(_, outcome)| outcome.must_store);
        changed.for_each(|(id, _)| self.table.store(*id));
        self.end_votes(&outcomes, at);
        outcomes
    }

    fn begin_round(&mut self, at: Context<'_>) -> Vec<VoteId> {
        self.answers.take();
        self.table.expire((MIN_STAY_ROUNDS, 2 * Round::from(self.rules.l)), at);
        let admitted = self.table.pending_ids();
        self.find_held(&admitted, at);
        if !admitted.is_empty() {
            self.admit(admitted.clone(), at);
        }
        if !admitted.is_empty() || self.table.len() != self.list.len() {
            let list = VoteList::new(self.table.open_votes().map(|(id, _)| id).collect());
            self.list = Arc::new(list.expect("open votes are distinct and within the limit"));
        }
        self.heard.retain(|kept, _| *kept < at.round && kept + EVIDENCE_ROUNDS > at.round);
        self.heard.insert(at.round, Statements::new(self.list.clone()));
        admitted
    }

    fn take_changes(&mut self) -> Changes {
        std::mem::take(&mut self.table.changes)
    }

    fn list(&self) -> &Arc<VoteList> {
        &self.list
    }

    fn draft(&self, list: Arc<VoteList>, _: &OwnVotes) -> (Draft, Vec<usize>) {
        let (own, mut elsewhere) = (self.own_answers(), Vec::new());
        let opinions = positions(list.ids(), &own.ids).enumerate().map(|(index, place)| {
            if place.is_none() && self.table.slot(&list.ids()[index]).is_none() {
                elsewhere.push(index);
            }
            own.opinions[place?]
        });
        let opinions = opinions.collect();
        (Draft::classic(list, opinions), elsewhere)
    }

    fn gossip_list(&self, previous: &Arc<VoteList>) -> Arc<VoteList> {
        let mut ids = self.own_answers().ids.clone();
        let mut surplus = ids.len().saturating_sub(MAX_LIST_LEN);
        ids.retain(|id| {
            let goes = surplus > 0 && self.list.position(id).is_none();
            surplus -= usize::from(goes);
            !goes
        });
        let unchanged = [previous, &self.list].into_iter().find(|list| list.ids() == ids);
        unchanged.cloned().unwrap_or_else(|| {
            Arc::new(VoteList::new(ids).expect("the ids are distinct and few enough"))
        })
    }

    fn len(&self) -> usize {
        self.table.len()
    }

    fn is_contested(&self) -> bool {
        self.table.open_votes().any(|(_, vote)| vote.ballot.progress().is_contested())
    }

    fn live(&self, id: &VoteId) -> Option<LiveVote> {
        let slot = self.table.slot(id)?;
        let Some(Vote { ballot, last_step, .. }) = slot.unfinished() else {
            return slot.ended().map(LiveVote::ended);
        };
        Some(LiveVote {
            parent: None,
            opinion: ballot.opinion(),
            rounds: ballot.progress().rounds(),
            last_step: *last_step,
            is_blocked: ballot.is_blocked(),
            lock: None,
        })
    }
}
