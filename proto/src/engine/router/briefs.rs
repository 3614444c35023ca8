//! Routes the briefs, by which uncontested votes end without waiting for a round.

use super::Engine;
use crate::{
    NodeId,
    engine::{Refusal, peers::Purpose, signer::Denied, timers::Timer},
    votes::Archive,
    wire::{Brief, Reply, Request},
};

/// Of each brief's new votes. The list of recent ones is for people to look at.
const TRACED_PER_BRIEF: usize = 8;

impl Engine {
    pub(super) fn take_brief(
        &mut self,
        from: NodeId,
        brief: Brief,
        archive: &dyn Archive,
    ) -> Result<Reply, Refusal> {
        self.peers.meter(self.sender(from)).ids(brief.votes().len())?;
        let (at, is_open) = (self.moment(archive), self.poll.is_open(self.now_ms));
        let book = self.book.certified_mut().ok_or(Refusal::Malformed)?;
        let counted =
            book.hear_brief(from, brief, is_open, at).map_err(|_| Refusal::BadSignature)?;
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

    pub(super) fn brief_if_due(&mut self, archive: &dyn Archive) {
        let book = self.book.certified().filter(|book| book.has_brief());
        let due_ms = book.map(|book| self.pace.due_ms(book.electorate(), self.now_ms));
        self.timers.set(Timer::Brief, due_ms.filter(|ms| *ms > self.now_ms));
        if due_ms.is_none_or(|ms| ms > self.now_ms) {
            return;
        }
        let (round, at) = (self.clock.round(), self.moment(archive));
        let (permit, is_open) = (self.permit(round), self.poll.is_open(self.now_ms));
        let Some(book) = self.book.certified_mut() else { return };
        let permit = match permit {
            Ok(permit) => permit,
            Err(Denied::NotYet) => return,
            Err(Denied::Never) => return book.drop_brief(),
        };
        if let Some((list, stances, new)) =
            book.next_brief(round, |id| self.statements.has_repeated(id))
        {
            self.traces.admit(&new[..new.len().min(TRACED_PER_BRIEF)]);
            let (statement, electorate) =
                (self.signer.sign(permit, list, stances, &mut self.out), book.electorate());
            let request = Request::Brief(Brief::of(&statement, electorate.epoch()));
            let purpose =
                Purpose::Brief { number: self.pace.begin(electorate.mana(&self.id), self.now_ms) };
            for &peer in electorate.table().ids() {
                if self.peers.links.is_open(&peer)
                    && !self.blacklist.contains(&peer)
                    && self.pace.may_send(peer)
                {
                    self.out.push(self.peers.request(peer, purpose, &request, self.now_ms));
                }
            }
            book.count_brief(&statement, is_open, at);
        }
        let more = book.has_brief().then(|| self.pace.due_ms(book.electorate(), self.now_ms));
        self.timers.set(Timer::Brief, more);
        self.store_changes();
    }
}
