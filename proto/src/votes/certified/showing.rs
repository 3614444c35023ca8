//! Showing quorums to peers, and taking those that they show.
//!
//! It owns the locks that came after a round's deadline, and the contradictions that were found. It
//! promises that nothing is taken unless it is valid, and that nothing is verified unless it is news.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{epochs::Epochs, prover::Prover, register::Register, statements::Statements};
use crate::{
    Opinion, Round, Spends, VoteId,
    codec::MAX_LIST_LEN,
    rules::certified::LockTime,
    statement::{Amendment, Certificate, Checked, Claim, Contradiction, Quorum, QuorumError},
    votes::{Archive, Context, Justification, Status, VoteRecord, table::load},
    wire::{Ask, Knows, MAX_SHOWN, Shown},
};

/// A reply ends with the quorum that takes it past this.
const REPLY_BYTES: usize = 1 << 20;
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
    /// Then it counts for a vote that this node has never heard of, too.
    CatchingUp,
}

/// About what it takes in a message.
pub(super) fn size(shown: &Shown) -> usize {
    let texts = shown.spends.iter().flat_map(Spends::texts);
    Quorum::size(shown.quorum.signers().count()) + texts.map(|text| 8 + text.len()).sum::<usize>()
}

#[derive(Debug)]
pub(super) struct Showing {
    late: Vec<(Shown, Spends)>,
    pub contradictions: Vec<Arc<Contradiction>>,
    /// Whether the network began under the older rules.
    has_heritage: bool,
}

/// The records that one request has led to. A record can be megabytes, so each is read once.
struct Records<'a> {
    archive: &'a dyn Archive,
    read: BTreeMap<VoteId, Option<Arc<VoteRecord>>>,
}

impl Records<'_> {
    /// `None` also once `afford` refuses.
    fn get(
        &mut self,
        id: VoteId,
        afford: &mut impl FnMut(usize) -> bool,
    ) -> Option<(VoteId, Arc<VoteRecord>)> {
        let read = || {
            let record = afford(1).then(|| self.archive.vote(&id))??;
            let texts = record.certified.as_ref().map_or(&[][..], |it| &it.texts);
            afford(load(&record.spends, texts)).then(|| record.into())
        };
        Some((id, self.read.entry(id).or_insert_with(read).clone()?))
    }
}

/// The votes whose quorums the asker lacks: one certificate if any settles its vote, or else locks.
fn worth_showing(
    ask: &Ask,
    register: &Register,
    records: &mut Records<'_>,
    afford: &mut impl FnMut(usize) -> bool,
) -> Vec<(VoteId, Arc<VoteRecord>)> {
    let archive = records.archive;
    let mut with_record = |id: VoteId| records.get(id, afford);
    let is_news = |(id, record): &(VoteId, Arc<VoteRecord>)| {
        let is_same = *id == ask.id && *record.spends == ask.spends;
        record.status == Status::Final
            && record.lost_to().is_none()
            && match ask.knows {
                Knows::Lock(_) => true,
                Knows::Decision(Opinion::Like) => !is_same || !record.opinion.is_like(),
                Knows::Decision(Opinion::Dislike) => is_same && record.opinion.is_like(),
            }
    };
    let winners = ask.spends.iter().filter_map(|spend| archive.winner(spend));
    let candidates = [ask.id].into_iter().chain(winners.filter(|winner| *winner != ask.id));
    let certified = candidates.filter_map(&mut with_record).find(is_news);
    let (None, Knows::Lock(known)) = (&certified, ask.knows) else {
        return certified.into_iter().collect();
    };
    let is_later = |id: &VoteId| {
        let lock = register.table.unfinished(id).and_then(|vote| vote.ballot.lock());
        lock.is_some_and(|lock| lock.time() > known && (*id == ask.id || lock.opinion.is_like()))
    };
    let related = register.locked_rivals(ask.id, &ask.spends).into_iter().chain([ask.id]);
    related.filter(is_later).filter_map(with_record).collect()
}

impl Showing {
    pub fn new(contradictions: Vec<Arc<Contradiction>>, has_heritage: bool) -> Self {
        Self { late: Vec::new(), contradictions, has_heritage }
    }

    /// A placeholder has the seal of the text that it hides, so a peer may use one only where it must.
    pub fn may_name(&self, id: VoteId, spends: &Spends) -> bool {
        (self.has_heritage && !id.is_amendment()) || !spends.has_placeholder()
    }

    /// It stops early once the reply is large, or `afford` refuses further reads.
    pub fn show(
        &self,
        asks: &[Ask],
        (register, statements, epochs): (&Register, &Statements, &Epochs),
        archive: &dyn Archive,
        mut afford: impl FnMut(usize) -> bool,
    ) -> Vec<Shown> {
        let archive = register.over(archive);
        let mut prover = Prover::new(epochs, &archive, statements);
        let (mut reply, mut seen, mut bytes) = (Vec::new(), BTreeSet::new(), 0);
        let mut records = Records { archive: &archive, read: BTreeMap::new() };
        // Or a refusal of a large read would be followed by more of them.
        let mut is_spent = false;
        let mut afford = |reads| {
            is_spent = is_spent || !afford(reads);
            !is_spent
        };
        for ask in asks {
            if !afford(1 + ask.spends.len()) {
                break;
            }
            for (id, record) in worth_showing(ask, register, &mut records, &mut afford) {
                if reply.len() == MAX_SHOWN
                    || bytes > REPLY_BYTES
                    || !afford(std::mem::take(&mut prover.reads))
                {
                    return reply;
                }
                let Some(mut shown) = seen.insert(id).then(|| prover.show(id, &record)).flatten()
                else {
                    continue;
                };
                shown.spends.take_if(|_| id == ask.id && *record.spends == ask.spends);
                bytes += size(&shown);
                reply.push(shown);
            }
        }
        afford(prover.reads);
        reply
    }

    /// Returns whether it was news.
    pub fn take(
        &mut self,
        shown: &Shown,
        (checked, occasion): (&mut Checked, Occasion),
        afford: impl FnOnce(usize) -> bool,
        (register, statements, epochs): (&mut Register, &Statements, &Epochs),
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
        let is_outdated = |spends: &Spends| {
            id.is_amendment() && !spends.ids().contains(&Amendment::spend(epochs.latest().epoch()))
        };
        let Some(spends) = spends.filter(|spends| is_paid && !is_outdated(spends)) else {
            return Ok(false);
        };
        if !self.may_name(id, &spends) {
            return Err(QuorumError::OtherVote);
        }
        let claim = Claim { id, seal: spends.seal(), opinion, is_final };
        let mut verify = || shown.quorum.verify(claim, &electorate, checked);
        let is_decided = record.as_ref().is_some_and(|record| record.status == Status::Final);
        let is_rival = opinion.is_like() && register.has_rival(id, spends.ids());
        let is_wanted = record.is_some()
            || is_rival
            || (occasion == Occasion::CatchingUp
                && (!spends.ids().is_empty() || !is_forgotten(shown.lock().time(), at.archive)));

        if let Some(own) = is_final.then(|| contradicted(claim, &spends, register, at)).flatten() {
            let is_known =
                self.contradictions.iter().any(|known| (known.own.id, known.other.id) == (own, id));
            if is_known || self.contradictions.len() >= MAX_CONTRADICTIONS {
                return Ok(false);
            }
            verify()?;
            let other = Certificate::new(&electorate, id, opinion, spends, shown.quorum.clone());
            // A decision of the older rules has no quorum to show, and is contradicted all the same.
            let unproven = || {
                let (record, lists) = (register.table.record(&own, at.archive)?, Vec::new());
                let quorum = Quorum { epoch: electorate.epoch(), round: 0, lists };
                Some(Certificate::new(
                    &electorate,
                    own,
                    record.opinion,
                    record.named_spends(),
                    quorum,
                ))
            };
            let own = Prover::new(epochs, &register.over(at.archive), statements)
                .certificate(own)
                .or_else(unproven);
            let found = own.map(|own| Arc::new(Contradiction { own, other }));
            self.contradictions.extend(found.clone());
            register.table.changes.contradictions.extend(found);
        } else if is_decided {
            if !(is_final && is_rival) {
                return Ok(false);
            }
            verify()?;
            register.reject_for(
                Shown { spends: Some(spends.clone()), ..shown.clone() },
                spends.ids(),
                at,
            );
        } else if is_final && is_wanted {
            verify()?;
            open_as_shown(id, spends, register, at);
            register.decide(id, opinion, Justification::Quorum(shown.quorum.clone().into()), at);
        } else if is_wanted && is_usable_lock(shown, &spends, occasion, register, at) {
            verify()?;
            match occasion {
                Occasion::Late => self.late.push((shown.clone(), spends)),
                Occasion::InTime | Occasion::CatchingUp => adopt(shown, spends, register, at),
            }
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    pub fn adopt_late(&mut self, register: &mut Register, at: Context<'_>) {
        for (shown, spends) in std::mem::take(&mut self.late) {
            let is_decided = register
                .table
                .record(&shown.id, at.archive)
                .is_some_and(|it| it.status == Status::Final);
            if !is_decided && is_usable_lock(&shown, &spends, Occasion::Late, register, at) {
                adopt(&shown, spends, register, at);
            }
        }
    }
}

/// Such a quorum could bring back a decision that has expired. Only those without spends do.
pub(super) fn is_forgotten(time: LockTime, archive: &dyn Archive) -> bool {
    let is_older = |(epoch, round): (_, Round)| {
        time <= (epoch, round.saturating_add(CERTIFICATES_SPREAD_ROUNDS))
    };
    archive.expired_until().is_some_and(is_older)
}

fn adopt(shown: &Shown, spends: Spends, register: &mut Register, at: Context<'_>) {
    open_as_shown(shown.id, spends, register, at);
    register.lock(shown.id, shown.lock(), Justification::Quorum(shown.quorum.clone().into()), at);
}

/// The vote whose certificate, held here, cannot be right together with this one.
fn contradicted(
    claim: Claim,
    spends: &Spends,
    register: &Register,
    at: Context<'_>,
) -> Option<VoteId> {
    let own = register.table.record(&claim.id, at.archive);
    let own = own.filter(|record| record.status == Status::Final && record.lost_to().is_none());
    if own.is_some_and(|own| own.opinion != claim.opinion || *own.spends != *spends.ids()) {
        return Some(claim.id);
    }
    let mut winners =
        spends.ids().iter().filter_map(|spend| register.table.winner(spend, at.archive));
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
        register.table.unfinished(&shown.id).is_some_and(|vote| vote.ballot.lock().is_some());
    // While catching up no lock may be left out: a later one also replaces a lock on other spends.
    let has_room =
        occasion == Occasion::CatchingUp || (!is_bound && register.table.len() < MAX_LIST_LEN);
    let may_learn = || has_room && register.winner(spends.ids(), at.archive).is_none();
    (is_open || may_learn()) && register.is_news(shown.id, spends, shown.lock())
}

fn open_as_shown(id: VoteId, spends: Spends, register: &mut Register, at: Context<'_>) {
    if register.vote(&id, spends.seal()).is_none() {
        register.learn(id, spends, at);
    }
}
