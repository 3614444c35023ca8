//! A vote as the ledger gives it and as the disk keeps it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{LogArchive, LogHead};
use crate::{
    Backing, Digest, Epoch, Leaning, Opinion, Round, SpendId, Spends, Stance, VoteId,
    prefetch::{Prefetch, prefetch},
    rules::certified::{Lock, LockTime},
    statement::{Certificate, Quorum},
    wire::{Cursor, Shown, StatementRecord},
};

/// Numbers the batches of writes, from 1.
pub type Ticket = u64;

/// One task reads records until it has passed this. The widest record is about half as large.
pub const MAX_READ_BYTES: usize = 8 << 20;

/// A page of [`Archive::decisions`] may look at this many for each that it may have.
pub const PASSED_PER_ENTRY: usize = 8;

/// Stored by position: add variants at the end.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Voting,
    Final,
    Undecided,
}

/// A vote as it is stored.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct VoteRecord {
    pub opinion: Opinion,
    pub status: Status,
    /// Counted rounds.
    pub rounds: u16,
    /// Completion never picks an invalid vote.
    pub invalid: bool,
    /// Sorted. Votes that share an entry conflict.
    pub spends: Arc<[SpendId]>,
    /// Only under the certified rules. The store writes it beside the rest, whose bytes are older.
    #[serde(skip)]
    pub certified: Option<CertifiedState>,
}

/// What the certified rules keep of a vote beyond its opinion.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct CertifiedState {
    /// Its spends as the ledger wrote them.
    pub texts: Arc<[String]>,
    pub leaning: Leaning,
    pub lock: Option<Lock>,
    /// What proves the lock, or the decision.
    pub justification: Option<Justification>,
}

/// Stored by position: add variants at the end.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Justification {
    /// The quorum can be cut from this round's statements.
    Round(LockTime),
    Quorum(Arc<Quorum>),
    /// This final like has one of its spends.
    LostTo(VoteId),
    /// The same, for a winner whose id was final here with other spends. Only earlier releases wrote it.
    Outspent(Arc<Shown>),
    /// This parent is a final dislike.
    ParentLost(VoteId),
    /// A checkpoint has it.
    Logged,
}

impl Justification {
    pub fn is_derived(&self) -> bool {
        matches!(self, Self::LostTo(_) | Self::Outspent(_) | Self::ParentLost(_))
    }
}

impl VoteRecord {
    /// The classic rules keep only hashes, so their votes get placeholders.
    pub fn named_spends(&self) -> Spends {
        match &self.certified {
            Some(certified) => certified.texts.iter().collect(),
            None => self.spends.iter().map(SpendId::placeholder).collect(),
        }
    }

    pub fn lost_to(&self) -> Option<VoteId> {
        match self.justification()? {
            Justification::LostTo(winner) => Some(*winner),
            Justification::Outspent(winner) => Some(winner.id),
            _ => None,
        }
    }

    pub fn lost_parent(&self) -> Option<VoteId> {
        match self.justification()? {
            Justification::ParentLost(parent) => Some(*parent),
            _ => None,
        }
    }

    pub fn texts(&self) -> &[String] {
        self.certified.as_ref().map_or(&[], |certified| &certified.texts)
    }

    pub fn justification(&self) -> Option<&Justification> {
        self.certified.as_ref()?.justification.as_ref()
    }

    /// Whether it has lost through a rival or a parent, and so by what this node's ledger said of it.
    pub fn is_derived(&self) -> bool {
        self.justification().is_some_and(Justification::is_derived)
    }

    /// Whether it stays for good. `log_epoch` is the first epoch with checkpoints.
    pub fn is_lasting(&self, log_epoch: Option<Epoch>) -> bool {
        let is_for_log = |first| self.proven_at().is_none_or(|(epoch, _)| epoch >= first);
        (self.status == Status::Final && self.certified.is_some())
            && (!self.spends.is_empty() || (self.has_won() && log_epoch.is_some_and(is_for_log)))
    }

    /// Whether a winner would expire unless it is written again. It may be older than the log.
    pub(super) fn is_expiring(&self, id: &VoteId, head: &LogHead, log: &dyn LogArchive) -> bool {
        !self.is_lasting(Some(head.first_epoch)) || (self.spends.is_empty() && log.expires(id))
    }

    /// The time of its own certificate, or of its lock's quorum.
    pub fn proven_at(&self) -> Option<LockTime> {
        match self.justification()? {
            Justification::Round(time) => Some(*time),
            Justification::Quorum(quorum) => Some((quorum.epoch, quorum.round)),
            _ => None,
        }
    }

    /// What peers are told once it has ended. A node that is final goes on marking.
    pub fn stance(&self) -> Stance {
        match self.status {
            Status::Voting => Stance::Unknown,
            Status::Undecided => Stance::Dormant,
            Status::Final if self.is_derived() => Stance::Says(Leaning::Defer, Backing::Quorum),
            Status::Final => Stance::marked(self.opinion),
        }
    }

    /// The same, to a peer whose list gives the vote this seal, or none.
    pub fn stance_under(&self, seal: Option<Digest>) -> Stance {
        let is_same = seal.is_none_or(|seal| seal == crate::spends::seal(&self.spends));
        if is_same { self.stance() } else { Stance::Unknown }
    }

    /// An undecided opinion no longer follows the thresholds and may change on reopening, so
    /// nobody must finalize on it.
    pub fn decision(&self) -> Option<Opinion> {
        (self.status == Status::Final).then_some(self.opinion)
    }

    /// A loss is only derived from the spends that the ledger gave, and those may be wrong.
    pub fn is_settled(&self) -> bool {
        self.status == Status::Final && !self.is_derived()
    }

    /// Whether this node has helped toward no decision on these spends, and so may sign others.
    pub fn may_be_corrected(&self) -> bool {
        match self.status {
            Status::Final => self.is_derived() && self.rounds == 0,
            _ => self.certified.as_ref().is_none_or(|it| it.lock.is_none()),
        }
    }

    /// Whether it is a final like, and so has its spends for good.
    pub fn has_won(&self) -> bool {
        self.decision() == Some(Opinion::Like)
    }
}

impl Prefetch for VoteRecord {
    fn prefetch(&self) {
        prefetch(&*self.spends);
        prefetch(self.texts());
    }

    fn prefetch_deeper(&self) {
        self.texts().first().into_iter().for_each(|text| prefetch(text.as_str()));
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Submission {
    pub id: VoteId,
    pub opinion: Opinion,
    pub invalid: bool,
    pub spends: Spends,
    /// Whether these spends replace other ones, if the vote has no lock.
    pub corrects: bool,
}

impl Submission {
    pub fn plain(id: VoteId, opinion: Opinion) -> Self {
        Self { id, opinion, invalid: false, spends: Spends::default(), corrects: false }
    }
}

/// Reads what was stored, since decisions stay on disk and not in memory.
///
/// It must show every batch that was reported as stored. If a read fails, the caller must discard
/// the actions of that input and stop the engine.
pub trait Archive {
    fn vote(&self, id: &VoteId) -> Option<VoteRecord>;
    /// The same for a caller that holds all open votes itself.
    fn ended_vote(&self, id: &VoteId) -> Option<VoteRecord> {
        self.vote(id)
    }
    /// Says that these votes and their spends are about to be looked up.
    fn prefetch(&self, _ids: &[VoteId], _spends: &[SpendId]) {}
    /// The final like that has this spend.
    fn winner(&self, spend: &SpendId) -> Option<VoteId>;
    fn undecided_spenders(&self, spend: &SpendId) -> Vec<VoteId>;
    /// Whether a certified dislike has this spend.
    fn was_rejected(&self, spend: &SpendId) -> bool;
    /// Whether the vote is final, and not merely because a rival has won. It reads no wide record twice.
    fn is_settled(&self, id: &VoteId) -> bool {
        self.vote(id).is_some_and(|record| record.is_settled())
    }
    /// The opinion of a final vote. It reads no wide record twice.
    fn decision(&self, id: &VoteId) -> Option<Opinion> {
        self.vote(id)?.decision()
    }
    fn log(&self) -> &dyn LogArchive;
    /// Of records, so far.
    fn bytes_read(&self) -> usize;
    /// By id. It ends with the record that takes it past [`MAX_READ_BYTES`].
    fn undecided(&self, after: Option<VoteId>, limit: usize) -> Vec<(VoteId, VoteRecord)>;
    /// In the order in which they were written.
    fn statements(&self, round: Round) -> Vec<StatementRecord>;
    /// The certificate of the amendment that ended this epoch.
    fn amendment(&self, ended: Epoch) -> Option<Arc<Certificate>>;
    /// The time of the latest certificate that has expired here.
    fn expired_until(&self) -> Option<LockTime>;
    /// Up to `limit` final votes in the order of their writing, the cursor past them, and whether
    /// that is the end. A cursor of another log reads from the start. With checkpoints it leaves out
    /// the winners that have a position, and may leave out derived losses.
    fn decisions(&self, after: Cursor, limit: usize) -> (Vec<VoteId>, Cursor, bool);
}
