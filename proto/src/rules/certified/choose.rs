//! Chooses which votes to like, so that no two share a spend.

use super::ballot::{Ballot, Origin};
use crate::{Leaning, rules::Conflicts};

/// A vote's claim to its spends. Earlier ones go first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    /// No two of these conflict, so each is liked.
    Locked,
    /// It is locked on dislike, and waits for the beacon to pick that.
    Waiting,
    Above,
    /// A quorum has it, so it could win.
    Held,
    Liked,
    Other,
}

/// Likes the votes in the order of their ranks, and of `tie` within each, where no rival is liked
/// yet. The other votes defer, unless they are rejected.
///
/// A vote whose lock the node has not followed yet stays as it is, and so do its rivals.
pub(super) fn like_in_order<T: Ord>(
    conflicts: &Conflicts,
    ballots: &mut [Ballot],
    rank: impl Fn(usize, &Ballot) -> Rank,
    tie: impl Fn(usize) -> T,
) {
    let locked = conflicts.count(|index| ballots[index].is_locked_on_like());
    let mut order = Vec::new();
    for (index, ballot) in ballots.iter_mut().enumerate() {
        let groups = conflicts.groups(index);
        let is_reserved = groups.iter().any(|&group| locked[group] > 0);
        let rank = match (ballot.leaning, ballot.lock) {
            (Leaning::Reject, _) | (Leaning::Defer, Some(_)) => continue,
            (Leaning::Like, Some(lock)) if lock.opinion.is_like() => Rank::Locked,
            (Leaning::Like, Some(_)) => Rank::Waiting,
            (Leaning::Defer, None) if is_reserved => continue,
            (_, None) => rank(index, ballot),
        };
        ballot.leaning = if groups.is_empty() { Leaning::Like } else { Leaning::Defer };
        order.extend((!groups.is_empty()).then(|| (rank, tie(index), index)));
    }
    order.sort_unstable();
    let mut is_taken = vec![false; locked.len()];
    for (_, _, index) in order {
        let groups = conflicts.groups(index);
        if groups.iter().all(|&group| !is_taken[group]) {
            groups.iter().for_each(|&group| is_taken[group] = true);
            ballots[index].leaning = Leaning::Like;
        }
    }
}

/// Fixes the leanings for a round, after votes have come, gone or been called invalid.
///
/// `had_rival` says whether a vote shares a spend with one that has ended.
pub fn begin_round(
    conflicts: &Conflicts,
    ballots: &mut [Ballot],
    had_rival: impl Fn(usize) -> bool,
) {
    for (index, ballot) in ballots.iter_mut().enumerate() {
        let meets_rival =
            ballot.awaits_rival() && (!conflicts.groups(index).is_empty() || had_rival(index));
        let must_reject = std::mem::take(&mut ballot.must_reject);
        ballot.has_rival |= meets_rival || !conflicts.groups(index).is_empty();
        ballot.leaning = match ballot.lock {
            // It may have marked the lock's opinion before the restart.
            Some(lock) if ballot.origin == Origin::Resumed => Leaning::of(lock.opinion),
            None if must_reject => Leaning::Reject,
            // Or rivals that each have a third would all get a quorum of dislikes.
            None if meets_rival => Leaning::Defer,
            _ => ballot.leaning,
        };
    }
    let origins: Vec<_> =
        ballots.iter_mut().map(|it| std::mem::replace(&mut it.origin, Origin::Running)).collect();
    let rank = |_, ballot: &Ballot| {
        if ballot.leaning == Leaning::Like { Rank::Liked } else { Rank::Other }
    };
    like_in_order(conflicts, ballots, rank, |index| origins[index]);
}
