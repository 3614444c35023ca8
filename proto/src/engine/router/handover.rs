//! Routes catching up, and the turn from one epoch to the next.

use std::sync::Arc;

use super::Engine;
use crate::{
    NodeId,
    engine::{Refusal, Write, catch_up::CatchUp, lists::Lists, peers::Purpose},
    mana::ManaTable,
    statement::{Certificate, VoteList},
    votes::{Archive, Epochs},
    wire::{MAX_KNOWN_RUNS, MAX_PAGE_LEN, Page, Part, Position, Reply, Request},
};

impl Engine {
    /// Does nothing under the classic rules.
    pub(super) fn with_catch_up(&mut self, work: impl FnOnce(&mut CatchUp, &Epochs)) {
        if let Some((catch_up, book)) = self.catch_up.as_mut().zip(self.book.certified()) {
            work(catch_up, book.epochs());
        }
    }

    pub(super) fn give_table(&mut self, table: Arc<ManaTable>) {
        self.book.certified_mut().into_iter().for_each(|book| book.propose(&table));
        self.table.replace(table.clone());
        self.out.write(Write::Mana(table));
        // That tells them of it.
        let holders: Vec<_> =
            self.peers.links.peers().filter(|peer| self.table.is_holder(peer)).collect();
        self.with_catch_up(|it, epochs| {
            holders.into_iter().for_each(|peer| it.resume(peer, epochs))
        });
    }

    pub(super) fn end_epoch(&mut self, amendment: Arc<Certificate>) {
        self.out.write(Write::Epoch(amendment));
        let Some((catch_up, book)) = self.catch_up.as_mut().zip(self.book.certified_mut()) else {
            return;
        };
        let epochs = book.epochs();
        catch_up.end_epoch(epochs, self.out.ticket());
        let new = epochs.latest().table();
        if epochs.previous().is_some_and(|old| self.table.follow_epoch(old.table(), new.clone())) {
            self.out.write(Write::Mana(new.clone()));
        }
        book.propose(self.table.given());
    }

    /// Comes before the table and the book begin their round.
    pub(super) fn begin_catch_up_round(&mut self) {
        let Some((catch_up, book)) = self.catch_up.as_mut().zip(self.book.certified_mut()) else {
            return;
        };
        if catch_up.begin_round(&self.peers.links.peers().collect(), book.epochs(), &mut self.out) {
            book.follow_locks();
        }
        let epochs = book.epochs();
        self.table
            .set_electorates(catch_up.electorates(epochs).map(|it| it.table().clone()).collect());
        if epochs.latest().epoch() != book.electorate().epoch() {
            let empty = Arc::new(VoteList::empty(Some(epochs.latest().scope())));
            self.gossip.begin_epoch(&empty);
            self.lists = Lists::new(empty);
        }
    }

    pub(super) fn read_peers(&mut self, archive: &dyn Archive) {
        let Some((catch_up, book)) = self.catch_up.as_mut().zip(self.book.certified()) else {
            return;
        };
        let Some(position) = catch_up.position(book.epochs(), self.table.given_digest()) else {
            return;
        };
        while let Some((peer, part)) =
            catch_up.next_request(book.epochs(), |entry| book.lacks(entry, archive), &mut self.out)
        {
            if self.blacklist.contains(&peer) {
                catch_up.note_answered(&peer);
            } else {
                let part = if catch_up.needs_whole_log(&peer) { part } else { book.narrow(part) };
                let request = Request::CatchUp(position, part);
                self.out.push(self.peers.request(peer, Purpose::CatchUp, &request, self.now_ms));
            }
        }
    }

    pub(super) fn testify(
        &mut self,
        from: NodeId,
        (theirs, part): (Position, Part),
        archive: &dyn Archive,
    ) -> Result<Option<Reply>, Refusal> {
        let (at, sender) = (self.moment(archive), self.sender(from));
        let (catch_up, book) =
            self.catch_up.as_mut().zip(self.book.certified()).ok_or(Refusal::Malformed)?;
        if matches!(&part, Part::Quorums(ids) if ids.len() > MAX_PAGE_LEN)
            || matches!(&part, Part::LogExcept(_, runs) if runs.len() > MAX_KNOWN_RUNS)
        {
            return Err(Refusal::Oversized);
        } else if sender.is_holder {
            catch_up.note_asker(from, theirs, book.epochs());
        }
        let mut meter = self.peers.meter(sender);
        meter.reads(1)?;
        let position = catch_up.position(book.epochs(), self.table.given_digest());
        Ok(position.and_then(|position| {
            let page = book.testify(
                (theirs.epoch, &part),
                catch_up.page_len(),
                |reads| meter.reads(reads).is_ok(),
                at,
            )?;
            Some(Reply::Testimony(position, page))
        }))
    }

    pub(super) fn take_testimony(
        &mut self,
        from: NodeId,
        (position, mut page): (Position, Page),
        archive: &dyn Archive,
    ) -> Result<(), Refusal> {
        let mut news = 0;
        if let Page::Bundles { bundles, .. } = &mut page {
            if bundles.iter().map(|it| 1 + it.decisions.len()).sum::<usize>() > 2 * MAX_PAGE_LEN {
                return Err(Refusal::Oversized);
            }
            if self.catch_up.as_ref().is_none_or(|it| !it.expects_quorums(&from)) {
                return Err(Refusal::Late);
            }
            for bundle in std::mem::take(bundles) {
                let (at, mut meter) = (self.moment(archive), self.peers.meter(self.sender(from)));
                let book = self.book.certified_mut().ok_or(Refusal::Malformed)?;
                let taken = book.take_bundle(bundle, |reads| meter.reads(reads).is_ok(), at);
                self.store_changes();
                news += taken.map_err(|_| Refusal::BadProof)?.ok_or(Refusal::Rate)?;
            }
        }
        let (quorums, entries) = match &page {
            Page::Epochs(shown) | Page::Quorums { shown, .. } | Page::Bundles { shown, .. } => {
                (&shown[..], 0)
            }
            Page::Locks { entries, .. } => (&[][..], entries.len()),
            Page::Log { ids, .. } => (&[][..], ids.len()),
        };
        if quorums.len().max(entries) > MAX_PAGE_LEN {
            return Err(Refusal::Oversized);
        }
        self.peers.meter(self.sender(from)).reads(entries)?;
        news += self.take_quorums(from, quorums, true, archive)?;
        let (catch_up, book) =
            self.catch_up.as_mut().zip(self.book.certified()).ok_or(Refusal::Malformed)?;
        catch_up.take_page((from, position), page, news, book.epochs(), &mut self.rng)
    }
}
