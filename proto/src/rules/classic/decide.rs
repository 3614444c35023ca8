//! One round under the classic rules: a verdict on each vote, FPC on a set, and then the ending.

use super::Ballot;
use crate::{
    Digest, Opinion,
    rules::{Conflicts, DrawSums, Ending, Outcome, Ratio, RoundResult, RuleSet, Rules},
};

#[derive(Debug, Clone, Copy)]
pub struct Classic<'a> {
    pub rules: &'a Rules,
    /// Or votes that the other ledgers never get would fill the node for good.
    pub max_idle_rounds: u64,
    /// Whether a contested vote had to do without its larger draw.
    pub draw_was_cut: bool,
}

/// What FPC on a set made of one vote with spends.
#[derive(Debug, Clone, Copy)]
struct Choice {
    liked: bool,
    /// Above the threshold and not dropped. Only this leads to a final like: completion alone
    /// would let a node finalize a vote whose rival it has not heard of.
    supported: bool,
    /// Neither it nor a rival was above the threshold, and no undecided like blocks it.
    refused: bool,
}

impl RuleSet for Classic<'_> {
    type Ballot = Ballot;
    type Evidence = DrawSums;

    fn decide(
        &self,
        conflicts: &Conflicts,
        ballots: &mut [Ballot],
        tallies: &[DrawSums],
        beacon: &Digest,
    ) -> Vec<Outcome> {
        let random = self.rules.random_threshold(beacon);
        let verdicts: Vec<_> = (ballots.iter_mut().zip(tallies))
            .map(|(ballot, tally)| self.judge(ballot, tally, random))
            .collect();
        let choices = choose(conflicts, ballots, &verdicts, beacon);
        let mut outcomes: Vec<_> = (ballots.iter_mut().enumerate())
            .map(|(i, ballot)| self.advance(ballot, &tallies[i], verdicts[i], choices[i], random))
            .collect();

        let winners = conflicts
            .count(|i| outcomes[i].step == RoundResult::Final && outcomes[i].after.is_like());
        for (index, outcome) in outcomes.iter_mut().enumerate() {
            let is_outspent = conflicts.groups(index).iter().any(|&group| winners[group] > 0);
            outcome.ending = match outcome.step {
                RoundResult::Final => Some(Ending::Final),
                _ if is_outspent => Some(Ending::Final),
                RoundResult::Undecided => Some(Ending::Undecided),
                _ if ballots[index].idle_rounds >= self.max_idle_rounds => Some(Ending::Undecided),
                _ => None,
            };
        }
        outcomes
    }
}

impl Classic<'_> {
    /// Ledgers reopen a vote one by one, and the adversary would outweigh the first of them. So
    /// its first verdict needs more than a quorum.
    fn judge(&self, ballot: &mut Ballot, tally: &DrawSums, random: Ratio) -> Option<Opinion> {
        ballot.is_reopened &= !tally.is_well_attended();
        ballot.progress.judge(self.rules, tally, random).filter(|_| !ballot.is_reopened)
    }

    fn advance(
        &self,
        ballot: &mut Ballot,
        tally: &DrawSums,
        verdict: Option<Opinion>,
        choice: Option<Choice>,
        random: Ratio,
    ) -> Outcome {
        let before = *ballot;
        let followed = verdict.map(|v| choice.map_or(v, |c| Opinion::like_if(c.supported)));
        let margin_over = (!self.draw_was_cut).then_some(random);
        let mut step = ballot.progress.advance(self.rules, tally, followed, margin_over);
        match choice {
            Some(choice) => step = self.follow_choice(ballot, choice, verdict, step),
            None => ballot.opinion = ballot.progress.opinion(),
        }
        let has_advanced = ballot.progress.rounds() > before.progress.rounds();
        ballot.idle_rounds = if has_advanced { 0 } else { ballot.idle_rounds + 1 };
        // A restart must neither fall back to the first opinion nor put a like to tau again.
        let passed_tau = before.progress.faces_tau() && has_advanced && ballot.opinion.is_like();
        Outcome {
            step,
            ending: None,
            eta: tally.eta(),
            threshold: before.progress.threshold(self.rules, random),
            before: before.opinion,
            after: ballot.opinion,
            lock: None,
            must_store: (ballot.opinion != before.opinion || passed_tau)
                && !matches!(step, RoundResult::Final | RoundResult::Undecided),
        }
    }

    /// A streak ends a vote with spends only if it was supported or refused throughout.
    fn follow_choice(
        &self,
        ballot: &mut Ballot,
        choice: Choice,
        verdict: Option<Opinion>,
        step: RoundResult,
    ) -> RoundResult {
        if verdict.is_none() && ballot.opinion.is_like() && !choice.liked {
            ballot.give_way();
        }
        ballot.opinion = Opinion::like_if(choice.liked);
        if !choice.refused {
            ballot.refused_rounds = 0;
        } else if matches!(step, RoundResult::Counted | RoundResult::Final) {
            ballot.refused_rounds = ballot.refused_rounds.saturating_add(1);
        }
        match step {
            RoundResult::Final if choice.supported => RoundResult::Final,
            // Completion, which shows a round later, would have lifted it by now. So it is
            // invalid, or lost to a rival that is unknown here.
            RoundResult::Final if ballot.refused_rounds >= self.rules.l.max(2) => {
                ballot.opinion = Opinion::Dislike;
                RoundResult::Final
            }
            // A loser waits for the winner: if that one fell, completion might yet pick this one.
            RoundResult::Final => RoundResult::Counted,
            step => step,
        }
    }
}

/// Turns the verdicts into a choice without conflicts. A vote without a verdict keeps its opinion,
/// unless a rival is above the threshold.
fn choose(
    conflicts: &Conflicts,
    ballots: &[Ballot],
    verdicts: &[Option<Opinion>],
    beacon: &Digest,
) -> Vec<Option<Choice>> {
    let is_above = |index: usize| verdicts[index] == Some(Opinion::Like);
    let above = conflicts.count(is_above);
    let first_choice = |index: usize| {
        let nothing_above =
            !is_above(index) && conflicts.groups(index).iter().all(|&group| above[group] == 0);
        let kept = verdicts[index].is_none() && ballots[index].opinion.is_like() && nothing_above;
        Choice {
            liked: kept || is_above(index),
            supported: is_above(index),
            refused: nothing_above && !ballots[index].is_blocked(),
        }
    };
    let members = (0..ballots.len()).filter(|&index| conflicts.has_spends(index));
    let mut order: Vec<_> = members.map(|index| (index, first_choice(index))).collect();
    order.sort_by_cached_key(|(index, _)| conflicts.lot(*index, beacon));
    let mut liked = conflicts.count(|index| first_choice(index).liked);

    for (index, choice) in order.iter_mut().rev() {
        let groups = conflicts.groups(*index);
        if choice.liked && groups.iter().any(|&group| liked[group] > 1) {
            groups.iter().for_each(|&group| liked[group] -= 1);
            (choice.liked, choice.supported) = (false, false);
        }
    }
    let mut choices = vec![None; ballots.len()];
    for (index, mut choice) in order {
        let (Ballot { invalid, is_held, .. }, groups) = (ballots[index], conflicts.groups(index));
        let is_eligible = !choice.liked && verdicts[index].is_some() && !invalid && !is_held;
        if is_eligible && groups.iter().all(|&group| liked[group] == 0) {
            groups.iter().for_each(|&group| liked[group] += 1);
            choice.liked = true;
        }
        choices[index] = Some(choice);
    }
    choices
}
