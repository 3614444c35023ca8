//! One staged run: who gets which vote when, what the adversary says, and how it ends.

use std::collections::BTreeMap;

use fpc_proto::{
    Backing, Digest, Leaning, Opinion, Round, SpendId, Stance, VoteId, rules::Conflicts,
};
use rand::{RngExt, seq::SliceRandom};

use super::{
    hearing::{Gathered, Hearing, Voice},
    voter::{Each, Showable, Turn, Voter},
};
use crate::{
    Population, Random, Setting,
    adversary::{Adversary, Tactic},
    board::{Board, Side},
    report::Totals,
    sampling::QUERY,
    setting::{OFFLINE_ROUNDS, ROUNDS_PER_COUNTED_ROUND},
};

#[derive(Clone, Default)]
struct Node<V> {
    voter: V,
    /// The round in which its ledger gives it each vote, and its first opinion.
    arrivals: Vec<(u32, Opinion)>,
    is_offline: bool,
}

pub(crate) struct Staged<'a, V> {
    setting: &'a Setting,
    population: &'a Population,
    adversary: Adversary<'a>,
    hearing: Hearing<'a>,
    conflicts: Vec<Conflicts>,
    /// In the order of `population.honest`.
    nodes: Vec<Node<V>>,
    /// For this round: by the adversary's answer, what the node seeks, and whether those are marks.
    waves: BTreeMap<(Option<Each<Stance>>, Each<Stance>), u32>,
}

impl<'a, V: Voter> Staged<'a, V> {
    pub fn new(setting: &'a Setting, population: &'a Population) -> Self {
        let rivals = setting.stage.rivals;
        let coin = [SpendId::default()];
        let spends = if rivals > 1 { &coin[..] } else { &[] };
        let among = |mask: usize| {
            Conflicts::of(
                (0..rivals)
                    .filter(|vote| mask >> vote & 1 == 1)
                    .map(|vote| (VoteId([vote as u8; 32]), spends)),
            )
        };
        Self {
            setting,
            population,
            adversary: Adversary::new(setting, population),
            hearing: Hearing::new(setting, population),
            conflicts: (0..1 << rivals).map(among).collect(),
            nodes: Vec::new(),
            waves: BTreeMap::new(),
        }
    }

    /// The likers favour vote 0, and the others take turns among its rivals. A favourite comes first.
    fn set_stage(&mut self, random: &mut Random) {
        let (stage, population) = (self.setting.stage, self.population);
        let node = |index: usize| {
            let favourite =
                if index < population.likers { 0 } else { 1 + index % (stage.rivals - 1).max(1) };
            let first = random.random_range(0..=stage.stagger);
            let arrival = |vote| {
                let is_first = vote == favourite || stage.rivals == 1;
                (
                    if is_first { first } else { random.random_range(first..=stage.stagger) },
                    Opinion::like_if(vote == favourite),
                )
            };
            Node {
                voter: V::default(),
                arrivals: (0..stage.rivals).map(arrival).collect(),
                is_offline: false,
            }
        };
        self.nodes = (0..population.honest.len()).map(node).collect();
        let mut order: Vec<_> = (0..self.nodes.len() * usize::from(stage.offline > 0.0)).collect();
        order.shuffle(random);
        // The slack keeps a fifth of equal nodes from missing a fifth of the mana by a rounding.
        let mut left = stage.offline * population.weights.total() as f64 * (1.0 + 1e-9);
        for index in order {
            let mana = population.mana(population.honest[index]) as f64;
            self.nodes[index].is_offline = mana <= left;
            left -= if mana <= left { mana } else { 0.0 };
        }
    }

    /// Sets the voices. The board shows who likes vote 0.
    fn begin_round(&mut self, number: u32, turn: &mut Turn<'_>) -> Board {
        let (mut board, mut showable) = (Board::initial(self.population), Showable::default());
        let mut flipped = Vec::new();
        for (node, &rank) in self.nodes.iter_mut().zip(&self.population.honest) {
            if node.is_offline && number < OFFLINE_ROUNDS {
                self.hearing.voices[rank as usize] = Voice::Away;
                continue;
            }
            let back = if node.is_offline { OFFLINE_ROUNDS } else { 0 };
            let due =
                node.arrivals.iter().enumerate().filter(|(_, (at, _))| back.max(*at) == number);
            due.for_each(|(vote, (_, opinion))| node.voter.submit(vote, *opinion));
            let stances = node.voter.begin_round(turn);
            self.hearing.voices[rank as usize] = Voice::Says(stances);
            flipped.extend(
                stances[0]
                    .opinion()
                    .filter(|it| Side::from(*it) != board.sides[rank as usize])
                    .map(|_| rank),
            );
            for (vote, (lock, decision)) in showable.iter_mut().enumerate() {
                *lock = [*lock, node.voter.lock(vote)]
                    .into_iter()
                    .flatten()
                    .max_by_key(|lock| lock.round);
                let is_own = stances[vote].backing() == Backing::Mark;
                *decision = decision.or(node.voter.decision(vote).filter(|_| is_own));
            }
        }
        board.flip(self.population, &flipped);
        turn.showable = showable;
        self.hearing.begin_round();
        self.waves.clear();
        board
    }

    /// To dislike vote 0 is to like the rival that the node hears most of. It marks whatever it says.
    fn lie(
        &self,
        tactic: Tactic,
        rank: u32,
        voter: &V,
        own: &Each<Stance>,
        gathered: &Gathered,
    ) -> Option<Each<Stance>> {
        let (rivals, support) = (self.setting.stage.rivals, &gathered.heard.support);
        let weights = [support[0].answered() - support[0].like, support[0].like];
        let opinion = own[0].opinion().unwrap_or(Opinion::Dislike);
        let answer = tactic.answer(rank, (opinion, voter.is_contested()), weights)?;
        let liked = if answer.is_like() {
            Some(0)
        } else {
            (1..rivals).max_by_key(|vote| support[*vote].like)
        };
        let other = if rivals > 1 {
            Stance::Says(Leaning::Defer, Backing::Nothing)
        } else {
            Stance::marked(answer)
        };
        Some(std::array::from_fn(|vote| {
            if Some(vote) == liked { Stance::marked(Opinion::Like) } else { other }
        }))
    }

    /// A node asks until its own opinion has a quorum, or one of marks if it marks.
    fn queries_in_waves(&mut self, own: Each<Stance>, lie: Option<Each<Stance>>) -> u32 {
        let sought = own
            .iter()
            .enumerate()
            .find(|(_, it)| it.leaning().is_some_and(|it| it != Leaning::Defer));
        let counts = |stances: &Each<Stance>| {
            sought.is_some_and(|(vote, own)| {
                own.opinion()
                    .is_some_and(|it| stances[vote].supports(it, own.backing() == Backing::Mark))
            })
        };
        *self
            .waves
            .entry((lie, own))
            .or_insert_with(|| self.hearing.queries_until_quorum(counts, lie.as_ref()))
    }

    pub fn run(&mut self, mut random: Random) -> Totals {
        self.set_stage(&mut random);
        let (Setting { rules, stage, faults, .. }, ranks) =
            (self.setting, self.population.weights.len());
        let phase = random.random_range(1..=rules.certification.map_or(1, |it| it.full_every));
        let last_arrival = stage.stagger.max(if stage.offline > 0.0 { OFFLINE_ROUNDS } else { 0 });
        let (mut totals, mut first_final) = (Totals { runs: 1, ..Totals::default() }, None);
        let conflicts = std::mem::take(&mut self.conflicts);
        for number in 0..last_arrival + u32::from(rules.max_rounds) * ROUNDS_PER_COUNTED_ROUND {
            if number > last_arrival && self.nodes.iter().all(|node| !node.voter.is_voting()) {
                break;
            }
            let (round, beacon) = (Round::from(phase + number), Digest(random.random()));
            let mut turn =
                Turn { rules, round, beacon, conflicts: &conflicts, showable: Showable::default() };
            let board = self.begin_round(number, &mut turn);
            let tactic = self.adversary.tactic(number + 1, &board, first_final);
            totals.last_rounds += 1;
            for (index, &rank) in self.population.honest.iter().enumerate() {
                let Voice::Says(own) = self.hearing.voices[rank as usize] else { continue };
                let voter = &self.nodes[index].voter;
                if !voter.is_voting() {
                    continue;
                }
                let is_full = rules.is_full(round, ranks);
                let mut gathered = match is_full {
                    true => self.hearing.full(rank as usize, &mut random),
                    false => self.hearing.draw(rank as usize, voter.is_contested(), &mut random),
                };
                let lie = self.lie(tactic, rank, voter, &own, &gathered);
                lie.iter().for_each(|lie| gathered.hear(gathered.adversary, &lie[..stage.rivals]));
                if is_full && !rules.are_few(ranks) && faults.loss == 0.0 {
                    gathered.queries = gathered.queries.min(self.queries_in_waves(own, lie));
                }
                let voter = &mut self.nodes[index].voter;
                voter.end_round(&gathered.heard, &turn);
                first_final = first_final.or(voter.decision(0));
                totals.node_rounds += 1;
                totals.queries += u128::from(gathered.queries) * u128::from(QUERY);
            }
        }
        self.conflicts = conflicts;
        self.outcome(totals)
    }

    /// Nodes differ if they end one vote differently.
    fn outcome(&self, mut totals: Totals) -> Totals {
        let (Setting { stage, alpha, .. }, population) = (self.setting, self.population);
        let nodes = || self.nodes.iter().map(|node| &node.voter).zip(&population.honest);
        for vote in 0..stage.rivals {
            let (mut count, mut mana) = ([0u64; 2], [0u64; 2]);
            for (opinion, rank) in
                nodes().filter_map(|(voter, rank)| Some((voter.result(vote)?, *rank)))
            {
                count[opinion as usize] += 1;
                mana[opinion as usize] += population.mana(rank);
            }
            let reaches_alpha = |[one, other]: [u64; 2], whole: u64| {
                u64::from(alpha.rank_of(one.min(other).into(), whole.into()).is_ge())
            };
            totals.split_by_nodes |= reaches_alpha(count, self.nodes.len() as u64);
            totals.split_by_mana |= reaches_alpha(mana, population.honest_mana);
            totals.split_at_all |= u64::from(!count.contains(&0));
            totals.unfinished |=
                u64::from(nodes().any(|(voter, _)| voter.decision(vote).is_none()));
            if vote == 0 {
                totals.kept_majority = (count[self.setting.initial_majority() as usize]
                    == self.nodes.len() as u64)
                    .into();
            }
        }
        totals
    }
}
