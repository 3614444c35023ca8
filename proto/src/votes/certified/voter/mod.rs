//! Carries votes through the rounds of the certified rules.
//!
//! It routes between the register, this round's sheet and count, and the statements. Locks and
//! decisions come as soon as their quorum does; leanings change only between rounds.

mod amending;
mod bundles;
mod doubts;
mod express;
mod testimony;
mod turning;

use std::sync::Arc;

use self::express::Express;
pub use self::express::Workload;
pub(crate) use self::{doubts::Doubts, express::Draft};
use super::{
    count::{Count, Reached},
    decided::Decided,
    epochs::Epochs,
    heritage::Backfill,
    probes::Probes,
    register::Register,
    sheet::Sheet,
    showing::{Occasion, Showing},
    statements::Statements,
    vote::Vote,
};
use crate::{
    Backing, Digest, Leaning, NodeId, Round, Spends, Stance, VoteId,
    codec::MAX_LIST_LEN,
    mana::Electorate,
    rules::{
        Outcome, RoundResult, RuleSet, Rules,
        certified::{Ballot, Lock, LockTime, Reach, Support},
    },
    spends::seal,
    statement::{
        CertificateBuilder, Checked, Claim, Contradiction, Motion, Opinions, Quorum, QuorumError,
        Statement, VoteList,
    },
    votes::{
        Answers, Archive, Changes, Context, Justification, Limits, LiveVote, Submission,
        SubmitError, Ticket, VoteRecord, Voter, intake::Intake, slot::Slot,
    },
    wire::{Ask, Cursor, Shown},
};

/// More votes than this that have ended stay off the sheet and out of gossip, and are looked up on
/// request. Briefs have spread them already, so far fewer are worth it there.
const ENDED_ON_SHEET: usize = 16_384;
const ENDED_ON_SHEET_WITH_BRIEFS: usize = 256;
/// A lock that came too late to be marked is taken again in the next round. To do so for all votes
/// would make those late as well, so all nodes renew the same few: those with the lowest ids.
const RENEWALS_PER_ROUND: usize = 2048;

#[derive(Debug)]
pub(crate) struct CertifiedVoter {
    own: NodeId,
    round: Round,
    express: Express,
    /// As this round began.
    idle_votes: usize,
    /// In this round.
    renewals: usize,
    rules: Rules,
    limits: Limits,
    epochs: Epochs,
    /// That of this round. The latest one takes over with the next.
    electorate: Electorate,
    /// The amendment that this node asks for.
    proposal: Option<(VoteId, Spends)>,
    motion: Option<((VoteId, Spends), Motion)>,
    heritage: Option<Backfill>,
    register: Register,
    decided: Decided,
    statements: Statements,
    showing: Showing,
    probes: Probes,
    reach: Reach,
    sheet: Sheet,
    count: Count,
}

impl CertifiedVoter {
    pub fn resume(
        (own, rules, limits): (NodeId, Rules, Limits),
        epochs: Epochs,
        (votes, contradictions): (Vec<(VoteId, VoteRecord)>, Vec<Arc<Contradiction>>),
        backfill: Option<(Cursor, u64)>,
        now_ms: u64,
    ) -> Self {
        let electorate = epochs.latest().clone();
        Self {
            own,
            round: 0,
            express: Express::default(),
            idle_votes: 0,
            renewals: 0,
            rules,
            limits,
            epochs,
            proposal: None,
            motion: None,
            heritage: backfill.map(Backfill::new),
            register: Register::resume(votes, now_ms),
            decided: Decided::default(),
            statements: Statements::default(),
            showing: Showing::new(contradictions, backfill.is_some()),
            probes: Probes::default(),
            reach: Reach::Full,
            sheet: Sheet::default(),
            count: Count::new(VoteList::empty(Some(electorate.scope())).into(), electorate.total()),
            electorate,
        }
    }

    pub fn electorate(&self) -> &Electorate {
        &self.electorate
    }

    pub fn epochs(&self) -> &Epochs {
        &self.epochs
    }

    fn time(&self, round: Round) -> LockTime {
        (self.electorate.epoch(), round)
    }

    pub fn contradictions(&self) -> &[Arc<Contradiction>] {
        &self.showing.contradictions
    }

    pub fn recent_decisions(&self) -> impl DoubleEndedIterator<Item = VoteId> + '_ {
        self.register.recent.iter().copied()
    }

    /// Counts a checked statement that came before this round's deadline.
    pub fn hear(&mut self, statement: &Arc<Statement>, at: Context<'_>) {
        let weight = self.electorate.mana(&statement.signer);
        let counts = weight > 0 && statement.list.scope() == self.count.list.scope();
        let Some(mut reached) = counts.then(|| self.count.add(statement, weight)).flatten() else {
            return;
        };
        self.statements.note(statement.clone());
        if reached.is_empty() {
            return;
        }
        // A few quorums in a long list take less room on their own.
        let alone = reached.len() * Quorum::size(self.count.said.len())
            < self.statements.unwritten_bytes(at.round);
        if !alone {
            self.register.table.changes.statements.push((at.round, self.statements.write(at)));
        }
        let cutter =
            CertificateBuilder::new(self.statements.statements(at.round), &self.electorate);
        reached.sort_by_key(|it| !it.is_final);
        for Reached { is_final, index, opinion } in reached {
            let (id, seal) =
                (self.count.list.ids()[index], self.count.list.seal(index).unwrap_or_default());
            let claim = Claim { id, seal, opinion, is_final };
            let time = self.time(at.round);
            let justification = || {
                let cut = alone.then(|| cutter.cut(claim)).flatten();
                cut.map_or(Justification::Round(time), |quorum| {
                    Justification::Quorum(quorum.into())
                })
            };
            if let Some(vote) = self.register.vote(&id, seal) {
                let is_renewal =
                    !is_final && vote.ballot.lock().is_some_and(|it| it.opinion == opinion);
                self.renewals += usize::from(is_renewal);
                if is_renewal && self.renewals > RENEWALS_PER_ROUND {
                    continue;
                }
                let justification = justification();
                if is_final {
                    self.register.decide(id, opinion, justification, at);
                } else {
                    self.register.lock(
                        id,
                        Lock { opinion, epoch: self.electorate.epoch(), round: at.round },
                        justification,
                        at,
                    );
                }
                continue;
            }
            let Some(record) = self.register.table.record(&id, at.archive) else { continue };
            if record.decision() == Some(opinion) {
                if is_final && record.certified.is_none() {
                    self.register.prove(id, record, justification(), at);
                }
            } else if let Some(quorum) = cutter.cut(claim) {
                // It is undecided here, or has just ended the other way.
                let shown = Shown { id, spends: None, opinion, is_final, quorum };
                _ = self.showing.take(
                    &shown,
                    (&mut Checked::default(), Occasion::InTime),
                    |_| true,
                    (&mut self.register, &self.statements, &self.epochs),
                    at,
                );
            }
        }
        self.end_epoch_if_amended(at);
    }

    /// The least mana that must still answer before every open vote can have its quorum.
    pub fn shortfall(&self) -> u128 {
        let list = &self.count.list;
        let own = self.sheet.stances_on(list).enumerate();
        let lacking = own.filter_map(|(index, stance)| {
            let Some(vote) = self.register.table.unfinished(&list.ids()[index]) else {
                let is_probe = self.register.table.slot(&list.ids()[index]).is_none();
                return is_probe
                    .then(|| self.count.shortfall(index, stance != Some(Stance::Dormant)));
            };
            // A rival's quorum settles a vote that defers.
            let stance = stance.filter(|it| it.leaning() != Some(Leaning::Defer))?;
            Some(self.count.shortfall(index, vote.was_backed && stance.backing() == Backing::Mark))
        });
        lacking.max().unwrap_or(0)
    }

    pub fn note_stored(&mut self, ticket: Ticket) {
        self.register.note_stored(ticket);
    }

    /// Returns whether this round's statements must be signed again, to carry new marks.
    pub fn refresh_sheet(&mut self, round: Round, now_ms: u64) -> bool {
        let stances = self.register.take_touched(self.time(round));
        if let Some(rank) = self.electorate.table().rank(&self.own).filter(|_| !stances.is_empty())
        {
            self.express.note_stances(&stances, rank, now_ms);
        }
        stances.iter().fold(false, |has_news, it| {
            self.sheet.back(&it.vote.0, it.vote.1, it.stance) | has_news
        })
    }

    pub fn show(
        &self,
        asks: &[Ask],
        archive: &dyn Archive,
        afford: impl FnMut(usize) -> bool,
    ) -> Vec<Shown> {
        self.showing.show(asks, (&self.register, &self.statements, &self.epochs), archive, afford)
    }

    pub fn take_shown(
        &mut self,
        shown: &Shown,
        checking: (&mut Checked, Occasion),
        afford: impl FnOnce(usize) -> bool,
        at: Context<'_>,
    ) -> Result<bool, QuorumError> {
        let parts = (&mut self.register, &self.statements, &self.epochs);
        let is_news = self.showing.take(shown, checking, afford, parts, at)?;
        self.end_epoch_if_amended(at);
        Ok(is_news)
    }

    /// `known` if it has the same votes.
    fn list_of(&self, votes: Vec<(VoteId, Digest)>, known: &[&Arc<VoteList>]) -> Arc<VoteList> {
        let is_same = |list: &&&Arc<VoteList>| {
            list.scope() == Some(self.electorate.scope())
                && list.len() == votes.len()
                && votes
                    .iter()
                    .enumerate()
                    .all(|(i, (id, seal))| list.ids()[i] == *id && list.seal(i) == Some(*seal))
        };
        known.iter().find(is_same).map(|list| Arc::clone(list)).unwrap_or_else(|| {
            let list =
                VoteList::sealed(votes.iter().copied().take(MAX_LIST_LEN), self.electorate.scope());
            Arc::new(list.expect("the votes are sorted, distinct and within the limit"))
        })
    }
}

impl Voter for CertifiedVoter {
    fn submit(&mut self, votes: Vec<Submission>, at: Context<'_>) -> Result<(), SubmitError> {
        if let Some(vote) = votes.iter().find(|vote| vote.id.is_amendment()) {
            return Err(SubmitError::ReservedId(vote.id));
        }
        let intake =
            Intake::of(votes, &self.register.table, at.archive, self.limits.max_open_votes)?;
        let fresh = intake.fresh.into_iter().map(|(given, undecided)| {
            let (id, ballot) = (given.id, Ballot::new(Leaning::of(given.opinion), given.invalid));
            match undecided {
                Some(record) => (id, Vote::revived(&record, given.invalid, at.now_ms), false),
                None => (id, Vote::new(ballot, given.spends, at.now_ms), true),
            }
        });
        let fresh: Vec<_> = fresh.collect();
        let sealed: Vec<_> = fresh.iter().map(|(id, vote, _)| (*id, vote.seal)).collect();
        let has_room = self.express.take_on(&sealed, self.electorate.scope());
        self.register.table.changes.records.reserve(fresh.len());
        for (id, vote, is_new) in fresh {
            self.register.enter(id, Vote { is_express: has_room && is_new, ..vote }, at);
        }
        for id in intake.marked {
            self.register
                .table
                .unfinished_mut(&id)
                .into_iter()
                .for_each(|vote| vote.ballot.mark_invalid());
            self.register.table.store(id);
        }
        Ok(())
    }

    fn count(&mut self, answers: &Answers<'_>, beacon: &Digest, at: Context<'_>) -> Vec<Outcome> {
        let (ids, mut ballots, conflicts) = self.open_ballots();
        let list = self.count.list.clone();
        let support: Vec<_> = (ids.iter().zip(&ballots))
            .map(|(id, ballot)| {
                list.position(id)
                    .map_or_else(Support::default, |i| self.support(i, ballot.leaning(), answers))
            })
            .collect();
        let outcomes = self.rule_set(answers).decide(&conflicts, &mut ballots, &support, beacon);
        self.put_ballots(&ids, &ballots);
        self.register
            .table
            .open_votes_mut()
            .zip(&outcomes)
            .for_each(|(vote, it)| vote.last_step = Some(it.step));
        let given_up = ids.iter().zip(&outcomes).filter(|(_, outcome)| outcome.ending.is_some());
        given_up.for_each(|(id, _)| self.register.give_up(*id, at));

        let (mut open, threshold) =
            (ids.into_iter().zip(outcomes).peekable(), self.rules.random_threshold(beacon));
        let said = self.sheet.stances_on(&list).map(|stance| stance.and_then(Stance::opinion));
        let outcomes = list.ids().iter().zip(said).enumerate().map(|(index, (id, said))| {
            open.next_if(|(open, _)| open == id).map(|(_, outcome)| outcome).unwrap_or_else(|| {
                let decision = self
                    .register
                    .table
                    .slot(id)
                    .and_then(Slot::ended)
                    .and_then(VoteRecord::decision);
                let before = said.unwrap_or(crate::Opinion::Dislike);
                let step =
                    if decision.is_some() { RoundResult::Final } else { RoundResult::NoQuorum };
                let (eta, after) = (self.count.support[index].eta(), decision.unwrap_or(before));
                Outcome {
                    step,
                    ending: None,
                    eta,
                    threshold,
                    before,
                    after,
                    lock: None,
                    must_store: false,
                }
            })
        });
        outcomes.collect()
    }

    fn begin_round(&mut self, at: Context<'_>) -> Vec<VoteId> {
        self.revive_probes(at);
        self.showing.adopt_late(&mut self.register, at);
        (self.electorate, self.round, self.renewals) = (self.epochs.latest().clone(), at.round, 0);
        self.hold_proposal(at);
        self.register.table.expire(0, at);
        let (admitted, held_over) = self.hold_over(at);
        admitted.iter().for_each(|id| self.register.table.open(*id));
        self.detach_old_locks(at);
        self.statements.begin_round(at);
        // A holder's log is read once in as many rounds as there are holders.
        self.decided.begin_round(at.round, 2 * self.electorate.table().ids().len() as Round + 8);

        let mut entries = self.fix_leanings(&admitted, at);
        let every = 2 * self.rules.certification.map_or(1, |it| Round::from(it.full_every));
        let probes = self.probes.choose(
            (at.round, every),
            MAX_LIST_LEN.saturating_sub(entries.len()),
            at.archive,
        );
        let probes = probes.into_iter().filter(|(id, _)| self.register.table.slot(id).is_none());
        entries.extend(probes.map(|(id, seal)| (id, seal, Stance::Dormant)));
        entries.extend(self.begin_backfill(MAX_LIST_LEN.saturating_sub(entries.len()), at));
        let mut asked: Vec<_> = entries.iter().map(|(id, seal, _)| (*id, *seal)).collect();
        asked.sort();
        self.count = Count::new(self.list_of(asked, &[&self.count.list]), self.electorate.total());

        self.begin_express_round(held_over, at);
        let (ended, most) = (
            || self.register.table.ended_votes(),
            if self.express.is_on() { ENDED_ON_SHEET_WITH_BRIEFS } else { ENDED_ON_SHEET },
        );
        if ended().nth(most).is_none() {
            entries.extend(ended().map(|(id, record)| (id, seal(&record.spends), record.stance())));
        }
        self.sheet = Sheet::new(entries);
        self.register.take_touched(self.time(at.round));
        self.reach = match () {
            () if self.rules.is_full(at.round, self.electorate.table().ids().len()) => Reach::Full,
            () if self.register.table.open_votes().any(|(_, vote)| vote.ballot.is_contested) => {
                Reach::LargeDraw
            }
            () => Reach::SmallDraw,
        };
        admitted.into_iter().filter(|id| !id.is_amendment()).collect()
    }

    fn take_changes(&mut self) -> Changes {
        let changes = std::mem::take(&mut self.register.table.changes);
        let changes = self.set_amendments_apart(changes);
        let decisions = changes.records.iter().filter(|(_, record)| record.decision().is_some());
        self.decided.extend(&decisions.map(|(id, _)| *id).collect::<Vec<_>>(), self.round);
        changes
    }

    fn list(&self) -> &Arc<VoteList> {
        &self.count.list
    }

    fn opinions_on(&self, list: &VoteList) -> (Opinions, Vec<usize>) {
        let mut elsewhere = Vec::new();
        let stances = self.sheet.stances_on(list).enumerate().map(|(index, stance)| {
            // An amendment can leave memory unfinished, and what was said of it must not be repeated.
            let id = &list.ids()[index];
            stance.unwrap_or_else(|| match self.register.table.slot(id) {
                Some(Slot::Ended(ended)) if ended.round != self.round => {
                    ended.record.stance_under(list.seal(index))
                }
                slot => {
                    elsewhere.extend((slot.is_none() && !id.is_amendment()).then_some(index));
                    Stance::Unknown
                }
            })
        });
        (stances.collect(), elsewhere)
    }

    fn gossip_list(&self, previous: &Arc<VoteList>) -> Arc<VoteList> {
        if self.sheet.votes().len() > MAX_LIST_LEN {
            return self.count.list.clone();
        }
        self.list_of(self.sheet.votes().collect(), &[previous, &self.count.list])
    }

    fn len(&self) -> usize {
        self.register.table.len()
    }

    fn is_contested(&self) -> bool {
        self.reach == Reach::LargeDraw
    }

    fn live(&self, id: &VoteId) -> Option<LiveVote> {
        let slot = self.register.table.slot(id)?;
        let Some(Vote { ballot, last_step, .. }) = slot.unfinished().map(|vote| &**vote) else {
            return slot.ended().map(LiveVote::ended);
        };
        let (opinion, rounds) = (ballot.leaning().opinion(), ballot.rounds);
        Some(LiveVote {
            opinion,
            rounds,
            last_step: *last_step,
            is_blocked: false,
            lock: ballot.lock(),
        })
    }
}
