//! Drops the signatures behind old winners that have a position, if the operator asks for that.
//!
//! The last checkpoint's certificate proves them all. A rejection has no position, so it keeps its proof.

use std::{collections::BTreeMap, ops::Bound};

use anyhow::Result;
use fpc_proto::{
    Round,
    mana::Electorate,
    votes::{self, Justification, MAX_READ_BYTES},
};
use redb::ReadTransaction;

use super::{
    decisions::{DECISIONS, DecisionRow, row_of},
    log::{CERTIFICATES, CHECKPOINTS, LOG},
    tables::{Due, MAX_EXPIRED_AT_ONCE, Tables, expired_event, expired_statement, read_table},
    *,
};

/// The rounds whose statements prove many rejections, and so stay.
pub(super) const KEPT_ROUNDS: Table<u64, ()> = Table::new("kept_rounds");
/// Up to this many rejections of a round get quorums of their own.
const FEW_REJECTIONS: usize = 16;
/// Each costs the reading of its statements.
const MAX_ROUNDS_AT_ONCE: usize = 16;

/// What one transaction does to the rows.
#[derive(Default)]
struct Step {
    last_row: u64,
    /// Whether every row that is due has been looked at.
    is_done: bool,
    rewritten: Vec<(u64, Vec<u8>)>,
    kept_rounds: Vec<Round>,
}

impl Step {
    fn rewrite(
        &mut self,
        (seq, time_ms): (u64, u64),
        (id, mut record): (VoteId, VoteRecord),
        proof: Justification,
    ) {
        record.certified.iter_mut().for_each(|it| it.justification = Some(proof.clone()));
        self.rewritten.push((seq, wire::encode(&row_of(id, &record, time_ms))));
    }
}

impl Store {
    fn plan_pruning(&self, transaction: &ReadTransaction, first: u64, due: Due) -> Result<Step> {
        let (meta, mut bytes) = (transaction.open_table(META)?, 0);
        let ordered = get_meta(&meta, meta::ORDERED_UNTIL)?.unwrap_or(0);
        let mut step = Step { last_row: first, is_done: true, ..Step::default() };
        let mut rejections = BTreeMap::<Round, (Vec<_>, Vec<_>)>::new();
        let rows = (Bound::Excluded(first), Bound::Included(due.last_event.max(first)));
        for entry in transaction.open_table(DECISIONS)?.range(rows)? {
            let (seq, row) = entry?;
            if seq.value() > ordered
                || bytes > MAX_READ_BYTES
                || rejections.len() == MAX_ROUNDS_AT_ONCE
            {
                step.is_done = false;
                break;
            }
            let decision: DecisionRow = decode(row.value())?;
            let (place, id, has_won) =
                ((seq.value(), decision.time_ms), decision.id, decision.head().has_won);
            (step.last_row, bytes) = (seq.value(), bytes + row.value().len());
            match decision.justification {
                Some(Justification::Quorum(_)) if has_won => {
                    step.rewrite(place, (id, decision.into_record()), Justification::Logged)
                }
                Some(Justification::Round((_, round))) if !has_won => {
                    let (places, votes) = rejections.entry(round).or_default();
                    places.push(place);
                    votes.push((id, decision.into_record()));
                }
                _ => {}
            }
        }
        let (network, _): (NetworkId, NodeId) =
            get_meta(&meta, meta::OWNER)?.context("it has no owner")?;
        for (round, (places, votes)) in rejections {
            let founders = read_table(&transaction.open_table(FOUNDERS)?)?
                .filter(|_| votes.len() <= FEW_REJECTIONS);
            let archive = StoreArchive::new(self);
            let cut = |table: Arc<_>| {
                votes::quorums(&votes, &Electorate::founding(network, table), &archive)
            };
            let quorums =
                founders.and_then(|it| cut(it.into()).into_iter().collect::<Option<Vec<_>>>());
            archive.finish()?;
            step.kept_rounds.extend(quorums.is_none().then_some(round));
            for ((place, vote), quorum) in
                places.into_iter().zip(votes).zip(quorums.into_iter().flatten())
            {
                step.rewrite(place, vote, Justification::Quorum(quorum.into()));
            }
        }
        Ok(step)
    }

    /// One transaction's share of what has become old enough to expire.
    pub(super) fn prune(&self, due: Due) -> Result<()> {
        let Some(last_certified) = self.memory().stored_log.as_ref().map(|head| head.certified)
        else {
            return Ok(());
        };
        let read = self.file.begin_read()?;
        let first = get_meta(&read.open_table(META)?, meta::PRUNED_UNTIL)?.unwrap_or(0);
        let mut round = get_meta(&read.open_table(META)?, meta::PRUNED_ROUND)?.unwrap_or(0);
        let step = self.plan_pruning(&read, first, due)?;
        // Statements must outlast the rows and the events that rest on them.
        let drops_statements = (step.is_done
            && expired_event(&read.open_table(EVENTS)?, due)?.is_none())
            && expired_statement(&read.open_table(STATEMENTS)?, round, due)?.is_some();
        let (log, sizes, mut certificates) =
            (read.open_table(LOG)?, read.open_table(CHECKPOINTS)?, Vec::new());
        for entry in
            read.open_table(CERTIFICATES)?.range(..last_certified)?.take(MAX_EXPIRED_AT_ONCE)
        {
            let number = entry?.0.value();
            let row = sizes.get(number)?.map(|size| log.get(size.value())).transpose()?.flatten();
            if row.is_none_or(|seq| seq.value() > step.last_row) {
                break;
            }
            certificates.push(number);
        }
        if step.last_row == first && !drops_statements && certificates.is_empty() {
            return Ok(());
        }
        let transaction = self.file.begin_write()?;
        {
            let (mut tables, mut kept) =
                (Tables::open(&transaction)?, transaction.open_table(KEPT_ROUNDS)?);
            step.rewritten
                .iter()
                .try_for_each(|(seq, row)| tables.decisions.insert(seq, &row[..]).map(drop))?;
            step.kept_rounds.iter().try_for_each(|round| kept.insert(round, ()).map(drop))?;
            let mut stored = transaction.open_table(CERTIFICATES)?;
            certificates.iter().try_for_each(|number| stored.remove(number).map(drop))?;
            for _ in (0..MAX_EXPIRED_AT_ONCE).take_while(|_| drops_statements) {
                let Some(key) = expired_statement(&tables.statements, round, due)? else { break };
                round = key.0;
                if kept.get(round)?.is_some() {
                    round += 1;
                } else {
                    tables.statements.remove(key)?;
                    tables.proving_rounds.remove(round)?;
                }
            }
            tables.set_meta(meta::PRUNED_UNTIL, &step.last_row)?;
            tables.set_meta(meta::PRUNED_ROUND, &round)?;
        }
        Ok(transaction.commit()?)
    }
}
