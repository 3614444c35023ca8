use fpc_proto::rules::Rules;
use rand::Rng;

use super::{
    QUERY,
    alias::Alias,
    weighed::{Counter, Drawer},
};
use crate::{
    Population, Random,
    board::{Board, BySide, Side},
};

/// One 64-bit sum holds three counts: likes, the adversary's draws, and all draws on top.
const COUNT_BITS: u32 = 21;
const DRAW: u64 = 1 << (2 * COUNT_BITS);

#[derive(Clone, Copy, Default)]
struct Peer {
    /// What drawing this peer adds to the packed counts.
    counts: u64,
    /// The number of the last draw of peers that included it.
    seen_in: u64,
}

/// Draws until k distinct peers have come up.
#[derive(Clone)]
pub(crate) struct Distinct {
    rules: Rules,
    first_rank: usize,
    /// The pool, from `first_rank` on.
    peers: Vec<Peer>,
    /// `None` where all hold the same mana.
    by_mana: Option<Alias>,
    /// For the pool's top holder, which as a whale would hardly draw anyone but itself.
    without_top: Alias,
    number: u64,
}

impl Distinct {
    pub fn new(rules: &Rules, population: &Population) -> Self {
        let weights = &population.weights;
        let first_rank = rules.exact_ranks(population.gossipers);
        let mut mana: Vec<_> =
            (first_rank..weights.len()).map(|rank| weights.mana(rank) as f64).collect();
        let peers = vec![Peer::default(); mana.len()];
        let by_mana = (mana.first() != mana.last()).then(|| Alias::new(mana.clone()));
        mana.iter_mut().take(1).for_each(|top| *top = 0.0);
        Self { rules: *rules, first_rank, peers, by_mana, without_top: Alias::new(mana), number: 0 }
    }
}

impl Counter for Distinct {
    fn begin_round(&mut self, board: &Board, _: BySide<u128>) {
        for (peer, side) in self.peers.iter_mut().zip(&board.sides[self.first_rank..]) {
            peer.counts = DRAW
                | u64::from(*side == Side::Like)
                | u64::from(*side == Side::Adversary) << COUNT_BITS;
        }
    }

    #[inline(never)]
    fn count(&mut self, node: Drawer, random: &mut Random) -> (BySide<u32>, u32) {
        self.number += 1;
        let own = node.rank.checked_sub(self.first_rank);
        // The node is never a new peer. If it is left out, drawing it counts for nothing.
        let own_counts = own.map(|own| {
            let Peer { counts, .. } = self.peers[own];
            self.peers[own] =
                Peer { counts: if node.left_out { 0 } else { counts }, seen_in: self.number };
            (own, counts)
        });

        let goal = Goal {
            number: self.number,
            peers: self.rules.peers_to_ask(node.contested),
            max_counts: u64::from(self.rules.max_draws(node.contested)) * DRAW,
        };
        let (len, peers) = (self.peers.len() as u128, &mut self.peers[..]);
        let alias = if node.left_out && own == Some(0) {
            Some(&self.without_top)
        } else {
            self.by_mana.as_ref()
        };
        let (counts, distinct) = match alias {
            Some(alias) => goal.reach(peers, random, |bits| alias.pick(bits) as usize),
            None => goal.reach(peers, random, |bits| ((u128::from(bits) * len) >> 64) as usize),
        };

        if let Some((own, counts)) = own_counts {
            self.peers[own].counts = counts;
        }
        let field = |index: u32| (counts >> (index * COUNT_BITS)) as u32 & ((1 << COUNT_BITS) - 1);
        ([field(2) - field(1) - field(0), field(0), field(1)], distinct * QUERY)
    }
}

struct Goal {
    number: u64,
    peers: u32,
    max_counts: u64,
}

impl Goal {
    /// The packed counts, and the number of distinct peers.
    #[inline(always)]
    fn reach(
        &self,
        peers: &mut [Peer],
        random: &mut Random,
        pick: impl Fn(u64) -> usize,
    ) -> (u64, u32) {
        let mut local_random = random.clone();
        let mut counts = 0;
        let mut draw = |counts: &mut u64| {
            let peer = &mut peers[pick(local_random.next_u64())];
            *counts += peer.counts;
            u32::from(std::mem::replace(&mut peer.seen_in, self.number) != self.number)
        };
        // The first k draws are always needed, and a counted loop is predicted well.
        let mut distinct = (0..self.peers).map(|_| draw(&mut counts)).sum::<u32>();
        while distinct < self.peers && counts < self.max_counts {
            distinct += draw(&mut counts);
        }
        *random = local_random;
        (counts, distinct)
    }
}
