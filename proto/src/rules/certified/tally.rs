//! Adds up what the holders signed on one vote in one round, and notices a signer that says both.
//!
//! This is the only place that sums signers. Live rounds, shown quorums, certificates and the model
//! check all use it.
//!
//! - A signer's first stance counts once. Defers count toward no quorum.
//! - Its mark counts once for each opinion, whatever else it said, as it would in a certificate.
//! - A like beside a defer or a reject is an equivocation.

use smallvec::SmallVec;

use super::Support;
use crate::{Backing, Leaning, Opinion, Stance, mana::is_quorum};

/// A signer. The caller numbers signers from 0, since a tally takes a byte for each number.
#[derive(Debug, Clone, Copy)]
pub struct Seat {
    pub index: usize,
    pub mana: u128,
}

/// What a stance may add to the sums. It is compared with its signer's earlier ones in any case.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Counts {
    All,
    /// The round's threshold may be known, so the stance must not move an opinion or make a lock.
    Marks,
    Nothing,
}

/// More than two thirds of the mana signed `opinion`, or with `is_final` marked it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reached {
    pub opinion: Opinion,
    pub is_final: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Added {
    pub is_news: bool,
    pub equivocates: bool,
    /// The quorum that this stance has completed.
    pub reached: Option<Reached>,
}

/// One signer's entry: the byte of its counted stance, and two flags for each opinion.
#[derive(Debug, Clone, Copy, Default)]
struct Cell(u8);

impl Cell {
    const STANCE: u8 = 0x0f;

    fn said(opinion: Opinion) -> u8 {
        0x10 << opinion as u8
    }

    fn marked(opinion: Opinion) -> u8 {
        0x40 << opinion as u8
    }

    fn has(self, flag: u8) -> bool {
        self.0 & flag != 0
    }

    fn stance(self) -> Stance {
        Stance::from_byte(self.0 & Self::STANCE).unwrap_or(Stance::Unknown)
    }
}

/// The sums that a vote needs only if a holder does not like it.
#[derive(Debug, Clone, Copy, Default)]
struct Dissent {
    /// Without the likes.
    support: Support,
    marks: u128,
}

#[derive(Debug, Clone, Default)]
pub struct Tally {
    likes: u128,
    like_marks: u128,
    /// Boxed, since a busy node has a hundred thousand tallies and few have any.
    dissent: Option<Box<Dissent>>,
    /// By seat.
    cells: SmallVec<[Cell; 16]>,
}

impl Tally {
    /// `total` is the mana of the whole table.
    #[inline]
    pub fn add(&mut self, seat: Seat, stance: Stance, counts: Counts, total: u128) -> Added {
        if stance == Stance::Unknown {
            return Added::default();
        } else if self.cells.len() <= seat.index {
            self.cells.resize(seat.index + 1, Cell::default());
        }
        let (is_first, is_new_mark) =
            if counts == Counts::Nothing { (false, false) } else { self.news(seat.index, stance) };
        let equivocates = self.opposes(seat.index, stance);
        let cell = &mut self.cells[seat.index];
        cell.0 |= stance.opinion().map_or(0, Cell::said);
        let known = cell.stance();
        let adds_backing =
            known.leaning() == stance.leaning() && known.backing() < stance.backing();
        if is_first || (adds_backing && counts != Counts::Nothing) {
            cell.0 = cell.0 & !Cell::STANCE | stance.to_byte();
        }

        let completes = |sum: u128| is_quorum(sum, total) && !is_quorum(sum - seat.mana, total);
        let mut reached = None;
        if is_first && counts == Counts::All {
            match stance.leaning() {
                Some(Leaning::Like) => self.likes += seat.mana,
                _ => self.dissent.get_or_insert_default().support.add(seat.mana, stance),
            }
            let leaning = stance.leaning().filter(|leaning| *leaning != Leaning::Defer);
            reached = leaning
                .filter(|leaning| completes(self.support().of(*leaning)))
                .map(|leaning| Reached { opinion: leaning.opinion(), is_final: false });
        }
        if let Some(opinion) = stance.opinion().filter(|_| is_new_mark) {
            self.cells[seat.index].0 |= Cell::marked(opinion);
            let marks = match opinion {
                Opinion::Like => &mut self.like_marks,
                Opinion::Dislike => &mut self.dissent.get_or_insert_default().marks,
            };
            *marks += seat.mana;
            if completes(*marks) {
                reached = Some(Reached { opinion, is_final: true });
            }
        }
        Added { is_news: is_first || is_new_mark, equivocates, reached }
    }

    #[inline]
    fn cell(&self, seat: usize) -> Cell {
        self.cells.get(seat).copied().unwrap_or_default()
    }

    /// Whether the stance would be its signer's first, and whether a new mark.
    #[inline]
    pub fn news(&self, seat: usize, stance: Stance) -> (bool, bool) {
        let cell = self.cell(seat);
        let is_first = stance != Stance::Unknown && !cell.has(Cell::STANCE);
        let mark = stance.opinion().filter(|_| stance.backing() == Backing::Mark);
        (is_first, mark.is_some_and(|it| !cell.has(Cell::marked(it))))
    }

    /// Whether the signer has given the opposite opinion.
    #[inline]
    pub fn opposes(&self, seat: usize, stance: Stance) -> bool {
        stance.opinion().is_some_and(|opinion| self.cell(seat).has(Cell::said(!opinion)))
    }

    /// The signer's counted stance, with the most backing that it has claimed for it.
    #[inline]
    pub fn stance(&self, seat: usize) -> Stance {
        self.cell(seat).stance()
    }

    #[inline]
    pub fn support(&self) -> Support {
        let dissent = self.dissent.as_ref().map(|it| it.support);
        Support { like: self.likes, ..dissent.unwrap_or_default() }
    }

    /// The mana behind a dislike and behind a like: that of marks, or else of first stances.
    #[inline]
    fn sums(&self, of_marks: bool) -> [u128; 2] {
        let dissent = self.dissent.as_deref();
        match of_marks {
            true => [dissent.map_or(0, |it| it.marks), self.like_marks],
            false => [dissent.map_or(0, |it| it.support.reject), self.likes],
        }
    }

    /// The strongest quorum so far.
    #[inline]
    pub fn reached(&self, total: u128) -> Option<Reached> {
        let find = |is_final| {
            let [dislike, like] = self.sums(is_final);
            let opinion = Opinion::like_if(like > dislike);
            is_quorum(like.max(dislike), total).then_some(Reached { opinion, is_final })
        };
        find(true).or_else(|| find(false))
    }

    /// The least mana that must still answer for a quorum, or for one of marks.
    pub fn shortfall(&self, of_marks: bool, total: u128) -> u128 {
        let [dislike, like] = self.sums(of_marks);
        (total * 2 / 3 + 1).saturating_sub(dislike.max(like))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Opinion::{Dislike, Like};

    const LIKE: Stance = Stance::Says(Leaning::Like, Backing::Nothing);
    const REJECT: Stance = Stance::Says(Leaning::Reject, Backing::Nothing);
    const DEFER: Stance = Stance::Says(Leaning::Defer, Backing::Quorum);

    /// Among six holders with a unit of mana each.
    fn add(tally: &mut Tally, index: usize, stance: Stance, counts: Counts) -> Added {
        tally.add(Seat { index, mana: 1 }, stance, counts, 6)
    }

    #[test]
    fn a_quorum_takes_more_than_two_thirds_and_is_reported_once() {
        let mut tally = Tally::default();
        for (stance, is_final) in [(LIKE, false), (Stance::marked(Like), true)] {
            let reached =
                [0, 0, 1, 2, 3, 3, 4, 5].map(|it| add(&mut tally, it, stance, Counts::All).reached);
            let quorum = Some(Reached { opinion: Like, is_final });
            assert_eq!(reached, [None, None, None, None, None, None, quorum, None]);
            assert_eq!(tally.reached(6), quorum);
        }
    }

    #[test]
    fn defers_and_late_opinions_make_no_quorum_but_late_marks_do() {
        let all = |stance, counts| {
            let mut tally = Tally::default();
            (0..6).find_map(|index| add(&mut tally, index, stance, counts).reached)
        };
        assert_eq!([all(DEFER, Counts::All), all(LIKE, Counts::Marks)], [None; 2]);
        let mark = Stance::marked(Dislike);
        assert_eq!(all(mark, Counts::Nothing), None);
        assert_eq!(all(mark, Counts::Marks), Some(Reached { opinion: Dislike, is_final: true }));
    }

    #[test]
    fn only_a_like_beside_a_dislike_is_an_equivocation_and_the_first_stance_stays() {
        for (first, second, equivocates) in [
            (LIKE, REJECT, true),
            (DEFER, Stance::marked(Like), true),
            (DEFER, REJECT, false),
            (Stance::Dormant, LIKE, false),
            (LIKE, Stance::Unknown, false),
        ] {
            for counts in [Counts::All, Counts::Nothing] {
                let mut tally = Tally::default();
                assert!(!add(&mut tally, 1, first, counts).equivocates);
                assert!(!add(&mut tally, 0, second, Counts::Nothing).equivocates);
                assert_eq!(add(&mut tally, 1, second, counts).equivocates, equivocates);
                let counted = if counts == Counts::All { first } else { Stance::Unknown };
                assert_eq!(tally.stance(1), counted);
            }
        }
    }
}
