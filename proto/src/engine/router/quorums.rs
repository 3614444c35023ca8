//! Routes what only the certified rules have: full rounds, and the showing of quorums.

use std::sync::Arc;

use rand::{RngExt, seq::IteratorRandom};

use super::Engine;
use crate::{
    NodeId, VoteId,
    engine::{Refusal, peers::Purpose},
    mana::ManaTable,
    rules::Draw,
    statement::Checked,
    votes::{Archive, Doubts, MAX_READ_BYTES, Occasion},
    wire::{Ask, MAX_ASKED_SPENDS, MAX_SHOWN, Reply, Request, Shown},
};

/// Of the newest decisions and of older ones, each.
const COMPARED_DECISIONS: usize = 32;
/// A decision whose spends count for more is compared that much more seldom, as both sides read it.
const COMPARED_LOAD: usize = 256;

impl Engine {
    /// Every holder by exact mana, if this round is full.
    pub(super) fn full_draw(&self) -> Option<(Draw, Arc<ManaTable>)> {
        let table = self.voter.certified()?.electorate().table();
        self.config.rules.is_full(self.clock.round(), table.ids().len()).then(|| {
            let others = table
                .rows()
                .enumerate()
                .filter(|(_, (id, _))| *id != self.id && !self.blacklist.contains(id));
            let peers = others.map(|(rank, (_, mana))| (rank, mana.into())).collect();
            (Draw { own_weight: table.mana(&self.id).into(), peers }, table.clone())
        })
    }

    /// Asks further holders, heaviest first, while those asked could not make a quorum.
    pub(super) fn widen_poll(&mut self) {
        if self.poll.may_widen(self.now_ms)
            && let Some(voter) = self.voter.certified()
        {
            for peer in self.poll.widen(voter.shortfall()) {
                self.query(peer);
            }
        }
    }

    pub(super) fn inquire(&mut self, Doubts { mut backed, lonely }: Doubts, archive: &dyn Archive) {
        let round = self.clock.round();
        backed.retain(|peer, _| *peer != self.id && !self.blacklist.contains(peer));
        let mut questions = self.fetcher.choose(backed, round, &mut self.rng);
        if !lonely.is_empty() {
            questions.extend(self.random_holders(1).pop().map(|peer| (peer, lonely)));
        }
        questions.into_iter().for_each(|(peer, ids)| self.ask_to_show(peer, &ids, archive));
    }

    /// Nodes that are final ask nothing more, so only this can bring two contradicting certificates together.
    pub(super) fn compare_decisions(&mut self, peer: NodeId, archive: &dyn Archive) {
        let Some(voter) = self.voter.certified().filter(|_| self.table.is_holder(&peer)) else {
            return;
        };
        let mut newest_first = voter.recent_decisions().rev();
        let mut ids: Vec<_> = newest_first.by_ref().take(COMPARED_DECISIONS).collect();
        ids.extend(newest_first.sample(&mut self.rng, COMPARED_DECISIONS));
        ids.retain(|(_, load)| {
            *load <= COMPARED_LOAD || self.rng.random_range(0..*load) < COMPARED_LOAD
        });
        self.ask_to_show(peer, &ids.into_iter().map(|(id, _)| id).collect::<Vec<_>>(), archive);
    }

    fn ask_to_show(&mut self, peer: NodeId, ids: &[VoteId], archive: &dyn Archive) {
        let asks = self.voter.certified().map(|voter| voter.asks(ids, archive));
        if let Some(asks) = asks.filter(|asks| !asks.is_empty()) {
            self.request(peer, Purpose::Show, &Request::Show(asks));
        }
    }

    pub(super) fn show(
        &mut self,
        from: NodeId,
        asks: &[Ask],
        archive: &dyn Archive,
    ) -> Result<Reply, Refusal> {
        if asks.len() > MAX_SHOWN
            || asks.iter().map(|ask| ask.spends.len()).sum::<usize>() > MAX_ASKED_SPENDS
        {
            return Err(Refusal::Oversized);
        }
        let mut meter = self.peers.read_meter(self.sender(from), archive);
        let voter = self.voter.certified().ok_or(Refusal::Malformed)?;
        Ok(Reply::Shown(voter.show(asks, archive, |reads| meter.reads(reads).is_ok())))
    }

    pub(super) fn take_shown(
        &mut self,
        from: NodeId,
        quorums: &[Shown],
        archive: &dyn Archive,
    ) -> Result<(), Refusal> {
        if quorums.len() > MAX_SHOWN {
            return Err(Refusal::Oversized);
        }
        if self.take_quorums(from, quorums, false, archive)? > 0 {
            self.fetcher.note_news(&from);
        }
        Ok(())
    }

    /// Returns how many were news. It fails unless it could look at all.
    pub(super) fn take_quorums(
        &mut self,
        from: NodeId,
        quorums: &[Shown],
        is_sync: bool,
        archive: &dyn Archive,
    ) -> Result<u64, Refusal> {
        let (sender, mut checked, mut news) = (self.sender(from), Checked::default(), 0);
        let before = archive.bytes_read();
        for shown in quorums {
            let mut is_spent = false;
            let is_signing = self.catch_up.as_ref().is_some_and(|it| it.may_sign());
            let occasion = match () {
                () if is_sync && (shown.is_final || !is_signing) => Occasion::CatchingUp,
                () if self.poll.is_open(self.now_ms) => Occasion::InTime,
                () => Occasion::Late,
            };
            let at = self.context(archive);
            let mut meter = self.peers.read_meter(sender, archive);
            let afford = |reads| {
                is_spent = meter.reads(reads).is_err();
                !is_spent
            };
            let voter = self.voter.certified_mut().ok_or(Refusal::Malformed)?;
            let taken = voter.take_shown(shown, (&mut checked, occasion), afford, at);
            drop(meter);
            self.store_changes();
            if taken.map_err(|_| Refusal::BadProof)? {
                news += 1;
            } else if is_spent || archive.bytes_read() - before > MAX_READ_BYTES {
                return Err(Refusal::Rate);
            }
        }
        Ok(news)
    }
}
