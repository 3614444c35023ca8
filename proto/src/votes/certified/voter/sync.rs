//! What the voter tells a node that catches up, and what it needs to hear itself.
//!
//! A vote leaves the table only once its decision is in the log. So whoever reads the locks first
//! and the log after them misses none that was locked or decided when it began.

use super::CertifiedVoter;
use crate::{
    Digest, Epoch, VoteId,
    statement::Certificate,
    votes::{
        Archive, Context, PASSED_PER_ENTRY, Status,
        certified::{decided, serving, vote::Vote},
        slot::Slot,
    },
    wire::{Cursor, MAX_SHOWN, Shown, SyncEntry, SyncPage, SyncRequest},
};

/// A page of quorums ends with the one that takes it past this much for each entry that it may have.
const BYTES_PER_ENTRY: usize = 128;

impl CertifiedVoter {
    /// For a node in `epoch`. The page has at most `len` entries, and is short once `afford` refuses.
    pub fn serve_sync(
        &self,
        (epoch, part): (Epoch, &SyncRequest),
        len: usize,
        mut afford: impl FnMut(usize) -> bool,
        at: Context<'_>,
    ) -> Option<SyncPage> {
        let max_bytes = len * BYTES_PER_ENTRY;
        let page = match part {
            _ if epoch < self.epochs.latest().epoch() => {
                amendments(epoch, max_bytes, at.archive, afford)
            }
            SyncRequest::Epochs => SyncPage::Epochs(Vec::new()),
            SyncRequest::Locks(after) => {
                afford(self.register.table().slots().len() / 16).then_some(())?;
                self.locks(*after, len, at)
            }
            SyncRequest::Log(cursor) => log((*cursor, &[]), len, at.archive, afford)?,
            SyncRequest::LogExcept(cursor, runs) => log((*cursor, runs), len, at.archive, afford)?,
            SyncRequest::Quorums(ids) => self.quorums(ids, max_bytes, afford, at)?,
            SyncRequest::Checkpoints(after) => {
                afford(len).then_some(())?;
                SyncPage::Checkpoints(at.archive.log().page(*after, len))
            }
        };
        Some(page)
    }

    fn locks(&self, after: Option<VoteId>, len: usize, at: Context<'_>) -> SyncPage {
        let entry = |(id, slot): (VoteId, &Slot<Vote>)| match slot {
            Slot::Ended(ended) => (ended.ticket > at.stored
                && ended.record.status == Status::Final)
                .then_some((id, None)),
            slot => Some((id, Some(slot.unfinished()?.ballot.lock()?.time()))),
        };
        let slots = self.register.table().slots().filter(|(id, _)| Some(*id) > after);
        let mut entries: Vec<_> = slots.filter_map(entry).collect();
        entries.sort_unstable();
        let is_last = entries.len() <= len;
        entries.truncate(len);
        SyncPage::Locks { entries, is_last }
    }

    /// Asks for less of a log, if this node has lately decided whole runs.
    pub fn narrow(&self, part: SyncRequest) -> SyncRequest {
        let SyncRequest::Log(cursor) = part else { return part };
        let runs = self.decided.runs();
        if runs.is_empty() { part } else { SyncRequest::LogExcept(cursor, runs) }
    }

    /// Whether a peer's entry is more than this node has.
    pub fn lacks(&self, (id, time): &SyncEntry, archive: &dyn Archive) -> bool {
        if self.decided.contains(id) {
            return false;
        }
        match self.register.table().slot(id) {
            Some(Slot::Ended(ended)) => !ended.record.is_settled(),
            Some(slot) => slot.unfinished().is_none_or(|vote| {
                time.is_none() || vote.ballot.lock().map(|it| it.time()) < *time
            }),
            None => !archive.is_settled(id),
        }
    }

    /// Call before the first round in which the node signs, after a start or a handover.
    pub fn follow_locks(&mut self) {
        let unfinished = self.register.table().slots().filter(|(_, it)| it.unfinished().is_some());
        for id in unfinished.map(|(id, _)| id).collect::<Vec<_>>() {
            self.register.edit(id, |vote| {
                vote.ballot.follow_lock();
                false
            });
        }
    }
}

fn log(
    (cursor, known): (Cursor, &[Digest]),
    len: usize,
    archive: &dyn Archive,
    mut afford: impl FnMut(usize) -> bool,
) -> Option<SyncPage> {
    // A short page is the usual one, so it is paid for afterwards.
    afford((len + known.len()) / 16).then_some(())?;
    let (ids, next, is_last) = archive.decisions(cursor, len);
    // The archive may have passed over many winners with positions.
    let passed = next.seq.saturating_sub(cursor.seq).min((PASSED_PER_ENTRY * len) as u64) as usize;
    afford(ids.len().max(passed / PASSED_PER_ENTRY)).then_some(())?;
    let ids = if known.is_empty() { ids } else { decided::without_runs(&ids, known) };
    Some(SyncPage::Log { ids, next, is_last })
}

fn amendments(
    first: Epoch,
    max_bytes: usize,
    archive: &dyn Archive,
    mut afford: impl FnMut(usize) -> bool,
) -> SyncPage {
    let (mut page, mut bytes) = (Vec::new(), 0);
    // Only its operator can take a node past a forced one.
    let chain = (first..).map_while(|ended| archive.amendment(ended).filter(|it| !it.is_forced()));
    for certificate in chain.take(MAX_SHOWN) {
        let Certificate { id, opinion, spends, quorum, .. } = Certificate::clone(&certificate);
        let shown = Shown { id, spends: Some(spends), opinion, is_final: true, quorum };
        let size = serving::size(&shown);
        page.push(shown);
        bytes += size;
        if !afford(size / 64) || bytes > max_bytes {
            break;
        }
    }
    SyncPage::Epochs(page)
}
