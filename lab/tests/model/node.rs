//! Every step that one honest node can take.
//!
//! It is given more freedom than a real node has: any answers, any beacon value, and any first
//! opinion. So the check does not depend on what the adversary can arrange.

use std::collections::{BTreeSet, HashMap};

use fpc_proto::{
    Backing, Digest, Leaning, Opinion, Round, SpendId, Stance, VoteId,
    rules::{
        Conflicts, RuleSet, Rules,
        certified::{Ballot, Certified, Lock, Reach, Support, begin_round},
    },
};

use crate::{Bounds, Flaw};

/// Enough that three votes get their lots in every order, and with all bits.
const BEACON_VALUES: u8 = 255;

#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Node {
    pub round: Round,
    ballots: Vec<Ballot>,
    /// The locks that would outlive a crash.
    pub disk: Vec<Option<Lock>>,
    /// In this round: the vote, the opinion, and whether as a mark.
    pub signed: BTreeSet<(usize, Opinion, bool)>,
}

/// What a step needs from the others: the quorum behind a lock on a vote.
pub type Need = Option<(usize, Lock)>;

pub struct Steps {
    pub bounds: Bounds,
    conflicts: Conflicts,
    beacons: Vec<Digest>,
    next_rounds: HashMap<Vec<Ballot>, BTreeSet<Vec<Ballot>>>,
}

/// Every way to take one choice for each place.
fn product<T: Clone>(choices: impl Iterator<Item = Vec<T>>) -> Vec<Vec<T>> {
    choices.fold(vec![Vec::new()], |rows, choice| {
        let extend = |row| choice.iter().map(move |it| [row, std::slice::from_ref(it)].concat());
        rows.iter().map(Vec::as_slice).flat_map(extend).collect()
    })
}

impl Steps {
    pub fn new(bounds: Bounds) -> Self {
        let keeps = bounds.flaw != Some(Flaw::LikesTwoRivals);
        let spends =
            |vote: &&[u8]| vote.iter().filter(|_| keeps).map(|n| SpendId([*n; 32])).collect();
        let spends: Vec<Vec<_>> = bounds.votes.iter().map(spends).collect();
        let conflicts = Conflicts::of((0..).zip(&spends).map(|(n, it)| (VoteId([n; 32]), &it[..])));
        let by_effect = (0..=BEACON_VALUES).map(|n| Digest([n; 32])).map(|beacon| {
            let mut lots: Vec<_> =
                (0..spends.len()).map(|it| (conflicts.lot(it, &beacon), it)).collect();
            lots.sort();
            (lots.into_iter().map(|(lot, vote)| (lot.0[31] & 1, vote)).collect(), beacon)
        });
        let beacons: HashMap<Vec<_>, _> = by_effect.collect();
        assert_eq!(beacons.len(), (1..=spends.len()).map(|n| 2 * n).product::<usize>());
        Self {
            bounds,
            conflicts,
            beacons: beacons.into_values().collect(),
            next_rounds: HashMap::new(),
        }
    }

    fn has(&self, flaw: Flaw) -> bool {
        self.bounds.flaw == Some(flaw)
    }

    fn leanings(&self) -> Vec<Leaning> {
        [Leaning::Like, Leaning::Defer]
            .into_iter()
            .chain(self.bounds.rejects.then_some(Leaning::Reject))
            .collect()
    }

    fn rivals(&self, vote: usize) -> Vec<usize> {
        let own = self.conflicts.groups(vote);
        let shares =
            |other: &usize| self.conflicts.groups(*other).iter().any(|it| own.contains(it));
        (0..self.bounds.votes.len()).filter(|other| *other != vote).filter(shares).collect()
    }

    /// A node signs all that it may, as that only helps the adversary.
    fn sign(&self, mut node: Node) -> Node {
        for (vote, ballot) in node.ballots.iter().enumerate() {
            let Stance::Says(leaning, backing) = ballot.stance(self.bounds.time(node.round), false)
            else {
                continue;
            };
            let is_locked = ballot.lock().is_some_and(|lock| Leaning::of(lock.opinion) == leaning);
            let marks = backing == Backing::Mark
                || (is_locked
                    && self.has(Flaw::MarksAnOldLock)
                    && node.disk[vote] == ballot.lock());
            if leaning != Leaning::Defer {
                node.signed.extend([false, marks].map(|mark| (vote, leaning.opinion(), mark)));
            }
        }
        node
    }

    fn begun(&self, mut ballots: Vec<Ballot>) -> Vec<Ballot> {
        begin_round(&self.conflicts, &mut ballots, |_| false);
        // These only pace the rounds, and would make equal states look different.
        ballots
            .iter_mut()
            .for_each(|it| (it.rounds, it.idle_rounds, it.is_contested) = (100, 0, false));
        ballots
    }

    /// From these locks on disk, with any leanings.
    fn resumed(&self, disk: &[Option<Lock>]) -> BTreeSet<Vec<Ballot>> {
        let resume = |lock: &Option<Lock>| {
            self.leanings().into_iter().map(|it| Ballot::resumed(it, false, *lock, 1)).collect()
        };
        product(disk.iter().map(resume)).into_iter().map(|ballots| self.begun(ballots)).collect()
    }

    pub fn starts(&self) -> Vec<Node> {
        let disk = vec![None; self.bounds.votes.len()];
        let start =
            |ballots| Node { round: 1, ballots, disk: disk.clone(), signed: BTreeSet::new() };
        self.resumed(&disk).into_iter().map(|ballots| self.sign(start(ballots))).collect()
    }

    /// A new holder, with any first opinions, that has been handed these locks.
    pub fn successors(&self, locks: &[(usize, Lock)]) -> Vec<Node> {
        let (round, disk) = (self.bounds.old_rounds + 1, vec![None; self.bounds.votes.len()]);
        let begin = |ballots| {
            let node = Node { round, ballots, disk: disk.clone(), signed: BTreeSet::new() };
            let node = locks
                .iter()
                .fold(node, |node, &(vote, lock)| self.adopt(&node, vote, lock).unwrap_or(node));
            let mut node = Self::flush(&node);
            if !self.has(Flaw::WaitsForTheBeaconAfterAHandover) {
                node.ballots.iter_mut().for_each(Ballot::follow_lock);
            }
            self.sign(Node { ballots: self.begun(node.ballots), ..node })
        };
        self.resumed(&disk).into_iter().map(begin).collect()
    }

    /// After a round with any answers and beacon value, or a skipped one in which votes came anew.
    fn next_round(&self, ballots: &[Ballot]) -> BTreeSet<Vec<Ballot>> {
        let rules = Certified {
            rules: &Rules::CERTIFIED,
            max_idle_rounds: u64::MAX,
            reach: Reach::Full,
            total: 4,
            heard: 4,
        };
        let unanimous = |leaning| {
            let mut support = Support::default();
            support.add(4, Stance::Says(leaning, Backing::Nothing));
            support
        };
        let answers: Vec<_> =
            self.leanings().into_iter().map(unanimous).chain([Support::default()]).collect();
        let mut next = BTreeSet::new();
        for support in product(ballots.iter().map(|_| answers.clone())) {
            for beacon in &self.beacons {
                let mut ballots = ballots.to_vec();
                rules.decide(&self.conflicts, &mut ballots, &support, beacon);
                next.insert(self.begun(ballots));
            }
        }
        let is_free = |ballot: &Ballot| {
            ballot.lock().is_none() || self.has(Flaw::FollowsTheThresholdWhenLocked)
        };
        let anew = |ballot: &Ballot| {
            let fresh = self.leanings().into_iter().filter(|_| is_free(ballot));
            fresh.map(|leaning| Ballot::new(leaning, false)).chain([*ballot]).collect()
        };
        next.extend(product(ballots.iter().map(anew)).into_iter().map(|it| self.begun(it)));
        next
    }

    fn adopt(&self, node: &Node, vote: usize, lock: Lock) -> Option<Node> {
        let (mut node, rivals) = (node.clone(), self.rivals(vote));
        let mut opposed: Vec<_> = rivals.iter().map(|rival| node.ballots[*rival]).collect();
        let ballot = &mut node.ballots[vote];
        if self.has(Flaw::FollowsAnOlderQuorum) {
            *ballot = self.begun(vec![Ballot::new(ballot.leaning(), false)])[0];
        }
        ballot.adopt(lock, &mut opposed).then_some(())?;
        if self.has(Flaw::MarksBeforeTheDisk) {
            ballot.note_stored(lock);
        }
        rivals.into_iter().zip(opposed).for_each(|(rival, ballot)| node.ballots[rival] = ballot);
        Some(node)
    }

    /// A vote on which the node has signed nothing, and has no lock, may as well be submitted only now.
    fn late_like(&self, node: &Node) -> Option<Node> {
        let (vote, mut next) = (node.ballots.len() - 1, node.clone());
        let is_signed = |vote: usize| node.signed.iter().any(|it| it.0 == vote);
        next.ballots[vote] = Ballot::new(Leaning::Like, false);
        let rivals =
            self.rivals(vote).into_iter().map(|rival| (node.ballots[rival], is_signed(rival)));
        let may = next.ballots[vote].may_be_signed_at_once(true, rivals)
            || self.has(Flaw::SignsALateRivalAtOnce);
        (self.bounds.late && !is_signed(vote) && node.ballots[vote].lock().is_none() && may)
            .then_some(next)
    }

    fn flush(node: &Node) -> Node {
        let mut node = node.clone();
        node.disk = node.ballots.iter().map(Ballot::lock).collect();
        node.ballots
            .iter_mut()
            .for_each(|it| it.lock().into_iter().for_each(|lock| it.note_stored(lock)));
        node
    }

    pub fn of(&mut self, node: &Node) -> BTreeSet<(Need, Node)> {
        let mut steps = vec![(None, Self::flush(node))];
        for vote in 0..node.ballots.len() {
            for (opinion, round) in [Opinion::Like, Opinion::Dislike]
                .into_iter()
                .flat_map(|it| (1..=self.bounds.rounds).map(move |round| (it, round)))
            {
                let (epoch, round) = self.bounds.time(round);
                let lock = Lock { opinion, epoch, round };
                if epoch > self.bounds.time(node.round).0 {
                    continue;
                }
                steps.extend(self.adopt(node, vote, lock).map(|next| (Some((vote, lock)), next)));
            }
        }
        if node.round < self.bounds.rounds && node.round != self.bounds.old_rounds {
            if !self.next_rounds.contains_key(&node.ballots) {
                self.next_rounds.insert(node.ballots.clone(), self.next_round(&node.ballots));
            }
            // After a crash the guard keeps the node from signing in the same round.
            let all =
                self.next_rounds[&node.ballots].iter().cloned().chain(self.resumed(&node.disk));
            let (round, signed) = (node.round + 1, BTreeSet::new());
            steps.extend(all.map(|ballots| {
                (None, Node { round, ballots, disk: node.disk.clone(), signed: signed.clone() })
            }));
        }
        steps.extend(self.late_like(node).map(|next| (None, next)));
        if self.has(Flaw::SignsAgainAfterACrash) {
            steps.extend(
                self.resumed(&node.disk)
                    .into_iter()
                    .map(|ballots| (None, Node { ballots, ..node.clone() })),
            );
        }
        let signed = steps.into_iter().map(|(need, next)| (need, self.sign(next)));
        signed.filter(|(_, next)| next != node).collect()
    }
}
