//! Learns what the peers have locked and decided, and says when this node may sign.
//!
//! It owns the sessions under way and a cursor into each holder's log. It promises that the node
//! signs only after it has read a quorum since its start, and after its epoch's handover. Between
//! those it reads one holder's log in each round, which keeps the cursors near the end.

mod peers;
mod session;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rand::Rng;

use self::{
    peers::SyncPeers,
    session::{Session, Stage},
};
use super::{Refusal, Write, outbox::Outbox};
use crate::{
    Digest, Epoch, NodeId,
    mana::{Electorate, is_quorum},
    votes::{Archive, Epochs, LogHead, Ticket},
    wire::{Cursor, MAX_PAGE_LEN, Position, SyncEntry, SyncPage, SyncRequest},
};

/// Of the 16 that a peer allows.
const REQUESTS_PER_ROUND: u32 = 8;
const MAX_UNDER_WAY: usize = 64;
/// Keys are free, so those without mana must not take the holders' places.
const MAX_STRANGERS: usize = 4;
/// A node that has lost its database is no witness of what it forgot. So beyond a quorum it gives
/// the other holders this long, and at least two rounds.
const PATIENCE_MS: u64 = 1500;
/// A page must take a peer only a small part of a round.
const ENTRIES_PER_PERIOD_MS: usize = 16;
const MIN_PAGE_LEN: usize = 256;
/// Peers list the same decisions, so more than this are fetched from one at a time.
const BULK_LEN: usize = 512;
/// A log ends with votes that this node is about to decide itself. So one that is not behind waits
/// this many rounds before it fetches more than a few of them.
const ROUNDS_TO_DECIDE: u64 = 4;
const FEW: usize = 8;
/// Likewise it waits this many rounds, if it lacks at most so many checkpoints.
const ROUNDS_TO_FOLLOW: u64 = 2;
const CHECKPOINTS_TO_FOLLOW: u64 = 2;
const MAX_OLDER_TABLES: usize = 8;

/// Of a node that may not sign yet.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Progress {
    /// The epoch that it is being handed, unless it is only starting.
    pub handover: Option<Epoch>,
    pub rounds: u64,
    /// The share of the mana that has been read, of the more than 2/3 that it needs.
    pub read_mana: f64,
    /// Locks and decisions.
    pub learned: u64,
    pub obstacle: Option<Obstacle>,
}

/// Why reading the present holders is not enough for a node that was restored.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Obstacle {
    /// Its home has been in this epoch, and no peer has shown the way there.
    UnknownEpoch(Epoch),
    /// It lacks the handover from this epoch, by whose table `read_mana` then counts.
    OldHolders(Epoch),
}

#[derive(Debug, Default)]
pub(super) struct CatchUp {
    own: NodeId,
    period_ms: u64,
    handed_over: Epoch,
    /// The epoch and the handover that peers may be told of, and those on their way to the disk.
    stored: (Epoch, Epoch),
    unstored: VecDeque<(Ticket, (Epoch, Epoch))>,
    /// Those of an earlier database.
    reached: (Epoch, Epoch),
    /// The tables of the next few handovers that are missing, except the last one.
    older: Vec<Electorate>,
    has_started: bool,
    may_sign: bool,
    /// Since the node could last sign: rounds, news, and the round of the last news.
    waited: (u64, u64, u64),
    peers: SyncPeers,
    cursors: BTreeMap<NodeId, Cursor>,
    /// Where each holder of the last two epochs has last said that it stands.
    positions: BTreeMap<NodeId, Position>,
    sessions: BTreeMap<NodeId, Session>,
    due: VecDeque<NodeId>,
    under_way: BTreeSet<NodeId>,
    /// In this round.
    requests: BTreeMap<NodeId, u32>,
    last_in_turn: NodeId,
    /// The peer that was asked in bulk in this round, and has not answered.
    bulk: Option<NodeId>,
    /// The batches of the last two such answers. The older must be on disk, or memory would fill.
    bulk_tickets: [Ticket; 2],
    waiting_for_bulk: Vec<NodeId>,
}

/// A holder whose key has moved still answers under its old one, until the handover ends.
fn has_held_lately(node: &NodeId, epochs: &Epochs) -> bool {
    [epochs.latest()].into_iter().chain(epochs.previous()).any(|it| it.mana(node) > 0)
}

impl CatchUp {
    pub fn new(
        own: NodeId,
        period_ms: u64,
        (stored, reached): ((Epoch, Epoch), (Epoch, Epoch)),
        cursors: Vec<(NodeId, Cursor)>,
    ) -> Self {
        Self {
            own,
            period_ms,
            handed_over: stored.1,
            stored,
            reached,
            cursors: cursors.into_iter().collect(),
            ..Self::default()
        }
    }

    pub fn may_sign(&self) -> bool {
        self.may_sign
    }

    /// The latest epoch whose handover is on disk.
    pub fn settled_epoch(&self) -> Epoch {
        self.stored.1
    }

    pub fn page_len(&self) -> usize {
        (self.period_ms as usize * ENTRIES_PER_PERIOD_MS).clamp(MIN_PAGE_LEN, MAX_PAGE_LEN)
    }

    pub fn position_of(&self, peer: &NodeId) -> Option<Position> {
        self.positions.get(peer).copied()
    }

    /// `None` while the latest epoch is not on disk: after a crash the node could sign in the old one.
    pub fn position(&self, epochs: &Epochs, table: Digest) -> Option<Position> {
        let (epoch, handed_over) = self.stored;
        (epoch == epochs.latest().epoch()).then_some(Position { epoch, handed_over, table })
    }

    /// The latest one, and the one before until the handover is complete.
    pub fn electorates<'a>(
        &self,
        epochs: &'a Epochs,
    ) -> impl Iterator<Item = &'a Electorate> + Clone + use<'a> {
        let previous = epochs.previous().filter(|_| self.handed_over < epochs.latest().epoch());
        [epochs.latest()].into_iter().chain(previous)
    }

    fn is_holder(&self, node: &NodeId, epochs: &Epochs) -> bool {
        self.electorates(epochs).any(|it| it.mana(node) > 0)
    }

    fn is_behind(&self, epochs: &Epochs) -> bool {
        !self.has_started || self.handed_over < epochs.latest().epoch().max(self.reached.0)
    }

    fn needs(&self, peer: &NodeId, epochs: &Epochs) -> bool {
        let latest = epochs.latest().epoch();
        let could_tell_more =
            |read: Position| self.handed_over < latest && read.handed_over < latest;
        self.is_behind(epochs) && self.peers.get(peer).is_none_or(could_tell_more)
    }

    pub fn progress(&self, epochs: &Epochs) -> Option<Progress> {
        let (latest, (rounds, learned, _)) = (epochs.latest(), self.waited);
        let old =
            self.older.iter().chain(epochs.previous()).find(|it| it.epoch() == self.handed_over);
        let is_restored =
            self.handed_over + 1 < latest.epoch() || self.handed_over < self.reached.1;
        let obstacle = match old {
            _ if self.reached.0 > latest.epoch() => Some(Obstacle::UnknownEpoch(self.reached.0)),
            old => old.filter(|_| is_restored).map(|it| Obstacle::OldHolders(it.epoch())),
        };
        let electorate = old.unwrap_or(latest);
        let read = self.peers.mana(electorate, |it| old.is_none_or(|old| it.epoch > old.epoch()));
        let handover =
            (old.is_some() || self.has_started).then_some(latest.epoch().max(self.reached.0));
        (!self.may_sign).then_some(Progress {
            handover,
            rounds,
            read_mana: read as f64 / electorate.total() as f64,
            learned,
            obstacle,
        })
    }

    /// Reads the tables of the handovers that the node has missed.
    pub fn load_tables(&mut self, epochs: &Epochs, archive: &dyn Archive) {
        self.older.retain(|it| it.epoch() >= self.handed_over);
        let next = self.older.last().map_or(self.handed_over, |it| it.epoch() + 1);
        let missing = (next..epochs.latest().epoch().saturating_sub(1))
            .take(MAX_OLDER_TABLES - self.older.len());
        self.older.extend(missing.map_while(|epoch| Some(epochs.get(epoch, archive)?.0)));
    }

    /// The node has an amendment's certificate, and so signs no more in the old epoch.
    pub fn end_epoch(&mut self, epochs: &Epochs, ticket: Ticket) {
        self.may_sign = false;
        self.unstored.push_back((ticket, (epochs.latest().epoch(), self.handed_over)));
    }

    pub fn note_stored(&mut self, stored: Ticket, epochs: &Epochs) {
        let before = self.stored.0;
        while let Some((_, position)) = self.unstored.pop_front_if(|(ticket, _)| *ticket <= stored)
        {
            self.stored = position;
        }
        if self.stored.0 != before {
            self.read_those_needed(epochs);
        }
    }

    fn read(&mut self, peer: NodeId, epochs: &Epochs) {
        let stage = match (self.is_holder(&peer, epochs), self.needs(&peer, epochs)) {
            (false, _) => Stage::Epochs,
            (true, true) => Stage::Locks(None),
            (true, false) => Stage::Log,
        };
        if peer != self.own && !self.sessions.contains_key(&peer) {
            self.sessions.insert(
                peer,
                Session::new(stage, self.cursors.get(&peer).copied().unwrap_or_default()),
            );
            self.due.push_back(peer);
        }
    }

    fn read_those_needed(&mut self, epochs: &Epochs) {
        let holders = self
            .electorates(epochs)
            .filter(|_| self.is_behind(epochs))
            .flat_map(|it| it.table().ids());
        for peer in holders.filter(|peer| self.needs(peer, epochs)).collect::<Vec<_>>() {
            self.read(*peer, epochs);
        }
    }

    /// A peer has connected. Even one without mana may know of later epochs.
    pub fn note_link(&mut self, peer: NodeId, epochs: &Epochs) {
        let strangers = || self.sessions.keys().filter(|it| !self.is_holder(it, epochs)).count();
        if self.needs(&peer, epochs)
            && (self.is_holder(&peer, epochs) || strangers() < MAX_STRANGERS)
        {
            self.resume(peer, epochs);
        }
    }

    /// A holder has asked, and said where it stands.
    pub fn note_asker(&mut self, peer: NodeId, position: Position, epochs: &Epochs) {
        self.positions.insert(peer, position);
        let has_moved = |read: Position| {
            (read.epoch, read.handed_over) < (position.epoch, position.handed_over)
        };
        let is_needed = self.needs(&peer, epochs) && self.peers.get(&peer).is_none_or(has_moved);
        if is_needed || position.epoch > epochs.latest().epoch() {
            self.resume(peer, epochs);
        }
    }

    /// Begins a session, or goes on with one without waiting for the next round.
    pub fn resume(&mut self, peer: NodeId, epochs: &Epochs) {
        self.read(peer, epochs);
        if !self.due.contains(&peer) {
            self.due.push_back(peer);
        }
    }

    /// Returns whether the node signs from this round on, and did not before.
    pub fn begin_round(
        &mut self,
        links: &BTreeSet<NodeId>,
        epochs: &Epochs,
        out: &mut Outbox,
    ) -> bool {
        self.waited.0 += 1;
        self.review(epochs, out);
        let is_behind = self.is_behind(epochs);
        let begins = !std::mem::replace(&mut self.may_sign, !is_behind) && !is_behind;
        if !is_behind {
            self.waited = Default::default();
        }

        let electorates = self.electorates(epochs);
        let is_holder = |node: &NodeId| electorates.clone().any(|it| it.mana(node) > 0);
        self.peers.retain(is_holder);
        self.positions.retain(|node, _| has_held_lately(node, epochs));
        let is_kept = |peer: &NodeId| is_holder(peer) && (is_behind || links.contains(peer));
        self.sessions.retain(|peer, _| is_kept(peer) || self.under_way.contains(peer));
        self.requests.clear();
        self.bulk = None;
        self.sessions
            .values_mut()
            .flat_map(|it| &mut it.rounds_at_end)
            .for_each(|rounds| *rounds += 1);
        self.sessions.values_mut().for_each(|session| session.rounds_behind += 1);
        self.due.extend(self.waiting_for_bulk.drain(..));
        // Those that were waiting keep their places, so that none is starved.
        let waiting: BTreeSet<_> = self.due.iter().chain(&self.under_way).copied().collect();
        self.due.extend(self.sessions.keys().filter(|peer| !waiting.contains(peer)));
        self.read_those_needed(epochs);

        let is_asked = |peer: &&NodeId| {
            is_behind || has_held_lately(peer, epochs) || !links.iter().any(is_holder)
        };
        let mut in_turn = links.iter().filter(|peer| **peer > self.last_in_turn).chain(links);
        if let Some(&peer) = in_turn.find(is_asked) {
            self.last_in_turn = peer;
            self.read(peer, epochs);
        }
        begins
    }

    fn review(&mut self, epochs: &Epochs, out: &mut Outbox) {
        let (latest, (rounds, _, last_news)) = (epochs.latest(), self.waited);
        if !self.is_behind(epochs) {
            return;
        }
        let (epoch, handed_over) = self.stored;
        self.peers.add(self.own, Position { epoch, handed_over, table: Digest::default() });
        let mut handed_over = self.peers.handed_over(
            self.handed_over,
            self.older.iter().chain(epochs.previous()),
            latest,
        );
        // It has forgotten a handover, and the old holders may be gone. Nobody else can tell it more.
        if self.reached.1 == latest.epoch()
            && self.peers.mana(latest, |it| it.epoch == latest.epoch()) == latest.total()
        {
            handed_over = latest.epoch();
        }
        if std::mem::replace(&mut self.handed_over, handed_over) != handed_over {
            out.write(Write::HandedOver(handed_over));
            self.unstored.push_back((out.ticket(), (latest.epoch(), handed_over)));
        }
        let (read, total) = (self.peers.mana(latest, |_| true), latest.total());
        // A quorum with so heavy a node may hold no other witness, so it waits while there is news.
        let quiet_rounds =
            if latest.mana(&self.own) * 3 >= total { rounds - last_news } else { rounds };
        let is_patient = quiet_rounds < (PATIENCE_MS / self.period_ms).max(2);
        self.has_started |= read == total || (is_quorum(read, total) && !is_patient);
    }

    /// The next request to send, if any is due.
    pub fn next_request(
        &mut self,
        (epochs, head): (&Epochs, Option<&LogHead>),
        mut lacks: impl FnMut(&SyncEntry) -> bool,
        out: &mut Outbox,
    ) -> Option<(NodeId, SyncRequest)> {
        let is_behind = self.is_behind(epochs);
        let (head, is_certified) =
            head.map_or((0, true), |it| (it.number, it.certified == it.number));
        let may_ask_in_bulk = self.bulk.is_none() && self.bulk_tickets[0] <= out.stored();
        if may_ask_in_bulk {
            self.due.extend(self.waiting_for_bulk.drain(..));
        }
        while self.under_way.len() < MAX_UNDER_WAY {
            let (peer, most) = (self.due.pop_front()?, self.page_len());
            let Some(session) =
                self.sessions.get_mut(&peer).filter(|_| !self.under_way.contains(&peer))
            else {
                continue;
            };
            if !may_ask_in_bulk && session.is_bulky {
                self.waiting_for_bulk.push(peer);
                continue;
            }
            let lags = session.checkpoint > head || (session.checkpoint == head && !is_certified);
            let part = match lags {
                true => Some(SyncRequest::Checkpoints(head)),
                false => session.next_part(most, &mut lacks),
            };
            session.rounds_behind *= u64::from(lags);
            session.is_bulky = lags || session.wanted() > BULK_LEN;
            let known = self.cursors.get(&peer).copied().unwrap_or_default();
            if let Some(cursor) =
                session.settled_cursor().filter(|cursor| !lags && *cursor != known)
            {
                self.cursors.insert(peer, cursor);
                out.write(Write::Cursor(peer, cursor));
            }
            let requests = self.requests.entry(peer).or_default();
            let is_early =
                !is_behind && session.rounds_at_end.is_some_and(|it| it < ROUNDS_TO_DECIDE);
            let is_about_to_follow = (!is_behind && is_certified)
                && (session.checkpoint <= head + CHECKPOINTS_TO_FOLLOW
                    && session.rounds_behind < ROUNDS_TO_FOLLOW);
            match part {
                Some(_) if is_early && !lags && session.wanted() > FEW => {}
                Some(_) if lags && is_about_to_follow => {}
                Some(_) if session.is_bulky && !may_ask_in_bulk => self.waiting_for_bulk.push(peer),
                Some(part) if *requests < REQUESTS_PER_ROUND => {
                    *requests += 1;
                    session.note_asked();
                    if session.is_bulky {
                        (self.bulk, self.bulk_tickets) =
                            (Some(peer), [self.bulk_tickets[1], out.ticket()]);
                    }
                    self.under_way.insert(peer);
                    return Some((peer, part));
                }
                Some(_) => {}
                None => self.conclude(peer, epochs, out),
            }
        }
        None
    }

    fn conclude(&mut self, peer: NodeId, epochs: &Epochs, out: &mut Outbox) {
        let position = self.sessions.remove(&peer).and_then(|session| session.position);
        position.into_iter().for_each(|position| self.peers.add(peer, position));
        self.review(epochs, out);
        if position.is_none() && self.is_holder(&peer, epochs) && self.needs(&peer, epochs) {
            self.read(peer, epochs);
        }
    }

    /// The peer's release may not know how to leave runs out of its log.
    pub fn needs_whole_log(&self, peer: &NodeId) -> bool {
        self.sessions.get(peer).is_some_and(|session| session.has_failed)
    }

    pub fn expects_quorums(&self, peer: &NodeId) -> bool {
        self.sessions.get(peer).is_some_and(Session::has_asked_for_quorums)
    }

    /// Follows every request. Unless a page is then taken, the session waits for the next round.
    pub fn note_answered(&mut self, peer: &NodeId) {
        self.under_way.remove(peer);
        self.bulk.take_if(|asked| asked == peer);
    }

    /// Call before the page that came with it is taken.
    pub fn note_checkpoint(&mut self, peer: &NodeId, number: u64) {
        self.sessions
            .get_mut(peer)
            .into_iter()
            .for_each(|it| it.checkpoint = it.checkpoint.max(number));
    }

    /// `checkpoint` is the peer's last one.
    pub fn take_checkpoints(&mut self, peer: NodeId, checkpoint: u64, news: u64) {
        self.note_news(news);
        let Some(session) = self.sessions.get_mut(&peer) else { return };
        session.note_page();
        // The peer was restored, and nobody may have that checkpoint any more.
        if checkpoint < session.checkpoint {
            self.sessions.remove(&peer);
        } else if news > 0 {
            self.due.push_back(peer);
        }
    }

    fn note_news(&mut self, news: u64) {
        if news > 0 {
            self.waited = (self.waited.0, self.waited.1 + news, self.waited.0);
        }
    }

    /// `news` counts the page's quorums that this node lacked.
    pub fn take_page(
        &mut self,
        (peer, position): (NodeId, Position),
        page: SyncPage,
        news: u64,
        epochs: &Epochs,
        rng: &mut impl Rng,
    ) -> Result<(), Refusal> {
        if has_held_lately(&peer, epochs) {
            self.positions.insert(peer, position);
        }
        self.note_news(news);
        if let Some(session) = self.sessions.get_mut(&peer) {
            session.take(position, page, rng)?;
            self.due.push_back(peer);
        }
        Ok(())
    }
}
