//! Takes the quorums that peers show.
//!
//! Nothing is taken unless it is valid, and nothing is verified unless it is news or contradicts
//! what its signers told this node. A lock that comes after a round's deadline waits for the next.

use std::sync::Arc;

use super::{epochs::Epochs, prover::Prover, register::Register, round::Rounds};
use crate::{
    Round, Spends, VoteId,
    codec::MAX_LIST_LEN,
    rules::certified::{Lock, LockTime},
    statement::{
        Amendment, Certificate, Checked, Checkpoint, Claim, Contradiction, Quorum, QuorumError,
    },
    votes::{Archive, Context, Justification, Status, VoteRecord, table::load},
    wire::Shown,
};

/// One is enough to stop trusting the network.
const MAX_CONTRADICTIONS: usize = 16;
/// Nodes that decide one vote hold certificates of about these many rounds.
const CERTIFICATES_SPREAD_ROUNDS: Round = 8;

/// When a quorum is shown.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Occasion {
    InTime,
    /// This round's beacon value may be known, so a lock waits for the next round.
    Late,
    /// The quorum then counts for a vote that this node has never heard of, too.
    CatchingUp,
}

#[derive(Debug)]
pub(super) struct ShownQuorums {
    late: Vec<(Shown, Spends)>,
    pub contradictions: Vec<Arc<Contradiction>>,
    /// Whether the network began under the older rules.
    was_classic: bool,
    /// Only a quorum on a checkpoint of this number counts.
    next_checkpoint: Option<u64>,
}

impl ShownQuorums {
    pub fn new(contradictions: Vec<Arc<Contradiction>>, was_classic: bool) -> Self {
        Self { late: Vec::new(), contradictions, was_classic, next_checkpoint: None }
    }

    pub fn expect_checkpoint(&mut self, number: u64) {
        self.next_checkpoint = Some(number);
        self.late.retain(|(shown, _)| !shown.id.is_checkpoint());
    }

    /// Whether it is on a checkpoint that lies beyond the next.
    pub fn is_ahead(&self, shown: &Shown) -> bool {
        let checkpoint = shown.spends.as_ref().and_then(|it| Checkpoint::read(shown.id, it));
        checkpoint.is_some_and(|it| Some(it.number) > self.next_checkpoint)
    }

    /// A placeholder has the seal of the text that it hides, so a peer may use one only where it must.
    pub fn may_name(&self, id: VoteId, spends: &Spends) -> bool {
        (self.was_classic && !id.is_reserved()) || !spends.has_placeholder()
    }

    /// Returns whether it was news.
    pub fn take(
        &mut self,
        shown: &Shown,
        (checked, occasion): (&mut Checked, Occasion),
        afford: impl FnOnce(usize) -> bool,
        (register, rounds, epochs): (&mut Register, &mut Rounds, &Epochs),
        at: Context<'_>,
    ) -> Result<bool, QuorumError> {
        let Some((electorate, rows)) = epochs.get(shown.quorum.epoch, at.archive) else {
            return Ok(false);
        };
        shown.quorum.check_shape(&electorate)?;
        let &Shown { id, opinion, is_final, .. } = shown;
        let record = register.over(at.archive).vote(&id);
        let spends = shown.spends.clone().or_else(|| record.as_ref().map(VoteRecord::named_spends));
        let is_paid = afford(rows + spends.as_ref().map_or(0, |it| load(it.ids(), it.texts())));
        let is_outdated = |spends: &Spends| match id.is_checkpoint() {
            true => Checkpoint::read(id, spends)
                .is_none_or(|it| Some(it.number) != self.next_checkpoint),
            false => {
                id.is_amendment()
                    && !spends.ids().contains(&Amendment::spend(epochs.latest().epoch()))
            }
        };
        let Some(spends) = spends.filter(|spends| is_paid && !is_outdated(spends)) else {
            return Ok(false);
        };
        if !self.may_name(id, &spends) {
            return Err(QuorumError::OtherVote);
        }
        let claim = Claim { id, seal: spends.seal(), opinion, is_final };
        let mut verify = || shown.quorum.verify(claim, &electorate, checked);
        // A certificate overrules a loss that was only derived from the ledger's spends, or from a parent's.
        let is_overruled = |it: &VoteRecord| {
            is_final
                && !it.is_settled()
                && (*it.spends != *spends.ids() || it.lost_parent().is_some())
        };
        // It also settles a loss that it agrees with, which a correction could otherwise take back.
        let is_confirmed = |it: &VoteRecord| is_final && it.is_derived() && !opinion.is_like();
        let is_decided = record
            .as_ref()
            .is_some_and(|it| it.status == Status::Final && !is_overruled(it) && !is_confirmed(it));
        let is_rival = opinion.is_like() && register.has_rival(id, spends.ids());
        let is_wanted = record.is_some()
            || is_rival
            || (occasion == Occasion::CatchingUp
                && (!spends.ids().is_empty() || !may_have_expired(shown.lock(), at.archive)));

        let is_news = if let Some(own) =
            is_final.then(|| contradicted(claim, &spends, register, at)).flatten()
        {
            if !self.is_new_contradiction(own, id) {
                return Ok(false);
            }
            verify()?;
            let other = Certificate::new(&electorate, id, opinion, spends, shown.quorum.clone());
            self.note_contradiction(own, other, (register, rounds, epochs), at);
            true
        } else if (is_wanted && !is_decided)
            && (is_final || is_usable_lock(shown, &spends, occasion, register, at))
        {
            verify()?;
            if occasion == Occasion::Late && !is_final {
                self.late.push((shown.clone(), spends));
            } else {
                adopt(shown, spends, register, at);
            }
            true
        } else {
            false
        };
        if let Some(round) = rounds.get_mut(shown.lock().time()) {
            let proofs = round.compare_quorum(claim, &shown.quorum, is_news)?;
            register.changes().proofs.extend(proofs);
        }
        Ok(is_news)
    }

    fn is_new_contradiction(&self, own: VoteId, other: VoteId) -> bool {
        self.contradictions.len() < MAX_CONTRADICTIONS
            && self
                .contradictions
                .iter()
                .all(|known| (known.own.id, known.other.id) != (own, other))
    }

    /// `other` is valid, and cannot be right together with the decision `own`.
    pub fn note_contradiction(
        &mut self,
        own: VoteId,
        other: Certificate,
        (register, rounds, epochs): (&mut Register, &Rounds, &Epochs),
        at: Context<'_>,
    ) {
        // A decision whose quorum is gone, or that never had one, is contradicted all the same.
        let unproven = || {
            let (record, electorate) =
                (register.table().record(&own, at.archive)?, epochs.latest());
            let quorum = Quorum { epoch: electorate.epoch(), round: 0, lists: Vec::new() };
            Some(Certificate::new(electorate, own, record.opinion, record.named_spends(), quorum))
        };
        let own = Prover::new(epochs, &register.over(at.archive), Some(rounds))
            .certificate(own)
            .or_else(unproven);
        let own = own.filter(|own| self.is_new_contradiction(own.id, other.id));
        let found = own.map(|own| Arc::new(Contradiction { own, other }));
        self.contradictions.extend(found.clone());
        register.changes().contradictions.extend(found);
    }

    pub fn adopt_late(&mut self, register: &mut Register, at: Context<'_>) {
        for (shown, spends) in std::mem::take(&mut self.late) {
            let is_decided = register
                .table()
                .record(&shown.id, at.archive)
                .is_some_and(|it| it.status == Status::Final);
            if !is_decided && is_usable_lock(&shown, &spends, Occasion::Late, register, at) {
                adopt(&shown, spends, register, at);
            }
        }
    }
}

/// Whether a quorum of this time could bring back a decision that has expired, as those without spends do.
pub(super) fn is_forgotten(time: LockTime, archive: &dyn Archive) -> bool {
    let is_older = |(epoch, round): (_, Round)| {
        time <= (epoch, round.saturating_add(CERTIFICATES_SPREAD_ROUNDS))
    };
    archive.expired_until().is_some_and(is_older)
}

/// The same for one decision. In a network with checkpoints no winner expires.
pub(super) fn may_have_expired(lock: Lock, archive: &dyn Archive) -> bool {
    let is_lasting = || {
        archive
            .log()
            .head()
            .is_some_and(|it| lock.opinion.is_like() && lock.epoch >= it.first_epoch)
    };
    is_forgotten(lock.time(), archive) && !is_lasting()
}

fn adopt(shown: &Shown, spends: Spends, register: &mut Register, at: Context<'_>) {
    let &Shown { id, opinion, is_final, .. } = shown;
    let claim = Claim { id, seal: spends.seal(), opinion, is_final };
    let justification = Justification::Quorum(shown.quorum.clone().into());
    if is_final && !opinion.is_like() {
        return register.take_rejection(id, spends, justification, at);
    } else if register.vote(&id, claim.seal).is_none() {
        register.learn(id, spends, at);
    }
    register.apply(claim, shown.lock().time(), justification, at);
}

/// The vote whose certificate, held here, cannot be right together with this one.
pub(super) fn contradicted(
    claim: Claim,
    spends: &Spends,
    register: &Register,
    at: Context<'_>,
) -> Option<VoteId> {
    let own = register.table().record(&claim.id, at.archive);
    let own = own.filter(VoteRecord::is_settled);
    if own.is_some_and(|own| own.opinion != claim.opinion || *own.spends != *spends.ids()) {
        return Some(claim.id);
    }
    let mut winners =
        spends.ids().iter().filter_map(|spend| register.table().winner(spend, at.archive));
    winners.find(|winner| *winner != claim.id && claim.opinion.is_like())
}

fn is_usable_lock(
    shown: &Shown,
    spends: &Spends,
    occasion: Occasion,
    register: &Register,
    at: Context<'_>,
) -> bool {
    let is_open = register.vote(&shown.id, spends.seal()).is_some();
    let is_bound =
        register.table().unfinished(&shown.id).is_some_and(|vote| vote.ballot.lock().is_some());
    // While catching up no lock may be left out: a later one also replaces a lock on other spends.
    let has_room =
        occasion == Occasion::CatchingUp || (!is_bound && register.table().len() < MAX_LIST_LEN);
    let may_learn = || has_room && register.winner(spends.ids(), at.archive).is_none();
    (is_open || may_learn()) && register.is_news(shown.id, spends, shown.lock())
}
