//! Tells the ledger about votes that holders have asked about and that it has not submitted.
//!
//! This is for the certified rules, where peers may be done with a vote after two rounds and a
//! whole burst must be repaired at once. It owns the missing ids and each holder's debt. A report
//! is paid for by the holder that asked, and paid back if the ledger then submits the vote. So real
//! votes are free, and made-up ones come at a bounded rate.

use std::collections::BTreeMap;

use crate::{NodeId, Round, Stance, VoteId, statement::Statement};

/// Ledgers submit at slightly different times, which is no news.
const GRACE_ROUNDS: Round = 2;
/// A vote that is still asked about is reported again after this long, and then ever more seldom.
const FIRST_REPEAT_ROUNDS: Round = 32;
/// All holders together may owe this many reports, and are forgiven this many a second.
const CREDIT: f64 = 32_768.0;
const FORGIVEN_PER_SECOND: f64 = 30.0;
const MIN_CREDIT: f64 = 64.0;
const MAX_TRACKED: usize = 1 << 17;

#[derive(Debug)]
struct Entry {
    asker: NodeId,
    /// When to report it, or once that is done, when a question may renew it.
    due: Round,
    gap: Round,
    is_reported: bool,
}

#[derive(Debug, Default)]
pub(super) struct Missing {
    votes: BTreeMap<VoteId, Entry>,
    /// With the holder's share of the mana.
    debts: BTreeMap<NodeId, (f64, f64)>,
}

impl Missing {
    /// Looks through what this node has just answered to a holder.
    pub fn notice(
        &mut self,
        answer: &Statement,
        (asker, share): (NodeId, f64),
        is_in_memory: impl Fn(&VoteId) -> bool,
    ) {
        let entries = answer.list.ids().iter().zip(answer.opinions.stances());
        for (id, _) in
            entries.filter(|(id, stance)| *stance == Stance::Unknown && !is_in_memory(id))
        {
            let gap = match self.votes.get(id) {
                None if self.votes.len() < MAX_TRACKED => FIRST_REPEAT_ROUNDS,
                Some(entry) if entry.is_reported && answer.round >= entry.due => entry.gap * 2,
                _ => continue,
            };
            let (debt, _) = self.debts.entry(asker).or_insert((0.0, share));
            if *debt >= (CREDIT * share).max(MIN_CREDIT) {
                return;
            }
            *debt += 1.0;
            self.votes.insert(
                *id,
                Entry { asker, due: answer.round + GRACE_ROUNDS, gap, is_reported: false },
            );
        }
    }

    pub fn has(&self, id: &VoteId) -> bool {
        self.votes.contains_key(id)
    }

    pub fn note_submitted(&mut self, id: &VoteId) {
        if let Some((debt, _)) =
            self.votes.remove(id).and_then(|entry| self.debts.get_mut(&entry.asker))
        {
            *debt -= 1.0;
        }
    }

    /// Returns the votes to report.
    pub fn begin_round(&mut self, round: Round, period_ms: u64) -> Vec<VoteId> {
        self.debts.retain(|_, (debt, share)| {
            *debt -= FORGIVEN_PER_SECOND * *share * period_ms as f64 / 1000.0;
            *debt > 0.0
        });
        self.votes.retain(|_, entry| round.abs_diff(entry.due) <= entry.gap);
        let due =
            self.votes.iter_mut().filter(|(_, entry)| !entry.is_reported && round >= entry.due);
        let report = |(id, entry): (&VoteId, &mut Entry)| {
            (entry.is_reported, entry.due) = (true, round + entry.gap);
            *id
        };
        due.map(report).collect()
    }
}
