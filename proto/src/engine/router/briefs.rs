//! Routes the briefs, by which uncontested votes end without waiting for a round.

use super::Engine;
use crate::{
    Digest, NodeId,
    engine::{
        Refusal,
        pace::Guess,
        peers::Purpose,
        signer::{Denied, Permit},
        timers::Timer,
    },
    votes::{Archive, Draft},
    wire::{Brief, Bytes, Reply, Request},
};

/// Of each brief's new votes. The list of recent ones is for people to look at.
const TRACED_PER_BRIEF: usize = 8;
const MAX_BRIEFS_PER_WAVE: u64 = 16;

impl Engine {
    pub(super) fn take_brief(
        &mut self,
        (from, root, brief): (NodeId, Option<Digest>, Brief),
        archive: &dyn Archive,
    ) -> Result<Reply, Refusal> {
        self.peers.meter(self.sender(from)).ids(brief.stances.0.len())?;
        let (at, is_open) = (self.moment(archive), self.poll.is_open(self.now_ms));
        let book = self.book.certified_mut().ok_or(Refusal::Malformed)?;
        if book.electorate().mana(&from) > 0 && root.is_some_and(|root| book.has_batch(&root)) {
            self.pace.note_alike(from, at.round);
        }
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

    fn next_wave_ms(&self) -> Option<u64> {
        let (book, period_ms) = (self.book.certified()?, self.config.schedule.period_ms);
        book.has_brief().then(|| self.pace.due_ms(book.took_ms(), period_ms, self.now_ms))
    }

    pub(super) fn brief_if_due(&mut self, archive: &dyn Archive) {
        while let Some(guess) = self.pace.due_guess(self.now_ms) {
            self.follow_up(guess);
        }
        let is_waiting_for_disk =
            self.next_wave_ms().is_some_and(|ms| ms <= self.now_ms) && !self.send_wave(archive);
        let wave_ms = self.next_wave_ms().filter(|_| !is_waiting_for_disk);
        self.timers.set(Timer::Brief, wave_ms.into_iter().chain(self.pace.next_guess_ms()).min());
    }

    /// Returns false if the guard is not stored yet.
    fn send_wave(&mut self, archive: &dyn Archive) -> bool {
        let (round, mut briefs) = (self.clock.round(), 0);
        while briefs < MAX_BRIEFS_PER_WAVE && self.book.certified().is_some_and(|it| it.has_brief())
        {
            let (permit, Some(book)) = (self.permit(round), self.book.certified_mut()) else {
                break;
            };
            match permit {
                Ok(permit) => {
                    if let Some(draft) =
                        book.next_brief(round, |id| self.statements.has_repeated(id))
                    {
                        self.send_brief(draft, permit, archive);
                        briefs += 1;
                    }
                }
                Err(Denied::NotYet) => return false,
                Err(Denied::Never) => book.drop_briefs(),
            }
        }
        self.pace.note_wave(briefs, self.now_ms);
        true
    }

    fn follow_up(&mut self, Guess { root, whole, peers }: Guess) {
        let strangers = self.book.certified().map_or(0, |book| book.strangers_to(&root));
        for (_, peer) in peers.into_iter().filter(|(rank, _)| strangers >> rank & 1 == 1) {
            self.pace.note_unlike(&peer);
            if self.peers.links.is_open(&peer) && self.pace.may_send(peer) {
                self.request(peer, Purpose::Brief, &whole);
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
        let mut peers = Vec::new();
        for (rank, &peer) in electorate.table().ids().iter().enumerate() {
            if self.peers.links.is_open(&peer)
                && !self.blacklist.contains(&peer)
                && self.pace.may_send(peer)
            {
                let has_named = named_by.is_some_and(|holders| holders >> rank & 1 == 1);
                let is_guess = named_by.is_some() && !has_named && self.pace.is_alike(&peer);
                peers.extend(is_guess.then_some((rank, peer)));
                let request = if has_named || is_guess { &by_root } else { &whole };
                self.out.push(self.peers.request(peer, Purpose::Brief, request, self.now_ms));
            }
        }
        self.pace.note_guess(Guess { root, whole, peers }, book.took_ms(), self.now_ms);
        book.count_brief(&statement, is_open, at);
        self.store_changes();
    }
}
