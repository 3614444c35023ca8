use fpc_proto::Opinion;

use crate::Population;

/// What a node stands for in a round. Also an index into [`BySide`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Side {
    Dislike,
    Like,
    Adversary,
}

pub(crate) type BySide<T> = [T; 3];

impl From<Opinion> for Side {
    #[inline]
    fn from(opinion: Opinion) -> Self {
        if opinion.is_like() { Self::Like } else { Self::Dislike }
    }
}

/// Everyone's opinion as a round begins.
#[derive(Debug, Clone)]
pub(crate) struct Board {
    /// By rank.
    pub sides: Vec<Side>,
    pub mana: BySide<u64>,
}

impl Board {
    pub fn initial(population: &Population) -> Self {
        let mut sides = vec![Side::Adversary; population.weights.len()];
        let mut mana = [0, 0, population.weights.total() as u64 - population.honest_mana];
        for (index, &rank) in population.honest.iter().enumerate() {
            let side = Side::from(Opinion::like_if(index < population.likers));
            sides[rank as usize] = side;
            mana[side as usize] += population.mana(rank);
        }
        Self { sides, mana }
    }

    /// Changes the opinions of these honest nodes.
    pub fn flip(&mut self, population: &Population, ranks: &[u32]) {
        for &rank in ranks {
            let before = self.sides[rank as usize];
            let after = if before == Side::Like { Side::Dislike } else { Side::Like };
            self.sides[rank as usize] = after;
            self.mana[before as usize] -= population.mana(rank);
            self.mana[after as usize] += population.mana(rank);
        }
    }

    /// The opinion with less honest mana. In a tie that is dislike, as in the authors' simulator.
    pub fn minority(&self) -> Opinion {
        Opinion::like_if(self.mana[Side::Like as usize] < self.mana[Side::Dislike as usize])
    }

    /// The share of the honest mana that likes.
    pub fn like_share(&self) -> f64 {
        let [dislike, like, _] = self.mana;
        like as f64 / (like + dislike) as f64
    }
}
