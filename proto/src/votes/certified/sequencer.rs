//! The log's head, whose turn it is to propose the next checkpoint, and whether a proposal is good.
//!
//! A proposal is good if it lists only winners that are final here and have no position, each
//! after its parents, and its root is that of the log with them. So it stays good until the head moves.

use foldhash::{HashSet, HashSetExt as _};

use super::vote::Vote;
use crate::{
    Digest, NodeId, Opinion, Round, Spends, VoteId,
    mana::Electorate,
    parents_in,
    prefetch::{PREFETCH_LEN, group_at},
    rules::Rules,
    spends::seal,
    statement::{Checkpoint, MAX_CHECKPOINT_LEN},
    votes::{
        Archive, Extension, LogHead, Ticket, VoteRecord, log::entry_bytes, slot::Slot,
        table::VoteTable,
    },
    wire::Proposal,
};

/// A turn leaves time to fetch winners, and then for a round that asks everybody.
const TURN_ROUNDS: Round = 4;
/// A proposer ends its list with the winner that takes it past the first. The second is refused. They
/// differ because nodes can have a spend of the older rules as its text or as its hash.
const LIST_BYTES: (usize, usize) = (2 << 20, 5 << 19);

pub(super) fn turn_of(round: Round, rules: &Rules, electorate: &Electorate) -> u64 {
    let sampled = rules.certification.filter(|_| !rules.are_few(electorate.table().ids().len()));
    round / (TURN_ROUNDS + sampled.map_or(0, |it| Round::from(it.full_every)))
}

/// By mana. It needs no beacon value, so a node that has missed one or has just started knows it too.
pub fn proposer(turn: u64, electorate: &Electorate) -> NodeId {
    let named = [&electorate.network().0[..], &electorate.scope().0, &turn.to_le_bytes()].concat();
    let unit = u128::from_le_bytes(blake3::derive_key("fpcd v1 proposer", &named).as_chunks().0[0]);
    electorate.table().ids()[electorate.table().weights().rank_at(unit)]
}

#[derive(Debug)]
pub(super) enum Verdict {
    /// The winners before this index are final here.
    Waiting(usize),
    Good(Box<Judged>),
    Bad,
}

#[derive(Debug)]
pub(super) struct Judged {
    pub vote: (VoteId, Spends),
    pub extension: Extension,
    /// The winners that would expire without their positions.
    pub expiring: Vec<(VoteId, VoteRecord)>,
}

#[derive(Debug)]
pub(super) struct Candidate {
    /// `None` for one that came with its certificate.
    pub from: Option<NodeId>,
    pub proposal: Proposal,
    pub verdict: Verdict,
}

impl Candidate {
    pub fn good(&self) -> Option<&Judged> {
        if let Verdict::Good(judged) = &self.verdict { Some(judged) } else { None }
    }
}

#[derive(Debug)]
pub(super) struct Sequencer {
    pub head: LogHead,
    /// The batch that stores the head. Nothing is judged before, as positions are read from the disk.
    pub ticket: Ticket,
    /// For the next two numbers: at most one of a turn, and one with a certificate.
    pub candidates: Vec<Candidate>,
    /// Whether to propose, if it is this node's turn.
    pub is_due: bool,
}

impl Sequencer {
    pub fn new(head: LogHead) -> Self {
        Self { head, ticket: 0, candidates: Vec::new(), is_due: false }
    }

    pub fn is_certified(&self) -> bool {
        self.head.certified == self.head.number
    }

    pub fn next(&self) -> impl Iterator<Item = &Candidate> {
        self.candidates.iter().filter(|it| it.proposal.checkpoint.number == self.head.number + 1)
    }

    /// Only a turn's first proposal for a number counts.
    pub fn offer(&mut self, from: Option<NodeId>, proposal: Proposal) {
        let place = |from, it: &Proposal| (from, it.turn, it.checkpoint.number);
        if (self.head.number + 1..=self.head.number + 2).contains(&proposal.checkpoint.number)
            && self
                .candidates
                .iter()
                .all(|it| place(it.from, &it.proposal) != place(from, &proposal))
        {
            self.candidates.push(Candidate { from, proposal, verdict: Verdict::Waiting(0) });
        }
    }

    pub fn advance(&mut self, extension: &Extension, ticket: Ticket) {
        // Otherwise one checkpoint a round will do.
        self.is_due |= extension.lists.last().is_some_and(|it| it.len() >= MAX_CHECKPOINT_LEN / 4);
        (self.head, self.ticket) = (extension.head.clone(), ticket);
        self.candidates.retain(|it| it.proposal.checkpoint.number > self.head.number);
    }

    /// The oldest winners that have no position. `None` if there are none.
    ///
    /// It adds to `missing` the parents that have expired here, whose descendants must wait.
    pub fn propose(
        &self,
        turn: u64,
        (table, archive): (&VoteTable<Vote>, &dyn Archive),
        missing: &mut Vec<VoteId>,
    ) -> Option<Candidate> {
        let oldest = archive.log().unordered(MAX_CHECKPOINT_LEN);
        let judged = self.extend(&oldest, LIST_BYTES.0, (table, archive), missing)?;
        let (checkpoint, list) = (judged.extension.last(), judged.extension.lists[0].clone());
        Some(Candidate {
            from: None,
            proposal: Proposal { turn, checkpoint, list },
            verdict: Verdict::Good(judged.into()),
        })
    }

    /// Goes on with the candidates for the next number that wait for their winners.
    pub fn judge(&mut self, table: &VoteTable<Vote>, archive: &dyn Archive) {
        for index in 0..self.candidates.len() {
            let Candidate { proposal: Proposal { checkpoint, list, .. }, verdict, .. } =
                &self.candidates[index];
            let (Verdict::Waiting(known), true) =
                (verdict, checkpoint.number == self.head.number + 1)
            else {
                continue;
            };
            let lacks = |place: &usize| {
                // Most calls stop at the winner that the last one lacked.
                let group = group_at(list, *place).iter().filter(|_| place != known);
                table.prefetch(group.copied());
                table.decision(&list[*place], archive) != Some(Opinion::Like)
            };
            self.candidates[index].verdict = match (*known..list.len()).find(lacks) {
                Some(place) => Verdict::Waiting(place),
                None => self.verdict(checkpoint, list, table, archive),
            };
        }
    }

    fn verdict(
        &self,
        checkpoint: &Checkpoint,
        list: &[VoteId],
        table: &VoteTable<Vote>,
        archive: &dyn Archive,
    ) -> Verdict {
        let judged = self.extend(list, LIST_BYTES.1, (table, archive), &mut Vec::new());
        let is_whole =
            |it: &Judged| it.extension.lists[0] == list && it.extension.last() == *checkpoint;
        judged.filter(is_whole).map_or(Verdict::Bad, |it| Verdict::Good(it.into()))
    }

    /// The good checkpoint that is nearest to `list`. `None` if that is empty.
    ///
    /// A winner without spends from before the log is listed only here, just before its first child.
    fn extend(
        &self,
        list: &[VoteId],
        max_bytes: usize,
        (table, archive): (&VoteTable<Vote>, &dyn Archive),
        missing: &mut Vec<VoteId>,
    ) -> Option<Judged> {
        let (mut listed, mut waiting) = (HashSet::with_capacity(list.len()), HashSet::new());
        let (mut winners, mut expiring, mut bytes) = (Vec::new(), Vec::new(), 0);
        let mut due = Vec::from_iter(list.iter().rev().copied());
        while let Some(id) =
            due.pop().filter(|_| bytes <= max_bytes && listed.len() < MAX_CHECKPOINT_LEN)
        {
            if due.len() % PREFETCH_LEN == PREFETCH_LEN - 1 {
                let group = &due[due.len() + 1 - PREFETCH_LEN..];
                table.prefetch(group.iter().copied());
                archive.prefetch(group, &[]);
            }
            let is_new = |id: &VoteId| !listed.contains(id) && archive.log().position(id).is_none();
            if id.is_reserved() || !is_new(&id) {
                continue;
            }
            let Some(record) = table.record(&id, archive).filter(VoteRecord::has_won) else {
                missing.extend(waiting.insert(id).then_some(id));
                continue;
            };
            let parents = Vec::from_iter(parents_in(record.texts()).filter(is_new));
            if !parents.is_empty() {
                // It gets one more try, after its parents.
                if waiting.insert(id) {
                    due.extend([id].into_iter().chain(parents));
                }
                continue;
            }
            let size = entry_bytes(record.texts());
            let seal = match table.slot(&id) {
                Some(Slot::Ended(ended)) => ended.seal(),
                _ => seal(&record.spends),
            };
            winners.push((id, seal, size));
            expiring
                .extend(record.is_expiring(&id, &self.head, archive.log()).then_some((id, record)));
            listed.insert(id);
            bytes += size;
        }
        self.checkpoint_of(&winners, expiring)
    }

    fn checkpoint_of(
        &self,
        winners: &[(VoteId, Digest, usize)],
        expiring: Vec<(VoteId, VoteRecord)>,
    ) -> Option<Judged> {
        let mut extension = Extension::after(&self.head);
        extension.push(Some(winners).filter(|it| !it.is_empty())?);
        Some(Judged { vote: extension.last().vote(&extension.lists[0]), extension, expiring })
    }
}
