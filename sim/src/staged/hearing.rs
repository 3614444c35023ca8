//! What one node's round brings in, before the adversary answers.

use fpc_proto::{
    Backing, Stance,
    mana::is_quorum,
    rules::{self, certified::Reach},
};
use rand::{Rng, RngExt};

use super::voter::{Each, Heard};
use crate::{Population, Random, Setting, sampling::Alias};

/// What a rank does in a round.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Voice {
    Away,
    Adversary,
    Says(Each<Stance>),
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Gathered {
    pub heard: Heard,
    pub adversary: u128,
    pub queries: u32,
}

impl Gathered {
    fn new(reach: Reach) -> Self {
        let (support, marks) = Default::default();
        Self {
            heard: Heard { reach, total: 0, heard: 0, support, marks, is_backed: false },
            adversary: 0,
            queries: 0,
        }
    }

    #[inline]
    pub fn hear(&mut self, weight: u128, stances: &[Stance]) {
        self.heard.heard += weight;
        for (vote, &stance) in stances.iter().enumerate() {
            self.heard.support[vote].add(weight, stance);
            if let Some(opinion) = stance.opinion().filter(|_| stance.backing() == Backing::Mark) {
                self.heard.marks[vote][opinion as usize] += weight;
            }
        }
    }

    #[inline]
    fn add(&mut self, weight: u128, voice: &Voice, votes: usize) {
        self.heard.total += weight;
        match voice {
            Voice::Away => {}
            Voice::Adversary => self.adversary += weight,
            Voice::Says(stances) => {
                self.hear(weight, &stances[..votes]);
                self.heard.is_backed |=
                    stances[..votes].iter().any(|it| it.backing() != Backing::Nothing);
            }
        }
    }
}

#[derive(Clone)]
pub(super) struct Hearing<'a> {
    setting: &'a Setting,
    population: &'a Population,
    /// Over the ranks that are not weighed exactly.
    pool: Alias,
    pub voices: Vec<Voice>,
    /// All holders, and the gossipers alone, as every node hears them without loss.
    everyone: Gathered,
    gossipers: Gathered,
    /// For each rank, the last draw in which it came up.
    drawn_in: Vec<u64>,
    draws: u64,
}

impl<'a> Hearing<'a> {
    pub fn new(setting: &'a Setting, population: &'a Population) -> Self {
        let (ranks, nothing) = (population.amounts.len(), Gathered::new(Reach::Full));
        let pool = population.amounts[population.gossipers.min(ranks - 1)..]
            .iter()
            .map(|mana| *mana as f64);
        let (voices, drawn_in) = (vec![Voice::Adversary; ranks], vec![0; ranks]);
        Self {
            setting,
            population,
            pool: Alias::new(pool.collect()),
            voices,
            everyone: nothing,
            gossipers: nothing,
            drawn_in,
            draws: 0,
        }
    }

    fn votes(&self) -> usize {
        self.setting.stage.rivals
    }

    /// Call once the voices are set.
    pub fn begin_round(&mut self) {
        let sum = |ranks: usize| {
            let mut sum = Gathered::new(Reach::Full);
            (0..ranks).for_each(|rank| {
                sum.add(self.population.amounts[rank].into(), &self.voices[rank], self.votes())
            });
            sum
        };
        (self.everyone, self.gossipers) = (sum(self.voices.len()), sum(self.population.gossipers));
    }

    fn with_loss(
        &self,
        own: usize,
        reach: Reach,
        drawn: impl Iterator<Item = (usize, u128)>,
        random: &mut Random,
    ) -> Gathered {
        let (mut gathered, loss) = (Gathered::new(reach), self.setting.faults.loss);
        let unasked = self.setting.rules.exact_ranks(self.population.gossipers);
        for (rank, weight) in drawn {
            let is_lost = rank != own && loss > 0.0 && random.random_bool(loss);
            gathered.add(
                weight,
                if is_lost { &Voice::Away } else { &self.voices[rank] },
                self.votes(),
            );
            gathered.queries += u32::from(rank != own && rank >= unasked);
        }
        gathered
    }

    pub fn full(&self, own: usize, random: &mut Random) -> Gathered {
        if self.setting.faults.loss > 0.0 {
            let all = self.population.amounts.iter().map(|mana| u128::from(*mana)).enumerate();
            return self.with_loss(own, Reach::Full, all, random);
        }
        let gossipers = self.population.gossipers;
        Gathered {
            queries: (self.voices.len() - gossipers - usize::from(own >= gossipers)) as u32,
            ..self.everyone
        }
    }

    /// How many holders a full round asks, heaviest first, if it needs a quorum for one of these stances.
    pub fn queries_until_quorum(
        &self,
        counts: impl Fn(&Each<Stance>) -> bool,
        adversary: Option<&Each<Stance>>,
    ) -> u32 {
        let (total, mut mana) = (self.population.weights.total(), 0);
        let last = self.voices.iter().zip(&self.population.amounts).position(|(voice, amount)| {
            let stances = match voice {
                Voice::Says(stances) => Some(stances),
                Voice::Adversary => adversary,
                Voice::Away => None,
            };
            mana += u128::from(*amount) * u128::from(stances.is_some_and(&counts));
            is_quorum(mana, total)
        });
        last.map_or(self.voices.len(), |rank| rank + 1).saturating_sub(self.population.gossipers)
            as u32
    }

    pub fn draw(&mut self, own: usize, contested: bool, random: &mut Random) -> Gathered {
        let (Setting { rules, faults, plain, .. }, Population { weights, gossipers, amounts, .. }) =
            (self.setting, self.population);
        let reach = if contested { Reach::LargeDraw } else { Reach::SmallDraw };
        let own_mana = if own < *gossipers { 0 } else { u128::from(amounts[own]) };
        let pool = weights.total() - self.gossipers.heard.total - own_mana;
        let others = amounts.len() - gossipers - usize::from(own_mana > 0);
        // Redrawing the node itself is quick only while it is a small part of the pool.
        if *plain
            || !rules.is_certified()
            || faults.loss > 0.0
            || own_mana > pool
            || rules.asks_everyone(others, contested)
        {
            let draw = rules::draw(rules, weights, Some(own), *gossipers, contested, random);
            return self.with_loss(
                own,
                reach,
                draw.peers.into_iter().chain([(own, draw.own_weight)]),
                random,
            );
        }
        let (k, mut gathered) = (rules.peers_to_ask(contested), self.gossipers);
        gathered.heard.reach = reach;
        gathered.add(own_mana, &self.voices[own], self.votes());
        self.draws += 1;
        let mut drawn = 0;
        while drawn < k {
            let rank = gossipers + self.pool.pick(random.next_u64()) as usize;
            if rank != own {
                gathered.add(pool / u128::from(k), &self.voices[rank], self.votes());
                gathered.queries += u32::from(
                    std::mem::replace(&mut self.drawn_in[rank], self.draws) != self.draws,
                );
                drawn += 1;
            }
        }
        gathered
    }
}
