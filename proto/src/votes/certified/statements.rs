//! The statements of a round, kept once for all the quorums that they hold.
//!
//! It owns those of the last few rounds, and keeps each round until what it wrote is on disk.

use std::{collections::BTreeMap, sync::Arc};

use crate::{
    Round,
    statement::{Statement, VoteList},
    votes::{Context, Ticket},
    wire::StatementRecord,
};

/// A lock that is older than the first of these gets its own quorum, so that old statements can expire.
/// Among many it may have to wait until the second.
pub(super) const FRESH_ROUNDS: Round = 2;
pub const STATEMENTS_NEEDED_ROUNDS: Round = 32;
/// A signer, a root, a signature and their framing.
const STATEMENT_BYTES: usize = 160;
/// An id and its seal.
const ENTRY_BYTES: usize = 64;

#[derive(Debug, Default)]
struct SyncPage {
    statements: Vec<Arc<Statement>>,
    written: usize,
    unwritten_bytes: usize,
    /// Each once, in the order of their first statements.
    lists: Vec<Arc<VoteList>>,
    written_lists: usize,
    ticket: Ticket,
    /// What was written as it came, and may not be on disk yet.
    verbatim: Vec<StatementRecord>,
}

#[derive(Debug, Default)]
pub(super) struct Statements(BTreeMap<Round, SyncPage>);

impl Statements {
    pub fn begin_round(&mut self, at: Context<'_>) {
        self.0.retain(|round, page| {
            page.ticket > at.stored || round.abs_diff(at.round) <= FRESH_ROUNDS + 1
        });
    }

    pub fn note(&mut self, statement: Arc<Statement>) {
        let (page, list) = (self.0.entry(statement.round).or_default(), &statement.list);
        if page.lists.iter().all(|known| known.root() != list.root()) {
            let kept =
                page.lists.last().map_or(0, |base| list.positions_in(base).flatten().count());
            page.unwritten_bytes += (list.len() - kept) * ENTRY_BYTES;
            page.lists.push(list.clone());
        }
        let last = page.statements[page.written..].last();
        let is_repeat = last.is_some_and(|last| last.opinions == statement.opinions);
        page.unwritten_bytes += STATEMENT_BYTES + if is_repeat { 0 } else { list.len() };
        page.statements.push(statement);
    }

    pub fn statements(&self, round: Round) -> Vec<Arc<Statement>> {
        self.0.get(&round).map_or_else(Vec::new, |page| page.statements.clone())
    }

    pub fn verbatim(&self, round: Round) -> Vec<StatementRecord> {
        self.0.get(&round).map_or_else(Vec::new, |page| page.verbatim.clone())
    }

    /// Whether the disk has all that was written of this round.
    pub fn is_stored(&self, round: Round, stored: Ticket) -> bool {
        self.0.get(&round).is_none_or(|page| page.ticket <= stored)
    }

    /// Notes statements that the caller writes.
    pub fn keep(&mut self, round: Round, statements: &[StatementRecord], at: Context<'_>) {
        let page = self.0.entry(round).or_default();
        page.verbatim.extend_from_slice(statements);
        page.ticket = at.ticket;
    }

    /// About what [`Self::write`] would take.
    pub fn unwritten_bytes(&self, round: Round) -> usize {
        self.0.get(&round).map_or(0, |page| page.unwritten_bytes)
    }

    /// Each list is written as a change to the one before, and equal stances only once.
    pub fn write(&mut self, at: Context<'_>) -> Vec<StatementRecord> {
        let page = self.0.entry(at.round).or_default();
        let (mut statements, mut last) = (Vec::new(), None);
        for statement in &page.statements[page.written..] {
            let Statement { signer, list, opinions, signature, .. } = &**statement;
            if page.lists.get(page.written_lists).is_some_and(|next| next.root() == list.root()) {
                let base = page.lists[..page.written_lists].last();
                statements.push(StatementRecord::List(
                    base.map_or_else(|| list.whole(), |base| list.delta_from(base).0),
                ));
                page.written_lists += 1;
            }
            let stances = (last.replace(opinions) != Some(opinions)).then(|| opinions.to_bytes());
            statements.push(StatementRecord::Statement {
                signer: *signer,
                root: list.root(),
                stances,
                signature: signature.clone(),
            });
        }
        (page.written, page.unwritten_bytes, page.ticket) = (page.statements.len(), 0, at.ticket);
        statements
    }
}

#[cfg(test)]
mod tests {
    use ed25519_dalek::SigningKey;

    use super::*;
    use crate::{Digest, NetworkId, Stance, VoteId};

    #[test]
    fn a_long_list_that_comes_after_the_first_counts_with_its_whole_size() {
        let mut statements = Statements::default();
        let mut note = |votes: u8| {
            let entries = (0..votes).map(|number| (VoteId([number; 32]), Digest::default()));
            let list = VoteList::sealed(entries, Digest::default()).unwrap();
            let opinions = std::iter::repeat_n(Stance::Dormant, list.len()).collect();
            let key = SigningKey::from_bytes(&[votes; 32]);
            statements
                .note(Statement::sign(&key, NetworkId::default(), 1, list.into(), opinions).into());
            let page = statements.0.get_mut(&1).unwrap();
            page.written = page.statements.len();
            std::mem::take(&mut page.unwritten_bytes)
        };
        assert_eq!([note(10), note(250)], [160 + 10 * 65, 160 + 240 * 64 + 250]);
    }
}
