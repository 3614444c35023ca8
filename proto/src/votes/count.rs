//! The end of a round: answers become opinions, and opinions become decisions.

use std::{borrow::Cow, collections::BTreeSet};

use super::{
    Archive, Status, VoteRecord,
    book::{Book, Open},
    conflicts::{Choice, Conflicts},
};
use crate::{
    Digest, Opinion, Round, SpendId,
    engine::{Config, Note, Outbox, RoundOutcome, TracePoint, Traces, Write},
    rules::{Ratio, Rules, Step, Tally},
    statement::Opinions,
};

/// What a round gathered.
pub(crate) struct Answers<'a> {
    pub round: Round,
    pub randomness: Digest,
    pub now_ms: u64,
    pub draw_was_cut: bool,
    pub own_weight: u128,
    /// Each drawn peer's weight, and its opinions on the round's list.
    pub peers: Vec<(u128, Option<&'a Opinions>)>,
}

impl Book {
    /// Counts a round. [`Book::admit`] must follow before the book answers again.
    pub fn count(
        &mut self,
        Config { rules, max_idle_rounds, .. }: &Config,
        answers: &Answers<'_>,
        archive: &dyn Archive,
        traces: &mut Traces,
        out: &mut Outbox,
    ) -> RoundOutcome {
        let random = rules.random_threshold(&answers.randomness);
        let evidence = (!answers.draw_was_cut).then_some(random);
        let conflicts = Conflicts::of(&self.open);
        let tallies = tally(&self.open, answers, &conflicts);
        let verdicts: Vec<_> = (self.open.iter_mut().zip(&tallies))
            .map(|(vote, tally)| vote.judge(rules, tally, random))
            .collect();
        let choices = conflicts.settle(&self.open, &verdicts, &answers.randomness);

        let mut outcome = RoundOutcome::NoQuorum;
        let mut won = BTreeSet::<SpendId>::new();
        let mut open = std::mem::take(&mut self.open);
        for (index, vote) in open.iter_mut().enumerate() {
            let (before, threshold) = (vote.stance, vote.progress.threshold(rules, random));
            let (tally, verdict, rounds) =
                (&tallies[index], verdicts[index], vote.progress.rounds());
            let step = match choices.get(&index) {
                Some(choice) => advance_member(vote, rules, tally, verdict, choice, evidence),
                None => {
                    let step = vote.progress.advance(rules, tally, verdict, evidence);
                    vote.stance = vote.progress.opinion();
                    step
                }
            };
            let has_advanced = vote.progress.rounds() > rounds;
            let passed_tau = rounds == 0 && has_advanced && vote.stance.is_like();
            vote.idle_rounds = if has_advanced { 0 } else { vote.idle_rounds + 1 };
            vote.last_step = Some(step);
            outcome = outcome.max(RoundOutcome::of(step));
            if step == Step::Final && vote.stance.is_like() {
                won.extend(&vote.spends);
            } else if (vote.stance != before || passed_tau)
                && !matches!(step, Step::Final | Step::Undecided)
            {
                // A restart must neither fall back to the first opinion nor put a like to tau again.
                out.write(Write::Vote(vote.id, vote.record(Status::Voting)));
            }
            traces.record(&vote.id, index, || TracePoint {
                round: answers.round,
                eta: tally.eta(),
                threshold,
                before,
                after: vote.stance,
                step,
                peers: Vec::new(),
            });
        }

        open.retain_mut(|vote| {
            let status = match vote.last_step {
                Some(Step::Final) => Status::Final,
                _ if vote.spends.iter().any(|spend| won.contains(spend)) => Status::Final,
                Some(Step::Undecided) => Status::Undecided,
                // Or votes that the other ledgers never get would fill the node for good.
                _ if vote.idle_rounds >= *max_idle_rounds => Status::Undecided,
                _ => return true,
            };
            if status == Status::Final {
                out.note(Note::Finalized {
                    took_ms: answers.now_ms.saturating_sub(vote.submitted_ms),
                });
            }
            self.end(vote, status, answers.round, out);
            false
        });
        self.open = open;
        self.reject_undecided(&won, answers.round, archive, out);
        outcome
    }

    /// A final like also rejects the rivals that had run out of rounds.
    fn reject_undecided(
        &mut self,
        won: &BTreeSet<SpendId>,
        round: Round,
        archive: &dyn Archive,
        out: &mut Outbox,
    ) {
        if won.is_empty() {
            return;
        }
        let recent = self.ended.iter().filter(|(_, vote)| {
            vote.status == Status::Undecided && vote.spends.iter().any(|spend| won.contains(spend))
        });
        let mut rivals: BTreeSet<_> = recent.map(|(id, _)| *id).collect();
        rivals.extend(won.iter().flat_map(|spend| archive.undecided_spenders(spend)));
        for id in rivals {
            // Memory is ahead of the archive. A reopened rival is rejected on admission.
            let record = self.ended.get(&id).cloned().or_else(|| archive.vote(&id));
            if let Some(record) = record.filter(|record| record.status == Status::Undecided)
                && !self.pending.contains_key(&id)
            {
                let record =
                    VoteRecord { opinion: Opinion::Dislike, status: Status::Final, ..record };
                self.conclude(id, record, round, out);
            }
        }
    }
}

/// Most answers repeat the node's own stances, so it counts them all as such and corrects the rest.
fn tally(open: &[Open], answers: &Answers<'_>, conflicts: &Conflicts) -> Vec<Tally> {
    let given = || answers.peers.iter().filter_map(|&(weight, answer)| Some((weight, answer?)));
    let answered = answers.own_weight + given().map(|(weight, _)| weight).sum::<u128>();
    let drawn = answers.own_weight + answers.peers.iter().map(|(weight, _)| weight).sum::<u128>();
    let agreeing = |vote: &Open| Tally {
        like: if vote.stance.is_like() { answered } else { 0 },
        answered,
        drawn,
    };
    let mut tallies: Vec<_> = open.iter().map(agreeing).collect();
    let stances: Opinions = open.iter().map(|vote| Some(vote.stance)).collect();
    for (weight, answer) in given() {
        let mut answer = Cow::Borrowed(answer);
        for index in conflicts.voided(&answer) {
            answer.to_mut().set(index, None);
        }
        for index in answer.differences(&stances) {
            tallies[index].take_back(weight, stances.get(index));
            tallies[index].add(weight, answer.get(index));
        }
    }
    tallies
}

/// One round of a vote with spends.
fn advance_member(
    vote: &mut Open,
    rules: &Rules,
    tally: &Tally,
    verdict: Option<Opinion>,
    choice: &Choice,
    evidence: Option<Ratio>,
) -> Step {
    let step = vote.progress.advance(
        rules,
        tally,
        verdict.map(|_| Opinion::like_if(choice.supported)),
        evidence,
    );
    if verdict.is_none() && vote.stance.is_like() && !choice.liked {
        vote.yield_stance();
    }
    vote.stance = Opinion::like_if(choice.liked);
    if !choice.refused {
        vote.refused_rounds = 0;
    } else if matches!(step, Step::Counted | Step::Final) {
        vote.refused_rounds = vote.refused_rounds.saturating_add(1);
    }
    match step {
        Step::Final if choice.supported => Step::Final,
        // Completion, which shows a round later, would have lifted it by now. So it is invalid, or
        // lost to a rival that is unknown here.
        Step::Final if vote.refused_rounds >= rules.l.max(2) => {
            vote.stance = Opinion::Dislike;
            Step::Final
        }
        // A loser waits for the winner: if that one fell, completion might yet pick this one.
        Step::Final => Step::Counted,
        step => step,
    }
}
