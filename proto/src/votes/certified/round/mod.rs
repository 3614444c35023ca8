//! The state of one round: a [`Tally`] for each vote, and the statements behind the tallies.
//!
//! Every checked answer, gossiped statement and brief goes through [`RoundState::add`]. That counts
//! it, compares it with what its signer has said in the round, and returns what follows. Whatever
//! it has counted is in its transcript, so each quorum that it reports can be cut from there.

mod evidence;
mod recent;

use std::{collections::BTreeSet, sync::Arc};

use self::evidence::Uncounted;
pub(super) use self::{evidence::Unchecked, recent::Rounds};
use super::transcript::{Picks, Transcript};
use crate::{
    Digest, NodeId, OrderedMap, Stance, VoteId,
    mana::{Electorate, is_quorum},
    maps::CursorMap,
    rules::certified::{Counts, LockTime, Reached, Seat, Tally},
    statement::{Claim, Proof, Quorum, Statement, VoteList},
    votes::Ticket,
    wire::StatementRecord,
};

/// A signer names a vote twice in a round: with its opinion, and with its mark.
const CREDIT_PER_VOTE: usize = 2;
/// In place of the number of a vote that the round does not have.
const NO_NUMBER: u32 = u32::MAX;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Source<'a> {
    /// An answer or a gossiped statement. It counts for the votes that the round has already.
    Answer,
    /// A brief. Its other votes join the round.
    /// With the numbers of its votes, where the caller has found them.
    Brief(&'a [Option<u32>]),
}

/// Which opinions still count. Marks always do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    InTime,
    /// Only those on votes that came during the round, since no threshold applies to these.
    PastDeadline,
    MarksOnly,
}

#[derive(Debug, Default)]
pub(super) struct Entry {
    pub tally: Tally,
    /// Whether the vote is unfinished here, if the round knows. It spares a look into the table.
    pub is_unfinished: Option<bool>,
    /// Whether the vote was given to this node's briefs.
    pub is_queued: bool,
    /// When this node first signed the vote in a brief.
    pub briefed_ms: Option<u64>,
    /// The batch in which this node briefs the vote, and its index there.
    pub place: Option<(u32, u32)>,
    /// Its number in the transcript.
    logged: Option<u32>,
    has_answers: bool,
}

impl Entry {
    /// Whether the vote has neither ended nor been given to the briefs.
    pub fn is_due(&self) -> bool {
        !self.is_queued && self.is_unfinished != Some(false)
    }
}

/// A list that all holders sign: a request that the ledgers give alike, such as a block, or a
/// leader's. It is hashed and looked up once, and travels as its root.
#[derive(Debug)]
pub(super) struct Batch {
    pub list: Arc<VoteList>,
    pub numbers: Arc<[u32]>,
    /// The holders that have this list.
    pub named_by: BTreeSet<NodeId>,
    pub origin: Origin,
    picks: Option<Arc<Picks>>,
}

/// How a round has come to have a list.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    /// The ledger has given it.
    Request,
    /// This node has cut it from its backlog, so no peer has it yet.
    Backlog,
    /// This node has not signed it yet: a peer has sent it, or its votes wait in the backlog.
    Offered,
    Followed,
    /// From another round.
    Copy,
}

/// What follows from a statement.
#[derive(Debug, Default)]
pub(super) struct Outputs {
    /// The quorums that it has completed, by the numbers of their votes.
    pub reached: Vec<(u32, Reached)>,
    pub proof: Option<Proof>,
}

#[derive(Debug, Default)]
struct Signer {
    has_answered: bool,
    has_briefed: bool,
    uncounted: Uncounted,
    /// The entries that were counted on credit: see [`RoundState::take_credit`].
    debt: usize,
}

#[derive(Debug)]
pub(super) struct RoundState {
    pub time: LockTime,
    electorate: Electorate,
    /// The votes that this node asks about. They have the first numbers.
    pub list: Arc<VoteList>,
    /// What this node said of those as the round began.
    pub opening: Vec<Stance>,
    /// The numbers below this are of votes that the round's threshold can move.
    polled: u32,
    /// By id and seal. An entry's index is the vote's number.
    entries: CursorMap<(VoteId, Digest), Entry>,
    /// By root.
    pub batches: OrderedMap<Digest, Batch>,
    /// An entry's index is the signer's seat.
    signers: OrderedMap<NodeId, Signer>,
    /// The mana of those that have answered.
    pub heard: u128,
    /// The same of those that have sent briefs.
    briefed: u128,
    /// The votes whose quorum has come before they did, with their numbers.
    pub early_quorums: OrderedMap<(VoteId, Digest), u32>,
    transcript: Transcript,
    /// The batch with the last write to the statement log.
    ticket: Ticket,
    /// Checked quorums that peers have shown, as evidence.
    shown: Vec<(Claim, Quorum)>,
    /// The ids and numbers of the votes that v-lists cover, once the round has ended.
    reported: (Vec<VoteId>, Vec<u32>),
}

impl RoundState {
    pub fn new(
        electorate: &Electorate,
        round: u64,
        list: Arc<VoteList>,
        opening: Vec<Stance>,
    ) -> Self {
        let (batches, signers, shown, reported) = Default::default();
        let mut entries = CursorMap::default();
        entries.extend(list.votes().map(|vote| (vote, Entry::default())));
        Self {
            time: (electorate.epoch(), round),
            electorate: electorate.clone(),
            entries,
            polled: list.len() as u32,
            list,
            opening,
            batches,
            signers,
            heard: 0,
            briefed: 0,
            early_quorums: OrderedMap::default(),
            transcript: Transcript::new(electorate.clone(), round),
            ticket: 0,
            shown,
            reported,
        }
    }

    /// A round in which this node asks nothing.
    pub fn idle(electorate: &Electorate, round: u64) -> Self {
        Self::new(electorate, round, VoteList::empty(Some(electorate.scope())).into(), Vec::new())
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// The entries are a busy node's largest buffer. New ones in each round would fragment its heap.
    fn reuse_memory(&mut self, expired: Self) {
        let (len, mut entries) = (expired.len(), expired.entries);
        entries.clear();
        entries.shrink_to(2 * len);
        entries.extend(self.entries.drain(..));
        self.entries = entries;
    }

    pub fn total(&self) -> u128 {
        self.electorate.total()
    }

    pub fn number(&self, vote: &(VoteId, Digest)) -> Option<u32> {
        self.entries.index_of(vote).map(|number| number as u32)
    }

    pub fn numbers_of(
        &self,
        votes: impl Iterator<Item = (VoteId, Digest)> + Clone,
    ) -> Vec<Option<u32>> {
        self.entries.indexes_of(votes).into_iter().map(|it| Some(it? as u32)).collect()
    }

    /// Gives the vote a number, unless it has one.
    pub fn enter(&mut self, vote: (VoteId, Digest)) -> u32 {
        self.entries.enter(vote, Entry::default) as u32
    }

    pub fn vote(&self, number: u32) -> &(VoteId, Digest) {
        self.entries.get_index(number as usize).expect("a number is that of a vote").0
    }

    pub fn entry(&self, number: u32) -> &Entry {
        &self.entries[number as usize]
    }

    pub fn entry_mut(&mut self, number: u32) -> &mut Entry {
        &mut self.entries[number as usize]
    }

    pub fn is_listed(&self, number: u32) -> bool {
        (number as usize) < self.list.len()
    }

    /// Numbers the open votes that it does not ask about, but counts all the same. Call it first.
    pub fn add_crowd(&mut self, votes: Vec<(VoteId, Digest)>) -> Vec<u32> {
        let numbers = votes.into_iter().map(|vote| self.enter(vote)).collect();
        self.polled = self.len() as u32;
        numbers
    }

    /// Whether the vote is listed or in the crowd.
    pub fn is_polled(&self, number: u32) -> bool {
        number < self.polled
    }

    pub fn has_open_votes(&self) -> bool {
        self.polled > 0
    }

    pub fn is_in_crowd(&self, vote: &(VoteId, Digest)) -> bool {
        self.number(vote).is_some_and(|it| self.is_polled(it) && !self.is_listed(it))
    }

    /// Returns the batch's index.
    pub fn add_batch(&mut self, list: Arc<VoteList>, origin: Origin) -> usize {
        self.batches.get_index_of(&list.root()).unwrap_or_else(|| {
            let (root, numbers) = (list.root(), list.votes().map(|it| self.enter(it)).collect());
            self.batches.insert(
                root,
                Batch { list, numbers, named_by: BTreeSet::new(), origin, picks: None },
            );
            self.batches.len() - 1
        })
    }

    pub fn requests(&self) -> impl Iterator<Item = &Batch> {
        self.batches.values().filter(|batch| batch.origin == Origin::Request)
    }

    pub fn has_named_request(&self) -> bool {
        self.requests().any(|batch| !batch.named_by.is_empty())
    }

    fn note_brief(&mut self, seat: Seat) {
        if !std::mem::replace(&mut self.signers[seat.index].has_briefed, true) {
            self.briefed += seat.mana;
        }
    }

    fn has_brief_of(&self, node: &NodeId) -> bool {
        self.signers.get(node).is_some_and(|signer| signer.has_briefed)
    }

    /// Whether a quorum has sent briefs in this round, but not this node.
    pub fn has_missed(&self, node: &NodeId) -> bool {
        !self.has_brief_of(node) && is_quorum(self.briefed, self.total())
    }

    pub fn seat(&mut self, signer: NodeId) -> Seat {
        let entry = self.signers.entry(signer);
        let index = entry.index();
        entry.or_push_back_default();
        Seat { index, mana: self.electorate.mana(&signer) }
    }

    /// Whether the signer's briefs may have so many more entries that are no news on a vote of this node.
    ///
    /// The limit follows real traffic, which no signer can fake: what the ledger has `submitted`
    /// lately, and the quorums that were ahead of it.
    pub fn take_credit(&mut self, seat: usize, entries: usize, submitted: usize) -> bool {
        let limit = CREDIT_PER_VOTE * (submitted + self.early_quorums.len());
        let debt = &mut self.signers[seat].debt;
        (*debt + entries <= limit).then(|| *debt += entries).is_some()
    }

    /// Each signer's counted stance on a vote.
    pub fn stances(&self, number: u32) -> impl Iterator<Item = (NodeId, Stance)> {
        let tally = &self.entry(number).tally;
        self.signers.keys().enumerate().map(|(seat, signer)| (*signer, tally.stance(seat)))
    }

    pub fn counts(&self, number: u32, phase: Phase) -> Counts {
        match phase {
            Phase::InTime => Counts::All,
            Phase::PastDeadline if !self.is_polled(number) => Counts::All,
            Phase::PastDeadline | Phase::MarksOnly => Counts::Marks,
        }
    }

    fn numbers(&mut self, list: &VoteList, source: Source) -> Arc<[u32]> {
        match (self.batches.get(&list.root()), source) {
            (Some(batch), _) => batch.numbers.clone(),
            _ if list.root() == self.list.root() => (0..list.len() as u32).collect(),
            (None, Source::Brief(known)) => {
                let known = |index: usize| known.get(index).copied().flatten();
                let votes = list.votes().enumerate();
                votes
                    .map(|(index, vote)| known(index).unwrap_or_else(|| self.enter(vote)))
                    .collect()
            }
            (None, Source::Answer) => {
                self.numbers_of(list.votes()).iter().map(|it| it.unwrap_or(NO_NUMBER)).collect()
            }
        }
    }

    /// Counts a statement of this round and epoch whose signature is good. Its signer may lack mana.
    pub fn add(&mut self, statement: &Arc<Statement>, source: Source, phase: Phase) -> Outputs {
        let (seat, total) = (self.seat(statement.signer), self.total());
        let is_brief = source != Source::Answer;
        if is_brief && self.is_forger(&statement.signer) {
            return Outputs::default();
        }
        let numbers = self.numbers(&statement.list, source);
        let (mut outputs, mut has_news, mut equivocation) = (Outputs::default(), false, None);
        for (&number, stance) in numbers.iter().zip(statement.opinions.stances()) {
            let counts = self.counts(number, phase);
            let Some((vote, entry)) = self.entries.get_index_mut(number as usize) else { continue };
            let added = entry.tally.add(seat, stance, counts, total);
            entry.has_answers |= added.is_news && !is_brief;
            has_news |= added.is_news;
            equivocation = equivocation.or(added.equivocates.then_some(vote.0));
            outputs.reached.extend(added.reached.map(|reached| (number, reached)));
        }
        outputs.proof = equivocation.and_then(|id| self.convict(statement, id));

        if is_brief {
            self.note_brief(seat);
            let said = (statement.opinions.clone(), statement.signature.clone());
            let picks = self.picks(statement.list.root(), &numbers);
            self.transcript.add_brief(statement.signer, picks, said);
            return outputs;
        }
        let signer = &mut self.signers[seat.index];
        let proof = signer.uncounted.add_answer(statement, self.electorate.network());
        if phase == Phase::InTime && !std::mem::replace(&mut signer.has_answered, true) {
            self.heard += seat.mana;
        }
        if has_news && seat.mana > 0 {
            self.transcript.add_answer(statement.clone());
        }
        Outputs { proof: outputs.proof.or(proof), ..outputs }
    }

    fn picks(&mut self, root: Digest, numbers: &[u32]) -> Arc<Picks> {
        let mut pick = || {
            let logged = numbers.iter().filter_map(|number| {
                let (vote, entry) = self.entries.get_index_mut(*number as usize)?;
                Some(*entry.logged.get_or_insert_with(|| self.transcript.add_vote(*vote)))
            });
            Picks::new(logged.collect())
        };
        match self.batches.get_mut(&root) {
            Some(batch) => batch.picks.get_or_insert_with(pick).clone(),
            None => pick(),
        }
    }

    fn has_early_certificate(&self) -> bool {
        let mut reached = self
            .early_quorums
            .values()
            .filter_map(|it| self.entry(*it).tally.reached(self.total()));
        reached.any(|it| it.is_final)
    }

    pub fn claim(&self, (number, Reached { opinion, is_final }): (u32, Reached)) -> Claim {
        let &(id, seal) = self.vote(number);
        Claim { id, seal, opinion, is_final }
    }

    pub fn cut(&self, claim: Claim) -> Option<Quorum> {
        self.transcript.cut(claim)
    }

    pub fn has_answers(&self, reached: &[(u32, Reached)]) -> bool {
        reached.iter().any(|(number, _)| self.entry(*number).has_answers)
    }

    /// Whether so few quorums take less room on their own than the answers that hold them.
    pub fn are_few(&self, quorums: usize) -> bool {
        quorums * Quorum::size(self.signers.len()) < self.transcript.unwritten_answer_bytes()
    }

    /// What the statement log lacks. The caller must store it with the batch `ticket`.
    pub fn write(&mut self, with_answers: bool, ticket: Ticket) -> Vec<StatementRecord> {
        let mut records = Vec::new();
        self.transcript.write_briefs(&mut records);
        if with_answers {
            self.transcript.write_answers(&mut records);
        }
        self.ticket = ticket;
        records
    }
}
