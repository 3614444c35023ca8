//! The end of a round under the certified rules. It moves opinions, and never makes one final.
//!
//! FPC runs twice: on whether a vote is acceptable at all, and then on the set of acceptable rivals.

use super::{
    Ballot, Reach, Support,
    choose::{Rank, like_in_order},
};
use crate::{
    Digest, Leaning, Opinion,
    mana::is_quorum,
    rules::{Conflicts, Ending, Outcome, Ratio, RoundResult, RuleSet, Rules},
};

/// Support above this leaves a vote uncontested, so that dust cannot enlarge every draw.
const UNCONTESTED_SUPPORT: Ratio = Ratio::from_millionths(900_000);
/// A third, and a margin for the noise of a draw.
const ENOUGH_OF_A_LARGE_DRAW: Ratio = Ratio::from_millionths(400_000);
/// Rejects may come from ledgers that have not submitted the rival yet. A node that has it waits this
/// many counted rounds before it follows them, which it must in the end: they may never get it.
const ROUNDS_TO_MEET_A_RIVAL: u16 = 16;

/// The certified rules in one round.
#[derive(Debug, Clone, Copy)]
pub struct Certified<'a> {
    pub rules: &'a Rules,
    pub max_idle_rounds: u64,
    pub reach: Reach,
    /// The weight of the whole table, or of the whole draw.
    pub total: u128,
    /// The part of it that gave a statement.
    pub heard: u128,
}

impl RuleSet for Certified<'_> {
    type Ballot = Ballot;
    type Evidence = Support;

    fn decide(
        &self,
        conflicts: &Conflicts,
        ballots: &mut [Ballot],
        support: &[Support],
        beacon: &Digest,
    ) -> Vec<Outcome> {
        let random = self.rules.random_threshold(beacon);
        let before = ballots.to_vec();
        let threshold = |ballot: &Ballot| if ballot.rounds == 0 { self.rules.tau } else { random };
        for (index, ballot) in ballots.iter_mut().enumerate() {
            ballot.leaning = match ballot.lock {
                // Were it followed at once, old quorums shown just in time could keep a split alive.
                Some(lock) if picks(conflicts.lot(index, beacon), lock.opinion) => {
                    Leaning::of(lock.opinion)
                }
                Some(_) => ballot.leaning,
                // No unlucky draw may reject a payment, or accept what the ledger calls invalid.
                None if self.reach != Reach::Full
                    && (conflicts.has_spends(index) || ballot.invalid) =>
                {
                    ballot.leaning
                }
                None => self.accept_or_reject(ballot, &support[index], threshold(ballot)),
            };
        }
        let rank = |index: usize, ballot: &Ballot| self.rank(ballot, &support[index], random);
        like_in_order(conflicts, ballots, rank, |index| conflicts.lot(index, beacon));

        let conclude = |((ballot, before), support): ((&mut Ballot, Ballot), &Support)| Outcome {
            step: self.count(ballot, support),
            ending: (ballot.lock.is_none() && ballot.idle_rounds >= self.max_idle_rounds)
                .then_some(Ending::Undecided),
            eta: support.eta(),
            threshold: threshold(&before),
            before: before.leaning.opinion(),
            after: ballot.leaning.opinion(),
            lock: ballot.lock.map(|lock| lock.opinion),
            must_store: ballot.leaning != before.leaning,
        };
        ballots.iter_mut().zip(before).zip(support).map(conclude).collect()
    }
}

/// The beacon's one bit for a vote.
fn picks(lot: Digest, opinion: Opinion) -> bool {
    Opinion::like_if(lot.0[31] & 1 == 1) == opinion
}

impl Certified<'_> {
    /// Whether some of this weight must be honest. Silence is not left out of the share.
    fn is_enough(&self, weight: u128) -> bool {
        match self.reach {
            Reach::Full => weight * 3 > self.total,
            Reach::LargeDraw => ENOUGH_OF_A_LARGE_DRAW.rank_of(weight, self.total).is_ge(),
            Reach::SmallDraw => false,
        }
    }

    fn accept_or_reject(&self, ballot: &Ballot, support: &Support, threshold: Ratio) -> Leaning {
        let accepting = support.like + support.defer;
        let order = threshold.rank_of(accepting, support.answered());
        match ballot.leaning {
            leaning if support.answered() * 2 <= self.total => leaning,
            Leaning::Reject if order.is_gt() && self.is_enough(accepting) => Leaning::Defer,
            leaning
                if ballot.has_rival
                    && !ballot.invalid
                    && ballot.rounds < ROUNDS_TO_MEET_A_RIVAL =>
            {
                leaning
            }
            _ if order.is_lt() && self.is_enough(support.reject) => Leaning::Reject,
            leaning => leaning,
        }
    }

    fn rank(&self, ballot: &Ballot, support: &Support, threshold: Ratio) -> Rank {
        let is_liked = ballot.leaning == Leaning::Like;
        let is_telling =
            self.reach != Reach::SmallDraw && self.heard.max(support.answered()) * 2 > self.total;
        let is_held = is_quorum(support.answered(), self.total);
        // A vote that few nodes have must not look strong among those few. In a full round it is
        // held against all mana, so that without a quorum a threshold above 2/3 frees its spends.
        let whole =
            if is_held && self.reach != Reach::Full { support.answered() } else { self.total };
        let is_above = threshold.rank_of(support.like, whole).is_gt()
            && (is_liked || self.is_enough(support.like));
        match () {
            () if is_telling && is_above => Rank::Above,
            () if is_telling && is_held => Rank::Held,
            () if is_liked => Rank::Liked,
            () => Rank::Other,
        }
    }

    fn count(&self, ballot: &mut Ballot, support: &Support) -> RoundResult {
        if is_quorum(support.holding(), self.total) {
            ballot.idle_rounds = 0;
        } else if is_quorum(self.heard, self.total) {
            ballot.idle_rounds += 1;
        }
        let agreeing = UNCONTESTED_SUPPORT.rank_of(support.of(ballot.leaning), support.answered());
        ballot.is_contested = ballot.lock.is_none() && agreeing.is_le() && support.answered() > 0;
        if support.answered() * 2 <= self.total {
            return RoundResult::NoQuorum;
        }
        // A small draw that is contested only enlarges the next, which then meets tau.
        let is_put_off = self.reach == Reach::SmallDraw && ballot.is_contested;
        ballot.rounds = ballot.rounds.saturating_add(u16::from(!is_put_off));
        if is_quorum(support.answered(), self.total) {
            RoundResult::Counted
        } else {
            RoundResult::LowAttendance
        }
    }
}
