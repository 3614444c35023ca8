use fpc_proto::{Opinion, mana::Weights, rules::draw};
use rand::RngExt;

use super::{QUERY, Sample, Sampler, detection::Detection};
use crate::{
    Faults, Population, Random, Setting,
    board::{Board, Side},
};

/// Draws each peer with the node's own code, and so can model what happens to single peers.
#[derive(Clone)]
pub(crate) struct Plain<'a> {
    setting: &'a Setting,
    population: &'a Population,
    /// One for each rank if they differ, or else one for all.
    views: Vec<View>,
    detection: Option<Detection>,
}

/// The mana table as a node sees it.
#[derive(Clone)]
struct View {
    /// The true rank of each entry, rising.
    ranks: Vec<u32>,
    weights: Weights,
    gossipers: usize,
}

impl View {
    fn new(entries: impl Iterator<Item = (u32, u64)>, true_gossipers: usize) -> Self {
        let (ranks, mana): (Vec<u32>, Vec<u64>) = entries.unzip();
        let gossipers = ranks.partition_point(|&rank| (rank as usize) < true_gossipers);
        Self { ranks, weights: Weights::new(mana), gossipers }
    }
}

impl<'a> Plain<'a> {
    pub fn new(setting: &'a Setting, population: &'a Population) -> Self {
        Self { setting, population, views: Vec::new(), detection: None }
    }

    fn view_of(&self, viewer: usize, random: &mut Random) -> View {
        let Population { weights, gossipers, .. } = self.population;
        let Faults { unknown, mana_error, .. } = self.setting.faults;
        let entries = (0..weights.len()).filter_map(|rank| {
            let mut mana = weights.mana(rank);
            if mana_error > 0.0 {
                mana = (mana as f64 * (1.0 + random.random_range(-mana_error..=mana_error))) as u64;
            }
            let known = rank == viewer || rank < *gossipers || !happens(unknown, random);
            known.then_some((rank as u32, mana.max(1)))
        });
        View::new(entries, *gossipers)
    }
}

fn happens(chance: f64, random: &mut Random) -> bool {
    chance > 0.0 && random.random_bool(chance)
}

impl Sampler for Plain<'_> {
    fn begin_run(&mut self, random: &mut Random) {
        let (faults, nodes) = (self.setting.faults, self.population.weights.len());
        let viewers = if faults.views_differ() { nodes } else { 1 };
        self.views = (0..viewers).map(|viewer| self.view_of(viewer, random)).collect();
        self.detection = (faults.detection > 0.0).then(|| Detection::new(nodes));
    }

    fn begin_round(&mut self, _: &Board) {}

    fn sample(&mut self, board: &Board, rank: u32, contested: bool, random: &mut Random) -> Sample {
        let Setting { rules, faults, .. } = self.setting;
        let view = self.views.get(rank as usize).unwrap_or(&self.views[0]);
        let own = view.ranks.binary_search(&rank).ok();
        let drawn = draw(rules, &view.weights, own, view.gossipers, contested, random);

        let mut sample = Sample::default();
        sample.weights[board.sides[rank as usize] as usize] = drawn.own_weight as u64;
        let mut list_owners = vec![rank];
        for (entry, weight) in drawn.peers {
            let peer = view.ranks[entry];
            let side = board.sides[peer as usize];
            let queried = entry >= rules.exact_ranks(view.gossipers);
            sample.queries += u32::from(queried) * QUERY;
            if happens(faults.loss, random) {
                sample.lost += weight as u64;
                continue;
            }
            sample.weights[side as usize] += weight as u64;
            match &mut self.detection {
                Some(detection) if side == Side::Adversary => detection.heard_from(rank, peer),
                Some(_) if queried && happens(faults.detection, random) => list_owners.push(peer),
                _ => {}
            }
        }
        if let Some(detection) = &mut self.detection {
            detection.compare(&list_owners);
        }
        sample
    }

    fn note_answer(&mut self, rank: u32, answer: Option<Opinion>) {
        if let Some(detection) = &mut self.detection {
            detection.was_told(rank, answer);
        }
    }

    /// A proof reaches everyone before the next round, and the signer's mana leaves all tables.
    fn end_round(&mut self) -> bool {
        let mut caught = self.detection.as_mut().map(Detection::end_round).unwrap_or_default();
        if caught.is_empty() {
            return false;
        }
        caught.sort_unstable();
        for view in &mut self.views {
            let entries = view
                .ranks
                .iter()
                .enumerate()
                .map(|(entry, &rank)| (rank, view.weights.mana(entry)));
            let remaining = entries.filter(|(rank, _)| caught.binary_search(rank).is_err());
            *view = View::new(remaining, self.population.gossipers);
        }
        true
    }
}
