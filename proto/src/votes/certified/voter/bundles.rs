//! Hands many decisions to a node that catches up, with each round's statements once.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet, HashSetExt as _};

use super::CertifiedVoter;
use crate::{
    Opinion, Spends, VoteId,
    codec::{self, Bytes},
    mana::Electorate,
    rules::certified::{Counts, Lock, LockTime, Seat, Tally},
    statement::{Checked, Claim, Quorum, QuorumError, Statement},
    votes::{
        Archive, Context, Justification, Status, VoteRecord,
        certified::{
            serving,
            shown::{Occasion, may_have_expired},
            transcript::Transcript,
        },
    },
    wire::{Bundle, Shown, StatementRecord, SyncPage},
};

/// Longer statements would not fit a message beside the rest of the page.
const MAX_BUNDLE_BYTES: usize = 3 << 20;
/// Reading or hashing this many bytes of statements costs about one read.
const BYTES_PER_READ: usize = 128;
/// What each read of stored statements counts beside their size, as every certificate pays it again.
const STORED_BYTES_PER_READ: usize = 4;

/// The decisions of one round that a page holds.
struct Group {
    /// `None` if they cannot be sent.
    statements: Option<(Vec<StatementRecord>, usize)>,
    records: Vec<(VoteId, VoteRecord)>,
}

impl CertifiedVoter {
    /// What a decision takes with a certificate of its own.
    fn bytes_alone(&self) -> usize {
        Quorum::size(self.electorate.table().ids().len().min(64) * 2 / 3)
    }

    /// The certificate or the lock's quorum of the first few `ids`.
    ///
    /// The page ends before one that this node cannot prove, and is `None` if that is the first. To
    /// skip it would let the asker count this node as read, and miss a winner.
    pub(super) fn quorums(
        &self,
        ids: &[VoteId],
        max_bytes: usize,
        mut afford: impl FnMut(usize) -> bool,
        at: Context<'_>,
    ) -> Option<SyncPage> {
        let (archive, alone) = (self.register.over(at.archive), self.bytes_alone());
        let mut prover = self.prover(&archive);
        let (mut shown, mut handled, mut bytes, mut seen) = (Vec::new(), 0, 0, HashSet::new());
        // The first round's statements come on top, or a large one would fill the page before it pays.
        let (mut groups, mut allowance) = (BTreeMap::<LockTime, Group>::new(), None);
        for id in ids {
            let mut reads = 1;
            handled += 1;
            // The log names a decision of the older rules again once it is proven.
            let Some(record) = seen.insert(id).then(|| archive.vote(id)).flatten() else {
                if afford(reads) { continue } else { break }
            };
            reads += record.spends.len();
            // Its round's statements may be pruned in part, and the asker gets it with its checkpoint.
            if record.has_won() && archive.log().position(id).is_some() {
                if afford(reads) { continue } else { break }
            }
            let certified = record.certified.as_ref().filter(|_| record.status == Status::Final);
            let group = certified.and_then(|certified| match certified.justification {
                Some(Justification::Round(time)) if !id.is_reserved() => Some(time),
                _ => None,
            });
            let group = group.map(|time| {
                groups.entry(time).or_insert_with(|| {
                    let statements = self
                        .rounds
                        .is_stored(time.1, at.stored)
                        .then(|| archive.statements(time.1));
                    let sized =
                        statements.map(|statements| (codec::encode(&statements).len(), statements));
                    reads += sized.as_ref().map_or(0, |(size, _)| size / BYTES_PER_READ);
                    let sized = sized.filter(|(size, statements)| {
                        !statements.is_empty() && *size <= MAX_BUNDLE_BYTES
                    });
                    allowance = allowance.or(sized.as_ref().map(|(size, _)| *size));
                    Group {
                        statements: sized.map(|(size, statements)| (statements, size)),
                        records: Vec::new(),
                    }
                })
            });
            if let Some(Group { statements: Some((_, size)), records }) = group {
                let texts = certified.iter().flat_map(|it| &*it.texts).map(|text| 8 + text.len());
                bytes += 48
                    + texts.sum::<usize>()
                    + size.saturating_sub(records.len() * alone).min(alone);
                records.push((*id, record));
            } else if let Some(quorum) = prover.show(*id, &record) {
                bytes += serving::size(&quorum);
                shown.push(quorum);
            } else if must_be_proven(&record) {
                handled -= 1;
                break;
            }
            if !afford(reads + std::mem::take(&mut prover.reads))
                || bytes > max_bytes + allowance.unwrap_or(0)
            {
                break;
            }
        }
        let mut bundles = Vec::new();
        for (time, Group { statements, records }) in groups {
            match statements.filter(|(_, size)| *size < records.len() * alone) {
                Some((statements, _)) => {
                    let decision =
                        |(id, record): (_, VoteRecord)| (id, record.opinion, record.named_spends());
                    bundles.push(Bundle {
                        time,
                        statements,
                        decisions: records.into_iter().map(decision).collect(),
                    });
                }
                None => {
                    for (id, record) in records {
                        let quorum = prover.show(id, &record);
                        (quorum.is_some() || !must_be_proven(&record)).then_some(())?;
                        shown.extend(quorum);
                    }
                }
            }
        }
        afford(prover.reads);
        (handled > 0 || ids.is_empty()).then_some(SyncPage::Bundles { bundles, shown, handled })
    }

    /// Returns how many decisions were news, or `None` if `afford` refused.
    pub fn take_bundle(
        &mut self,
        Bundle { time: time @ (epoch, round), statements, decisions }: Bundle,
        mut afford: impl FnMut(usize) -> bool,
        at: Context<'_>,
    ) -> Result<Option<u64>, QuorumError> {
        let Some((electorate, rows)) = self.epochs.get(epoch, at.archive) else {
            return Ok(Some(0));
        };
        let (mut parts, own): (Vec<_>, Vec<_>) = statements
            .into_iter()
            .partition(|statement| matches!(statement, StatementRecord::Borrowed(..)));
        parts.retain(|part| matches!(part, StatementRecord::Borrowed(of, _) if *of == epoch));
        parts.extend(
            (!own.is_empty()).then(|| StatementRecord::Borrowed(epoch, Bytes(codec::encode(&own)))),
        );
        let size = codec::encode(&parts).len();
        if !afford(rows + decisions.len() + size / BYTES_PER_READ) {
            return Ok(None);
        }
        // A list can repeat another in a few bytes, so its cost shows only now.
        let transcript = Transcript::foreign(electorate.clone(), round).read(parts.clone());
        if !afford(transcript.reads() / 2) {
            return Ok(None);
        }
        let statements = transcript
            .statements()
            .filter(|_| !decisions.is_empty())
            .ok_or(QuorumError::OtherVote)?;
        if !afford(statements.iter().map(|it| 1 + it.list.len() / 16).sum()) {
            return Ok(None);
        }
        // All statements are checked, as any may later go into a certificate.
        if let Some(forged) = statements
            .iter()
            .find(|it| electorate.mana(&it.signer) == 0 || !it.is_signed(electorate.network()))
        {
            return Err(QuorumError::Signature(forged.signer));
        }
        check_marks(&decisions, &statements, &electorate)?;
        if let Some(round) = self.rounds.get_mut(time) {
            let proofs = statements.iter().filter_map(|it| round.compare_statement(it));
            self.register.changes().proofs.extend(proofs);
        }

        let is_plain = |&(ref id, opinion, ref spends): &(VoteId, _, Spends)| {
            (!spends.ids().is_empty()
                || !may_have_expired(Lock { opinion, epoch, round }, at.archive))
                && self.shown.may_name(*id, spends)
                && !id.is_reserved()
                && self.register.is_unheard_of(*id, spends, at.archive)
        };
        let (mut plain, mut others): (Vec<_>, Vec<_>) = decisions.into_iter().partition(is_plain);
        // Statements that prove next to nothing are not stored: a peer could fill the disk with them.
        if plain.len() * self.bytes_alone() < size + STORED_BYTES_PER_READ * transcript.reads() {
            others.append(&mut plain);
        } else {
            self.rounds.note_borrowed(round, parts.clone(), at.ticket);
            self.register.changes().statements.push((round, parts));
        }
        let mut news = 0;
        for (id, opinion, spends) in plain {
            // Within one bundle, a winner may have come before.
            if self.register.table().is_won_lately(spends.ids()) {
                others.push((id, opinion, spends));
            } else {
                let claim = Claim { id, seal: spends.seal(), opinion, is_final: true };
                self.register.import(id, spends);
                self.register.apply(claim, time, Justification::Round(time), at);
                news += 1;
            }
        }
        let mut checked = Checked::default();
        for (id, opinion, spends) in others {
            let quorum = transcript.cut(Claim { id, seal: spends.seal(), opinion, is_final: true });
            let shown = Shown {
                id,
                spends: Some(spends),
                opinion,
                is_final: true,
                quorum: quorum.ok_or(QuorumError::TooLittleMana)?,
            };
            news += u64::from(self.take_shown(
                &shown,
                (&mut checked, Occasion::CatchingUp),
                |_| true,
                at,
            )?);
        }
        Ok(Some(news))
    }
}

/// A loser is proven by its winner. A decision of the older rules gets its quorum later, or never.
fn must_be_proven(record: &VoteRecord) -> bool {
    record.certified.as_ref().is_some_and(|it| record.is_settled() || it.lock.is_some())
}

/// Fails unless the statements hold a quorum of marks for each decision.
fn check_marks(
    decisions: &[(VoteId, Opinion, Spends)],
    statements: &[&Statement],
    electorate: &Electorate,
) -> Result<(), QuorumError> {
    let entry =
        |(id, opinion, spends): &(_, _, Spends)| (*id, (spends.seal(), *opinion, Tally::default()));
    let mut tallies: HashMap<_, _> = decisions.iter().map(entry).collect();
    let (mut seats, total) = (HashMap::default(), electorate.total());
    for Statement { signer, list, opinions, .. } in statements {
        let next = seats.len();
        let seat =
            Seat { index: *seats.entry(signer).or_insert(next), mana: electorate.mana(signer) };
        for ((id, seal), stance) in list.votes().zip(opinions.stances()) {
            if let Some((own_seal, opinion, tally)) = tallies.get_mut(&id)
                && (*own_seal == seal && stance.supports(*opinion, true))
            {
                tally.add(seat, stance, Counts::Marks, total);
            }
        }
    }
    if tallies.len() < decisions.len() {
        return Err(QuorumError::OtherVote);
    }
    let are_final = tallies.values().all(|(.., tally)| tally.reached(total).is_some());
    are_final.then_some(()).ok_or(QuorumError::TooLittleMana)
}
