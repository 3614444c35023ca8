use fpc_proto::{Opinion, rules::Rules};
use rand::Rng;

use super::answer_cells::{AnswerCells, REMAINDERS, slot_of};
use crate::{Population, Random, board::Board};

/// In place of a draw's number, it marks the slots that do not stand for a peer.
const DRAW_AGAIN: u16 = u16::MAX;
/// With a slot for every 16-bit value, one assertion replaces the bounds checks.
const MIN_SLOTS: usize = 1 << 16;

/// Draws peers by mana among those that give a chosen answer, and counts the distinct ones.
#[derive(Clone)]
pub(crate) struct ByAnswer {
    rules: Rules,
    cells: AnswerCells,
    /// By slot: the number of the last draw of peers that included it.
    seen_in: Vec<u16>,
    number: u16,
}

/// Which answers one node's draws are to give. Another node than it must give each that can occur.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Script {
    /// The likes among the first k draws, if those are fixed.
    pub first_likes: Option<u32>,
    /// For each other draw.
    pub like_chance: f64,
}

impl ByAnswer {
    pub fn new(rules: &Rules, population: &Population) -> Self {
        let seen_in = vec![0; slot_of(population.amounts.len()).max(MIN_SLOTS)];
        Self { rules: *rules, cells: AnswerCells::new(population), seen_in, number: 0 }
    }

    /// `lie` is the adversary's answer, and `liking_mana` counts it.
    pub fn begin_round(&mut self, board: &Board, lie: Opinion, liking_mana: u64) {
        self.cells.sort(board, lie, liking_mana);
    }

    /// Draws for the node at `own` until the rules say stop. Returns the likes and all draws.
    #[inline(never)]
    pub fn draw(&mut self, own: u32, script: Script, random: &mut Random) -> (u32, u32) {
        if self.number == DRAW_AGAIN - 1 {
            self.seen_in.fill(0);
            self.number = 0;
        }
        self.number += 1;
        // Copies stay in registers.
        let (mut local, number, own) = (random.clone(), self.number, slot_of(own as usize));
        let (cells, seen_in) = (&self.cells, &mut self.seen_in[..]);
        assert!(seen_in.len() >= MIN_SLOTS);
        seen_in[REMAINDERS] = DRAW_AGAIN;
        // The node is never a new peer.
        seen_in[own] = if self.rules.own_bias { DRAW_AGAIN } else { number };
        let mut is_new = |like: bool, bits: u32, random: &mut Random| {
            let slot = cells.slot(like, bits);
            let mut seen = &mut seen_in[slot];
            if *seen == DRAW_AGAIN {
                let mut aside = random.clone();
                let slot = draw_again(cells, seen_in, like, slot, &mut aside);
                (seen, *random) = (&mut seen_in[slot], aside);
            }
            u32::from(std::mem::replace(seen, number) < number)
        };

        let (k, max_draws) = (self.rules.k, self.rules.max_draws(false));
        let (mut likes, mut draws, mut distinct) = (0, 0, 0);
        if let Some(first_likes) = script.first_likes {
            for pair in 0..k / 2 {
                let bits = local.next_u64();
                distinct += is_new(2 * pair < first_likes, bits as u32, &mut local);
                distinct += is_new(2 * pair + 1 < first_likes, (bits >> 32) as u32, &mut local);
            }
            if k % 2 == 1 {
                distinct += is_new(k == first_likes, local.next_u32(), &mut local);
            }
            (likes, draws) = (first_likes, k);
        }
        // Rounded to the nearest, or an answer that only dust gives would come up too often to be found.
        let like_below = (script.like_chance * 2f64.powi(32) + 0.5) as i64;
        while distinct < k && draws < max_draws {
            let bits = local.next_u64();
            let like = ((bits >> 32) as i64) < like_below;
            distinct += is_new(like, bits as u32, &mut local);
            likes += u32::from(like);
            draws += 1;
        }
        (*random, seen_in[own]) = (local, number);
        (likes, draws)
    }
}

/// For bits that fell into the remainders, or on the node that is left out.
#[cold]
#[inline(never)]
fn draw_again(
    cells: &AnswerCells,
    seen_in: &[u16],
    like: bool,
    mut slot: usize,
    random: &mut Random,
) -> usize {
    loop {
        if slot == REMAINDERS {
            slot = cells.slot_among_remainders(like, random);
        }
        if seen_in[slot] != DRAW_AGAIN {
            return slot;
        }
        slot = cells.slot(like, random.next_u32());
    }
}
