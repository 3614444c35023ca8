use fpc_proto::rules::Rules;
use rand::Rng;

use super::{
    QUERY,
    cells::Cells,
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
    by_mana: Cells,
    /// For the pool's top holder, which as a whale would hardly draw anyone but itself.
    without_top: Cells,
    number: u64,
}

impl Distinct {
    pub fn new(rules: &Rules, population: &Population) -> Self {
        let first_rank = rules.exact_ranks(population.gossipers);
        let mut mana = population.amounts[first_rank..].to_vec();
        let (peers, by_mana) = (vec![Peer::default(); mana.len()], Cells::new(&mana));
        mana.iter_mut().take(1).for_each(|top| *top = 0);
        Self {
            rules: *rules,
            first_rank,
            peers,
            by_mana,
            without_top: Cells::new(&mana),
            number: 0,
        }
    }
}

impl Counter for Distinct {
    fn begin_round(&mut self, board: &Board, _: BySide<u64>) {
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

        let cells = if node.left_out && own == Some(0) { &self.without_top } else { &self.by_mana };
        let (peers, number) = (&mut self.peers[..], self.number);
        let mut draw = |bits: u64, (counts, distinct): (u64, u32), random: &mut Random| {
            let peer = cells.pick(bits as u16, peers, random);
            let is_new = std::mem::replace(&mut peer.seen_in, number) < number;
            (counts + peer.counts, distinct + u32::from(is_new))
        };
        let wanted = self.rules.peers_to_ask(node.contested);
        let max_counts = u64::from(self.rules.max_draws(node.contested)) * DRAW;
        let mut sums = (0, 0);
        // The first k draws are always needed, and a counted loop is predicted well.
        for _ in 0..wanted / 4 {
            let bits = random.next_u64();
            for shift in [0, 16, 32, 48] {
                sums = draw(bits >> shift, sums, random);
            }
        }
        let is_done = |(counts, distinct)| distinct >= wanted || counts >= max_counts;
        while !is_done(sums) {
            let bits = random.next_u64();
            for shift in [0, 16, 32, 48] {
                sums = draw(bits >> shift, sums, random);
                if is_done(sums) {
                    break;
                }
            }
        }
        let (counts, distinct) = sums;

        if let Some((own, counts)) = own_counts {
            self.peers[own].counts = counts;
        }
        let field = |index: u32| (counts >> (index * COUNT_BITS)) as u32 & ((1 << COUNT_BITS) - 1);
        ([field(2) - field(1) - field(0), field(0), field(1)], distinct * QUERY)
    }
}
