//! The checked statements of one round: written to the statement log, read back, and cut into quorums.
//!
//! A brief names its votes by their numbers in the round, so a vote's id is kept once for all
//! signers. Its list is hashed again only when a quorum or a proof needs it.

use std::{
    collections::BTreeMap,
    sync::{Arc, OnceLock},
};

use crate::{
    Digest, NodeId, Opinion, Round, VoteId,
    codec::{self, Bytes, MAX_LIST_LEN},
    mana::Electorate,
    statement::{Claim, Opinions, Provable, Quorum, Statement, Version, VoteList},
    wire::StatementRecord,
};

/// Hashing this many ids costs about one read.
const IDS_PER_READ: usize = 4;
/// What a peer's lists may unfold to, as each can repeat the one before in a few bytes.
const MAX_FOREIGN_IDS: usize = 16 * MAX_LIST_LEN;
/// A signer, a root, a signature and their framing.
const STATEMENT_BYTES: usize = 160;
/// An id and its seal.
const ENTRY_BYTES: usize = 64;

/// The votes of a brief, which other briefs may share.
#[derive(Debug)]
pub(super) struct Picks {
    numbers: Vec<u32>,
    list: OnceLock<Option<Arc<VoteList>>>,
}

impl Picks {
    pub fn new(numbers: Vec<u32>) -> Arc<Self> {
        Arc::new(Self { numbers, list: OnceLock::new() })
    }
}

#[derive(Debug)]
struct Brief {
    signer: NodeId,
    picks: Arc<Picks>,
    stances: Opinions,
    signature: Bytes,
    built: OnceLock<Option<Provable>>,
}

/// How much of each part the log has.
#[derive(Debug, Default)]
struct Written {
    votes: usize,
    briefs: usize,
    answers: usize,
    lists: usize,
}

#[derive(Debug)]
pub(super) struct Transcript {
    electorate: Electorate,
    round: Round,
    votes: Vec<(VoteId, Digest)>,
    briefs: Vec<Brief>,
    answers: Vec<Provable>,
    /// Those of the answers, each once.
    lists: Vec<Arc<VoteList>>,
    written: Written,
    unwritten_answer_bytes: usize,
    /// The ids that reading has hashed, and the most that it may.
    hashed: (usize, usize),
}

/// What later records of one writer can refer to.
#[derive(Default)]
struct Reader {
    lists: BTreeMap<Digest, Arc<VoteList>>,
    stances: Option<Bytes>,
    first_vote: usize,
    /// By the number of the first vote, and the length.
    spans: BTreeMap<(usize, usize), Arc<Picks>>,
}

impl Transcript {
    pub fn new(electorate: Electorate, round: Round) -> Self {
        let (votes, briefs, answers, lists, written) = Default::default();
        let (unwritten_answer_bytes, hashed) = (0, (0, usize::MAX));
        Self {
            electorate,
            round,
            votes,
            briefs,
            answers,
            lists,
            written,
            unwritten_answer_bytes,
            hashed,
        }
    }

    /// For a peer's records, which are read only up to a limit.
    pub fn foreign(electorate: Electorate, round: Round) -> Self {
        Self { hashed: (0, MAX_FOREIGN_IDS), ..Self::new(electorate, round) }
    }

    /// Returns the vote's number.
    pub fn add_vote(&mut self, vote: (VoteId, Digest)) -> u32 {
        self.votes.push(vote);
        self.votes.len() as u32 - 1
    }

    pub fn add_brief(&mut self, signer: NodeId, picks: Arc<Picks>, said: (Opinions, Bytes)) {
        let (stances, signature) = said;
        self.briefs.push(Brief { signer, picks, stances, signature, built: OnceLock::new() });
    }

    pub fn add_answer(&mut self, statement: Arc<Statement>) {
        let list = &statement.list;
        if self.lists.iter().all(|known| known.root() != list.root()) {
            let kept =
                self.lists.last().map_or(0, |base| list.positions_in(base).flatten().count());
            self.unwritten_answer_bytes += (list.len() - kept) * ENTRY_BYTES;
            self.lists.push(list.clone());
        }
        let last = self.answers[self.written.answers..].last();
        let is_repeat = last.is_some_and(|last| last.statement.opinions == statement.opinions);
        self.unwritten_answer_bytes += STATEMENT_BYTES + if is_repeat { 0 } else { list.len() };
        self.answers.push(statement.into());
    }

    /// About what [`Self::write_answers`] would take.
    pub fn unwritten_answer_bytes(&self) -> usize {
        self.unwritten_answer_bytes
    }

    /// Each list is written as a change to the one before, and equal stances only once.
    pub fn write_answers(&mut self, records: &mut Vec<StatementRecord>) {
        let mut last = None;
        for answer in &self.answers[self.written.answers..] {
            let Statement { signer, list, opinions, signature, .. } = &*answer.statement;
            if self.lists.get(self.written.lists).is_some_and(|next| next.root() == list.root()) {
                let base = self.lists[..self.written.lists].last();
                let body = base.map_or_else(|| list.whole(), |base| list.delta_from(base).0);
                records.push(StatementRecord::List(body));
                self.written.lists += 1;
            }
            let stances = (last.replace(opinions) != Some(opinions)).then(|| opinions.to_bytes());
            let (signer, root, signature) = (*signer, list.root(), signature.clone());
            records.push(StatementRecord::Statement { signer, root, stances, signature });
        }
        (self.written.answers, self.unwritten_answer_bytes) = (self.answers.len(), 0);
    }

    pub fn write_briefs(&mut self, records: &mut Vec<StatementRecord>) {
        let first = std::mem::replace(&mut self.written.votes, self.votes.len());
        if first < self.votes.len() {
            let pairs: Vec<_> =
                self.votes[first..].iter().map(|(id, seal)| [id.0, seal.0]).collect();
            let entries = Bytes(pairs.into_flattened().into_flattened());
            records.push(StatementRecord::Votes { first: first as u32, entries });
        }
        let first = std::mem::replace(&mut self.written.briefs, self.briefs.len());
        records.extend(self.briefs[first..].iter().map(|brief| self.record_of(brief)));
    }

    fn record_of(&self, brief: &Brief) -> StatementRecord {
        let (epoch, signer, numbers) =
            (self.electorate.epoch(), brief.signer, &brief.picks.numbers);
        let (mut stances, signature) = (brief.stances.to_bytes(), brief.signature.clone());
        match (numbers.first(), u16::try_from(numbers.len())) {
            (Some(&first), Ok(len)) if numbers.is_sorted_by(|one, next| one + 1 == *next) => {
                if stances.0.is_sorted_by(|one, next| one == next) {
                    stances.0.truncate(1);
                }
                StatementRecord::Span { epoch, signer, first, len, stances, signature }
            }
            _ => {
                let picks = Bytes(numbers.iter().flat_map(|number| number.to_le_bytes()).collect());
                StatementRecord::Brief { epoch, signer, picks, stances, signature }
            }
        }
    }

    /// Adds the statements of this epoch.
    pub fn read(mut self, records: Vec<StatementRecord>) -> Self {
        let (borrowed, own): (Vec<_>, _) =
            records.into_iter().partition(|it| matches!(it, StatementRecord::Borrowed(..)));
        self.read_part(own);
        for record in borrowed {
            if let StatementRecord::Borrowed(epoch, Bytes(bytes)) = record
                && epoch == self.electorate.epoch()
            {
                self.read_part(codec::decode(&bytes).unwrap_or_default());
            }
        }
        self
    }

    /// The work that reading took.
    pub fn reads(&self) -> usize {
        self.answers.len() + self.briefs.len() + (self.hashed.0 + self.votes.len()) / IDS_PER_READ
    }

    fn read_part(&mut self, records: Vec<StatementRecord>) {
        let mut reader = Reader { first_vote: self.votes.len(), ..Reader::default() };
        for record in records {
            self.read_record(record, &mut reader);
        }
    }

    fn read_record(&mut self, record: StatementRecord, reader: &mut Reader) -> Option<()> {
        (self.hashed.0 <= self.hashed.1).then_some(())?;
        match record {
            StatementRecord::List(body) => {
                let list = match body.base() {
                    Some(base) => reader.lists.get(&base)?.apply(&body)?,
                    None => VoteList::empty(Some(self.electorate.scope())).apply(&body)?,
                };
                self.hashed.0 += list.len();
                reader.lists.insert(list.root(), list.into());
            }
            StatementRecord::Statement { signer, root, stances, signature } => {
                reader.stances = stances.or(reader.stances.take());
                let (round, list) = (self.round, reader.lists.get(&root)?.clone());
                let opinions = Opinions::read(Version::V2, reader.stances.clone()?, list.len())?;
                self.hashed.0 += list.len() / IDS_PER_READ;
                let statement = Arc::new(Statement { signer, round, list, opinions, signature });
                self.answers.push(statement.into());
            }
            StatementRecord::Votes { first, entries } => {
                // A writer that begins anew within a round counts from 0 again.
                if first == 0 {
                    reader.first_vote = self.votes.len();
                }
                (reader.first_vote + first as usize == self.votes.len()).then_some(())?;
                let pairs = entries.0.as_chunks().0.as_chunks().0;
                self.votes.extend(pairs.iter().map(|&[id, seal]| (VoteId(id), Digest(seal))));
            }
            StatementRecord::Brief { epoch, signer, picks, stances, signature } => {
                (epoch == self.electorate.epoch()).then_some(())?;
                let number = |pick: &[u8; 4]| {
                    let number = reader.first_vote + u32::from_le_bytes(*pick) as usize;
                    (number < self.votes.len()).then_some(number as u32)
                };
                let numbers: Vec<_> =
                    picks.0.as_chunks().0.iter().map(number).collect::<Option<_>>()?;
                let stances = Opinions::read(Version::V2, stances, numbers.len())?;
                self.add_brief(signer, Picks::new(numbers), (stances, signature));
            }
            StatementRecord::Span { epoch, signer, first, len, stances, signature } => {
                let (first, len) = (reader.first_vote + first as usize, usize::from(len));
                (epoch == self.electorate.epoch() && first + len <= self.votes.len())
                    .then_some(())?;
                let picks = reader.spans.entry((first, len)).or_insert_with(|| {
                    self.hashed.0 += len;
                    Picks::new((first as u32..(first + len) as u32).collect())
                });
                self.hashed.0 += len / IDS_PER_READ;
                let stances =
                    if let [all] = stances.0[..] { Bytes(vec![all; len]) } else { stances };
                let stances = Opinions::read(Version::V2, stances, len)?;
                self.add_brief(signer, picks.clone(), (stances, signature));
            }
            StatementRecord::Borrowed(..) => return None,
        }
        Some(())
    }

    fn build<'a>(&self, brief: &'a Brief) -> Option<&'a Provable> {
        let build = || {
            let votes = brief.picks.numbers.iter().map(|number| self.votes[*number as usize]);
            let hash = || VoteList::sealed(votes, self.electorate.scope()).map(Arc::new);
            let (signer, list) = (brief.signer, brief.picks.list.get_or_init(hash).clone()?);
            let (opinions, signature) = (brief.stances.clone(), brief.signature.clone());
            Some(
                Arc::new(Statement { signer, round: self.round, list, opinions, signature }).into(),
            )
        };
        brief.built.get_or_init(build).as_ref()
    }

    /// All of them. `None` if they were too many to read, or one is malformed.
    pub fn statements(&self) -> Option<Vec<&Statement>> {
        (self.hashed.0 <= self.hashed.1).then_some(())?;
        let briefs = self.briefs.iter().map(|brief| self.build(brief));
        self.answers.iter().map(Some).chain(briefs).map(|it| Some(&*it?.statement)).collect()
    }

    fn index_in(&self, brief: &Brief, id: &VoteId) -> Option<usize> {
        brief.picks.numbers.binary_search_by_key(id, |it| self.votes[*it as usize].0).ok()
    }

    /// A statement in which `signer` gave this opinion on the vote.
    pub fn find(&self, signer: &NodeId, id: &VoteId, opinion: Opinion) -> Option<&Statement> {
        let says = |brief: &&Brief| {
            brief.signer == *signer
                && self.index_in(brief, id).is_some_and(|it| brief.stances.get(it) == Some(opinion))
        };
        let briefs = self.briefs.iter().filter(says).filter_map(|brief| self.build(brief));
        let mut all = self.answers.iter().chain(briefs).map(|it| &*it.statement);
        all.find(|it| it.signer == *signer && it.opinion_on(id) == Some(opinion))
    }

    /// `None` unless the round holds such a quorum.
    pub fn cut(&self, claim: Claim) -> Option<Quorum> {
        let supports = |brief: &&Brief| {
            let stance = self.index_in(brief, &claim.id).map(|it| brief.stances.stance(it));
            stance.is_some_and(|stance| stance.supports(claim.opinion, claim.is_final))
        };
        let briefs = self.briefs.iter().filter(supports).filter_map(|brief| self.build(brief));
        Quorum::cut(claim, self.answers.iter().chain(briefs), &self.electorate)
    }
}

#[cfg(test)]
mod tests {
    use ed25519_dalek::SigningKey;

    use super::*;
    use crate::{NetworkId, Stance, mana::ManaTable};

    #[test]
    fn a_long_list_that_comes_after_the_first_counts_with_its_whole_size() {
        let table = ManaTable::new(vec![(NodeId::default(), 1)]).unwrap();
        let mut transcript =
            Transcript::new(Electorate::founding(NetworkId::default(), table.into()), 1);
        let mut add = |votes: u8| {
            let entries = (0..votes).map(|number| (VoteId([number; 32]), Digest::default()));
            let list = VoteList::sealed(entries, Digest::default()).unwrap();
            let opinions = std::iter::repeat_n(Stance::Dormant, list.len()).collect();
            let key = SigningKey::from_bytes(&[votes; 32]);
            let statement = Statement::sign(&key, NetworkId::default(), 1, list.into(), opinions);
            transcript.add_answer(statement.into());
            let bytes = transcript.unwritten_answer_bytes();
            transcript.write_answers(&mut Vec::new());
            bytes
        };
        assert_eq!([add(10), add(250)], [160 + 10 * 65, 160 + 240 * 64 + 250]);
    }
}
