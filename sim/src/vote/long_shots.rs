//! The shortcut for draws until k distinct peers, when their mana differs.
//!
//! No table holds that law. But of a round's two verdicts one is a long shot, and only the nodes
//! that might reach it need to draw: see [`Tilt`].

use fpc_proto::{
    Opinion,
    rules::{Progress, Ratio, Rules},
};
use rand::Rng;

use super::{
    Round,
    cohorts::{Changes, biased_tally},
    tilt::{BOUND_STEPS, LIGHT, Tilt, share_of},
};
use crate::{
    Population, Random,
    sampling::{ByAnswer, QUERY, Script},
};

#[derive(Clone)]
pub(crate) struct LongShots<'a> {
    draws: Draws<'a>,
    first_light_rank: u32,
    /// Those of this round, by threshold.
    tilts: Vec<(Ratio, Option<Tilt>)>,
    /// The nodes of a cohort that draw. Kept for its memory.
    drawers: Vec<u32>,
}

#[derive(Clone)]
struct Draws<'a> {
    rules: Rules,
    population: &'a Population,
    total_mana: u64,
    peers: ByAnswer,
}

impl<'a> LongShots<'a> {
    pub fn covering(rules: &Rules, population: &'a Population) -> Option<Self> {
        let (amounts, k) = (&population.amounts, rules.k as usize);
        let total_mana = population.weights.total() as u64;
        let share = |mana: u64| mana as f64 / total_mana as f64;
        // Every node is charged k queries. That holds but for a chance below 1e-12 if the draws
        // that it may make expect this many peers outside the top k.
        let outside = share(amounts.iter().skip(k).sum()) * f64::from(rules.max_draws(false));
        let finds_k_peers = outside >= (2 * k + 60) as f64;
        let heavy = amounts.partition_point(|&mana| share(mana) > LIGHT);
        let draws_distinct = rules.distinct_peers && rules.hardening.is_none();
        let asks_everyone = rules.asks_everyone(amounts.len() - 1, false);
        (draws_distinct && finds_k_peers && !asks_everyone && heavy < amounts.len()).then(|| {
            let peers = ByAnswer::new(rules, population);
            let draws = Draws { rules: *rules, population, total_mana, peers };
            Self { draws, first_light_rank: heavy as u32, tilts: Vec::new(), drawers: Vec::new() }
        })
    }
}

impl Changes for LongShots<'_> {
    fn begin_round(&mut self, round: Round) {
        self.draws.peers.begin_round(round.board, round.lie(), round.liking_mana());
        self.tilts.clear();
    }

    fn split(
        &mut self,
        node: &Progress,
        round: Round,
        members: &mut Vec<u32>,
        leavers: &mut Vec<u32>,
        random: &mut Random,
    ) {
        let Self { draws, first_light_rank, tilts, drawers } = self;
        let threshold = node.threshold(&draws.rules, round.threshold);
        let known = tilts.iter().position(|(known, _)| *known == threshold).unwrap_or_else(|| {
            let like_share = round.liking_mana() as f64 / draws.total_mana as f64;
            tilts.push((threshold, Tilt::new(like_share, threshold.into(), draws.rules.k)));
            tilts.len() - 1
        });
        let tilt = tilts[known].1.as_ref();

        pick_drawers(
            members,
            tilt.map_or(BOUND_STEPS, |tilt| tilt.bound),
            *first_light_rank,
            drawers,
            random,
        );
        if tilt.is_some_and(|tilt| tilt.long_shot == node.opinion()) {
            leavers.append(members);
        }
        for rank in drawers.drain(..) {
            let verdict = match tilt {
                Some(tilt) if rank >= *first_light_rank => {
                    draws.tilted_verdict(tilt, rank, node, round, random)
                }
                _ => draws.untilted_verdict(rank, node, round, random),
            };
            std::hint::select_unpredictable(
                verdict == node.opinion(),
                &mut *members,
                &mut *leavers,
            )
            .push(rank);
        }
    }

    fn queries(&self, _: u32) -> u32 {
        self.draws.rules.k * QUERY
    }
}

impl Draws<'_> {
    #[inline(never)]
    fn untilted_verdict(
        &mut self,
        rank: u32,
        node: &Progress,
        round: Round,
        random: &mut Random,
    ) -> Opinion {
        let script = Script { first_likes: None, like_chance: self.like_chance(rank, node, round) };
        let (likes, draws) = self.peers.draw(rank, script, random);
        self.verdict(rank, node, round, likes, draws)
    }

    #[inline(always)]
    fn tilted_verdict(
        &mut self,
        tilt: &Tilt,
        rank: u32,
        node: &Progress,
        round: Round,
        random: &mut Random,
    ) -> Opinion {
        let Some((first, later_chance)) = tilt.propose(random) else { return !tilt.long_shot };
        let backers_like = tilt.long_shot.is_like();
        let script = Script {
            first_likes: Some(first[usize::from(!backers_like)]),
            like_chance: share_of(tilt.long_shot, later_chance),
        };
        let (likes, draws) = self.peers.draw(rank, script, random);
        if self.verdict(rank, node, round, likes, draws) != tilt.long_shot {
            return !tilt.long_shot;
        }
        let all = if backers_like { [likes, draws - likes] } else { [draws - likes, likes] };
        let backing = share_of(tilt.long_shot, self.like_chance(rank, node, round));
        Opinion::like_if(tilt.stands(backing, first, all, random) == backers_like)
    }

    /// The mana that a node counts for itself.
    #[inline(always)]
    fn own_mana(&self, rank: u32) -> u64 {
        if self.rules.own_bias { self.population.mana(rank) } else { 0 }
    }

    /// The true chance that one of the node's draws likes.
    #[inline(always)]
    fn like_chance(&self, rank: u32, node: &Progress, round: Round) -> f64 {
        let own = self.own_mana(rank);
        let own_like = own * u64::from(node.opinion().is_like());
        (round.liking_mana() - own_like) as f64 / (self.total_mana - own) as f64
    }

    #[inline(always)]
    fn verdict(&self, rank: u32, node: &Progress, round: Round, likes: u32, draws: u32) -> Opinion {
        let tally =
            biased_tally(node.opinion(), self.own_mana(rank), self.total_mana, likes, draws);
        node.judge(&self.rules, &tally, round.threshold).unwrap_or(node.opinion())
    }
}

/// Moves the heavy members to `drawers`, and each other with a chance of `bound` in [`BOUND_STEPS`].
#[inline(never)]
fn pick_drawers(
    members: &mut Vec<u32>,
    bound: u32,
    first_light_rank: u32,
    drawers: &mut Vec<u32>,
    random: &mut Random,
) {
    drawers.resize(members.len(), 0);
    let (mut picked, mut bytes) = (0, 0);
    for index in 0..members.len() {
        bytes = if index % 8 == 0 { random.next_u64() } else { bytes >> 8 };
        // Written to both lists, since no branch could be predicted.
        let rank = members[index];
        (drawers[picked], members[index - picked]) = (rank, rank);
        picked += usize::from((u32::from(bytes as u8) < bound) | (rank < first_light_rank));
    }
    drawers.truncate(picked);
    members.truncate(members.len() - picked);
}
