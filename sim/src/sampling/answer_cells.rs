use fpc_proto::Opinion;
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
/// The room for one answer's cells. A power of two spares the bounds checks.
const ROOM: usize = 2 * CELLS;
/// The slot of the cells that no peer owns.
pub(super) const REMAINDERS: usize = 0;

/// Peers are numbered after [`REMAINDERS`], so that one look-up tells both apart.
pub(super) fn slot_of(rank: usize) -> usize {
    rank + 1
}

/// Draws a peer by mana among those that give one answer.
///
/// As in [`super::cells`], a peer owns the whole cells that its mana covers. Here they are sorted
/// by answer in every round. Arrays of two are for dislike and like.
#[derive(Clone)]
pub(super) struct AnswerCells {
    total_mana: u64,
    /// These three are by rank. Those that own a cell come first, and have 16-bit slots.
    cells_owned: Vec<u16>,
    likes: Vec<bool>,
    last_likes: Vec<bool>,
    remainders: Alias,
    /// The slot of each cell.
    owners: Box<[u16; 2 * ROOM + BLOCK]>,
    /// The mana of each answer, in cells with [`FRACTION_BITS`].
    spans: [u64; 2],
}

impl AnswerCells {
    pub fn new(population: &Population) -> Self {
        let total_mana = population.weights.total() as u64;
        let scaled = || population.amounts.iter().map(|mana| mana * CELLS as u64);
        let owned = scaled().map(|scaled| (scaled / total_mana) as u16);
        Self {
            total_mana,
            cells_owned: owned.take_while(|&cells| cells > 0).collect(),
            likes: Vec::new(),
            last_likes: Vec::new(),
            remainders: Alias::new(scaled().map(|scaled| (scaled % total_mana) as f64).collect()),
            owners: Box::new([0; _]),
            spans: [0; 2],
        }
    }

    /// `lie` is the adversary's answer, and `liking_mana` counts it.
    pub fn sort(&mut self, board: &Board, lie: Opinion, liking_mana: u64) {
        let also_liking = if lie.is_like() { Side::Adversary } else { Side::Like };
        let likes = |&side: &Side| (side == Side::Like) | (side == also_liking);
        std::mem::swap(&mut self.likes, &mut self.last_likes);
        self.likes.clear();
        self.likes.extend(board.sides.iter().map(likes));
        if self.likes == self.last_likes {
            return;
        }
        let pairs = self.likes.iter().zip(&self.last_likes);
        let unchanged = pairs.take_while(|(now, before)| now == before).count();
        self.spans = [self.total_mana - liking_mana, liking_mana].map(|mana| {
            (((u128::from(mana) * CELLS as u128) << FRACTION_BITS) / u128::from(self.total_mana))
                as u64
        });
        for (answer, end) in self.write_owners(unchanged).into_iter().enumerate() {
            let last = answer * ROOM + (self.spans[answer] >> FRACTION_BITS) as usize;
            self.owners[end..=last].fill(REMAINDERS as u16);
        }
    }

    /// Leaves the cells of the `unchanged` top ranks in place. Returns where each answer's cells end.
    #[inline(never)]
    fn write_owners(&mut self, unchanged: usize) -> [usize; 2] {
        let (owners, mut ends) = (&mut *self.owners, [0, ROOM]);
        let mut ranks = self.cells_owned.iter().zip(&self.likes);
        for (&owned, &like) in ranks.by_ref().take(unchanged) {
            ends[usize::from(like)] += usize::from(owned);
        }
        let mut block = [slot_of(unchanged) as u16; BLOCK];
        for (&owned, &like) in ranks {
            let end = &mut ends[usize::from(like)];
            let mut start = *end;
            *end += usize::from(owned);
            loop {
                owners[start % (2 * ROOM)..][..BLOCK].copy_from_slice(&block);
                start += BLOCK;
                if start >= *end {
                    break;
                }
            }
            block = block.map(|slot| slot + 1);
        }
        ends
    }

    /// The slot that 32 random bits stand for, which may be [`REMAINDERS`].
    #[inline(always)]
    pub fn slot(&self, like: bool, bits: u32) -> usize {
        let answer = usize::from(like);
        let cell = ((u64::from(bits) * self.spans[answer]) >> (32 + FRACTION_BITS)) as usize;
        self.owners[answer * ROOM + cell].into()
    }

    pub fn slot_among_remainders(&self, like: bool, random: &mut Random) -> usize {
        loop {
            let rank = self.remainders.pick(random.next_u64()) as usize;
            if self.likes[rank] == like {
                return slot_of(rank);
            }
        }
    }
}
