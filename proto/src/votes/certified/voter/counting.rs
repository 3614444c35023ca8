//! The one path from a checked statement to a lock or a decision.
//!
//! [`CertifiedVoter::count_statement`] adds the statement to its round's tallies, and hands each
//! quorum that it completes to the register. The statements behind a quorum are stored with it.

use std::sync::Arc;

use super::CertifiedVoter;
use crate::{
    Digest, VoteId,
    prefetch::group_at,
    rules::certified::{LockTime, Reached},
    statement::{Certificate, Checked, Statement},
    votes::{
        Context, Justification,
        certified::{
            round::{Phase, Source},
            shown::{Occasion, is_forgotten},
        },
    },
    wire::Shown,
};

/// A lock that came too late to be marked is taken again in the next round. To do so for all open
/// votes would make those late as well, so all nodes renew the same few: those with the lowest ids.
const RENEWALS_PER_ROUND: usize = 2048;

impl CertifiedVoter {
    pub(super) fn phase(&self, time: LockTime, at: Context<'_>) -> Phase {
        match at.is_in_time {
            _ if time != self.rounds.now.time => Phase::MarksOnly,
            true => Phase::InTime,
            false => Phase::PastDeadline,
        }
    }

    pub(super) fn count_statement(
        &mut self,
        statement: &Arc<Statement>,
        (source, phase): (Source<'_>, Phase),
        at: Context<'_>,
    ) {
        let time = self.time(statement.round);
        let Some(round) = self.rounds.get_mut(time) else { return };
        let outputs = round.add(statement, source, phase);
        self.register.changes().proofs.extend(outputs.proof);
        self.apply_quorums(time, outputs.reached, at);
    }

    /// Takes the quorums that came before these votes did.
    pub(super) fn apply_early_quorums(&mut self, votes: &[(VoteId, Digest)], at: Context<'_>) {
        let rounds = self.rounds.iter().filter(|it| !it.early_quorums.is_empty());
        let is_current = |time: &LockTime| time.0 == self.electorate.epoch();
        for time in rounds.map(|it| it.time).filter(is_current).collect::<Vec<_>>() {
            let is_past = time != self.rounds.now.time;
            let round =
                self.rounds.get_mut(time).filter(|_| !is_past || !is_forgotten(time, at.archive));
            let Some(round) = round else { continue };
            let numbers = votes.iter().filter_map(|it| round.early_quorums.swap_remove_back(it));
            let reached = Vec::from_iter(numbers)
                .into_iter()
                .filter_map(|it| Some((it, round.entry(it).tally.reached(round.total())?)))
                .filter(|(_, reached)| reached.is_final || !is_past)
                .collect();
            self.apply_quorums(time, reached, at);
        }
    }

    fn apply_quorums(&mut self, time: LockTime, mut reached: Vec<(u32, Reached)>, at: Context<'_>) {
        let Some(round) = self.rounds.get_mut(time).filter(|_| !reached.is_empty()) else { return };
        let has_answers = round.has_answers(&reached);
        let stand_alone = has_answers && round.are_few(reached.len());
        let (mut needs_log, mut unexpected) = (false, Vec::new());
        reached.sort_by_key(|(_, it)| !it.is_final);
        self.register.changes().records.reserve(reached.len());
        for (index, &(number, quorum)) in reached.iter().enumerate() {
            self.register.prefetch(group_at(&reached, index).iter().map(|it| round.vote(it.0).0));
            let (claim, is_listed) = (round.claim((number, quorum)), round.is_listed(number));
            let mut justify = || match stand_alone.then(|| round.cut(claim)).flatten() {
                Some(quorum) => Justification::Quorum(quorum.into()),
                None => {
                    needs_log = true;
                    Justification::Round(time)
                }
            };
            if let Some(vote) = self.register.vote(&claim.id, claim.seal) {
                let is_renewal = (is_listed && !claim.is_final)
                    && vote.ballot.lock().is_some_and(|it| it.opinion == claim.opinion);
                self.renewals += usize::from(is_renewal);
                if !is_renewal || self.renewals <= RENEWALS_PER_ROUND {
                    self.register.apply(claim, time, justify(), at);
                }
            } else if !is_listed {
                let slot = self.register.table().slot(&claim.id);
                if slot.is_none_or(|it| it.ended().is_none_or(|it| !it.is_settled())) {
                    round.early_quorums.insert((claim.id, claim.seal), number);
                }
            } else if let Some(record) = self.register.table().record(&claim.id, at.archive) {
                if record.decision() != Some(claim.opinion) {
                    unexpected.extend(round.cut(claim).map(|quorum| (claim, quorum)));
                } else if claim.is_final && record.certified.is_none() {
                    self.register.prove(claim.id, record, justify(), at);
                } else if claim.is_final && self.recertifying.remove(&claim.id).is_some() {
                    let issue = |it| {
                        Certificate::new(
                            &self.electorate,
                            claim.id,
                            claim.opinion,
                            record.named_spends(),
                            it,
                        )
                    };
                    self.register
                        .changes()
                        .certificates
                        .extend(round.cut(claim).map(issue).map(Arc::new));
                }
            }
        }
        if needs_log {
            self.register.changes().statements.push((time.1, round.write(has_answers, at.ticket)));
        }
        // These votes are undecided here, or have just ended the other way.
        for (claim, quorum) in unexpected {
            let (id, opinion, is_final) = (claim.id, claim.opinion, claim.is_final);
            let shown = Shown { id, spends: None, opinion, is_final, quorum };
            _ = self.take_shown(&shown, (&mut Checked::default(), Occasion::InTime), |_| true, at);
        }
        self.end_epoch_if_amended(at);
    }
}
