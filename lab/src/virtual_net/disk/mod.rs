mod log;

use std::{
    cell::Cell,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use fpc_proto::{
    Epoch, NodeId, Opinion, Round, SpendId, VoteId,
    engine::{Saved, Write},
    mana::ManaTable,
    parents_in,
    rules::certified::LockTime,
    statement::{Certificate, Contradiction, Proof},
    votes::{Archive, LogArchive, MAX_READ_BYTES, StatementRecord, Status, VoteRecord},
    wire::Cursor,
};

use self::log::Log;

/// A node's store, in memory. It outlives the node's crashes.
#[derive(Debug, Clone)]
pub struct Disk {
    pub guard: Round,
    pub votes: BTreeMap<VoteId, VoteRecord>,
    pub wanted: Vec<VoteId>,
    pub contradictions: Vec<Arc<Contradiction>>,
    /// How many records the engine has read.
    pub reads: Cell<u64>,
    bytes_read: Cell<usize>,
    statements: BTreeMap<Round, Vec<StatementRecord>>,
    won: BTreeMap<SpendId, VoteId>,
    /// The votes that have ever been undecided, so that a search for those passes over the rest.
    once_undecided: BTreeSet<VoteId>,
    founding_table: Arc<ManaTable>,
    proofs: Vec<Arc<Proof>>,
    mana: Arc<ManaTable>,
    pub amendments: Vec<Arc<Certificate>>,
    locked_amendment: Option<(VoteId, VoteRecord)>,
    handed_over: Epoch,
    /// These outlive the disk, as the daemon keeps them beside the database.
    pub(super) reached: (Epoch, Epoch),
    expired_until: Option<LockTime>,
    cursors: BTreeMap<NodeId, Cursor>,
    backfill: Option<(Cursor, u64)>,
    /// The final votes in the order of their writing, each with a hash of the log so far.
    pub(super) log: Vec<(VoteId, u64)>,
    pub order: Log,
    locked_checkpoint: Option<(VoteId, VoteRecord)>,
    mana_expires: bool,
}

impl Disk {
    pub fn new(mana: Arc<ManaTable>) -> Self {
        let (votes, wanted, contradictions, statements, won, proofs) = Default::default();
        let (amendments, locked_amendment, handed_over, cursors, log) = Default::default();
        Self {
            guard: 0,
            order: Log::default(),
            locked_checkpoint: None,
            mana_expires: false,
            backfill: None,
            once_undecided: BTreeSet::new(),
            reached: (0, 0),
            expired_until: None,
            bytes_read: Cell::new(0),
            reads: Cell::new(0),
            votes,
            wanted,
            contradictions,
            statements,
            won,
            founding_table: mana.clone(),
            proofs,
            mana,
            amendments,
            locked_amendment,
            handed_over,
            cursors,
            log,
        }
    }

    pub fn saved(&self) -> Saved {
        let open = self.votes.iter().filter(|(_, record)| record.status == Status::Voting);
        Saved {
            guard: self.guard,
            open_votes: open
                .map(|(id, record)| (*id, record.clone()))
                .chain(self.locked_amendment.clone())
                .chain(self.locked_checkpoint.clone())
                .collect(),
            log: self.order.head.clone(),
            mana_expires: self.mana_expires,
            amendments: self.amendments[self.amendments.len().saturating_sub(2)..].to_vec(),
            handed_over: self.handed_over,
            reached: self.reached,
            backfill: self.backfill,
            cursors: self.cursors.clone().into_iter().collect(),
            proofs: self.proofs.clone(),
            mana: self.mana.clone(),
            founding_table: self.founding_table.clone(),
            contradictions: self.contradictions.clone(),
        }
    }

    pub(super) fn furthest(&self) -> (Epoch, Epoch) {
        (self.reached.0.max(self.amendments.len() as Epoch), self.reached.1.max(self.handed_over))
    }

    /// Readies a disk of the older rules for the certified ones.
    pub(super) fn adopt(&mut self) {
        self.backfill = Some((Cursor::default(), self.log.len() as u64));
    }

    fn append(&mut self, id: VoteId) {
        let hash = blake3::hash(&fpc_proto::wire::encode(&(self.log.last(), id)));
        self.log.push((id, u64::from_le_bytes(hash.as_bytes().as_chunks().0[0])));
    }

    /// Forgets every decision.
    pub fn expire(&mut self) {
        let expired = self.votes.extract_if(.., |_, record| record.status == Status::Final);
        self.expired_until =
            expired.map(|(_, record)| record.proven_at()).fold(self.expired_until, Option::max);
        (self.won, self.log) = Default::default();
    }

    /// Fails if the write breaks a promise about decisions.
    pub fn apply(&mut self, write: Write) -> Result<(), String> {
        match write {
            Write::Guard(round) => self.guard = round,
            Write::Proof(proof) => self.proofs.push(proof),
            Write::Mana(table) => (self.mana, self.mana_expires) = (table, false),
            Write::ManaExpires => self.mana_expires = true,
            Write::LockedCheckpoint(id, record) => self.locked_checkpoint = Some((id, record)),
            Write::Log(extension) => self.extend_log(&extension)?,
            Write::Wanted(id) => self.wanted.push(id),
            Write::Statements(round, statements) => {
                self.statements.entry(round).or_default().extend(statements)
            }
            Write::Contradiction(found) => self.contradictions.push(found),
            Write::Amendment(locked) => self.locked_amendment = locked,
            Write::Epoch(amendment) if amendment.epoch == self.amendments.len() as Epoch => {
                self.amendments.push(amendment)
            }
            Write::Epoch(amendment) => {
                return Err(format!("epoch {} ended out of turn", amendment.epoch));
            }
            Write::HandedOver(epoch) => self.handed_over = epoch,
            Write::Cursor(peer, cursor) => _ = self.cursors.insert(peer, cursor),
            Write::Backfilled(cursor) => self.backfill.iter_mut().for_each(|it| it.0 = cursor),
            Write::Corrected(id, _) => {
                if self.votes.remove(&id).is_some_and(|old| old.is_settled()) {
                    return Err(format!("the settled vote {id} got other spends"));
                }
            }
            Write::Proven(id, record) => {
                let decision = record.decision();
                if self.votes.insert(id, record).is_none_or(|old| old.decision() != decision) {
                    return Err(format!("{id} was proven to be what it was not"));
                }
                self.append(id);
            }
            Write::Vote(id, record) => {
                if let Some(old) = self.votes.get(&id).filter(|old| old.status == Status::Final) {
                    return Err(format!(
                        "the final vote {id} was written again: {old:?}, then {record:?}"
                    ));
                }
                let wins = record.has_won();
                if wins
                    && !parents_in(record.texts())
                        .all(|it| self.votes.get(&it).is_some_and(VoteRecord::has_won))
                {
                    return Err(format!("{id} has won before a parent"));
                }
                if wins && !record.spends.iter().all(|spend| self.won.insert(*spend, id).is_none())
                {
                    return Err(format!("{id} is a second final like on one spend"));
                }
                if record.status == Status::Final {
                    self.append(id);
                }
                self.once_undecided.extend((record.status == Status::Undecided).then_some(id));
                self.votes.insert(id, record);
            }
        }
        Ok(())
    }
}

/// About what the record takes on a real disk.
pub(super) fn size(record: &VoteRecord) -> usize {
    let texts = record.certified.iter().flat_map(|it| &*it.texts);
    64 + texts.map(|text| 8 + text.len()).sum::<usize>() + 32 * record.spends.len()
}

impl Archive for Disk {
    fn vote(&self, id: &VoteId) -> Option<VoteRecord> {
        self.reads.update(|reads| reads + 1);
        self.votes.get(id).inspect(|it| self.bytes_read.update(|bytes| bytes + size(it))).cloned()
    }

    fn is_settled(&self, id: &VoteId) -> bool {
        self.votes.get(id).is_some_and(VoteRecord::is_settled)
    }

    fn log(&self) -> &dyn LogArchive {
        self
    }

    fn bytes_read(&self) -> usize {
        self.bytes_read.get()
    }

    fn winner(&self, spend: &SpendId) -> Option<VoteId> {
        self.won.get(spend).copied()
    }

    fn was_rejected(&self, spend: &SpendId) -> bool {
        self.votes
            .values()
            .any(|vote| vote.decision() == Some(Opinion::Dislike) && vote.spends.contains(spend))
    }

    fn undecided(&self, after: Option<VoteId>, limit: usize) -> Vec<(VoteId, VoteRecord)> {
        let undecided = self
            .votes
            .iter()
            .filter(|(id, vote)| Some(**id) > after && vote.status == Status::Undecided);
        let start = self.bytes_read();
        let page =
            undecided.take(limit).take_while(|_| self.bytes_read() - start <= MAX_READ_BYTES);
        let page = page.inspect(|(_, it)| self.bytes_read.update(|bytes| bytes + size(it)));
        page.map(|(id, record)| (*id, record.clone())).collect()
    }

    fn expired_until(&self) -> Option<LockTime> {
        self.expired_until
    }

    fn amendment(&self, ended: Epoch) -> Option<Arc<Certificate>> {
        self.amendments.get(ended as usize).cloned()
    }

    fn decisions(&self, after: Cursor, limit: usize) -> (Vec<VoteId>, Cursor, bool) {
        let cursor_at = |seq: usize| {
            let check = self.log.get(seq.checked_sub(1)?)?.1;
            Some(Cursor { seq: seq as u64, check })
        };
        let start =
            if cursor_at(after.seq as usize) == Some(after) { after.seq as usize } else { 0 };
        let end = self.log.len().min(start + limit);
        let ids = self.log[start..end]
            .iter()
            .map(|(id, _)| *id)
            .filter(|id| self.position(id).is_none())
            .filter(|id| {
                self.head().is_none() || !self.votes.get(id).is_some_and(VoteRecord::is_derived)
            })
            .collect();
        (ids, cursor_at(end).unwrap_or_default(), end == self.log.len())
    }

    fn statements(&self, round: Round) -> Vec<StatementRecord> {
        self.statements.get(&round).cloned().unwrap_or_default()
    }

    fn undecided_spenders(&self, spend: &SpendId) -> Vec<VoteId> {
        let has_it = |it: &VoteRecord| it.status == Status::Undecided && it.spends.contains(spend);
        self.once_undecided
            .iter()
            .copied()
            .filter(|id| self.votes.get(id).is_some_and(has_it))
            .collect()
    }
}
