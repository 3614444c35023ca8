//! Routes the briefs, by which uncontested votes end without waiting for a round.

use super::Engine;
use crate::{
    Digest, NodeId,
    engine::{
        Refusal,
        peers::Purpose,
        signer::{Denied, Permit},
        timers::Timer,
    },
    votes::{Archive, Draft},
    wire::{Brief, Bytes, Reply, Request},
};

/// Of each brief's new votes. The list of recent ones is for people to look at.
const TRACED_PER_BRIEF: usize = 8;

impl Engine {
    pub(super) fn take_brief(
        &mut self,
        (from, root, brief): (NodeId, Option<Digest>, Brief),
        archive: &dyn Archive,
    ) -> Result<Reply, Refusal> {
        self.peers.meter(self.sender(from)).ids(brief.stances.0.len())?;
        let (at, is_open) = (self.moment(archive), self.poll.is_open(self.now_ms));
        let book = self.book.certified_mut().ok_or(Refusal::Malformed)?;
        let counted =
            book.hear_brief((from, root, brief), is_open, at).map_err(|_| Refusal::BadSignature)?;
        counted.into_iter().for_each(|statement| self.peers.note_statement(from, statement.round));
        self.store_changes();
        Ok(Reply::Noted)
    }

    pub(super) fn review_briefs(&mut self, archive: &dyn Archive) {
        let (at, is_open) = (self.moment(archive), self.poll.is_open(self.now_ms));
        if let Some(book) = self.book.certified_mut() {
            book.review_briefs(is_open, at);
            self.store_changes();
        }
    }

    /// When the next brief is due, and whether it is on a batch.
    fn next_brief(&self) -> Option<(u64, bool)> {
        let book = self.book.certified()?;
        let batch = book.has_batch().then(|| (self.pace.batch_due_ms(self.now_ms), true));
        let other =
            book.has_brief().then(|| (self.pace.due_ms(book.electorate(), self.now_ms), false));
        batch.into_iter().chain(other).min()
    }

    pub(super) fn brief_if_due(&mut self, archive: &dyn Archive) {
        self.timers.set(Timer::Brief, None);
        while let Some((due_ms, is_batch)) = self.next_brief() {
            if due_ms > self.now_ms {
                return self.timers.set(Timer::Brief, Some(due_ms));
            }
            let round = self.clock.round();
            let (permit, Some(book)) = (self.permit(round), self.book.certified_mut()) else {
                return;
            };
            let permit = match permit {
                Ok(permit) => permit,
                Err(Denied::NotYet) => return,
                Err(Denied::Never) => return book.drop_briefs(),
            };
            let was_answered = |id: &_| self.statements.has_repeated(id);
            let draft = match is_batch {
                true => book.next_batch(round, was_answered),
                false => book.next_brief(round, was_answered),
            };
            if let Some(draft) = draft {
                self.send_brief(draft, permit, archive);
            }
        }
    }

    fn send_brief(&mut self, draft: Draft, permit: Permit, archive: &dyn Archive) {
        let Draft { list, stances, new, named_by } = draft;
        let (at, is_open) = (self.moment(archive), self.poll.is_open(self.now_ms));
        let Some(book) = self.book.certified_mut() else { return };
        self.traces.admit(&new[..new.len().min(TRACED_PER_BRIEF)]);
        let (root, electorate) = (list.root(), book.electorate());
        let statement = self.signer.sign(permit, list, stances, &mut self.out);
        let brief = Brief::of(&statement, electorate.epoch());
        let (stances, signature) = (brief.stances.clone(), brief.signature.clone());
        let by_root =
            Request::Batch(root, Brief { votes: Bytes::default(), stances, signature, ..brief });
        let whole =
            if named_by.is_some() { Request::Batch(root, brief) } else { Request::Brief(brief) };
        let number = self.pace.begin(named_by.is_some(), electorate.mana(&self.id), self.now_ms);
        for (rank, &peer) in electorate.table().ids().iter().enumerate() {
            if self.peers.links.is_open(&peer)
                && !self.blacklist.contains(&peer)
                && self.pace.may_send(peer)
            {
                let has_list = named_by.is_some_and(|holders| holders >> rank & 1 == 1);
                let (request, purpose) =
                    (if has_list { &by_root } else { &whole }, Purpose::Brief { number });
                self.out.push(self.peers.request(peer, purpose, request, self.now_ms));
            }
        }
        book.count_brief(&statement, is_open, at);
        self.store_changes();
    }
}
