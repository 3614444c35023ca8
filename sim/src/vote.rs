//! One vote among all nodes, in synchronous rounds.

use fpc_proto::{
    Opinion,
    rules::{Progress, Ratio, Step},
};
use rand::RngExt;

use crate::{
    Population, Random, Setting,
    adversary::{Adversary, Tactic, joined_side},
    board::{Board, Side},
    report::Totals,
    sampling::Sampler,
};

/// Rounds without a quorum are not counted, so a run also ends after this many times the limit.
const ROUNDS_PER_COUNTED_ROUND: u32 = 4;

/// The memory of a run, which the next run reuses.
pub(crate) struct Vote<'a, S> {
    setting: &'a Setting,
    population: &'a Population,
    adversary: Adversary<'a>,
    sampler: S,
    initial: Board,
    board: Board,
    /// By rank.
    nodes: Vec<Progress>,
    voting: Vec<u32>,
    flipped: Vec<u32>,
    first_final: Option<Opinion>,
}

impl<'a, S: Sampler> Vote<'a, S> {
    pub fn new(setting: &'a Setting, population: &'a Population, sampler: S) -> Self {
        let initial = Board::initial(population);
        Self {
            setting,
            population,
            adversary: Adversary::new(setting, population),
            sampler,
            board: initial.clone(),
            nodes: vec![Progress::new(Opinion::Dislike); initial.sides.len()],
            initial,
            voting: Vec::new(),
            flipped: vec![0; population.honest.len()],
            first_final: None,
        }
    }

    pub fn run(&mut self, mut random: Random) -> Totals {
        self.board.clone_from(&self.initial);
        self.voting.clone_from(&self.population.honest);
        self.first_final = None;
        for (node, &side) in self.nodes.iter_mut().zip(&self.initial.sides) {
            *node = Progress::new(Opinion::like_if(side == Side::Like));
        }
        self.sampler.begin_run(&mut random);

        let rules = &self.setting.rules;
        let thresholds = rules.beta.millionths()..=rules.beta.complement().millionths();
        let mut totals = Totals { runs: 1, ..Totals::default() };
        for round in 1..=u32::from(rules.max_rounds) * ROUNDS_PER_COUNTED_ROUND {
            if self.voting.is_empty() {
                break;
            }
            let tactic = self.adversary.tactic(round, &self.board, self.first_final);
            let threshold = Ratio::from_millionths(random.random_range(thresholds.clone()));
            totals.last_rounds += 1;
            totals.node_rounds += self.voting.len() as u64;
            self.round(tactic, threshold, &mut random, &mut totals);
        }
        totals.unfinished |= u64::from(!self.voting.is_empty());
        totals.detected = self.sampler.has_detected().into();
        self.judge_outcome(&mut totals);
        totals
    }

    fn round(
        &mut self,
        tactic: Tactic,
        threshold: Ratio,
        random: &mut Random,
        totals: &mut Totals,
    ) {
        self.sampler.begin_round(&self.board, joined_side(tactic));
        // Copies and slices, so that the loop keeps them in registers.
        let (rules, authors) = (self.setting.rules, self.setting.authors_conventions);
        let (nodes, voting) = (&mut self.nodes[..], &mut self.voting[..]);
        let flipped = &mut self.flipped[..];
        let mut local_random = random.clone();
        let (mut flips, mut kept, mut queries) = (0, 0, 0);

        for index in 0..voting.len() {
            let rank = voting[index];
            let node = &mut nodes[rank as usize];
            let before = node.opinion();
            let sample =
                self.sampler.sample(&self.board, rank, node.is_contested(), &mut local_random);
            let meets_adversary = sample.weights[Side::Adversary as usize] > 0;
            let answer = if meets_adversary { tactic.answer(rank, node, &sample) } else { None };
            self.sampler.note_answer(rank, answer);
            queries += u64::from(sample.queries);

            let mut step = node.step(&rules, &sample.tally(answer), threshold);
            if authors && matches!(step, Step::Counted | Step::Undecided) {
                // Their counter is one ahead after a change, and equal without one.
                if node.streak() + 1 >= rules.l && node.rounds() >= rules.l {
                    step = Step::Final;
                }
            }
            flipped[flips] = rank;
            flips += usize::from(node.opinion() != before);
            match step {
                Step::Final => _ = self.first_final.get_or_insert(node.opinion()),
                Step::Undecided => totals.unfinished = 1,
                Step::Counted | Step::NoQuorum | Step::LowAttendance => {
                    voting[kept] = rank;
                    kept += 1;
                }
            }
        }
        *random = local_random;
        totals.queries += u128::from(queries);
        self.voting.truncate(kept);
        self.board.flip(self.population, &self.flipped[..flips]);
        self.sampler.end_round();
    }

    /// A node that never finalized counts with its last opinion.
    fn judge_outcome(&self, totals: &mut Totals) {
        let honest = self.population.honest.len();
        let likers = self.board.sides.iter().filter(|&&side| side == Side::Like).count();
        let differing = likers.min(honest - likers);
        let [dislike_mana, like_mana, _] = self.board.mana;
        let reaches_alpha =
            |part, whole| u64::from(self.setting.alpha.rank_of(part, whole).is_ge());
        totals.split_by_nodes = reaches_alpha(differing as u128, honest as u128);
        totals.split_by_mana = reaches_alpha(like_mana.min(dislike_mana), like_mana + dislike_mana);
        totals.split_at_all = (differing > 0).into();
        let majority = self.setting.initial_majority();
        totals.kept_majority = (differing == 0 && (likers > 0) == majority.is_like()).into();
    }
}
