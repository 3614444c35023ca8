//! What a round's answers say about one vote.

use crate::{Leaning, Stance};

/// The weight behind each answer. Silence and `unknown` are in none.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Support {
    pub like: u128,
    pub defer: u128,
    pub reject: u128,
    pub dormant: u128,
}

/// How widely a round has asked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// All holders, by exact mana.
    Full,
    LargeDraw,
    SmallDraw,
}

impl Support {
    #[inline]
    pub fn weight_of(&mut self, stance: Stance) -> Option<&mut u128> {
        match stance {
            Stance::Unknown => None,
            Stance::Dormant => Some(&mut self.dormant),
            Stance::Says(Leaning::Like, _) => Some(&mut self.like),
            Stance::Says(Leaning::Defer, _) => Some(&mut self.defer),
            Stance::Says(Leaning::Reject, _) => Some(&mut self.reject),
        }
    }

    #[inline]
    pub fn add(&mut self, weight: u128, stance: Stance) {
        self.weight_of(stance).into_iter().for_each(|sum| *sum += weight);
    }

    pub fn of(&self, leaning: Leaning) -> u128 {
        match leaning {
            Leaning::Like => self.like,
            Leaning::Defer => self.defer,
            Leaning::Reject => self.reject,
        }
    }

    pub fn answered(&self) -> u128 {
        self.like + self.defer + self.reject
    }

    pub fn holding(&self) -> u128 {
        self.answered() + self.dormant
    }

    /// For display only.
    pub fn eta(&self) -> Option<f64> {
        (self.answered() > 0).then(|| self.like as f64 / self.answered() as f64)
    }
}
