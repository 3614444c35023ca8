//! The certified decisions with spends, and the winners of the log, which stay for good, in the order of their events.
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
    pub justification: Proof,
    pub texts: Texts,
}

/// What most lookups need of a decision.
#[derive(Clone, Copy)]
pub(super) struct Head {
    pub id: VoteId,
    pub has_won: bool,
    pub is_derived: bool,
}

/// The heads of the wide rows that were read. Each of a winner's thousands of spends leads to its
/// row, and to read that for each would take seconds.
#[derive(Default)]
pub(super) struct Heads(Mutex<foldhash::HashMap<u64, Head>>);

impl Heads {
    const WIDE_BYTES: usize = 2048;
    const MAX_LEN: usize = 1 << 18;

    pub fn get(&self, seq: u64) -> Option<Head> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).get(&seq).copied()
    }

    pub fn note(&self, seq: u64, row: &DecisionRow, bytes: usize) {
        if bytes > Self::WIDE_BYTES {
            let mut heads = self.0.lock().unwrap_or_else(PoisonError::into_inner);
            if heads.len() == Self::MAX_LEN {
                heads.clear();
            }
            heads.insert(seq, row.head());
        }
    }
}

/// For a record that is lasting.
pub(super) fn row_of(id: VoteId, record: &VoteRecord, time_ms: u64) -> impl Serialize {
    let &VoteRecord { opinion, rounds, invalid, ref certified, .. } = record;
    let justification = certified.as_ref().and_then(|it| it.justification.as_ref());
    let texts = certified.as_ref().map_or(&[][..], |it| &it.texts);
    DecisionRow { time_ms, id, opinion, rounds, invalid, justification, texts }
}

impl DecisionRow {
    pub fn read(table: &impl ReadableTable<u64, Blob>, seq: u64) -> Result<Option<Self>> {
        table.get(seq)?.map(|row| decode(row.value())).transpose()
    }

    pub fn head(&self) -> Head {
        let is_derived = self.justification.as_ref().is_some_and(Justification::is_derived);
        Head { id: self.id, has_won: self.opinion.is_like(), is_derived }
    }

    pub fn event(&self) -> StoredEvent {
        let &Self { time_ms, id, opinion, rounds, .. } = self;
        let what = EventData::Ended { id, status: Status::Final, opinion, rounds };
        StoredEvent { time_ms, what, is_derived: self.head().is_derived }
    }

    pub fn into_record(self) -> VoteRecord {
        let Self { opinion, rounds, invalid, justification, texts, .. } = self;
        let ((texts, spends), leaning) = (Spends::from(texts).into_parts(), Leaning::of(opinion));
        let certified = Some(CertifiedState { texts, leaning, lock: None, justification });
        VoteRecord { opinion, status: Status::Final, rounds, invalid, spends, certified }
    }
}
