use crate::Opinion;

/// The weights that one round gave one vote. Eta is `like / answered`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct DrawSums {
    pub like: u128,
    /// Silence, bad replies and `unknown` are not in here.
    pub answered: u128,
    pub drawn: u128,
}

impl DrawSums {
    #[inline]
    pub fn add(&mut self, weight: u128, answer: Option<Opinion>) {
        self.drawn += weight;
        if let Some(opinion) = answer {
            self.answered += weight;
            if opinion.is_like() {
                self.like += weight;
            }
        }
    }

    /// The reverse of [`Self::add`].
    #[inline]
    pub(crate) fn take_back(&mut self, weight: u128, answer: Option<Opinion>) {
        self.drawn -= weight;
        self.answered -= if answer.is_some() { weight } else { 0 };
        self.like -= if answer == Some(Opinion::Like) { weight } else { 0 };
    }

    /// Whether more than half of the drawn weight answered.
    #[inline]
    pub fn has_quorum(&self) -> bool {
        self.answered * 2 > self.drawn
    }

    /// Whether more than two thirds of the drawn weight answered.
    #[inline]
    pub fn is_well_attended(&self) -> bool {
        self.answered * 3 > self.drawn * 2
    }

    /// For display only: decisions compare integers.
    pub fn eta(&self) -> Option<f64> {
        (self.answered > 0).then(|| self.like as f64 / self.answered as f64)
    }
}
