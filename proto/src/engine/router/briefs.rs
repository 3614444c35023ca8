//! Routes the briefs, by which uncontested votes end without waiting for a round.

use super::Engine;
use crate::{
    Backing, Digest, NodeId,
    engine::{
        Refusal,
        flow::SentByRoot,
        peers::Purpose,
        signer::{Denied, Permit},
        timers::Timer,
    },
    votes::{Archive, CertifiedVoter, NextBrief},
    wire::{self, Brief, Bytes, Reply, Request},
};

/// Of each brief's new votes. The list of recent ones is for people to look at.
const TRACED_PER_BRIEF: usize = 8;
const MAX_BRIEFS_AT_ONCE: u64 = 16;

impl Engine {
    pub(super) fn take_brief(
        &mut self,
        (from, root, brief): (NodeId, Option<Digest>, Brief),
        archive: &dyn Archive,
    ) -> Result<Reply, Refusal> {
        self.peers.meter(self.sender(from)).ids(brief.stances.0.len())?;
        let at = self.context(archive);
        let voter = self.voter.certified_mut().ok_or(Refusal::Malformed)?;
        if voter.electorate().mana(&from) > 0 && root.is_some_and(|root| voter.has_batch(&root)) {
            self.flow.note_alike(from, at.round);
        }
        if voter.is_speaker(&from) && brief.time.1 == at.round {
            self.peers.note_statement(from, at.round);
        }
        voter.hear_brief((from, root, brief), at).map_err(|_| Refusal::BadSignature)?;
        self.store_changes();
        Ok(Reply::Noted)
    }

    pub(super) fn review_briefs(&mut self, archive: &dyn Archive) {
        let at = self.context(archive);
        if let Some(voter) = self.voter.certified_mut() {
            voter.review_briefs(at);
            self.store_changes();
        }
    }

    fn next_wave_ms(&self) -> Option<u64> {
        let voter = self.voter.certified().filter(|it| it.has_loose_brief())?;
        if self.config.sparse_briefs {
            let due_ms = self.flow.next_sparse_wave_ms(self.now_ms);
            return self.poll.is_open(due_ms.max(self.now_ms)).then_some(due_ms);
        }
        Some(self.flow.next_wave_ms(voter.took_ms(), self.config.schedule.period_ms, self.now_ms))
    }

    fn next_brief_ms(&self) -> Option<u64> {
        let has_batch = self.voter.certified()?.has_batch_brief();
        has_batch.then(|| self.flow.next_brief_ms(self.now_ms)).or_else(|| self.next_wave_ms())
    }

    pub(super) fn brief_if_due(&mut self, archive: &dyn Archive) {
        while let Some(guess) = self.flow.due_guess(self.now_ms) {
            self.follow_up(guess);
        }
        let at = self.context(archive);
        let work_off = |engine: &mut Self| engine.voter.certified_mut()?.lead(at);
        let mut list_ms = work_off(self);
        let mut is_waiting_for_disk = false;
        if self.next_brief_ms().is_some_and(|ms| ms <= self.now_ms) {
            is_waiting_for_disk = !self.send_briefs(archive);
            // A node's own brief can end votes, and so make room.
            list_ms = work_off(self);
        }
        let brief_ms = self.next_brief_ms().filter(|_| !is_waiting_for_disk);
        self.timers.set(
            Timer::Brief,
            [brief_ms, list_ms, self.flow.next_guess_ms()].into_iter().flatten().min(),
        );
    }

    /// Returns false if the guard is not stored yet.
    fn send_briefs(&mut self, archive: &dyn Archive) -> bool {
        let (round, mut briefs) = (self.clock.round(), 0);
        let (period_ms, now_ms) = (self.config.schedule.period_ms, self.now_ms);
        let is_wave = self.next_wave_ms().is_some_and(|ms| ms <= now_ms)
            && (self.voter.certified())
                .is_some_and(|it| !self.flow.hold_back(it.electorate(), period_ms, now_ms));
        let is_due =
            |it: &CertifiedVoter| it.has_batch_brief() || (is_wave && it.has_loose_brief());
        while briefs < MAX_BRIEFS_AT_ONCE && self.voter.certified().is_some_and(is_due) {
            let (permit, Some(voter)) = (self.permit(round), self.voter.certified_mut()) else {
                break;
            };
            match permit {
                Ok(permit) => {
                    if let Some(next) =
                        voter.next_brief(self.signer.own_votes(&permit), self.now_ms)
                    {
                        self.send_brief(next, permit, archive);
                        briefs += 1;
                    }
                }
                Err(Denied::NotYet) => return false,
                Err(Denied::Never) => voter.drop_briefs(),
            }
        }
        self.flow.note_briefs(briefs, is_wave, self.now_ms);
        true
    }

    /// Sends a batch's list to the peers that got only its root, and have not named it since.
    fn follow_up(&mut self, SentByRoot { root, whole, peers }: SentByRoot) {
        let Some(voter) = self.voter.certified().filter(|it| it.is_in_flight(&root)) else {
            return;
        };
        for peer in peers.into_iter().filter(|peer| !voter.has_named(peer, &root)) {
            self.flow.note_unlike(&peer);
            if self.peers.links.is_open(&peer) && self.flow.may_send(peer, self.now_ms) {
                self.out.push(self.peers.request(peer, Purpose::Brief, &whole, self.now_ms));
            }
        }
    }

    /// Speakers get every brief. The other holders need only marks.
    fn send_brief(&mut self, next: NextBrief, permit: Permit, archive: &dyn Archive) {
        let (NextBrief { draft, mut new, is_batch, is_new_list, numbers }, at) =
            (next, self.context(archive));
        let Some(voter) = self.voter.certified_mut() else { return };
        let Some(statement) = self.signer.sign(permit, draft, &mut self.out) else { return };
        new.retain(|id| !id.is_reserved());
        self.traces.admit(&new[..new.len().min(TRACED_PER_BRIEF)]);
        let (root, electorate) = (statement.list.root(), voter.electorate());
        let brief = Brief::of(&statement, electorate.epoch());
        let (stances, signature) = (brief.stances.clone(), brief.signature.clone());
        let by_root = Brief { votes: Bytes::default(), stances, signature, ..brief };
        let by_root = wire::encode(&Request::Batch(root, by_root));
        let whole = if is_batch { Request::Batch(root, brief) } else { Request::Brief(brief) };
        let has_marks = statement.opinions.stances().any(|it| it.backing() == Backing::Mark);
        let (mut peers, mut encoded) = (Vec::new(), None);
        for peer in self.peers.links.peers().collect::<Vec<_>>() {
            if (voter.is_speaker(&peer) || (has_marks && electorate.mana(&peer) > 0))
                && !self.blacklist.contains(&peer)
                && self.flow.may_send(peer, self.now_ms)
            {
                let has_named = is_batch && voter.has_named(&peer, &root);
                let may_have = !is_new_list && !has_named && self.flow.is_alike(&peer);
                peers.extend(may_have.then_some(peer));
                let bytes = match has_named || may_have {
                    true => &by_root,
                    false => encoded.get_or_insert_with(|| wire::encode(&whole)),
                };
                self.out.push(self.peers.send(peer, Purpose::Brief, bytes.clone(), self.now_ms));
            }
        }
        self.flow.note_guess(SentByRoot { root, whole, peers }, voter.took_ms(), self.now_ms);
        voter.count_own_brief(&statement, &numbers, at);
        voter.follow_decisions(at);
        self.store_changes();
        self.note_updates();
    }
}
