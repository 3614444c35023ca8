//! Hands many decisions to a node that catches up, with each round's statements once.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet, HashSetExt as _};

use super::CertifiedBook;
use crate::{
    Backing, Opinion, VoteId,
    codec::{self, Bytes},
    mana::is_quorum,
    rules::certified::LockTime,
    statement::{Checked, Claim, Cutter, Quorum, QuorumError},
    votes::{
        Archive, Basis, Moment, Status, VoteRecord,
        certified::{
            prover::Prover,
            showing::{self, Occasion},
            transcript::Transcript,
        },
    },
    wire::{Bundle, Minute, Page, Shown},
};

/// Longer minutes would not fit a message beside the rest of the page.
const MAX_MINUTES_BYTES: usize = 3 << 20;
/// Reading or hashing this many bytes of minutes costs about one read.
const BYTES_PER_READ: usize = 128;
/// What each read of stored minutes counts beside their size, as every certificate pays it again.
const STORED_BYTES_PER_READ: usize = 4;

/// The decisions of one round that a page holds.
struct Group {
    /// `None` if they cannot be sent.
    minutes: Option<(Vec<Minute>, usize)>,
    records: Vec<(VoteId, VoteRecord)>,
}

impl CertifiedBook {
    /// What a decision takes with a certificate of its own.
    fn bytes_alone(&self) -> usize {
        Quorum::size(self.electorate.table().ids().len().min(64) * 2 / 3)
    }

    /// The certificate or the lock's quorum of the first few `ids`.
    pub(super) fn quorums(
        &self,
        ids: &[VoteId],
        max_bytes: usize,
        mut afford: impl FnMut(usize) -> bool,
        at: Moment<'_>,
    ) -> Page {
        let (archive, alone) = (self.register.over(at.archive), self.bytes_alone());
        let mut prover = Prover::new(&self.epochs, &archive, &self.minutes);
        let (mut shown, mut handled, mut bytes, mut seen) = (Vec::new(), 0, 0, HashSet::new());
        // The first round's minutes come on top, or a large one would fill the page before it pays.
        let (mut groups, mut allowance) = (BTreeMap::<LockTime, Group>::new(), None);
        for id in ids {
            let mut reads = 1;
            handled += 1;
            // The log names a decision of the older rules again once it is proven.
            let Some(record) = seen.insert(id).then(|| archive.vote(id)).flatten() else {
                if afford(reads) { continue } else { break }
            };
            reads += record.spends.len();
            let standing = record.standing.as_ref().filter(|_| record.status == Status::Final);
            let group = standing.and_then(|standing| match standing.basis {
                Some(Basis::Round(time)) if !id.is_amendment() => Some(time),
                _ => None,
            });
            let group = group.map(|time| {
                groups.entry(time).or_insert_with(|| {
                    let minutes =
                        self.minutes.is_stored(time.1, at.stored).then(|| archive.minutes(time.1));
                    let sized = minutes.map(|minutes| (codec::encode(&minutes).len(), minutes));
                    reads += sized.as_ref().map_or(0, |(size, _)| size / BYTES_PER_READ);
                    let sized = sized.filter(|(size, minutes)| {
                        !minutes.is_empty() && *size <= MAX_MINUTES_BYTES
                    });
                    allowance = allowance.or(sized.as_ref().map(|(size, _)| *size));
                    Group {
                        minutes: sized.map(|(size, minutes)| (minutes, size)),
                        records: Vec::new(),
                    }
                })
            });
            if let Some(Group { minutes: Some((_, size)), records }) = group {
                let texts = standing.iter().flat_map(|it| &*it.texts).map(|text| 8 + text.len());
                bytes += 48
                    + texts.sum::<usize>()
                    + size.saturating_sub(records.len() * alone).min(alone);
                records.push((*id, record));
            } else if let Some(quorum) = prover.show(*id, &record) {
                bytes += showing::size(&quorum);
                shown.push(quorum);
            }
            if !afford(reads + std::mem::take(&mut prover.reads))
                || bytes > max_bytes + allowance.unwrap_or(0)
            {
                break;
            }
        }
        let mut bundles = Vec::new();
        for (time, Group { minutes, records }) in groups {
            match minutes.filter(|(_, size)| *size < records.len() * alone) {
                Some((minutes, _)) => {
                    let decision =
                        |(id, record): (_, VoteRecord)| (id, record.opinion, record.named_spends());
                    bundles.push(Bundle {
                        time,
                        minutes,
                        decisions: records.into_iter().map(decision).collect(),
                    });
                }
                None => {
                    shown.extend(records.iter().filter_map(|(id, record)| prover.show(*id, record)))
                }
            }
        }
        afford(prover.reads);
        Page::Bundles { bundles, shown, handled }
    }

    /// Returns how many decisions were news, or `None` if `afford` refused.
    pub fn take_bundle(
        &mut self,
        Bundle { time: (epoch, round), minutes, decisions }: Bundle,
        mut afford: impl FnMut(usize) -> bool,
        at: Moment<'_>,
    ) -> Result<Option<u64>, QuorumError> {
        let Some((electorate, rows)) = self.epochs.get(epoch, at.archive) else {
            return Ok(Some(0));
        };
        let (mut parts, own): (Vec<_>, Vec<_>) =
            minutes.into_iter().partition(|minute| matches!(minute, Minute::Borrowed(..)));
        parts.retain(|part| matches!(part, Minute::Borrowed(of, _) if *of == epoch));
        parts
            .extend((!own.is_empty()).then(|| Minute::Borrowed(epoch, Bytes(codec::encode(&own)))));
        let size = codec::encode(&parts).len();
        if !afford(rows + decisions.len() + size / BYTES_PER_READ) {
            return Ok(None);
        }
        // A list can repeat another in a few bytes, so its cost shows only now.
        let transcript = Transcript::foreign(round, electorate.clone()).read(parts.clone());
        if !afford(transcript.reads() / 2) {
            return Ok(None);
        }
        let mut statements = transcript
            .statements()
            .filter(|_| !decisions.is_empty())
            .ok_or(QuorumError::OtherVote)?;
        if !afford(statements.iter().map(|it| 1 + it.list.len() / 16).sum()) {
            return Ok(None);
        }
        // All of them, as any may later go into a certificate.
        if let Some(forged) = statements
            .iter()
            .find(|it| electorate.mana(&it.signer) == 0 || !it.is_signed(electorate.network()))
        {
            return Err(QuorumError::Signature(forged.signer));
        }
        // The mana that has marked each decision, and the last of its holders.
        let claim = |(id, opinion, spends): &(VoteId, Opinion, crate::Spends)| {
            (*id, (spends.seal(), *opinion, 0, None))
        };
        let mut marks: HashMap<_, _> = decisions.iter().map(claim).collect();
        if marks.len() < decisions.len() {
            return Err(QuorumError::OtherVote);
        }
        statements.sort_by_key(|statement| statement.signer);
        for statement in &statements {
            let weight = electorate.mana(&statement.signer);
            for (index, stance) in statement
                .opinions
                .stances()
                .enumerate()
                .filter(|(_, it)| it.backing() == Backing::Mark)
            {
                if let Some((seal, opinion, mana, last)) =
                    marks.get_mut(&statement.list.ids()[index])
                    && statement.list.seal(index) == Some(*seal)
                    && stance.supports(*opinion, true)
                    && last.replace(statement.signer) != Some(statement.signer)
                {
                    *mana += weight;
                }
            }
        }
        if !marks.values().all(|(_, _, mana, _)| is_quorum(*mana, electorate.total())) {
            return Err(QuorumError::TooLittleMana);
        }

        let is_forgotten = showing::is_forgotten((epoch, round), at.archive);
        let is_plain = |(id, _, spends): &(VoteId, _, crate::Spends)| {
            (!is_forgotten || !spends.ids().is_empty())
                && self.showing.may_name(*id, spends)
                && !id.is_amendment()
                && self.register.is_unheard_of(*id, spends, at.archive)
        };
        let (mut plain, mut others): (Vec<_>, Vec<_>) = decisions.into_iter().partition(is_plain);
        // Or a peer could fill the disk with minutes that prove next to nothing.
        if plain.len() * self.bytes_alone() < size + STORED_BYTES_PER_READ * transcript.reads() {
            others.append(&mut plain);
        } else {
            self.minutes.keep(round, &parts, at);
            self.register.shelf.changes.minutes.push((round, parts));
        }
        let mut news = 0;
        for (id, opinion, spends) in plain {
            // Within one bundle, a winner may have come before.
            if self.register.shelf.is_won_lately(spends.ids()) {
                others.push((id, opinion, spends));
            } else {
                self.register.import(id, (opinion, spends), Basis::Round((epoch, round)), at);
                news += 1;
            }
        }
        let (cutter, mut checked) = (Cutter::new(statements, &electorate), Checked::default());
        for (id, opinion, spends) in others {
            let quorum = cutter.cut(Claim { id, seal: spends.seal(), opinion, is_final: true });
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
