//! Routes catching up, and the turn from one epoch to the next.

use std::sync::Arc;

use super::Engine;
use crate::{
    NodeId,
    engine::{Refusal, Write, catch_up::CatchUp, lists::Lists, peers::Purpose},
    mana::ManaTable,
    statement::{Certificate, VoteList},
    votes::{Archive, Epochs},
    wire::{
        LogPage, MAX_KNOWN_RUNS, MAX_LIST_LEN, MAX_PAGE_LEN, Position, Reply, Request, SyncPage,
        SyncRequest,
    },
};

impl Engine {
    /// Does nothing under the classic rules.
    pub(super) fn with_catch_up(&mut self, work: impl FnOnce(&mut CatchUp, &Epochs)) {
        if let Some((catch_up, voter)) = self.catch_up.as_mut().zip(self.voter.certified()) {
            work(catch_up, voter.epochs());
        }
    }

    pub(super) fn give_table(&mut self, table: Arc<ManaTable>, expires: bool) {
        self.voter.certified_mut().into_iter().for_each(|voter| voter.propose(&table));
        self.table.replace(table.clone());
        self.table.expires = expires;
        self.out.write_all(
            [Write::Mana(table)].into_iter().chain(expires.then_some(Write::ManaExpires)),
        );
        // That tells them of it.
        let holders: Vec<_> =
            self.peers.links.peers().filter(|peer| self.table.is_holder(peer)).collect();
        self.with_catch_up(|it, epochs| {
            holders.into_iter().for_each(|peer| it.resume(peer, epochs))
        });
    }

    pub(super) fn end_epoch(&mut self, amendment: Arc<Certificate>) {
        self.out.write(Write::Epoch(amendment));
        let Some((catch_up, voter)) = self.catch_up.as_mut().zip(self.voter.certified_mut()) else {
            return;
        };
        let epochs = voter.epochs();
        catch_up.end_epoch(epochs, self.out.ticket());
        let new = epochs.latest().table();
        if epochs.previous().is_some_and(|old| self.table.follow_epoch(old.table(), new.clone())) {
            self.out.write(Write::Mana(new.clone()));
        }
        voter.propose(self.table.given());
    }

    /// Comes before the table and the voter begin their round.
    pub(super) fn begin_catch_up_round(&mut self, archive: &dyn Archive) {
        let Some((catch_up, voter)) = self.catch_up.as_mut().zip(self.voter.certified_mut()) else {
            return;
        };
        catch_up.load_tables(voter.epochs(), archive);
        if catch_up.begin_round(&self.peers.links.peers().collect(), voter.epochs(), &mut self.out)
        {
            voter.follow_locks();
        }
        let epochs = voter.epochs();
        voter.proposer_ahead().into_iter().for_each(|proposer| catch_up.resume(proposer, epochs));
        self.table
            .set_electorates(catch_up.electorates(epochs).map(|it| it.table().clone()).collect());
        if epochs.latest().epoch() != voter.electorate().epoch() {
            let empty = Arc::new(VoteList::empty(Some(epochs.latest().scope())));
            self.gossip.begin_epoch(&empty);
            self.lists = Lists::new(empty);
        }
    }

    pub(super) fn read_peers(&mut self, archive: &dyn Archive) {
        let Some((catch_up, voter)) = self.catch_up.as_mut().zip(self.voter.certified()) else {
            return;
        };
        let Some(position) = catch_up.position(voter.epochs(), self.table.given_digest()) else {
            return;
        };
        while let Some((peer, part)) = catch_up.next_request(
            (voter.epochs(), voter.log_head()),
            |entry| voter.lacks(entry, archive),
            &mut self.out,
        ) {
            if self.blacklist.contains(&peer) {
                catch_up.note_answered(&peer);
            } else {
                let part = if catch_up.needs_whole_log(&peer) { part } else { voter.narrow(part) };
                let request = Request::CatchUp(position, part);
                self.out.push(self.peers.request(peer, Purpose::CatchUp, &request, self.now_ms));
            }
        }
    }

    pub(super) fn serve_sync(
        &mut self,
        from: NodeId,
        (theirs, part): (Position, SyncRequest),
        archive: &dyn Archive,
    ) -> Result<Option<Reply>, Refusal> {
        let (at, sender) = (self.context(archive), self.sender(from));
        let (catch_up, voter) =
            self.catch_up.as_mut().zip(self.voter.certified()).ok_or(Refusal::Malformed)?;
        if matches!(&part, SyncRequest::Quorums(ids) if ids.len() > MAX_PAGE_LEN)
            || matches!(&part, SyncRequest::LogExcept(_, runs) if runs.len() > MAX_KNOWN_RUNS)
        {
            return Err(Refusal::Oversized);
        } else if sender.is_holder {
            catch_up.note_asker(from, theirs, voter.epochs());
        }
        let mut meter = self.peers.read_meter(sender, archive);
        meter.reads(1)?;
        let position = catch_up.position(voter.epochs(), self.table.given_digest());
        Ok(position.and_then(|position| {
            let page = voter.serve_sync(
                (theirs.epoch, &part),
                catch_up.page_len(),
                |reads| meter.reads(reads).is_ok(),
                at,
            )?;
            Some(match archive.log().head().filter(|head| head.number > 0) {
                Some(head) => Reply::SyncBeyond(head.number, position, page),
                None => Reply::Sync(position, page),
            })
        }))
    }

    fn take_checkpoints(
        &mut self,
        from: NodeId,
        checkpoint: u64,
        page: Option<LogPage>,
        archive: &dyn Archive,
    ) -> Result<(), Refusal> {
        let mut news = 0;
        if let Some(page) = page {
            let winners = page.checkpoints.iter().flatten();
            let reads = winners.map(|(_, spends)| spends.len().max(1)).sum::<usize>();
            self.peers
                .meter(self.sender(from))
                .reads(page.checkpoints.len() + reads.min(MAX_LIST_LEN))?;
            let at = self.context(archive);
            let taken =
                self.voter.certified_mut().ok_or(Refusal::Malformed)?.take_checkpoints(page, at);
            self.store_changes();
            news = taken.map_err(|_| Refusal::BadProof)?;
        }
        self.with_catch_up(|it, _| it.take_checkpoints(from, checkpoint, news));
        Ok(())
    }

    pub(super) fn take_sync(
        &mut self,
        from: NodeId,
        (checkpoint, position, mut page): (u64, Position, SyncPage),
        archive: &dyn Archive,
    ) -> Result<(), Refusal> {
        if let SyncPage::Checkpoints(page) = page {
            return self.take_checkpoints(from, checkpoint, page, archive);
        }
        self.with_catch_up(|it, _| it.note_checkpoint(&from, checkpoint));
        let mut news = 0;
        if let SyncPage::Bundles { bundles, .. } = &mut page {
            if bundles.iter().map(|it| 1 + it.decisions.len()).sum::<usize>() > 2 * MAX_PAGE_LEN {
                return Err(Refusal::Oversized);
            }
            if self.catch_up.as_ref().is_none_or(|it| !it.expects_quorums(&from)) {
                return Err(Refusal::Late);
            }
            for bundle in std::mem::take(bundles) {
                let (at, mut meter) = (self.context(archive), self.peers.meter(self.sender(from)));
                let voter = self.voter.certified_mut().ok_or(Refusal::Malformed)?;
                let taken = voter.take_bundle(bundle, |reads| meter.reads(reads).is_ok(), at);
                self.store_changes();
                news += taken.map_err(|_| Refusal::BadProof)?.ok_or(Refusal::Rate)?;
            }
        }
        let (quorums, entries) = match &page {
            SyncPage::Epochs(shown)
            | SyncPage::Quorums { shown, .. }
            | SyncPage::Bundles { shown, .. } => (&shown[..], 0),
            SyncPage::Locks { entries, .. } => (&[][..], entries.len()),
            SyncPage::Log { ids, .. } => (&[][..], ids.len()),
            SyncPage::Checkpoints(_) => (&[][..], 0),
        };
        // It cannot hold that lock yet, and so has not read this page.
        if self.voter.certified().is_some_and(|voter| quorums.iter().any(|it| voter.is_ahead(it))) {
            return Err(Refusal::Early);
        }
        if quorums.len().max(entries) > MAX_PAGE_LEN {
            return Err(Refusal::Oversized);
        }
        self.peers.meter(self.sender(from)).reads(entries)?;
        news += self.take_quorums(from, quorums, true, archive)?;
        let (catch_up, voter) =
            self.catch_up.as_mut().zip(self.voter.certified()).ok_or(Refusal::Malformed)?;
        catch_up.take_page((from, position), page, news, voter.epochs(), &mut self.rng)
    }
}
