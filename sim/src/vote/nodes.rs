use fpc_proto::{Opinion, rules::Progress};

use super::{Record, Round, Voters};
use crate::{
    Population, Random, Setting,
    adversary::Tactic,
    board::{Board, Side},
    sampling::{Sample, Sampler},
};

/// Every node draws, hears the adversary and takes its step.
#[derive(Clone)]
pub(crate) struct Nodes<'a, S> {
    setting: &'a Setting,
    population: &'a Population,
    sampler: S,
    /// By rank.
    nodes: Vec<Progress>,
    voting: Vec<u32>,
    flipped: Vec<u32>,
}

impl<'a, S: Sampler> Nodes<'a, S> {
    pub fn new(setting: &'a Setting, population: &'a Population, sampler: S) -> Self {
        let (nodes, voting, flipped) = Default::default();
        Self { setting, population, sampler, nodes, voting, flipped }
    }

    #[inline(never)]
    fn step_all(
        &mut self,
        round: Round,
        record: &mut Record,
        random: &mut Random,
        answer: impl Fn(u32, &Progress, &Sample) -> Option<Opinion>,
    ) {
        let (nodes, setting) = (&mut self.nodes[..], self.setting);
        let mut queries = 0;
        self.voting.retain(|&rank| {
            let node = &mut nodes[rank as usize];
            let before = node.opinion();
            let sample = self.sampler.sample(round.board, rank, node.is_contested(), random);
            let answer = answer(rank, node, &sample);
            self.sampler.note_answer(rank, answer);
            queries += u64::from(sample.queries);
            let step = node.step(&setting.rules, &sample.tally(answer), round.threshold);
            if node.opinion() != before {
                self.flipped.push(rank);
            }
            !record.stops(setting, node, step)
        });
        record.totals.queries += u128::from(queries);
    }
}

impl<S: Sampler> Voters for Nodes<'_, S> {
    fn begin_run(&mut self, board: &Board, random: &mut Random) {
        self.voting.clone_from(&self.population.honest);
        self.nodes.clear();
        let opinions = board.sides.iter().map(|&side| Opinion::like_if(side == Side::Like));
        self.nodes.extend(opinions.map(Progress::new));
        self.sampler.begin_run(random);
    }

    fn count(&self) -> usize {
        self.voting.len()
    }

    fn play(&mut self, round: Round, record: &mut Record, random: &mut Random) -> &[u32] {
        self.flipped.clear();
        self.sampler.begin_round(round.board);
        match round.tactic {
            // The commonest case gets a loop of its own, from which the handling of silence drops out.
            Tactic::Everyone(Some(opinion)) => {
                self.step_all(round, record, random, |_, _, _| Some(opinion))
            }
            tactic => self.step_all(round, record, random, |rank, node, sample| {
                let [dislike, like, _] = sample.weights.map(u128::from);
                tactic.answer(rank, (node.opinion(), node.is_contested()), [dislike, like])
            }),
        }
        record.totals.detected |= u64::from(self.sampler.end_round());
        &self.flipped
    }
}
