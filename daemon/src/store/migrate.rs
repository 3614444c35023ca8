//! Brings what earlier releases stored into today's tables, once, as the database is opened.

use std::path::Path;

use anyhow::Result;
use redb::WriteTransaction;

use super::{decisions::DECISIONS, format::decode_votes, tables::Tables, *};

/// Lists of ids and [`StoredVote`]s, which override the vote tables and earlier entries.
/// Versions 2 to 4 could leave some.
pub(super) const JOURNAL: Table<u64, Blob> = Table::new("journal");

/// Version 3 kept certified decisions with spends among the other final votes.
/// The index is removed if any move, as it takes rows only in their order.
fn move_decisions(tables: &mut Tables<'_>, database: &Path) -> Result<()> {
    let (mut moved, is_certified) = (Vec::new(), tables.founders.first()?.is_some());
    // Only a network with a founding table has certified decisions.
    for entry in tables.votes[Status::Final as usize].iter()?.take_while(|_| is_certified) {
        let (id, value) = entry?;
        let is_lasting = StoredVote::decode(value.value())?.record.is_lasting(None);
        moved.extend(is_lasting.then(|| VoteId(*id.value())));
    }
    if !moved.is_empty() {
        tracing::info!("moving {} decisions of an earlier release", moved.len());
        index::remove(database)?;
    }
    for id in moved {
        let stored = tables.votes[Status::Final as usize].remove(&id.0)?;
        let Some(StoredVote { record, event }) =
            stored.map(|it| StoredVote::decode(it.value())).transpose()?
        else {
            continue;
        };
        for spend in record.spends.iter().filter(|_| record.has_won()) {
            tables.winners.remove(&spend.0)?;
        }
        // Version 4 gave the decision its row when its event expired.
        if tables.decisions.get(event)?.is_none() {
            let stored = tables.events.get(event)?.map(|it| decode::<StoredEvent>(it.value()));
            let time_ms = stored.transpose()?.map_or(0, |event| event.time_ms);
            tables
                .decisions
                .insert(event, &wire::encode(&decisions::row_of(id, &record, time_ms))[..])?;
            tables.keep_statements(&record)?;
        }
    }
    tables.set_meta(meta::DECISIONS_MOVED, &true)
}

/// Moves the journal's votes into their tables, except those that were decided for good since.
fn empty_journal(transaction: &WriteTransaction, index: &Index) -> Result<()> {
    let (mut journal, mut tables) = (transaction.open_table(JOURNAL)?, Tables::open(transaction)?);
    while let Some(votes) = journal.pop_first()?.map(|(_, votes)| decode_votes(votes.value())) {
        for (id, vote) in votes? {
            if index.vote(&id)?.is_none() {
                tables.put_vote(id, &vote)?;
            }
        }
    }
    Ok(())
}

/// Returns the index, which fits the result.
pub(super) fn migrate(file: &DatabaseFile, node: NodeId) -> Result<Index> {
    let open_index = || Index::open(&file.path, node, &file.begin_read()?.open_table(DECISIONS)?);
    let (index, transaction) = (open_index()?, file.begin_write()?);
    empty_journal(&transaction, &index)?;
    let is_done = get_meta(&transaction.open_table(META)?, meta::DECISIONS_MOVED)? == Some(true);
    let index = is_done.then_some(index);
    if !is_done {
        move_decisions(&mut Tables::open(&transaction)?, &file.path)?;
    }
    transaction.commit()?;
    index.map_or_else(open_index, Ok)
}
