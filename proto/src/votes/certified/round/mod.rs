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
    mana::Electorate,
    maps::CursorMap,
    rules::certified::{Counts, LockTime, Reached, Seat, Tally},
    statement::{Claim, Proof, Quorum, Statement, VoteList},
    votes::Ticket,
    wire::StatementRecord,
};

/// In place of the number of a vote that the round does not have.
const NO_NUMBER: u32 = u32::MAX;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    /// An answer or a gossiped statement. It counts for the votes that the round has already.
    Answer,
    /// A brief. Its other votes join the round.
    Brief,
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

/// A large submission. Ledgers often give all nodes the same one, such as a block. All holders then
/// sign one list, which is hashed and looked up once, and travels as its root.
#[derive(Debug)]
pub(super) struct Batch {
    pub list: Arc<VoteList>,
    pub numbers: Arc<[u32]>,
    /// The holders that have this list.
    pub named_by: BTreeSet<NodeId>,
    picks: Option<Arc<Picks>>,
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
    uncounted: Uncounted,
}

#[derive(Debug)]
pub(super) struct RoundState {
    pub time: LockTime,
    electorate: Electorate,
    /// The votes that this node asks about. They have the first numbers.
    pub list: Arc<VoteList>,
    /// What this node said of those as the round began.
    pub opening: Vec<Stance>,
    /// By id and seal. An entry's index is the vote's number.
    entries: CursorMap<(VoteId, Digest), Entry>,
    /// By root.
    pub batches: OrderedMap<Digest, Batch>,
    /// An entry's index is the signer's seat.
    signers: OrderedMap<NodeId, Signer>,
    /// The mana of those that have answered.
    pub heard: u128,
    /// Whether a quorum came before its vote.
    pub has_early_quorum: bool,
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
            list,
            opening,
            batches,
            signers,
            heard: 0,
            has_early_quorum: false,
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

    pub fn reserve(&mut self, votes: usize) {
        self.entries.reserve(votes);
    }

    pub fn total(&self) -> u128 {
        self.electorate.total()
    }

    pub fn number(&self, vote: &(VoteId, Digest)) -> Option<u32> {
        self.entries.index_of(vote).map(|number| number as u32)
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

    /// Returns the batch's index.
    pub fn add_batch(&mut self, list: Arc<VoteList>) -> usize {
        self.batches.get_index_of(&list.root()).unwrap_or_else(|| {
            let (root, numbers) = (list.root(), list.votes().map(|it| self.enter(it)).collect());
            self.batches
                .insert(root, Batch { list, numbers, named_by: BTreeSet::new(), picks: None });
            self.batches.len() - 1
        })
    }

    pub fn seat(&mut self, signer: NodeId) -> Seat {
        let entry = self.signers.entry(signer);
        let index = entry.index();
        entry.or_push_back_default();
        Seat { index, mana: self.electorate.mana(&signer) }
    }

    /// Each signer's counted stance on a vote.
    pub fn stances(&self, number: u32) -> impl Iterator<Item = (NodeId, Stance)> {
        let tally = &self.entry(number).tally;
        self.signers.keys().enumerate().map(|(seat, signer)| (*signer, tally.stance(seat)))
    }

    pub fn counts(&self, number: u32, phase: Phase) -> Counts {
        match phase {
            Phase::InTime => Counts::All,
            Phase::PastDeadline if !self.is_listed(number) => Counts::All,
            Phase::PastDeadline | Phase::MarksOnly => Counts::Marks,
        }
    }

    fn numbers(&mut self, list: &VoteList, source: Source) -> Arc<[u32]> {
        match (self.batches.get(&list.root()), source) {
            (Some(batch), _) => batch.numbers.clone(),
            _ if list.root() == self.list.root() => (0..list.len() as u32).collect(),
            (None, Source::Brief) => list.votes().map(|vote| self.enter(vote)).collect(),
            (None, Source::Answer) => {
                list.votes().map(|vote| self.number(&vote).unwrap_or(NO_NUMBER)).collect()
            }
        }
    }

    /// Counts a statement of this round and epoch whose signature is good. Its signer may lack mana.
    pub fn add(&mut self, statement: &Arc<Statement>, source: Source, phase: Phase) -> Outputs {
        let (seat, total) = (self.seat(statement.signer), self.total());
        if source == Source::Brief && self.is_forger(&statement.signer) {
            return Outputs::default();
        }
        let numbers = self.numbers(&statement.list, source);
        let (mut outputs, mut has_news, mut equivocation) = (Outputs::default(), false, None);
        for (&number, stance) in numbers.iter().zip(statement.opinions.stances()) {
            let counts = self.counts(number, phase);
            let Some((vote, entry)) = self.entries.get_index_mut(number as usize) else { continue };
            let added = entry.tally.add(seat, stance, counts, total);
            entry.has_answers |= added.is_news && source == Source::Answer;
            has_news |= added.is_news;
            equivocation = equivocation.or(added.equivocates.then_some(vote.0));
            outputs.reached.extend(added.reached.map(|reached| (number, reached)));
        }
        outputs.proof = equivocation.and_then(|id| self.convict(statement, id));

        if source == Source::Brief {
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
