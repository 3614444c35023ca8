//! A node under `vanilla`, `improved` or `hardened`.

use fpc_proto::{
    Opinion, Stance,
    rules::{
        DrawSums, Ending, RuleSet,
        classic::{Ballot, Classic},
    },
};

use super::voter::{Each, Heard, Turn, Voter, with_open};

#[derive(Debug, Clone, Default)]
pub(crate) struct ClassicVoter {
    ballots: Each<Option<Ballot>>,
    ended: Each<Option<(Ending, Opinion)>>,
}

impl Voter for ClassicVoter {
    fn submit(&mut self, vote: usize, opinion: Opinion) {
        if self.ended.contains(&Some((Ending::Final, Opinion::Like))) {
            self.ended[vote] = Some((Ending::Final, Opinion::Dislike));
            return;
        }
        let mut ballot = Ballot::new(opinion, 0, false);
        ballot.open(self.ballots.iter().flatten().any(|rival| rival.opinion().is_like()));
        self.ballots[vote] = Some(ballot);
    }

    fn begin_round(&mut self, _: &Turn<'_>) -> Each<Stance> {
        std::array::from_fn(|vote| {
            Stance::plain(self.ballots[vote].map_or(self.decision(vote), |it| it.answer()))
        })
    }

    fn end_round(&mut self, heard: &Heard, turn: &Turn<'_>) {
        let rule_set =
            Classic { rules: turn.rules, max_idle_rounds: u64::MAX, draw_was_cut: false };
        let endings: Vec<_> = with_open(&mut self.ballots, |mask, votes, ballots| {
            let support = votes.iter().map(|vote| heard.support[*vote]);
            let tallies: Vec<_> = support
                .map(|it| DrawSums { like: it.like, answered: it.answered(), drawn: heard.total })
                .collect();
            let outcomes = rule_set.decide(&turn.conflicts[mask], ballots, &tallies, &turn.beacon);
            votes
                .iter()
                .zip(outcomes)
                .filter_map(|(vote, it)| Some((*vote, (it.ending?, it.after))))
                .collect()
        });
        for (vote, ending) in endings {
            (self.ballots[vote], self.ended[vote]) = (None, Some(ending));
        }
    }

    fn is_voting(&self) -> bool {
        self.ballots.iter().any(Option::is_some)
    }

    fn is_contested(&self) -> bool {
        self.ballots.iter().flatten().any(|ballot| ballot.progress().is_contested())
    }

    fn decision(&self, vote: usize) -> Option<Opinion> {
        self.ended[vote].filter(|(ending, _)| *ending == Ending::Final).map(|(_, opinion)| opinion)
    }

    /// A node that never finalized counts with its last opinion.
    fn result(&self, vote: usize) -> Option<Opinion> {
        self.ended[vote].map(|(_, opinion)| opinion).or(self.ballots[vote].map(|it| it.opinion()))
    }
}
