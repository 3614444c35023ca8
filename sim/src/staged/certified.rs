//! A node under `certified`. Its disk is instant, and it is shown a quorum a round after it hears of one.

use fpc_proto::{
    Backing, Leaning, Opinion, Stance,
    mana::is_quorum,
    rules::{
        RuleSet,
        certified::{self, Ballot, Certified, Lock, Reach},
    },
};

use super::voter::{Each, Heard, Turn, Voter, with_open};

#[derive(Debug, Clone, Default)]
pub(crate) struct CertifiedVoter {
    ballots: Each<Option<Ballot>>,
    decisions: Each<Option<Stance>>,
    will_ask: bool,
}

impl CertifiedVoter {
    fn adopt(&mut self, vote: usize, lock: Lock) {
        if self.decisions[vote].is_some() {
            return;
        }
        let mut ballot = self.ballots[vote].take().unwrap_or(Ballot::new(Leaning::Defer, false));
        with_open(&mut self.ballots, |_, _, rivals| ballot.adopt(lock, rivals));
        ballot.note_stored(lock);
        self.ballots[vote] = Some(ballot);
    }

    fn decide(&mut self, vote: usize, opinion: Opinion) {
        self.ballots[vote] = None;
        self.decisions[vote].get_or_insert(Stance::marked(opinion));
        if opinion.is_like() {
            (0..self.ballots.len()).for_each(|rival| self.reject(rival));
        }
    }

    fn reject(&mut self, vote: usize) {
        if self.ballots[vote].take().is_some() {
            self.decisions[vote] = Some(Stance::Says(Leaning::Defer, Backing::Quorum));
        }
    }
}

impl Voter for CertifiedVoter {
    fn submit(&mut self, vote: usize, opinion: Opinion) {
        if self.decisions[vote].is_none() {
            self.ballots[vote].get_or_insert(Ballot::new(Leaning::of(opinion), false));
        }
        if self.decisions.contains(&Some(Stance::marked(Opinion::Like))) {
            self.reject(vote);
        }
    }

    fn begin_round(&mut self, turn: &Turn<'_>) -> Each<Stance> {
        let had_rival = self.decisions.iter().any(Option::is_some);
        with_open(&mut self.ballots, |mask, _, ballots| {
            certified::begin_round(&turn.conflicts[mask], ballots, |_| had_rival)
        });
        let is_locked = self.ballots.iter().flatten().any(Ballot::is_locked_on_like);
        std::array::from_fn(|vote| {
            let open = self.ballots[vote].map(|ballot| ballot.stance((0, turn.round), is_locked));
            open.or(self.decisions[vote]).unwrap_or(Stance::Unknown)
        })
    }

    fn end_round(&mut self, heard: &Heard, turn: &Turn<'_>) {
        let is_shown = std::mem::replace(&mut self.will_ask, heard.is_backed);
        for (vote, (lock, decision)) in turn.showable.into_iter().enumerate().filter(|_| is_shown) {
            match (decision, lock) {
                (Some(opinion), _) if opinion.is_like() || self.ballots[vote].is_some() => {
                    self.decide(vote, opinion)
                }
                (None, Some(lock)) if self.is_voting() => self.adopt(vote, lock),
                _ => {}
            }
        }
        for vote in (0..self.ballots.len()).filter(|_| heard.reach == Reach::Full) {
            for opinion in [Opinion::Like, Opinion::Dislike] {
                if self.ballots[vote].is_none() {
                    break;
                } else if is_quorum(heard.marks[vote][opinion as usize], heard.total) {
                    self.decide(vote, opinion);
                } else if is_quorum(heard.support[vote].of(Leaning::of(opinion)), heard.total) {
                    self.adopt(vote, Lock { opinion, epoch: 0, round: turn.round });
                }
            }
        }
        let Heard { reach, total, heard: weight, .. } = *heard;
        let rule_set =
            Certified { rules: turn.rules, max_idle_rounds: u64::MAX, reach, total, heard: weight };
        with_open(&mut self.ballots, |mask, votes, ballots| {
            let support: Vec<_> = votes.iter().map(|vote| heard.support[*vote]).collect();
            rule_set.decide(&turn.conflicts[mask], ballots, &support, &turn.beacon)
        });
    }

    fn is_voting(&self) -> bool {
        self.ballots.iter().any(Option::is_some)
    }

    fn is_contested(&self) -> bool {
        self.ballots.iter().flatten().any(|ballot| ballot.is_contested)
    }

    fn decision(&self, vote: usize) -> Option<Opinion> {
        self.decisions[vote]?.opinion()
    }

    /// Only a decision binds, so a vote that has not ended disagrees with nobody.
    fn result(&self, vote: usize) -> Option<Opinion> {
        self.decision(vote)
    }

    fn lock(&self, vote: usize) -> Option<Lock> {
        self.ballots[vote]?.lock()
    }
}
