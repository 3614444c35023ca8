//! One vote among all nodes, in synchronous rounds.

mod cohorts;
mod equal_peers;
mod laws;
mod long_shots;
mod nodes;
mod tilt;

use fpc_proto::{
    Opinion,
    rules::{Progress, Ratio, RoundResult},
};
use rand::RngExt;

pub(crate) use self::{
    cohorts::{Changes, Cohorts},
    equal_peers::EqualPeers,
    laws::{ByLaw, OneBinomial},
    long_shots::LongShots,
    nodes::Nodes,
};
use crate::{
    Population, Random, Setting,
    adversary::{Adversary, Tactic},
    board::{Board, Side},
    report::Totals,
    setting::ROUNDS_PER_COUNTED_ROUND,
};

/// The honest nodes that still vote. A run must not depend on the runs before it.
pub(crate) trait Voters: Clone + Sync {
    fn begin_run(&mut self, board: &Board, random: &mut Random);

    fn count(&self) -> usize;

    /// Plays one round, and returns the ranks that changed their opinion.
    fn play(&mut self, round: Round, record: &mut Record, random: &mut Random) -> &[u32];
}

#[derive(Clone, Copy)]
pub(crate) struct Round<'a> {
    pub board: &'a Board,
    pub tactic: Tactic,
    pub threshold: Ratio,
}

impl Round<'_> {
    /// What a cautious adversary tells everyone.
    fn lie(&self) -> Opinion {
        Opinion::like_if(matches!(self.tactic, Tactic::Everyone(Some(Opinion::Like))))
    }

    /// The mana that answers like, a cautious adversary's included.
    fn liking_mana(&self) -> u64 {
        let [_, like, adversary] = self.board.mana;
        like + u64::from(self.lie().is_like()) * adversary
    }
}

/// What has happened in a run so far.
#[derive(Default)]
pub(crate) struct Record {
    totals: Totals,
    first_final: Option<Opinion>,
}

impl Record {
    /// Whether a node stops voting after this step.
    #[inline(always)]
    fn stops(&mut self, setting: &Setting, node: &Progress, step: RoundResult) -> bool {
        // The authors' counter is one ahead after a change of opinion, and equal without one.
        let early = setting.authors_conventions
            && matches!(step, RoundResult::Counted | RoundResult::Undecided)
            && node.streak() + 1 >= setting.rules.l
            && node.rounds() >= setting.rules.l;
        if step == RoundResult::Final || early {
            self.first_final.get_or_insert(node.opinion());
        } else if step == RoundResult::Undecided {
            self.totals.unfinished = 1;
        } else {
            return false;
        }
        true
    }
}

/// The memory of a run, which the next run reuses.
pub(crate) struct Vote<'a, V> {
    setting: &'a Setting,
    population: &'a Population,
    adversary: Adversary<'a>,
    voters: V,
    initial: Board,
}

impl<'a, V: Voters> Vote<'a, V> {
    pub fn new(setting: &'a Setting, population: &'a Population, voters: V) -> Self {
        let (adversary, initial) =
            (Adversary::new(setting, population), Board::initial(population));
        Self { setting, population, adversary, voters, initial }
    }

    pub fn run(&mut self, mut random: Random) -> Totals {
        let rules = &self.setting.rules;
        let thresholds = rules.beta.millionths()..=rules.beta.complement().millionths();
        let (mut board, mut record) = (self.initial.clone(), Record::default());
        self.voters.begin_run(&board, &mut random);
        for number in 1..=u32::from(rules.max_rounds) * ROUNDS_PER_COUNTED_ROUND {
            let voting = self.voters.count();
            if voting == 0 {
                break;
            }
            record.totals.last_rounds += 1;
            record.totals.node_rounds += voting as u64;
            let tactic = self.adversary.tactic(number, &board, record.first_final);
            let threshold = Ratio::from_millionths(random.random_range(thresholds.clone()));
            let round = Round { board: &board, tactic, threshold };
            let flipped = self.voters.play(round, &mut record, &mut random);
            board.flip(self.population, flipped);
        }
        record.totals.unfinished |= u64::from(self.voters.count() > 0);
        self.outcome(&board, record.totals)
    }

    /// A node that never finalized counts with its last opinion.
    fn outcome(&self, board: &Board, totals: Totals) -> Totals {
        let honest = self.population.honest.len();
        let likers = board.sides.iter().filter(|&&side| side == Side::Like).count();
        let differing = likers.min(honest - likers);
        let [dislike_mana, like_mana, _] = board.mana;
        let reaches_alpha = |part: u64, whole: u64| {
            self.setting.alpha.rank_of(part.into(), whole.into()).is_ge().into()
        };
        let majority = self.setting.initial_majority();
        Totals {
            runs: 1,
            split_by_nodes: reaches_alpha(differing as u64, honest as u64),
            split_by_mana: reaches_alpha(like_mana.min(dislike_mana), like_mana + dislike_mana),
            split_at_all: (differing > 0).into(),
            kept_majority: (differing == 0 && (likers > 0) == majority.is_like()).into(),
            ..totals
        }
    }
}
