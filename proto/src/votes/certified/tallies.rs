//! One round's briefs, summed for each vote as they arrive.
//!
//! It is built anew each round. It promises that no holder counts twice on a vote, and that the
//! statements which it hands out hold every brief that it has counted.

use std::ops::{Index, IndexMut};

use crate::{
    Backing, Digest, Epoch, Leaning, Opinion, OrderedMap, Stance, VoteId,
    codec::Bytes,
    mana::{Electorate, is_quorum},
    statement::Statement,
    wire::StatementRecord,
};

/// A bit for each holder, by rank.
pub(crate) type Holders = u64;

#[derive(Debug, Default)]
pub(super) struct DrawSums {
    /// By opinion.
    said: [Holders; 2],
    marked: [Holders; 2],
    /// When this node first signed it in a brief.
    pub own_ms: Option<u64>,
    /// The number of its batch, and its place in that.
    pub place: Option<(u32, u32)>,
    pub is_locked: bool,
    pub has_ended: bool,
}

#[derive(Debug, Default)]
pub(super) struct Tallies {
    epoch: Epoch,
    mana: Vec<u128>,
    total: u128,
    /// The fewest holders that are a quorum.
    fewest: u32,
    /// By id and seal.
    tallies: OrderedMap<(VoteId, Digest), DrawSums>,
    written: usize,
    unwritten: Vec<StatementRecord>,
}

pub(super) fn opinion_of(stance: Stance) -> Option<Opinion> {
    stance.leaning().filter(|leaning| *leaning != Leaning::Defer).map(Leaning::opinion)
}

impl DrawSums {
    pub fn has_said(&self, rank: usize, opinion: Opinion) -> bool {
        self.said[opinion as usize] >> rank & 1 == 1
    }

    /// Whether that holder's stance would add anything.
    pub fn lacks(&self, rank: usize, stance: Stance) -> bool {
        let holders = if stance.backing() == Backing::Mark { self.marked } else { self.said };
        opinion_of(stance).is_some_and(|opinion| holders[opinion as usize] >> rank & 1 == 0)
    }
}

impl Index<u32> for Tallies {
    type Output = DrawSums;

    fn index(&self, number: u32) -> &DrawSums {
        &self.tallies[number as usize]
    }
}

impl IndexMut<u32> for Tallies {
    fn index_mut(&mut self, number: u32) -> &mut DrawSums {
        &mut self.tallies[number as usize]
    }
}

impl Tallies {
    /// The table must have no more holders than [`Holders`] has bits.
    pub fn new(electorate: &Electorate, expected: usize) -> Self {
        let (mana, total): (Vec<u128>, _) =
            (electorate.table().rows().map(|(_, mana)| mana.into()).collect(), electorate.total());
        let fewest = (1..mana.len())
            .take_while(|top| !is_quorum(mana[..*top].iter().sum(), total))
            .count() as u32
            + 1;
        let tallies = OrderedMap::with_capacity_and_hasher(expected, Default::default());
        Self { epoch: electorate.epoch(), mana, total, fewest, tallies, ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.tallies.len()
    }

    pub fn number(&self, vote: &(VoteId, Digest)) -> Option<u32> {
        self.tallies.get_index_of(vote).map(|number| number as u32)
    }

    /// The same, and quicker if it is the next one, as within a batch.
    pub fn number_after(&self, last: u32, vote: &(VoteId, Digest)) -> Option<u32> {
        let is_next =
            self.tallies.get_index(last as usize + 1).is_some_and(|(next, _)| next == vote);
        if is_next { Some(last + 1) } else { self.number(vote) }
    }

    pub fn get(&self, number: u32) -> (&(VoteId, Digest), &DrawSums) {
        self.tallies.get_index(number as usize).expect("a number is that of a vote")
    }

    /// Gives the vote a number, unless it has one.
    pub fn enter(&mut self, vote: (VoteId, Digest)) -> u32 {
        let entry = self.tallies.entry(vote);
        let number = entry.index() as u32;
        entry.or_push_back_default();
        number
    }

    fn is_quorum(&self, holders: Holders) -> bool {
        let mana = self.mana.iter().enumerate().filter(|(rank, _)| holders >> rank & 1 == 1);
        holders.count_ones() >= self.fewest
            && is_quorum(mana.map(|(_, mana)| mana).sum(), self.total)
    }

    /// Counts a checked brief. Returns the quorums that are not acted on yet, and whether each is of marks.
    pub fn add(
        &mut self,
        statement: &Statement,
        numbers: &[u32],
        (rank, own_ms): (usize, Option<u64>),
    ) -> Vec<(u32, Opinion, bool)> {
        let mut reached = Vec::new();
        for (&number, stance) in numbers.iter().zip(statement.opinions.stances()) {
            let tally = &mut self.tallies[number as usize];
            let Some(opinion) = opinion_of(stance) else { continue };
            tally.own_ms = tally.own_ms.or(own_ms);
            tally.said[opinion as usize] |= 1 << rank;
            tally.marked[opinion as usize] |=
                Holders::from(stance.backing() == Backing::Mark) << rank;
            let DrawSums { said, marked, is_locked, has_ended, .. } = *tally;
            if !has_ended && self.is_quorum(marked[opinion as usize]) {
                reached.push((number, opinion, true));
            } else if !has_ended && !is_locked && self.is_quorum(said[opinion as usize]) {
                reached.push((number, opinion, false));
            }
        }
        self.unwritten.push(self.statement(statement, numbers));
        reached
    }

    fn statement(&self, statement: &Statement, numbers: &[u32]) -> StatementRecord {
        let (epoch, signer) = (self.epoch, statement.signer);
        let (mut stances, signature) = (statement.opinions.to_bytes(), statement.signature.clone());
        match (numbers.first(), u16::try_from(numbers.len())) {
            (Some(&first), Ok(len)) if numbers.is_sorted_by(|one, next| one + 1 == *next) => {
                if stances.0.is_sorted_by(|one, next| one == next) {
                    stances = Bytes(vec![stances.0[0]]);
                }
                StatementRecord::Span { epoch, signer, first, len, stances, signature }
            }
            _ => {
                let picks = Bytes(numbers.iter().flat_map(|number| number.to_le_bytes()).collect());
                StatementRecord::Brief { epoch, signer, picks, stances, signature }
            }
        }
    }

    /// All that was counted since the last call.
    pub fn take_minutes(&mut self) -> Vec<StatementRecord> {
        let first = std::mem::replace(&mut self.written, self.tallies.len());
        let entries: Vec<_> =
            self.tallies.range(first..).map(|((id, seal), _)| [id.0, seal.0]).collect();
        let entries = Bytes(entries.into_flattened().into_flattened());
        let votes = (!entries.0.is_empty())
            .then_some(StatementRecord::Votes { first: first as u32, entries });
        votes.into_iter().chain(self.unwritten.drain(..)).collect()
    }
}
