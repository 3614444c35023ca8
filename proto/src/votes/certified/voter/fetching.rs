//! Which open votes to ask peers for a quorum on, and which locks need a quorum of their own.

use std::collections::BTreeMap;

use super::CertifiedVoter;
use crate::{
    Backing, NodeId, Round, VoteId,
    mana::is_quorum,
    statement::spread,
    votes::{
        Archive, Context, Justification, certified::prover::STATEMENTS_NEEDED_ROUNDS, slot::Slot,
        table::Unfinished,
    },
    wire::{Ask, Knows, MAX_ASKED_SPENDS, MAX_SHOWN},
};

/// A quorum of its own costs a vote a hundred times what its share of a round does. A node that has
/// fallen behind on many votes would fall further behind, so it then gets only this many a round.
const QUORUMS_IN_A_CROWD: usize = 16;
const CROWD: usize = 64;
/// A lock gets a quorum of its own once it is older than this, so that old statements can expire.
const FRESH_ROUNDS: Round = 2;

/// The votes that a round has left open, on which a peer may have something to show.
#[derive(Debug, Default)]
pub(crate) struct Doubts {
    /// By the holder whose stance said so.
    pub backed: BTreeMap<NodeId, Vec<VoteId>>,
    /// Too few hold these to say anything, but a rival may have won long ago.
    pub lonely: Vec<VoteId>,
}

/// The indexes of the votes that are due. Of a crowd it takes a few that move with the rounds, but
/// every checkpoint and amendment, as the whole network waits for those.
fn window(ids: &[VoteId], round: Round, is_due: impl Fn(usize) -> bool) -> Vec<usize> {
    let (start, is_due) = (spread(round, ids.len()), &is_due);
    let due = |are_reserved: bool| {
        let all = (start..ids.len()).chain(0..start);
        all.filter(move |it| ids[*it].is_reserved() == are_reserved && is_due(*it))
    };
    let mut others = Vec::from_iter(due(false).take(CROWD + 1));
    if others.len() > CROWD {
        others.truncate(QUORUMS_IN_A_CROWD);
    }
    due(true).chain(others).collect()
}

impl CertifiedVoter {
    /// Call as a round ends.
    pub fn doubts(&self, round: Round) -> Doubts {
        let (ids, mut doubts) = (self.rounds.now.list.ids(), Doubts::default());
        let is_doubtful = |index: &usize| match self.register.table().slot(&ids[*index]) {
            // A first lock of this round is the usual way to a decision in the next.
            Some(Slot::Open(vote)) => {
                vote.was_backed || self.register.latest_lock(ids[*index], vote) < self.time(round)
            }
            slot => slot.is_none(),
        };
        // Each kind has a window of its own, so that a crowd of one cannot starve the other.
        let choose = |is_of_kind: &dyn Fn(u32) -> bool| {
            window(ids, round, |index| is_doubtful(&index) && is_of_kind(index as u32))
        };
        let state = &self.rounds.now;
        let backers =
            |number| state.stances(number).filter(|(_, it)| it.backing() != Backing::Nothing);
        for index in choose(&|number| backers(number).next().is_some()) {
            for (peer, _) in backers(index as u32) {
                doubts.backed.entry(peer).or_default().push(ids[index]);
            }
        }
        // Every other round will do, and undecided votes are probed in even ones.
        if round.is_multiple_of(2) {
            let is_lonely =
                |number| !is_quorum(state.entry(number).tally.support().answered(), state.heard);
            doubts.lonely.extend(choose(&is_lonely).into_iter().map(|index| ids[index]));
        }
        doubts
    }

    /// As many of these votes as one request holds, each with what this node knows of it.
    pub fn asks(&self, ids: &[VoteId], archive: &dyn Archive) -> Vec<Ask> {
        let ask = |&id: &VoteId| match self.register.table().unfinished(&id) {
            Some(vote) => Some(Ask {
                id,
                spends: vote.spends().to_vec(),
                knows: Knows::Lock(self.register.latest_lock(id, vote)),
            }),
            None => self.register.table().record(&id, archive).map(|record| Ask {
                id,
                knows: record.decision().map_or(Knows::Lock((0, 0)), Knows::Decision),
                spends: record.spends.to_vec(),
            }),
        };
        let mut spends = 0;
        let fits = |ask: &Ask| {
            spends += ask.spends.len();
            spends <= MAX_ASKED_SPENDS
        };
        ids.iter().filter_map(ask).take(MAX_SHOWN).take_while(fits).collect()
    }

    /// Gives each old lock its own quorum.
    pub(super) fn detach_old_locks(&mut self, at: Context<'_>) {
        let mut prover = self.prover(at.archive);
        let mut room = QUORUMS_IN_A_CROWD;
        let old = self.register.table().open_votes().filter(|(_, vote)| {
            let Some(Justification::Round((_, round))) = vote.justification else { return false };
            let age = round.abs_diff(at.round);
            let is_due = age > STATEMENTS_NEEDED_ROUNDS || (age > FRESH_ROUNDS && room > 0);
            room = room.saturating_sub(is_due.into());
            is_due
        });
        let cuts: Vec<_> = old.map(|(id, vote)| (id, prover.show(id, &vote.record()))).collect();
        for (id, shown) in cuts {
            self.register.edit(id, |vote| {
                vote.justification = shown.map(|shown| Justification::Quorum(shown.quorum.into()));
                // Its statements may expire too. The peers' marks bring it again.
                vote.early_certificate.take_if(|it| matches!(**it, Justification::Round(_)));
                true
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::statement::Amendment;

    #[test]
    fn a_crowd_is_cut_to_a_few_but_never_hides_a_reserved_id() {
        let mut ids = Vec::from_iter((0..=255).map(|it| VoteId([it; 32])));
        ids[100] = *Amendment::all_ids().start();
        for round in 0..50 {
            let of_all = window(&ids, round, |_| true);
            assert_eq!((of_all[0], of_all.len()), (100, 1 + QUORUMS_IN_A_CROWD));
            assert_eq!(window(&ids, round, |index| index < CROWD).len(), CROWD);
        }
    }
}
