//! The certified decisions with spends, which stay for good, in the order of their events.
//!
//! Without them a repeat would be a new vote, and could end the other way. The proof stays too, or
//! a new holder could not be told who won an old coin. `index/` finds them by id and by spend.

use anyhow::Result;
use fpc_proto::{
    Leaning, Spends,
    votes::{CertifiedState, Justification},
};

use super::*;

/// By the number of its event, each [`DecisionRow`].
pub(super) const DECISIONS: Table<u64, Blob> = Table::new("decisions");
/// The rounds whose statements prove them.
pub(super) const PROVING_ROUNDS: Table<u64, ()> = Table::new("proving_rounds");

#[derive(Serialize, Deserialize)]
pub(super) struct DecisionRow<Proof = Option<Justification>, Texts = Vec<String>> {
    pub time_ms: u64,
    pub id: VoteId,
    opinion: Opinion,
    rounds: u16,
    invalid: bool,
    justification: Proof,
    texts: Texts,
}

pub(super) fn is_lasting(record: &VoteRecord) -> bool {
    record.status == Status::Final && !record.spends.is_empty() && record.certified.is_some()
}

/// For a record that [`is_lasting`].
pub(super) fn row_of(id: VoteId, record: &VoteRecord, time_ms: u64) -> Vec<u8> {
    let &VoteRecord { opinion, rounds, invalid, ref certified, .. } = record;
    let justification = certified.as_ref().and_then(|it| it.justification.as_ref());
    let texts = certified.as_ref().map_or(&[][..], |it| &it.texts);
    wire::encode(&DecisionRow { time_ms, id, opinion, rounds, invalid, justification, texts })
}

impl DecisionRow {
    pub fn read(table: &impl ReadableTable<u64, Blob>, seq: u64) -> Result<Option<Self>> {
        table.get(seq)?.map(|row| decode(row.value())).transpose()
    }

    pub fn event(&self) -> StoredEvent {
        let &Self { time_ms, id, opinion, rounds, .. } = self;
        StoredEvent {
            time_ms,
            what: EventData::Ended { id, status: Status::Final, opinion, rounds },
        }
    }

    pub fn into_record(self) -> VoteRecord {
        let Self { opinion, rounds, invalid, justification, texts, .. } = self;
        let ((texts, spends), leaning) = (Spends::from(texts).into_parts(), Leaning::of(opinion));
        let certified = Some(CertifiedState { texts, leaning, lock: None, justification });
        VoteRecord { opinion, status: Status::Final, rounds, invalid, spends, certified }
    }
}
