use std::mem::{replace, take};

use fpc_proto::{Opinion, rules::Rules};
use rand::Rng;

use super::alias::Alias;
use crate::{
    Population, Random,
    board::{Board, Side},
};

/// All mana is cut into this many cells. More would take longer to sort in each round.
const CELLS: usize = 1 << 15;
const FRACTION_BITS: u32 = 17;
/// Cells are written this many at a time, past their owner's end, which takes no branch.
const BLOCK: usize = 16;

/// The ranks that own the cells of each answer. Its length spares the bounds checks.
type Owners = [[u16; 2 * CELLS]; 2];

/// Draws peers by mana among those that give a chosen answer, and counts the distinct ones.
///
/// As in [`super::cells`], a peer owns the whole cells that its mana covers. Here they are sorted
/// by answer in every round. Arrays of two are for dislike and like.
#[derive(Clone)]
pub(crate) struct ByAnswer {
    rules: Rules,
    total_mana: u64,
    /// These three are by rank. Those that own a cell come first, and have 16-bit ranks.
    cells_owned: Vec<u16>,
    likes: Vec<bool>,
    /// The number of the last draw of peers that included it.
    seen_in: Vec<u16>,
    number: u16,
    /// The ranks of the first k draws. Kept for its memory.
    first_peers: Vec<usize>,
    remainders: Alias,
    owners: Box<Owners>,
    whole_cells: [usize; 2],
    /// The mana of each answer, in cells with [`FRACTION_BITS`].
    spans: [u64; 2],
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
        let total_mana = population.weights.total() as u64;
        let scaled = || population.amounts.iter().map(|mana| mana * CELLS as u64);
        let owned = scaled().map(|scaled| (scaled / total_mana) as u16);
        let cells_owned: Vec<_> = owned.take_while(|&cells| cells > 0).collect();
        let (likes, mut owners) =
            (vec![false; population.amounts.len()], Box::new([[0; 2 * CELLS]; 2]));
        Self {
            rules: *rules,
            total_mana,
            whole_cells: sort_cells(&cells_owned, &likes, 0, &mut owners),
            cells_owned,
            likes,
            seen_in: vec![0; population.amounts.len()],
            number: 0,
            first_peers: vec![0; rules.k as usize],
            remainders: Alias::new(scaled().map(|scaled| (scaled % total_mana) as f64).collect()),
            owners,
            spans: [0; 2],
        }
    }

    /// `lie` is the adversary's answer, and `liking_mana` counts it.
    pub fn begin_round(&mut self, board: &Board, lie: Opinion, liking_mana: u64) {
        let also_liking = if lie.is_like() { Side::Adversary } else { Side::Like };
        let likes = |&side: &Side| (side == Side::Like) | (side == also_liking);
        let is_changed = |(like, side): (&bool, &Side)| *like != likes(side);
        if let Some(first) = self.likes.iter().zip(&board.sides).position(is_changed) {
            self.likes.clear();
            self.likes.extend(board.sides.iter().map(likes));
            self.whole_cells = sort_cells(&self.cells_owned, &self.likes, first, &mut self.owners);
        }
        self.spans = [self.total_mana - liking_mana, liking_mana].map(|mana| {
            (((u128::from(mana) * CELLS as u128) << FRACTION_BITS) / u128::from(self.total_mana))
                as u64
        });
    }

    /// Draws for the node at `own` until the rules say stop. Returns the likes and all draws.
    #[inline(never)]
    pub fn draw(&mut self, own: u32, script: Script, random: &mut Random) -> (u32, u32) {
        if self.number == u16::MAX {
            self.seen_in.fill(0);
            self.number = 0;
        }
        self.number += 1;
        // Copies stay in registers.
        let (mut local, number, own) = (random.clone(), self.number, own as usize);
        let (mut seen_in, mut first_peers) = (take(&mut self.seen_in), take(&mut self.first_peers));
        // The node is never a new peer.
        seen_in[own] = number;
        let mut is_new = |rank: usize| u32::from(replace(&mut seen_in[rank], number) < number);
        let left_out = if self.rules.own_bias { own } else { usize::MAX };
        let peer = |like: bool, bits: u32, random: &mut Random| {
            let mut rank = self.owner(like, bits).unwrap_or(left_out);
            if rank == left_out {
                let mut aside = random.clone();
                rank = self.slow_peer(like, bits, left_out, &mut aside);
                *random = aside;
            }
            rank
        };

        let (k, max_draws) = (self.rules.k, self.rules.max_draws(false));
        let (mut likes, mut draws, mut distinct) = (0, 0, 0);
        if let Some(first_likes) = script.first_likes {
            // All are looked up before any is marked, so that the loads need not wait for the stores.
            let (pairs, odd) = first_peers.as_chunks_mut::<2>();
            for (pair, index) in pairs.iter_mut().zip((0..).step_by(2)) {
                let bits = local.next_u64();
                pair[0] = peer(index < first_likes, bits as u32, &mut local);
                pair[1] = peer(index + 1 < first_likes, (bits >> 32) as u32, &mut local);
            }
            if let [last] = odd {
                *last = peer(k == first_likes, local.next_u32(), &mut local);
            }
            distinct = first_peers.iter().map(|&rank| is_new(rank)).sum();
            (likes, draws) = (first_likes, k);
        }
        // Rounded to the nearest, or an answer that only dust gives would come up too often to be found.
        let like_below = (script.like_chance * 2f64.powi(32) + 0.5) as i64;
        while distinct < k && draws < max_draws {
            let bits = local.next_u64();
            let like = ((bits >> 32) as i64) < like_below;
            distinct += is_new(peer(like, bits as u32, &mut local));
            likes += u32::from(like);
            draws += 1;
        }
        (*random, self.seen_in, self.first_peers) = (local, seen_in, first_peers);
        (likes, draws)
    }

    /// `None` if the bits fall into the remainders.
    #[inline(always)]
    fn owner(&self, like: bool, bits: u32) -> Option<usize> {
        let answer = usize::from(like);
        let cell = ((u64::from(bits) * self.spans[answer]) >> (32 + FRACTION_BITS)) as usize;
        (cell < self.whole_cells[answer]).then(|| self.owners[answer][cell % CELLS].into())
    }

    /// For bits that fell into the remainders, or on the node that is left out.
    #[cold]
    fn slow_peer(&self, like: bool, mut bits: u32, left_out: usize, random: &mut Random) -> usize {
        loop {
            let rank = self.owner(like, bits).unwrap_or_else(|| {
                loop {
                    let rank = self.remainders.pick(random.next_u64()) as usize;
                    if self.likes[rank] == like {
                        break rank;
                    }
                }
            });
            if rank != left_out {
                return rank;
            }
            bits = random.next_u32();
        }
    }
}

/// Leaves the cells of the ranks before `first` in place. Returns the number of cells of each answer.
#[inline(never)]
fn sort_cells(
    cells_owned: &[u16],
    likes: &[bool],
    first: usize,
    owners: &mut Owners,
) -> [usize; 2] {
    let mut ranks = cells_owned.iter().zip(likes).enumerate();
    let mut kept = [0; 2];
    for (_, (&owned, &like)) in ranks.by_ref().take(first) {
        kept[usize::from(like)] += usize::from(owned);
    }
    let [mut disliking, mut liking] = kept;
    for (rank, (&owned, &like)) in ranks {
        let (owned, block) = (usize::from(owned), [rank as u16; BLOCK]);
        let mut start = std::hint::select_unpredictable(like, liking, disliking);
        let (end, owners) = (start + owned, &mut owners[usize::from(like)]);
        (disliking, liking) =
            std::hint::select_unpredictable(like, (disliking, end), (end, liking));
        loop {
            owners[start % CELLS..][..BLOCK].copy_from_slice(&block);
            start += BLOCK;
            if start >= end {
                break;
            }
        }
    }
    [disliking, liking]
}
