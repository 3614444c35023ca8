//! Cuts the quorum behind a lock or a decision from what is stored. It changes nothing.

use std::collections::BTreeMap;

use super::{epochs::Epochs, round::Rounds, transcript::Transcript};
use crate::{
    Round, VoteId,
    mana::Electorate,
    rules::certified::LockTime,
    spends::seal,
    statement::{Certificate, Claim, Quorum},
    votes::{Archive, Justification, Status, VoteRecord},
    wire::Shown,
};

/// The statement log must keep a round this long. By then each lock of it has a quorum of its own.
pub const STATEMENTS_NEEDED_ROUNDS: Round = 32;

/// Lives for one request, in which it reads each round's statements once.
pub(super) struct Prover<'a> {
    epochs: &'a Epochs,
    pub archive: &'a dyn Archive,
    rounds: Option<&'a Rounds>,
    /// Those that were read from the disk.
    transcripts: BTreeMap<LockTime, Option<Transcript>>,
    /// The work so far.
    pub reads: usize,
}

/// The certificate of a final vote. That of a loser still lacks its issuer's signature.
///
/// `None` if the statements behind it or its winner are gone, or it has lost with a parent.
pub fn certificate(
    id: VoteId,
    founders: &Electorate,
    archive: &dyn Archive,
) -> Option<Certificate> {
    Prover::new(&Epochs::resume(founders.clone(), &[]), archive, None).certificate(id)
}

/// The quorum of each of these decisions that has one. Each round's statements are read once.
pub fn quorums(
    votes: &[(VoteId, VoteRecord)],
    founders: &Electorate,
    archive: &dyn Archive,
) -> Vec<Option<Quorum>> {
    let epochs = Epochs::resume(founders.clone(), &[]);
    let mut prover = Prover::new(&epochs, archive, None);
    votes.iter().map(|(id, record)| Some(prover.show(*id, record)?.quorum)).collect()
}

impl<'a> Prover<'a> {
    pub fn new(epochs: &'a Epochs, archive: &'a dyn Archive, rounds: Option<&'a Rounds>) -> Self {
        Self { epochs, archive, rounds, transcripts: BTreeMap::new(), reads: 0 }
    }

    fn cut(&mut self, time: LockTime, claim: Claim) -> Option<Quorum> {
        let Self { epochs, archive, rounds, transcripts, reads } = self;
        let read = || {
            let (electorate, rows) = epochs.get(time.0, *archive)?;
            let mut records = archive.statements(time.1);
            records.extend(rounds.iter().flat_map(|it| it.borrowed(time.1)).cloned());
            let transcript = Transcript::new(electorate, time.1).read(records);
            *reads += rows + transcript.reads();
            Some(transcript)
        };
        let mut in_memory = rounds.iter().flat_map(|it| it.iter()).filter(|it| it.time == time);
        let quorum = (in_memory.find_map(|round| round.cut(claim)))
            .or_else(|| transcripts.entry(time).or_insert_with(read).as_ref()?.cut(claim))?;
        *reads += quorum.signers().count();
        Some(quorum)
    }

    /// The vote's own certificate, or else the quorum behind its lock.
    pub fn show(&mut self, id: VoteId, record: &VoteRecord) -> Option<Shown> {
        let certified = record.certified.as_ref()?;
        let is_final = record.status == Status::Final;
        let opinion = if is_final { record.opinion } else { certified.lock?.opinion };
        let quorum = match certified.justification.as_ref()? {
            Justification::Round(round) => {
                self.cut(*round, Claim { id, seal: seal(&record.spends), opinion, is_final })?
            }
            Justification::Quorum(quorum) => Quorum::clone(quorum),
            _ => return None,
        };
        Some(Shown { id, spends: Some(record.named_spends()), opinion, is_final, quorum })
    }

    pub fn certificate(&mut self, id: VoteId) -> Option<Certificate> {
        let record = self.archive.vote(&id).filter(|record| record.status == Status::Final)?;
        let shown = match record.certified.as_ref()?.justification.as_ref()? {
            Justification::LostTo(winner) => {
                let won = self.archive.vote(winner).filter(VoteRecord::has_won)?;
                self.show(*winner, &won)?
            }
            Justification::Outspent(winner) => Shown::clone(winner),
            _ => self.show(id, &record)?,
        };
        let (electorate, _) = self.epochs.get(shown.quorum.epoch, self.archive)?;
        let own =
            Certificate::new(&electorate, shown.id, shown.opinion, shown.spends?, shown.quorum);
        Some(if own.id == id { own } else { own.against(id, record.named_spends()) })
    }
}
