//! What a node keeps of one vote under the certified rules: when it locks, and when it marks.

use serde::{Deserialize, Serialize};

use crate::{Backing, Epoch, Leaning, Opinion, Round, Stance};

/// More than two thirds of the mana signed this opinion in this round.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Lock {
    pub opinion: Opinion,
    pub epoch: Epoch,
    pub round: Round,
}

/// Orders quorums. The epoch comes first: clocks differ, so an old one can have a higher round.
pub type LockTime = (Epoch, Round);

impl Lock {
    pub fn time(&self) -> LockTime {
        (self.epoch, self.round)
    }
}

/// How a vote comes to its next round. Earlier ones go first when rivals want the same spend.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Origin {
    Running,
    /// From the disk, where its leaning may be older than its lock.
    Resumed,
    New,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ballot {
    /// It changes only between rounds.
    pub(super) leaning: Leaning,
    pub(super) lock: Option<Lock>,
    /// The newest lock of the same opinion that is known to be on disk.
    pledge: Option<Lock>,
    pub(super) origin: Origin,
    pub(super) invalid: bool,
    /// The ledger has called it invalid since the round began.
    pub(super) must_reject: bool,
    pub(super) has_rival: bool,
    /// Whether it calls for the larger draw.
    pub is_contested: bool,
    /// Counted rounds.
    pub rounds: u16,
    /// Rounds in a row in which the holders answered, but too few of them had the vote.
    pub idle_rounds: u64,
}

impl Ballot {
    pub fn new(leaning: Leaning, invalid: bool) -> Self {
        Self {
            leaning,
            lock: None,
            pledge: None,
            origin: Origin::New,
            invalid,
            must_reject: invalid,
            has_rival: false,
            is_contested: false,
            rounds: 0,
            idle_rounds: 0,
        }
    }

    /// As it was stored before a restart.
    pub fn resumed(leaning: Leaning, invalid: bool, lock: Option<Lock>, rounds: u16) -> Self {
        Self { lock, pledge: lock, origin: Origin::Resumed, rounds, ..Self::new(leaning, invalid) }
    }

    pub fn leaning(&self) -> Leaning {
        self.leaning
    }

    pub fn lock(&self) -> Option<Lock> {
        self.lock
    }

    pub fn is_invalid(&self) -> bool {
        self.invalid
    }

    pub fn is_locked_on_like(&self) -> bool {
        self.lock.is_some_and(|lock| lock.opinion.is_like())
    }

    /// Whether this node rejects the vote only because its ledger disliked it, knowing of no rival.
    pub fn awaits_rival(&self) -> bool {
        self.leaning == Leaning::Reject && !self.has_rival && !self.invalid
    }

    pub fn mark_invalid(&mut self) {
        (self.invalid, self.must_reject) = (true, true);
    }

    /// Whether a quorum is later than every lock that it contradicts or repeats.
    pub fn is_news(&self, lock: Lock, rivals: &[Self]) -> bool {
        let opposed =
            rivals.iter().filter(|rival| lock.opinion.is_like() && rival.is_locked_on_like());
        opposed.chain([self]).filter_map(Self::lock).all(|held| held.time() < lock.time())
    }

    /// Takes a quorum as the lock, if it is news. Nothing else ever releases a lock.
    pub fn adopt(&mut self, lock: Lock, rivals: &mut [Self]) -> bool {
        if !self.is_news(lock, rivals) {
            return false;
        }
        for rival in rivals.iter_mut().filter(|it| lock.opinion.is_like() && it.is_locked_on_like())
        {
            (rival.lock, rival.pledge) = (None, None);
        }
        self.lock = Some(lock);
        self.pledge.take_if(|pledge| pledge.opinion != lock.opinion);
        true
    }

    /// Takes the lock's opinion with the next round, and not only once the beacon picks it. The lock
    /// may stand for a decision that no node of this epoch has marked.
    pub fn follow_lock(&mut self) {
        if self.lock.is_some() {
            self.origin = Origin::Resumed;
        }
    }

    /// A record with this lock has reached the disk.
    pub fn note_stored(&mut self, stored: Lock) {
        if self
            .lock
            .is_some_and(|lock| lock.opinion == stored.opinion && lock.time() >= stored.time())
        {
            self.pledge = Some(stored);
        }
    }

    /// Whether a vote that came in this round can be signed at once, and not only from the next.
    ///
    /// `rivals` has each rival's ballot, and whether that was or may be signed in this round. A dislike
    /// with spends waits: it becomes a defer if its rival comes meanwhile.
    pub fn may_be_signed_at_once(
        &self,
        has_spends: bool,
        mut rivals: impl Iterator<Item = (Self, bool)>,
    ) -> bool {
        match self.leaning {
            leaning if self.lock.is_some_and(|lock| Leaning::of(lock.opinion) != leaning) => false,
            Leaning::Like => {
                !self.invalid && rivals.all(|(rival, is_signed)| !is_signed && rival.lock.is_none())
            }
            Leaning::Reject => self.invalid || !has_spends,
            Leaning::Defer => false,
        }
    }

    /// What the node signs in `round`.
    ///
    /// A mark needs a stored lock of this round or the last. Were it older, a quorum from a round
    /// in between could release it after the vote is final.
    pub fn stance(&self, (epoch, round): LockTime, rival_is_locked: bool) -> Stance {
        let agrees = |lock: &Lock| Leaning::of(lock.opinion) == self.leaning;
        let is_fresh = |lock: Lock| {
            lock.epoch == epoch && matches!(round.checked_sub(lock.round), Some(0 | 1))
        };
        let backing = if self.pledge.filter(agrees).is_some_and(is_fresh) {
            Backing::Mark
        } else if self.lock.is_some() || rival_is_locked {
            Backing::Quorum
        } else {
            Backing::Nothing
        };
        Stance::Says(self.leaning, backing)
    }
}
