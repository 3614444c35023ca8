use rand::Rng;

use super::alias::Alias;
use crate::Random;

const CELLS: usize = 1 << 16;
const LEFTOVER: u16 = u16::MAX;

/// Draws an index by weight, mostly from 16 random bits and one load.
///
/// Each index owns as many whole cells as its weight covers. The cells that are left over stand
/// for all the remainders, so the law stays exact.
#[derive(Clone)]
pub(super) struct Cells {
    owners: Box<[u16; CELLS]>,
    remainders: Alias,
}

impl Cells {
    pub fn new(weights: &[u64]) -> Self {
        let total = weights.iter().sum::<u64>().max(1);
        let mut owners = Box::new([LEFTOVER; CELLS]);
        let mut used = 0;
        let remainders = weights.iter().enumerate().map(|(index, &weight)| {
            let scaled = weight * CELLS as u64;
            let whole = if index < usize::from(LEFTOVER) { scaled / total } else { 0 };
            owners[used..][..whole as usize].fill(index as u16);
            used += whole as usize;
            (scaled - whole * total) as f64
        });
        Self { remainders: Alias::new(remainders.collect()), owners }
    }

    /// The item at the drawn index. `items` has one for each weight.
    #[inline(always)]
    pub fn pick<'a, T>(&self, bits: u16, items: &'a mut [T], random: &mut Random) -> &'a mut T {
        let owner = usize::from(self.owners[usize::from(bits)]);
        // One comparison serves as the bounds check too.
        if owner < items.len().min(LEFTOVER.into()) {
            &mut items[owner]
        } else {
            &mut items[self.pick_remainder(random)]
        }
    }

    #[cold]
    fn pick_remainder(&self, random: &mut Random) -> usize {
        self.remainders.pick(random.next_u64()) as usize
    }
}
