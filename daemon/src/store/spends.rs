//! Looks votes up by what they spend.
//!
//! Ended votes have indexes. Open ones are searched, since an index would cost every vote two more
//! writes; under the certified rules only a spend that nobody has won needs that.

use std::collections::BTreeSet;

use anyhow::Result;
use fpc_proto::{SpendId, is_ledger_spend, parents_in, votes::MAX_READ_BYTES};

use super::{
    read::{READS_PER_SNAPSHOT, Snapshot},
    *,
};

/// The votes that have one spend.
pub struct Spenders {
    pub winner: Option<VoteId>,
    /// By id.
    pub ids: Vec<VoteId>,
}

/// A vote with its record, and the final like that it lost to.
pub struct Found {
    pub id: VoteId,
    pub record: VoteRecord,
    pub lost_to: Option<VoteId>,
    pub parents: Vec<VoteId>,
    pub lost_parent: Option<VoteId>,
    pub position: Option<u64>,
    /// Whether the record's texts were dropped, to bound the answer.
    pub is_cut: bool,
}

impl Snapshot<'_> {
    /// The index is a moment ahead of the records, so it is believed only with them.
    fn winner_of(&self, spend: &SpendId) -> Result<Option<(VoteId, VoteRecord)>> {
        let Some(id) = self.winner(spend)? else {
            return Ok(None);
        };
        Ok(self.vote(&id)?.filter(VoteRecord::has_won).map(|record| (id, record)))
    }

    /// The older rules do not note it in the record, nor does a certificate that came later.
    fn lost_to(&self, record: &VoteRecord) -> Result<Option<VoteId>> {
        let is_older = |spend: &SpendId| {
            record
                .certified
                .as_ref()
                .is_none_or(|it| it.texts.binary_search(&spend.placeholder()).is_ok())
        };
        if record.decision() != Some(Opinion::Dislike)
            || record.is_derived()
            || !record.spends.first().is_some_and(is_older)
        {
            return Ok(record.lost_to());
        }
        record.spends.iter().find_map(|spend| self.winner(spend).transpose()).transpose()
    }
}

impl Store {
    pub fn spenders(
        &self,
        spend: &SpendId,
        status: Option<Status>,
        after: Option<VoteId>,
        limit: usize,
    ) -> Result<Spenders> {
        let is_wanted = |found| status.is_none_or(|status| status == found);
        let snapshot = self.snapshot()?;
        let (winner, mut ids) = (snapshot.winner_of(spend)?, BTreeSet::new());
        if is_wanted(Status::Final) {
            ids.extend(snapshot.rejected(spend, (after, limit))?);
            ids.extend(winner.as_ref().map(|(id, _)| *id));
        }
        if is_wanted(Status::Undecided) {
            ids.extend(snapshot.undecided(spend, (after, limit))?);
        }
        let is_closed = winner.as_ref().is_some_and(|(_, record)| record.certified.is_some());
        if is_wanted(Status::Voting) && !is_closed {
            let is_open = |record: &VoteRecord| {
                record.status == Status::Voting && record.spends.binary_search(spend).is_ok()
            };
            let Snapshot { memory, votes, .. } = snapshot;
            ids.extend(memory.memtable.votes().filter(|(_, it)| is_open(it)).map(|(id, _)| id));
            // The search must not hold up the writer.
            drop(memory);
            for entry in votes[Status::Voting as usize].iter()? {
                let (id, value) = entry?;
                let id = VoteId(*id.value());
                if is_open(&StoredVote::decode(value.value())?.record)
                    && self.vote(&id)?.is_some_and(|now| is_wanted(now.status))
                {
                    ids.insert(id);
                }
            }
        }
        let ids = ids.into_iter().filter(|id| Some(*id) > after).take(limit).collect();
        Ok(Spenders { winner: winner.map(|(id, _)| id), ids })
    }

    /// Those of the votes that the node knows, in this order. Spends past `text_bytes` are cut, and
    /// unless `goes_on` the first such vote is the last.
    pub fn find(
        &self,
        ids: &[VoteId],
        (mut text_bytes, goes_on): (usize, bool),
    ) -> Result<Vec<Found>> {
        let (mut found, mut ids) = (Vec::<Found>::with_capacity(ids.len()), ids.iter().peekable());
        while ids.peek().is_some() {
            let snapshot = self.snapshot()?;
            for _ in
                (0..READS_PER_SNAPSHOT).take_while(|_| snapshot.bytes_read.get() < MAX_READ_BYTES)
            {
                let Some(&id) = ids.next() else { break };
                let Some(mut record) = snapshot.vote(&id)? else { continue };
                let lost_to = snapshot.lost_to(&record)?;
                let (mut parents, lost_parent): (Vec<_>, _) =
                    (parents_in(record.texts()).collect(), record.lost_parent());
                let position = if record.has_won() { snapshot.position(&id)? } else { None };
                let is_text = |text: &&String| is_ledger_spend(text);
                if let Some(certified) = &mut record.certified
                    && !certified.texts.iter().all(|it| is_text(&it))
                {
                    // These are no ledger's texts, and no route would take them back.
                    certified.texts = certified.texts.iter().filter(is_text).cloned().collect();
                }
                let texts = record.certified.iter().flat_map(|certified| &*certified.texts);
                let left = text_bytes
                    .checked_sub(texts.map(String::len).sum::<usize>() + 64 * parents.len());
                parents.retain(|_| left.is_some());
                text_bytes = left.unwrap_or(text_bytes);
                record.spends = Arc::default();
                record.certified.take_if(|_| left.is_none());
                found.push(Found {
                    id,
                    record,
                    lost_to,
                    parents,
                    lost_parent,
                    position,
                    is_cut: left.is_none(),
                });
                if left.is_none() && !goes_on {
                    return Ok(found);
                }
            }
        }
        Ok(found)
    }
}
