//! Routes the briefs, by which uncontested votes end without waiting for a round.

use super::Engine;
use crate::{
    Digest, NodeId,
    engine::{
        Refusal,
        flow::SentByRoot,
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
        let (at, is_open) = (self.context(archive), self.poll.is_open(self.now_ms));
        let voter = self.voter.certified_mut().ok_or(Refusal::Malformed)?;
        if voter.electorate().mana(&from) > 0 && root.is_some_and(|root| voter.has_batch(&root)) {
            self.flow.note_alike(from, at.round);
        }
        let counted = voter
            .hear_brief((from, root, brief), is_open, at)
            .map_err(|_| Refusal::BadSignature)?;
        counted.into_iter().for_each(|statement| self.peers.note_statement(from, statement.round));
        self.store_changes();
        Ok(Reply::Noted)
    }

    pub(super) fn review_briefs(&mut self, archive: &dyn Archive) {
        let (at, is_open) = (self.context(archive), self.poll.is_open(self.now_ms));
        if let Some(voter) = self.voter.certified_mut() {
            voter.review_briefs(is_open, at);
            self.store_changes();
        }
    }

    fn next_wave_ms(&self) -> Option<u64> {
        let (voter, period_ms) = (self.voter.certified()?, self.config.schedule.period_ms);
        voter.has_brief().then(|| self.flow.due_ms(voter.took_ms(), period_ms, self.now_ms))
    }

    pub(super) fn brief_if_due(&mut self, archive: &dyn Archive) {
        while let Some(guess) = self.flow.due_guess(self.now_ms) {
            self.follow_up(guess);
        }
        let is_waiting_for_disk =
            self.next_wave_ms().is_some_and(|ms| ms <= self.now_ms) && !self.send_wave(archive);
        let wave_ms = self.next_wave_ms().filter(|_| !is_waiting_for_disk);
        self.timers.set(Timer::Brief, wave_ms.into_iter().chain(self.flow.next_guess_ms()).min());
    }

    /// Returns false if the guard is not stored yet.
    fn send_wave(&mut self, archive: &dyn Archive) -> bool {
        let (round, mut briefs) = (self.clock.round(), 0);
        while briefs < MAX_BRIEFS_PER_WAVE
            && self.voter.certified().is_some_and(|it| it.has_brief())
        {
            let (permit, Some(voter)) = (self.permit(round), self.voter.certified_mut()) else {
                break;
            };
            match permit {
                Ok(permit) => {
                    if let Some(draft) =
                        voter.next_brief(round, |id| self.statements.has_repeated(id))
                    {
                        self.send_brief(draft, permit, archive);
                        briefs += 1;
                    }
                }
                Err(Denied::NotYet) => return false,
                Err(Denied::Never) => voter.drop_briefs(),
            }
        }
        self.flow.note_wave(briefs, self.now_ms);
        true
    }

    fn follow_up(&mut self, SentByRoot { root, whole, peers }: SentByRoot) {
        let strangers = self.voter.certified().map_or(0, |voter| voter.strangers_to(&root));
        for (_, peer) in peers.into_iter().filter(|(rank, _)| strangers >> rank & 1 == 1) {
            self.flow.note_unlike(&peer);
            if self.peers.links.is_open(&peer) && self.flow.may_send(peer) {
                self.request(peer, Purpose::Brief, &whole);
            }
        }
    }

    fn send_brief(&mut self, draft: Draft, permit: Permit, archive: &dyn Archive) {
        let Draft { list, stances, new, named_by } = draft;
        let (at, is_open) = (self.context(archive), self.poll.is_open(self.now_ms));
        let Some(voter) = self.voter.certified_mut() else { return };
        self.traces.admit(&new[..new.len().min(TRACED_PER_BRIEF)]);
        let (root, electorate) = (list.root(), voter.electorate());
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
                && self.flow.may_send(peer)
            {
                let has_named = named_by.is_some_and(|holders| holders >> rank & 1 == 1);
                let is_guess = named_by.is_some() && !has_named && self.flow.is_alike(&peer);
                peers.extend(is_guess.then_some((rank, peer)));
                let request = if has_named || is_guess { &by_root } else { &whole };
                self.out.push(self.peers.request(peer, Purpose::Brief, request, self.now_ms));
            }
        }
        self.flow.note_guess(SentByRoot { root, whole, peers }, voter.took_ms(), self.now_ms);
        voter.count_brief(&statement, is_open, at);
        self.store_changes();
    }
}
