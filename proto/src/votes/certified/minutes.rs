//! The statements of a round, kept once for all the quorums that they hold.
//!
//! It owns those of the last few rounds, and keeps each round until what it wrote is on disk.

use std::{collections::BTreeMap, sync::Arc};

use crate::{
    Digest, Round,
    statement::{Opinions, Statement, Version, VoteList},
    votes::{Minute, Moment, Ticket},
};

/// A lock that is older than this carries its own quorum, so that old minutes can expire.
pub(super) const FRESH_ROUNDS: Round = 2;
/// A signer, a root, a signature and their framing.
const STATEMENT_BYTES: usize = 160;

#[derive(Debug, Default)]
struct Page {
    statements: Vec<Arc<Statement>>,
    written: usize,
    lists: Vec<Arc<VoteList>>,
    ticket: Ticket,
}

#[derive(Debug, Default)]
pub(super) struct Minutes(BTreeMap<Round, Page>);

impl Minutes {
    pub fn begin_round(&mut self, at: Moment<'_>) {
        self.0.retain(|round, page| {
            page.ticket > at.stored || round.abs_diff(at.round) <= FRESH_ROUNDS + 1
        });
    }

    pub fn note(&mut self, statement: Arc<Statement>) {
        self.0.entry(statement.round).or_default().statements.push(statement);
    }

    pub fn statements(&self, round: Round) -> Vec<Arc<Statement>> {
        self.0.get(&round).map_or_else(Vec::new, |page| page.statements.clone())
    }

    /// About what [`Self::write`] would take.
    pub fn unwritten_bytes(&self, round: Round) -> usize {
        let Some(page) = self.0.get(&round) else { return 0 };
        let unwritten = &page.statements[page.written..];
        let longest = unwritten.iter().map(|statement| statement.list.len()).max().unwrap_or(0);
        unwritten.len() * STATEMENT_BYTES + longest * if page.written == 0 { 65 } else { 1 }
    }

    /// Each list is written as a change to the one before, and equal stances only once.
    pub fn write(&mut self, at: Moment<'_>) -> Vec<Minute> {
        let page = self.0.entry(at.round).or_default();
        let (mut minutes, mut last) = (Vec::new(), None);
        for statement in &page.statements[page.written..] {
            let Statement { signer, list, opinions, signature, .. } = &**statement;
            if page.lists.iter().all(|known| known.root() != list.root()) {
                let body =
                    page.lists.last().map_or_else(|| list.whole(), |base| list.delta_from(base).0);
                minutes.push(Minute::List(body));
                page.lists.push(list.clone());
            }
            let stances = (last.replace(opinions) != Some(opinions)).then(|| opinions.to_bytes());
            minutes.push(Minute::Statement {
                signer: *signer,
                root: list.root(),
                stances,
                signature: signature.clone(),
            });
        }
        (page.written, page.ticket) = (page.statements.len(), at.ticket);
        minutes
    }
}

/// The reverse of [`Minutes::write`].
pub(super) fn read(minutes: Vec<Minute>, round: Round, scope: Digest) -> Vec<Arc<Statement>> {
    let (mut lists, mut last) = (BTreeMap::<Digest, Arc<VoteList>>::new(), None);
    let empty = Arc::new(VoteList::empty(Some(scope)));
    let rebuild = |minute| match minute {
        Minute::List(body) => {
            let list = body.base().map_or(Some(&empty), |base| lists.get(&base))?.apply(&body)?;
            lists.insert(list.root(), list.into());
            None
        }
        Minute::Statement { signer, root, stances, signature } => {
            last = stances.or(last.take());
            let list = lists.get(&root)?.clone();
            let opinions = Opinions::read(Version::V2, last.clone()?, list.len())?;
            Some(Arc::new(Statement { signer, round, list, opinions, signature }))
        }
    };
    minutes.into_iter().filter_map(rebuild).collect()
}
