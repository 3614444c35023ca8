//! What stays for good of an expired certified decision that has spends.
//!
//! Without it a repeat would be a new vote, and could end the other way. The proof stays too, or
//! a new holder could not be told who won an old coin.

use anyhow::Result;
use fpc_proto::{
    Leaning, Spends,
    votes::{Basis, Standing, VoteRecord},
};
use redb::{ReadTransaction, WriteTransaction};

use super::*;

pub(super) const SETTLED: Table<Id, Blob> = Table::new("settled");
/// The number of each one's event; its time and its vote.
pub(super) const SETTLED_EVENTS: Table<u64, (u64, Id)> = Table::new("settled_events");

/// The rounds whose minutes prove such decisions.
pub(super) const PROVING_ROUNDS: Table<u64, ()> = Table::new("proving_rounds");

#[derive(Serialize, Deserialize)]
struct Outcome {
    opinion: Opinion,
    rounds: u16,
    invalid: bool,
    basis: Option<Basis>,
    spends: Spends,
}

impl From<Outcome> for VoteRecord {
    fn from(Outcome { opinion, rounds, invalid, basis, spends }: Outcome) -> Self {
        let (ids, leaning) = (spends.ids().to_vec(), Leaning::of(opinion));

        let standing = Some(Standing { texts: spends.into(), leaning, lock: None, basis }.into());
        Self { opinion, status: Status::Final, rounds, invalid, spends: ids, standing }
    }
}

pub(super) struct Settled<'a> {
    outcomes: redb::Table<'a, Id, Blob>,
    events: redb::Table<'a, u64, (u64, Id)>,
    pub proving_rounds: redb::Table<'a, u64, ()>,
    last_proving_round: Option<u64>,
}

impl<'a> Settled<'a> {
    pub fn open(transaction: &'a WriteTransaction) -> Result<Self> {
        let outcomes = transaction.open_table(SETTLED)?;
        let (events, proving_rounds) =
            (transaction.open_table(SETTLED_EVENTS)?, transaction.open_table(PROVING_ROUNDS)?);
        Ok(Self { outcomes, events, proving_rounds, last_proving_round: None })
    }

    /// Call for each decision as it is written.
    pub fn keep_proof(&mut self, record: &VoteRecord) -> Result<()> {
        let standing = record
            .standing
            .as_ref()
            .filter(|_| record.status == Status::Final && !record.spends.is_empty());
        if let Some(&Basis::Round((_, round))) = standing.and_then(|it| it.basis.as_ref())
            && self.last_proving_round.replace(round) != Some(round)
            && self.proving_rounds.get(round)?.is_none()
        {
            self.proving_rounds.insert(round, ())?;
        }
        Ok(())
    }

    /// Returns whether the vote is of the kind that stays. `time_ms` is that of its event.
    pub fn keep(&mut self, id: VoteId, vote: &StoredVote, time_ms: u64) -> Result<bool> {
        let record @ &VoteRecord { opinion, status, rounds, invalid, .. } = &vote.record;
        if status != Status::Final || record.standing.is_none() || record.spends.is_empty() {
            return Ok(false);
        }
        let basis = record.standing.as_ref().and_then(|it| it.basis.clone());
        let outcome = Outcome { opinion, rounds, invalid, basis, spends: record.named_spends() };
        self.outcomes.insert(&id.0, &wire::encode(&outcome)[..])?;
        self.events.insert(vote.event, (time_ms, &id.0))?;
        Ok(true)
    }
}

pub(super) fn record(
    outcomes: &impl ReadableTable<Id, Blob>,
    id: &VoteId,
) -> Result<Option<VoteRecord>> {
    outcomes.get(&id.0)?.map(|value| Ok(decode::<Outcome>(value.value())?.into())).transpose()
}

/// The events of those decisions, which come before all events that have not expired.
pub(super) fn events(
    transaction: &ReadTransaction,
    after: u64,
    limit: usize,
) -> Result<Vec<(u64, StoredEvent)>> {
    let (outcomes, events) =
        (transaction.open_table(SETTLED)?, transaction.open_table(SETTLED_EVENTS)?);
    let page = events.range(after.saturating_add(1)..)?.take(limit).map(|entry| {
        let (seq, value) = entry?;
        let (time_ms, id) = (value.value().0, VoteId(*value.value().1));
        let VoteRecord { status, opinion, rounds, .. } =
            record(&outcomes, &id)?.context("a settled decision is missing")?;
        let what = Happening::Ended { id, status, opinion, rounds };
        Ok((seq.value(), StoredEvent { time_ms, what }))
    });
    page.collect()
}
